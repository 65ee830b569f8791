"""`compare`, `figures` and `sweep`."""

import re
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchstar.cli import common
from torchstar.cli.output import (
    print_json,
    print_table,
    progress_bar,
    say,
    tell,
    tensorboard_command,
)
from torchstar.errors import require_choice, require_integer
from torchstar.limits import MAX_SEED
from torchstar.progress import Monitor
from torchstar.solver.options import SIMULATION_SAMPLES, default_samples, require_samples

_COMPARE_SAMPLES, _QUICK_SAMPLES = 200, 100
_COLUMNS = {
    "rate": "predicted",
    "perfect_csi_rate": "perfect\nCSI",
    "simulated_rate": "simulated",
    "simulated_rate_error": "±",
    "net_rate": "net",
    "sum_rate": "sum",
    "net_sum_rate": "net sum",
    "seconds": "seconds",
}


def _print_comparison(record: dict[str, Any], perfect: bool) -> None:
    print_table(
        ["method", *_COLUMNS.values()],
        (
            [name, *("-" if row[key] is None else f"{row[key]:.3f}" for key in _COLUMNS)]
            for name, row in record["methods"].items()
        ),
    )
    say("")
    say(f"Rates in bit/s/Hz, the worst user's unless summed, on {record['samples']} shared draws.")
    known = "exact channels" if perfect else "estimates from pilots"
    say(f"simulated: designed on {known}, scored on the true channel.")
    say(f"net: after the pilots, in a coherence block of {record['coherence']} symbols.")
    if crossing := record["crossing"]:
        for key, what in (("coherence", "minimum"), ("sum_rate_coherence", "sum")):
            when = (
                "at no coherence length"
                if crossing[key] is None
                else f"above {crossing[key]:,.0f} symbols"
            )
            say(f"icsi beats {crossing['against']} in net {what} rate {when}.")
    for name, reason in record["skipped"].items():
        say(f"{name} was skipped ({reason}).")
    say(f"See the curves: {tensorboard_command(Path(record['logdir']))}")


def compare(
    source: common.Source,
    methods: Annotated[
        str | None, Option(help="Names with commas, as in pgam,ga,icsi. Default: all.")
    ] = None,
    coherence: Annotated[int, Option(help="Symbols for which a channel stays the same.")] = 400,
    samples: Annotated[
        int | None, Option(help="Channel draws. Default: 200, or 0 above 1,024 elements.")
    ] = None,
    pilot_dbm: Annotated[
        float | None, Option(help="Each user's pilot power. Default: power_dbm.")
    ] = None,
    perfect_csi: Annotated[
        bool, Option("--perfect-csi", help="Exact estimates; pilots still cost time.")
    ] = False,
    icsi_optimizer: Annotated[str, Option(help="lbfgs, or ga as in the paper (slow).")] = "lbfgs",
    checkpoint: common.Checkpoint = None,
    assignments: common.Assignments = None,
    seed: common.Seed = 0,
    device: common.Device = "auto",
    logdir: Annotated[
        Path | None, Option(help="TensorBoard's folder. Default: a new one in runs/.")
    ] = None,
    as_json: common.AsJson = False,
) -> None:
    """Compare optimisers, protocols and instantaneous CSI on the same channel draws."""
    from torchstar.io.atomic import writable_folder
    from torchstar.studies import compare as study

    statistics = common.load_source(source, assignments, device)
    if samples is None:
        samples = min(_COMPARE_SAMPLES, default_samples(statistics.elements))
    settings = study.Settings(
        samples, seed, coherence, pilot_dbm, perfect_csi, icsi_optimizer, checkpoint
    )
    names = None if methods is None else re.split(r"[,\s]+", methods.strip(", "))
    for name in names or ():
        require_choice("methods", name, study.METHOD_NAMES)
    stem = re.sub(r"\W+", "-", Path(source).stem)
    logdir = writable_folder(logdir or Path("runs", f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}"))
    with progress_bar() as callback:
        result = study.compare(statistics, names, settings, Monitor(callback))
        callback("writing events", 0, None)
        study.log_comparison(result, statistics, settings, logdir)
    record = {
        "methods": {name: row.figures for name, row in result.rows.items()},
        "skipped": result.skipped,
        "crossing": result.crossing,
        "coherence": coherence,
        "samples": samples,
        "logdir": str(logdir),
    }
    if as_json:
        print_json(record)
    else:
        _print_comparison(record, perfect_csi)


def figures(
    source: Annotated[str, Argument(help="A preset or a scenario file.")] = "paper",
    figure: Annotated[list[int] | None, Option(help="2 to 6. Repeatable. Default: all.")] = None,
    out: Annotated[Path, Option(help="The folder for pictures and data.")] = Path("figures"),
    file_format: Annotated[str, Option("--format", help="png or pdf.")] = "png",
    quick: Annotated[
        bool, Option("--quick", help="Three points a curve, and fewer draws.")
    ] = False,
    samples: Annotated[
        int | None, Option(help="Channel draws. Default: 1000, or 100 if quick.")
    ] = None,
    assignments: common.Assignments = None,
    seed: common.Seed = 0,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
) -> None:
    """Redraw the paper's Figures 2 to 6, with their data as CSV."""
    from torchstar.io.atomic import writable_folder
    from torchstar.io.overrides import parse_assignments
    from torchstar.studies.figures import NUMBERS, Study, draw_figures

    require_choice("format", file_format, ("png", "pdf"))
    for number in figure or ():
        require_integer("figure", number, NUMBERS[0], NUMBERS[-1])
    if samples is None:
        samples = _QUICK_SAMPLES if quick else SIMULATION_SAMPLES
    require_samples(samples)
    require_integer("seed", seed, 0, MAX_SEED)
    with progress_bar() as callback:
        overrides = parse_assignments(assignments or ())
        study = Study(source, overrides, samples, quick, seed, device, Monitor(callback))
        study.check()
        for folder in filter(None, (out, logdir)):
            writable_folder(folder)
        written = draw_figures(
            study, list(dict.fromkeys(figure or NUMBERS)), out, file_format, logdir
        )
    if as_json:
        print_json({"files": [str(path) for path in written]})
    else:
        print_table(["picture", "data"], zip(written[::2], written[1::2], strict=True))


def sweep(
    source: common.Source,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=VALUES",
            help="An axis: a scenario key or an option below, "
            "as in power_dbm=0:10:30 or protocol=es,ms. Repeatable.",
        ),
    ],
    out: Annotated[Path, Option(help="The CSV file; a plot and a journal go beside it.")] = Path(
        "sweep.csv"
    ),
    ray: Annotated[str | None, Option(help="Run on Ray: local, or a cluster's address.")] = None,
    threads: Annotated[int, Option(help="Threads for each task.")] = 1,
    protocol: common.Protocol = "es",
    objective: common.Objective = "gaussian",
    optimizer: common.Optimizer = "pgam",
    start: common.Start = "network",
    starts: common.Starts = None,
    max_iterations: common.MaxIterations = None,
    phase_bits: common.PhaseBits = None,
    coupled: common.Coupled = False,
    samples: Annotated[int, Option(help="Channel draws for each point's simulated rate.")] = 0,
    assignments: common.Assignments = None,
    seed: common.Seed = 0,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
) -> None:
    """Solve every point of a grid into one CSV file and a plot. Run it again to resume."""
    from torchstar.io.atomic import require_writable, writable_folder
    from torchstar.io.overrides import parse_assignments
    from torchstar.io.sources import read_source
    from torchstar.io.tensorboard import log_run
    from torchstar.studies.grid import parse_axes
    from torchstar.studies.sweep import run_sweep, sweep_files
    from torchstar.studies.worker import RESULTS, Job
    from torchstar.tensors import resolve_device

    axes = parse_axes(vary)
    require_integer("threads", threads, 1, 1024)
    for path, suffix in zip((out, *sweep_files(out)), (".csv", ".png", ".journal"), strict=True):
        require_writable(path, [suffix])
    if logdir is not None:
        writable_folder(logdir)
    options = {
        "protocol": protocol, "objective": objective, "optimizer": optimizer, "start": start,
        "starts": starts, "max_iterations": max_iterations, "phase_bits": phase_bits,
        "coupled": coupled, "samples": samples, "seed": seed,
    }  # fmt: skip
    if ray in (None, "local"):  # A cluster's devices are its own.
        device = str(resolve_device(device))
    job = Job(*read_source(source), parse_assignments(assignments or ()), options, device, threads)
    with progress_bar() as callback:
        rows, resumed = run_sweep(job, axes, out, ray, Monitor(callback))
    if logdir is not None:
        for row in rows:
            metrics = {name: row.get(name) for name in RESULTS}
            log_run(logdir, f"point-{row['point']}", None, {key: row[key] for key in axes}, metrics)
    failed = sum(row["status"] == "failed" for row in rows)
    unconverged = sum(row["status"] != "converged" for row in rows) - failed
    if failed or unconverged:
        tell("warning", f"{failed} points failed and {unconverged} did not converge; see {out}")
    record = {"points": len(rows), "resumed": resumed, "failed": failed, "unconverged": unconverged}
    files = {"csv": str(out), "plot": str(sweep_files(out)[0])}
    if as_json:
        print_json(record | files)
    else:
        print_table(None, [*record.items(), *files.items()])
