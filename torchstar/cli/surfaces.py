"""`solve`, `evaluate` and `precode`."""

import math
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from torchstar.cli import common
from torchstar.cli.output import deferred_interrupt, print_json, print_table, progress_bar, tell
from torchstar.errors import InputError, blaming
from torchstar.limits import MAX_CASCADED_ELEMENTS
from torchstar.solver.options import default_samples, scored_samples

_MISMATCH = 0.5  # bit/s/Hz
_EVALUATION = (
    "sinr",
    "rate",
    "simulated_rate",
    "simulated_rate_error",
    "simulated_rate_p5",
    "time_share",
)


def _numbers(result: object, *names: str) -> dict[str, Any]:
    values = {name: getattr(result, name) for name in names}
    return {name: None if value is None else value.tolist() for name, value in values.items()}


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def _rate_rows(record: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [
        ("max-min SINR", f"{record['sinr']:.6g} ({_decibels(record['sinr']):.2f} dB)"),
        ("rate", f"{record['rate']:.3f} bit/s/Hz"),
    ]
    if record.get("simulated_rate") is not None:
        mean, error = record["simulated_rate"], record["simulated_rate_error"]
        rows += [
            (
                "simulated rate",
                f"{mean:.3f} ± {error:.3f} bit/s/Hz (standard error, {record['samples']} draws)",
            ),
            ("5th percentile", f"{record['simulated_rate_p5']:.3f} bit/s/Hz"),
        ]
    if record.get("time_share") is not None:
        rows.append(("time for transmission", f"{record['time_share']:.1%}"))
    return rows


def _note_mismatch(record: dict[str, Any], objective: str, elements: int) -> None:
    if record["simulated_rate"] is None:
        return
    excess = record["rate"] - record["simulated_rate"]
    if abs(excess) > _MISMATCH:
        side = "above" if excess > 0 else "below"
        better = (
            "cascaded"
            if objective == "gaussian" and elements <= MAX_CASCADED_ELEMENTS
            else "sampled"
        )
        tell(
            "note",
            f"the predicted rate is {abs(excess):.2f} bit/s/Hz {side} "
            f"the simulated one; --objective {better} follows this channel more closely",
        )


def _log_point(
    logdir: Path | None, name: str, settings: dict[str, Any], record: dict[str, Any]
) -> None:
    if logdir is not None:
        from torchstar.io.tensorboard import log_run

        log_run(logdir, name, None, settings, record)


def solve(
    source: common.Source,
    protocol: common.Protocol = "es",
    objective: common.Objective = "gaussian",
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
        bool, Option("--certify", help="Bound the distance to the optimum.")
    ] = False,
    samples: common.Samples = None,
    out: common.ArrayOut = None,
    assignments: common.Assignments = None,
    seed: common.Seed = 0,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
) -> None:
    """Optimise a surface, and print its predicted and simulated rates."""
    import torchstar
    from torchstar.io.arrays import ARRAY_SUFFIXES
    from torchstar.io.atomic import require_writable

    if out is not None:
        require_writable(out, ARRAY_SUFFIXES, source)
    statistics = common.load_source(source, assignments, device)
    samples = default_samples(statistics.elements) if samples is None else samples
    with deferred_interrupt() as stop, progress_bar(stop) as callback:
        solution = torchstar.solve(
            statistics, protocol=protocol, objective=objective, optimizer=optimizer, start=start,
            checkpoint=checkpoint, starts=starts, max_iterations=max_iterations,
            tolerance=tolerance, phase_bits=phase_bits, coupled=coupled, certify=certify,
            samples=samples, seed=seed, out=out, logdir=logdir, callback=callback,
        )  # fmt: skip
    if stop.is_set():
        if out is None:
            out = Path(time.strftime("interrupted-%Y%m%d-%H%M%S.npz"))
            torchstar.save_result(solution, out)
        tell("note", f"interrupted; the best surface so far is in {out}")
    record = _numbers(solution, *_EVALUATION, "sinr_upper_bound", "iterations")
    record |= {"status": str(solution.status), "seconds": solution.seconds}
    record["samples"] = scored_samples(samples, objective)
    if as_json:
        print_json(record)
    else:
        sizes = f"M = {statistics.antennas}, N = {statistics.elements}, K = {statistics.users}"
        rows = [
            ("source", f"{source} ({sizes})"),
            ("design", f"{protocol}, {objective} objective, {optimizer}"),
        ]
        rows += _rate_rows(record)
        if (bound := record["sinr_upper_bound"]) is not None and record["sinr"] > 0:
            gap = math.ceil(1000 * _decibels(bound / record["sinr"])) / 1000
            rows.append(("certificate", f"within {gap:.3f} dB of the global optimum"))
        rows.append(
            (
                "status",
                f"{solution.status} after {record['iterations']} iterations, "
                f"{solution.seconds:.2f} s",
            )
        )
        print_table(None, rows + [("saved to", str(out))] * (out is not None))
    _note_mismatch(record, objective, statistics.elements)
    if stop.is_set():
        raise Exit(130)


def evaluate(
    source: common.Source,
    surface: Annotated[
        Path, Option(help="A result, or a .npz or .mat file with transmission and reflection.")
    ],
    protocol: Annotated[
        str | None, Option(help="ts scores two slots. Default: the result's own.")
    ] = None,
    objective: common.Objective = "gaussian",
    samples: common.Samples = None,
    assignments: common.Assignments = None,
    seed: common.Seed = 0,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
) -> None:
    """Print the predicted and simulated rates of a saved surface."""
    import torchstar
    from torchstar.io.atomic import writable_folder
    from torchstar.io.results import load_surface

    if logdir is not None:
        writable_folder(logdir)
    statistics = common.load_source(source, assignments, device)
    coefficients, saved = load_surface(surface, statistics)
    protocol = protocol or saved or "es"
    samples = default_samples(statistics.elements) if samples is None else samples
    with progress_bar() as callback:
        try:
            result = torchstar.evaluate(
                statistics, coefficients.to(statistics.device), protocol=protocol,
                objective=objective, samples=samples, seed=seed, callback=callback,
            )  # fmt: skip
        except InputError as error:
            raise InputError(str(error).replace("coefficients:", f"{surface}:", 1)) from None
    record = _numbers(result, *_EVALUATION)
    record["samples"] = scored_samples(samples, objective)
    _log_point(logdir, "evaluate", {"surface": str(surface), "objective": objective}, record)
    if as_json:
        print_json(record)
    else:
        print_table(None, _rate_rows(record))
    _note_mismatch(record, objective, statistics.elements)


def precode(
    channels: Annotated[
        Path, Argument(help="A .npz or .mat file with channels, noise_dbm and power_dbm.")
    ],
    out: common.ArrayOut = None,
    assignments: common.Assignments = None,
    seed: Annotated[int, Option(help="Has no effect: nothing here is random.")] = 0,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
) -> None:
    """Compute the max-min optimal linear precoder of given channels."""
    import torchstar
    from torchstar.io.arrays import ARRAY_SUFFIXES
    from torchstar.io.atomic import require_writable, writable_folder
    from torchstar.io.overrides import parse_assignments
    from torchstar.io.results import save_precoding
    from torchstar.io.sources import load_channels
    from torchstar.tensors import resolve_device

    if out is not None:
        require_writable(out, ARRAY_SUFFIXES, channels)
    if logdir is not None:
        writable_folder(logdir)
    target = resolve_device(device)
    arguments = load_channels(channels, parse_assignments(assignments or ()))
    with blaming(channels):
        result = torchstar.optimal_precoder(arguments.pop("channels").to(target), **arguments)
    if out is not None:
        save_precoding(result, out)
    record = _numbers(result, "sinr", "rate", "powers")
    _log_point(logdir, "precode", {"channels": str(channels)}, record)
    if as_json:
        print_json(record)
    else:
        powers = [(f"power of user {k}", f"{p:.4g} W") for k, p in enumerate(record["powers"], 1)]
        print_table(None, _rate_rows(record) + powers)
