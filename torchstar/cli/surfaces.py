"""`solve` and `evaluate`."""

import math
import textwrap
import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from torchstar.cli import common, results
from torchstar.cli.output import deferred_interrupt, print_json, print_table, progress_bar, tell
from torchstar.errors import InputError
from torchstar.problem.options import AUTO, default_samples

_SENTENCE_WIDTH = 76
_SAMPLES_HELP = (
    "Channel draws for the ergodic (delivered) rate. Default: 1000, or usually 100 for each drop. "
    "If the rate is predicted, 0 skips them; that is the default above N = 1,024."
)


@common.with_flags(samples=_SAMPLES_HELP)
def solve(
    source: common.Source,
    out: Annotated[
        Path | None, Option(help="A .npz or .mat file, or .csv with a row for each element.")
    ] = None,
    plot: common.Plot = None,
    assignments: common.Assignments = None,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
    **options: Any,
) -> None:
    """Optimise a surface, and print what it delivers to each user."""
    import torchstar
    from torchstar.io.atomic import require_inputs_kept, require_writable
    from torchstar.io.results import RESULT_SUFFIXES
    from torchstar.problem.solution import amplifier_rows

    if out is not None:
        require_writable(out, RESULT_SUFFIXES)
    require_inputs_kept([out, plot], [source])
    loaded = common.load_source(source, assignments, device)
    if options["samples"] is None:
        options["samples"] = default_samples(loaded.elements, loaded.random_users)
    with deferred_interrupt() as stop, progress_bar(stop) as callback:
        solution = torchstar.solve(
            loaded, **options, out=out, plot=plot, logdir=logdir, callback=callback
        )
    settings = solution.settings
    if stop.is_set():
        if out is None:
            out = Path(time.strftime("interrupted-%Y%m%d-%H%M%S.npz"))
            torchstar.save_result(solution, out)
        tell("note", f"interrupted; the best surface so far is in {out}")
    record = results.record_of(solution, loaded, solution.settings)
    record |= results.numbers(
        solution,
        "sinr_upper_bound",
        "iterations",
        "power_dbm",
        "power_dbm_error",
        "snapshot_power_dbm",
        "unreachable",
        "state",
    )
    record |= {"target_rate": options["target_rate"], "ceiling_cause": solution.ceiling_cause}
    record |= {"parameters": results.plain_parameters(solution.parameters)}
    controls = results.plain_parameters(solution.controls) or {}
    record |= {f"control_{name}": values for name, values in controls.items()}
    record |= {name: settings[name] for name in ("surface_model", "group_size", "reciprocal")}
    record |= {"status": str(solution.status), "seconds": solution.seconds}
    record |= {"method": options["method"], "algorithm": solution.algorithm}
    if as_json:
        print_json(record)
    else:
        goal = "each snapshot" if settings["instantaneous"] else f"{record['objective']} objective"
        goal += " for each drop" * bool(settings["drops"] and not settings["instantaneous"])
        rows = results.source_rows(source, record)
        parts = [
            results.surface_words(settings),
            goal,
            results.scheme_words(record),
            options["method"] or settings["method"] or settings["optimizer"],
        ]
        rows.append(("design", ", ".join(parts)))
        if solution.states is not None and solution.state is not None:
            used = f"{len(solution.state.unique())} of {len(solution.states.labels)} in use"
            used += ", and scored on each subcarrier" * (solution.states.band is not None)
            rows.append(("states", f"{options['states']}, {used}"))
        rows += results.power_rows(record)
        rows += results.rate_rows(record) + amplifier_rows(record)
        if (bound := record["sinr_upper_bound"]) is not None and record["sinr"] > 0:
            gap = results.decibels(bound / record["sinr"])
            best = "the best gaussian prediction; it does not bound the delivered rate"
            rows.append(("certificate", f"within {math.ceil(1000 * gap) / 1000:.3f} dB of {best}"))
        lines = textwrap.wrap(solution.algorithm or "", _SENTENCE_WIDTH)
        rows += [("" if index else "algorithm", line) for index, line in enumerate(lines)]
        ended = f"{solution.status} after {record['iterations']} iterations"
        if options["max_iterations"] == 0:
            ended = "the start itself"
        rows.append(("status", f"{ended}, {solution.seconds:.2f} s"))
        print_table(None, rows + [("saved to", str(each)) for each in (out, plot) if each])
        results.print_users(loaded, record)
    results.print_notes(record)
    known = options["instantaneous"] and loaded.pilots is None
    if known and loaded.phase_concentration.isfinite():
        tell("note", "known channels are taken to contain their phase noise, so none was added")
    if stop.is_set() or solution.status == "failed":
        raise Exit(130 if stop.is_set() else 1)


@common.with_flags(
    protocol="ts (time switching) scores two slots. Default: the result's own.",
    utility="As in solve. Default: the result's own, if it is built in.",
    precoder="As in solve. Default: the result's own, with any beams that it holds.",
    max_min="As in solve. Default: the result's own.",
    holdout="Score only a link file's last snapshots. Default: all, or if the result was designed "
    "on this file, those that it held out.",
    samples=_SAMPLES_HELP,
)
def evaluate(
    source: common.Source,
    surface: Annotated[
        Path, Option(help="A result, its .csv, or arrays named transmission and reflection.")
    ],
    plot: common.Plot = None,
    assignments: common.Assignments = None,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
    **options: Any,
) -> None:
    """Print what a saved surface delivers to each user."""
    from torchstar.api.evaluate import evaluated
    from torchstar.api.stored import Stored
    from torchstar.io.atomic import require_inputs_kept, writable_folder
    from torchstar.io.overrides import key_path, parse_assignments
    from torchstar.problem.solution import amplifier_rows

    require_inputs_kept([plot], [source, surface, options["utility"], options["surface_model"]])
    if logdir is not None:
        writable_folder(logdir)
    loaded = common.load_source(source, assignments, device)
    if options["samples"] is None:
        options["samples"] = default_samples(loaded.elements, loaded.random_users)
    given = {name: value for name, value in options.items() if value is not None}
    if given["objective"] == AUTO:
        del given["objective"]
    own_power = ["power_dbm"] not in map(key_path, parse_assignments(assignments or ()))
    stored = replace(Stored.load(surface, loaded, given), own_power=own_power)
    with progress_bar() as callback:
        try:
            settled, design, result = evaluated(loaded, stored, given, plot, callback)
        except InputError as error:
            raise InputError(str(error).replace("coefficients:", f"{surface}:", 1)) from None
    settings = settled.described() | {"holdout": settled.test_share}
    if design.beams is not None:
        settings["precoder"] = stored.settings.get("precoder", settled.precoder)
    record = results.record_of(result, loaded, settings)
    watts = [] if design.power is None else list(filter(math.isfinite, design.power.tolist()))
    record["power_dbm"] = 30 + results.decibels(sum(watts) / len(watts)) if watts else None
    results.log_record(logdir, "evaluate", settings | record | {"surface": str(surface)})
    if as_json:
        print_json(record)
    else:
        rows = [("scored by", f"{settings['protocol']}, {results.scheme_words(record)}")]
        if design.beams is not None:
            rows.append(("beams", "the result's own; --precoder computes them for these channels"))
        if design.power is not None:
            rows.append(("power", f"{record['power_dbm']:.2f} dBm, the result's own"))
        rows += results.rate_rows(record) + amplifier_rows(record)
        print_table(None, results.source_rows(source, record) + rows)
        results.print_users(loaded, record)
    results.print_notes(record)
    if not math.isfinite(record["value" if record["rate"] is None else "rate"]):
        raise Exit(1)
