"""`sweep`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from torchstar.cli import common
from torchstar.cli.output import print_json, print_table, progress_bar, tell
from torchstar.problem.option_table import Group
from torchstar.problem.options import AUTO


@common.with_flags()
def sweep(
    context: Context,
    source: common.Source,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUES",
            help="An axis: a key of the source, an option below, elements or method, "
            "as in power_dbm=0:10:30 or method=mine.py:proposed,es,random. Repeatable.",
        ),
    ] = None,
    curves: common.Curves = None,
    out: Annotated[Path, Option(help="The CSV file; a journal goes beside it.")] = Path(
        "sweep.csv"
    ),
    plot: Annotated[
        Path | None, Option(help="A .png, .pdf or .svg file. Default: a PNG beside the CSV file.")
    ] = None,
    xlabel: common.XLabel = None,
    ylabel: common.YLabel = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Start again instead of resuming.")
    ] = False,
    jobs: Annotated[
        int | None,
        Option(
            help="Processes. Default: one for each core, if the sweep is long enough.",
            rich_help_panel=Group.HARDWARE,
        ),
    ] = None,
    ray: Annotated[
        str | None,
        Option(
            help="Run on Ray: local, HOST:PORT or ray://HOST:10001.", rich_help_panel=Group.HARDWARE
        ),
    ] = None,
    threads: Annotated[
        int, Option(help="Threads for each task.", rich_help_panel=Group.HARDWARE)
    ] = 1,
    assignments: common.Assignments = None,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
    **options: Any,
) -> None:
    """Solve every point of a grid into one CSV file and a plot. Run it again to resume."""
    if not (vary or curves):
        context.fail("Missing option '--vary' or '--curve'.")
    from torchstar.io.overrides import parse_assignments
    from torchstar.studies.curves import split_curves
    from torchstar.studies.grid import grids, split_axes
    from torchstar.studies.labels import Labels
    from torchstar.studies.sweep import swept

    plot = plot or out.with_suffix(".png")
    with progress_bar() as callback:
        result = swept(
            source,
            split_axes(vary or ()),
            options,
            curves=split_curves(curves or ()),
            labels=Labels(xlabel, ylabel),
            overrides=parse_assignments(assignments or ()),
            out=out,
            plot=plot,
            overwrite=overwrite,
            jobs=jobs,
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
    levels = {row.get("pilots") is None for row in result.rows if row["status"] != "failed"}
    chosen = any("precoder" in each for each in grids(result.axes, result.curves))
    if len(levels) > 1 and options["precoder"] == AUTO and not chosen:
        tell("note", "the precoder is mmse with pilots and optimal without; --precoder sets one")
    record = result.counts() | {"csv": str(out), "plot": str(plot)}
    if as_json:
        print_json(record)
    else:
        print_table(None, record.items())
