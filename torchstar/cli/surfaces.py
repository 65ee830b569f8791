"""`solve` and `evaluate`."""

import math
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from torchstar.cli import common, results
from torchstar.cli.output import deferred_interrupt, print_json, print_table, progress_bar, tell
from torchstar.errors import InputError
from torchstar.solver.options import AUTO, Options, default_samples


def solve(
    source: common.Source,
    protocol: common.Protocol = "es",
    objective: common.Objective = AUTO,
    utility: common.Utility = "max_min",
    precoder: common.Precoder = "optimal",
    optimizer: common.Optimizer = "pgam",
    start: common.Start = "network",
    checkpoint: common.Checkpoint = None,
    starts: common.Starts = None,
    max_iterations: common.MaxIterations = None,
    tolerance: Annotated[
        float | None, Option(help="The relative gain that counts as none.")
    ] = None,
    phase_bits: common.PhaseBits = None,
    coupled: common.Coupled = False,
    certify: Annotated[
        bool, Option("--certify", help="Bound the gaussian prediction from above.")
    ] = False,
    instantaneous: common.Instantaneous = False,
    holdout: common.Holdout = None,
    samples: common.Samples = None,
    out: common.ArrayOut = None,
    plot: common.Plot = None,
    assignments: common.Assignments = None,
    seed: common.Seed = 0,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
) -> None:
    """Optimise a surface, and print what it delivers to each user."""
    import torchstar
    from torchstar.io.arrays import ARRAY_SUFFIXES
    from torchstar.io.atomic import require_writable

    if out is not None:
        require_writable(out, ARRAY_SUFFIXES, source)
    loaded = common.load_source(source, assignments, device)
    samples = default_samples(loaded.elements) if samples is None else samples
    with deferred_interrupt() as stop, progress_bar(stop) as callback:
        solution = torchstar.solve(
            loaded, protocol=protocol, objective=objective, optimizer=optimizer, start=start,
            checkpoint=checkpoint, starts=starts, max_iterations=max_iterations,
            tolerance=tolerance, phase_bits=phase_bits, coupled=coupled, certify=certify,
            samples=samples, seed=seed, out=out, logdir=logdir, callback=callback,
            utility=utility, precoder=precoder, instantaneous=instantaneous, holdout=holdout,
            plot=plot,
        )  # fmt: skip
    if stop.is_set():
        if out is None:
            out = Path(time.strftime("interrupted-%Y%m%d-%H%M%S.npz"))
            torchstar.save_result(solution, out)
        tell("note", f"interrupted; the best surface so far is in {out}")
    record = results.record_of(solution, loaded, solution.settings)
    record |= results.numbers(solution, "sinr_upper_bound", "iterations")
    record |= {"status": str(solution.status), "seconds": solution.seconds}
    if as_json:
        print_json(record)
    else:
        goal = "each snapshot" if instantaneous else f"{record['objective']} objective"
        rows = results.source_rows(source, record)
        rows.append(("design", f"{protocol}, {goal}, {utility}, {precoder} precoder, {optimizer}"))
        rows += results.rate_rows(record)
        if (bound := record["sinr_upper_bound"]) is not None and record["sinr"] > 0:
            gap = results.decibels(bound / record["sinr"])
            best = "the best gaussian prediction; it does not bound the delivered rate"
            rows.append(("certificate", f"within {math.ceil(1000 * gap) / 1000:.3f} dB of {best}"))
        ended = f"{solution.status} after {record['iterations']} iterations"
        rows.append(
            (
                "status",
                f"{'the start itself' if max_iterations == 0 else ended}, {solution.seconds:.2f} s",
            )
        )
        print_table(None, rows + [("saved to", str(each)) for each in (out, plot) if each])
        results.print_users(loaded, record)
    results.print_notes(record)
    if instantaneous and loaded.phase_concentration.isfinite():
        tell("note", "known channels are taken to contain their phase noise, so none was added")
    if stop.is_set() or solution.status == "failed":
        raise Exit(130 if stop.is_set() else 1)


def evaluate(
    source: common.Source,
    surface: Annotated[
        Path, Option(help="A result, or a .npz or .mat file with transmission and reflection.")
    ],
    protocol: Annotated[
        str | None, Option(help="ts (time switching) scores two slots. Default: the result's own.")
    ] = None,
    objective: common.Objective = AUTO,
    utility: Annotated[str | None, Option(help="As in solve. Default: the result's own.")] = None,
    precoder: Annotated[str | None, Option(help="As in solve. Default: the result's own.")] = None,
    holdout: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="Score only a link file's last snapshots. Default: all, or if the result was "
            "designed on this file, those that it held out.",
        ),
    ] = None,
    samples: common.Samples = None,
    plot: common.Plot = None,
    assignments: common.Assignments = None,
    seed: common.Seed = 0,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
) -> None:
    """Print what a saved surface delivers to each user."""
    import torchstar
    from torchstar.io.atomic import writable_folder
    from torchstar.io.results import load_surface
    from torchstar.solver.problem import Problem

    if logdir is not None:
        writable_folder(logdir)
    loaded = common.load_source(source, assignments, device)
    coefficients, saved = load_surface(surface, loaded)
    made_on = saved.get("source")
    if (
        holdout is None
        and isinstance(made_on, dict)
        and made_on.get("sha256") == loaded.origin.get("sha256", 0)
    ):
        holdout = saved.get("holdout")
    given = {"protocol": protocol, "utility": utility, "precoder": precoder}
    options: dict[str, Any] = {
        k: v or saved.get(k) or getattr(Options, k) for k, v in given.items()
    }
    samples = default_samples(loaded.elements) if samples is None else samples
    options |= {"objective": objective, "holdout": holdout, "samples": samples, "seed": seed}
    with progress_bar() as callback:
        try:
            result = torchstar.evaluate(
                loaded, coefficients.to(loaded.device), plot=plot, callback=callback, **options
            )
        except InputError as error:
            raise InputError(str(error).replace("coefficients:", f"{surface}:", 1)) from None
    settings = Problem.of(loaded, Options(**options)).options.described()
    record = results.record_of(result, loaded, settings)
    results.log_record(logdir, "evaluate", options | record | {"surface": str(surface)})
    if as_json:
        print_json(record)
    else:
        rows = [
            (
                "scored by",
                f"{options['protocol']}, {record['utility']}, {record['precoder']} precoder",
            )
        ]
        print_table(None, results.source_rows(source, record) + rows + results.rate_rows(record))
        results.print_users(loaded, record)
    results.print_notes(record)
    if not math.isfinite(record["rate"]):
        raise Exit(1)
