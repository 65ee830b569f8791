"""`sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from torchstar.cli import common
from torchstar.cli.output import print_json, print_table, progress_bar, tell
from torchstar.problem.options import AUTO


def sweep(
    source: common.Source,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=VALUES",
            help="An axis: a key of the source, an option below, elements or method, "
            "as in power_dbm=0:10:30 or method=mine.py:proposed,es,random. Repeatable.",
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
    method: common.Method = None,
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
    tolerance: common.Tolerance = None,
    phase_bits: common.PhaseBits = None,
    coupled: common.Coupled = False,
    states: common.States = None,
    ports: common.Ports = None,
    instantaneous: common.Instantaneous = False,
    holdout: common.Holdout = None,
    samples: Annotated[
        int,
        Option(
            help="Channel draws for each point. 0 means 1000, or none if the rate is predicted."
        ),
    ] = 0,
    drops: common.Drops = None,
    assignments: common.Assignments = None,
    seed: common.Seed = 0,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
) -> None:
    """Solve every point of a grid into one CSV file and a plot. Run it again to resume."""
    from torchstar.io.overrides import parse_assignments
    from torchstar.studies.grid import split_axes
    from torchstar.studies.sweep import swept

    options, plot = common.options_among(locals()), plot or out.with_suffix(".png")
    with progress_bar() as callback:
        result = swept(
            source,
            split_axes(vary),
            options,
            overrides=parse_assignments(assignments or ()),
            out=out,
            plot=plot,
            overwrite=overwrite,
            ray=ray,
            threads=threads,
            device=device,
            logdir=logdir,
            callback=callback,
        )
    for text in result.warnings(out):
        tell("warning", text)
    if all(row["simulated_rate"] is None and row.get("value") is None for row in result.rows):
        tell("note", "these rates are only predictions; add --samples 1000 for what is delivered")
    if result.inherited:
        tell("note", "an earlier release began this sweep; --overwrite solves its points again")
    levels = {str(each).lower() in ("none", "null") for each in result.axes.get("pilot_dbm", ())}
    if len(levels) > 1 and precoder == AUTO and "precoder" not in result.axes:
        tell("note", "the precoder is mmse with pilots and optimal without; --precoder sets one")
    record = result.counts() | {"csv": str(out), "plot": str(plot)}
    if as_json:
        print_json(record)
    else:
        print_table(None, record.items())
