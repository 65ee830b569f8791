"""`sweep`."""

from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from torchstar.cli import common
from torchstar.cli.output import print_json, print_table, progress_bar, tell
from torchstar.errors import require_integer
from torchstar.problem.options import AUTO
from torchstar.progress import Monitor

_WARNINGS_SHOWN = 5
_SETTLED = ("converged", "not_designed", "unreachable", "failed")


def _log_points(
    logdir: Path, rows: list[dict[str, Any]], axes: list[str], options: dict[str, Any]
) -> None:
    from torchstar.io.tensorboard import log_run

    columns: dict[str, list[Any]] = {key: [row[key] for row in rows] for key in axes}
    for key in axes:
        with suppress(ValueError):
            columns[key] = [float(each) for each in columns[key]]
    for place, row in enumerate(rows):
        predicted = row["rate"] if row.get("rate_is") == "predicted" else None
        rates = {"predicted_rate": predicted, "delivered_rate": row.get("simulated_rate")}
        rates["power_dbm"] = row.get("least_power")
        own = {key: column[place] for key, column in columns.items()}
        log_run(logdir, f"point-{row['point']}", options | row | rates, axes=own)


def sweep(
    source: common.Source,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=VALUES",
            help="An axis: a key of the source, an option below, elements or method, "
            "as in power_dbm=0:10:30 or method=es,ms,random. Repeatable.",
        ),
    ],
    out: Annotated[Path, Option(help="The CSV file; a journal goes beside it.")] = Path(
        "sweep.csv"
    ),
    plot: Annotated[
        Path | None, Option(help="A .png, .pdf or .svg file. Default: a PNG beside the CSV file.")
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Start again instead of resuming.")
    ] = False,
    ray: Annotated[
        str | None, Option(help="Run on Ray: local, HOST:PORT or ray://HOST:10001.")
    ] = None,
    threads: Annotated[int, Option(help="Threads for each task.")] = 1,
    protocol: common.Protocol = "es",
    objective: common.Objective = AUTO,
    utility: common.AnyUtility = "max_min",
    precoder: common.Precoder = AUTO,
    max_min: common.MaxMin = AUTO,
    target_rate: common.TargetRate = None,
    outage: common.Outage = None,
    optimizer: common.Optimizer = "pgam",
    start: common.Start = "network",
    checkpoint: common.Checkpoint = None,
    starts: common.Starts = None,
    max_iterations: common.MaxIterations = None,
    phase_bits: common.PhaseBits = None,
    coupled: common.Coupled = False,
    states: common.States = None,
    instantaneous: common.Instantaneous = False,
    holdout: common.Holdout = None,
    samples: Annotated[
        int, Option(help="Channel draws for each point. 0: 1000, or none beside a prediction.")
    ] = 0,
    assignments: common.Assignments = None,
    seed: common.Seed = 0,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
) -> None:
    """Solve every point of a grid into one CSV file and a plot. Run it again to resume."""
    from torchstar.io.atomic import (
        PICTURE_SUFFIXES,
        require_inputs_kept,
        require_writable,
        writable_folder,
    )
    from torchstar.io.overrides import parse_assignments
    from torchstar.io.sources import read_source
    from torchstar.studies.grid import option_values, parse_axes, require_apart
    from torchstar.studies.job import Job, named_files
    from torchstar.studies.sweep import column_of, journal_of, run_sweep
    from torchstar.tensors import resolve_device

    axes, overrides = parse_axes(vary), parse_assignments(assignments or ())
    require_integer("threads", threads, 1, 1024)
    require_writable(out, [".csv"])
    require_writable(journal_of(out), [".journal"])
    plot = require_writable(plot or out.with_suffix(".png"), PICTURE_SUFFIXES)
    if logdir is not None:
        writable_folder(logdir)
    options = {
        "protocol": protocol, "objective": objective, "optimizer": optimizer, "start": start,
        "starts": starts, "max_iterations": max_iterations, "phase_bits": phase_bits,
        "coupled": coupled, "samples": samples, "seed": seed, "utility": utility,
        "precoder": precoder, "checkpoint": checkpoint and str(checkpoint), "holdout": holdout,
        "instantaneous": instantaneous, "target_rate": target_rate, "outage": outage,
        "states": states and str(states), "max_min": max_min,
    }  # fmt: skip
    require_apart(axes, options, overrides)
    given = [value for _, value in option_values(axes, options)]
    require_inputs_kept([out, journal_of(out), plot], [source, *given])
    if ray in (None, "local"):  # A cluster's devices are its own.
        device = str(resolve_device(device))
    job = Job(*read_source(source), overrides, options, device, threads, named_files(axes, options))
    with progress_bar() as callback:
        rows, resumed, inherited = run_sweep(
            job, axes, out, plot, ray, overwrite, Monitor(callback)
        )
    if logdir is not None:
        _log_points(logdir, rows, list(map(column_of, axes)), options)
    failed = sum(row["status"] == "failed" for row in rows)
    unconverged = sum(row["status"] not in _SETTLED for row in rows)
    if failed or unconverged:
        tell("warning", f"{failed} points failed and {unconverged} did not converge; see {out}")
    if lost := sum(row["status"] == "unreachable" for row in rows):
        tell("warning", f"at {lost} points the target rate is unreachable; see {out}")
    messages = Counter(text for row in rows for text in row.get("warnings", ()))
    for text, count in messages.most_common(_WARNINGS_SHOWN):
        tell("warning", f"at {count} of {len(rows)} points: {text}")
    if not any("simulated_rate" in row or "value" in row for row in rows):
        tell("note", "these rates are only predictions; add --samples 1000 for what is delivered")
    if inherited:
        tell("note", "an earlier release began this sweep; --overwrite solves its points again")
    levels = {str(each).lower() in ("none", "null") for each in axes.get("pilot_dbm", ())}
    if len(levels) > 1 and precoder == AUTO and "precoder" not in axes:
        tell("note", "the precoder is mmse with pilots and optimal without; --precoder sets one")
    record = {"points": len(rows), "resumed": resumed, "failed": failed, "unconverged": unconverged}
    record |= {"unreachable": lost} if lost else {}
    files = {"csv": str(out), "plot": str(plot)}
    if as_json:
        print_json(record | files)
    else:
        print_table(None, [*record.items(), *files.items()])
