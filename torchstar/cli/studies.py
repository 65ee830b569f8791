"""`compare` and `figures`."""

import re
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Exit, Option

from torchstar.cli import common, results
from torchstar.cli.comparison import print_comparison
from torchstar.cli.output import deferred_interrupt, print_json, print_table, progress_bar, tell
from torchstar.errors import require_choice, require_integer
from torchstar.problem.option_table import Group
from torchstar.problem.options import HOLDOUT, SIMULATION_SAMPLES, Options
from torchstar.progress import Monitor

_QUICK_SAMPLES = 100


@common.with_flags(samples="Channel draws. Default: 200; 0 for the paper's model above N = 1,024.")
def compare(
    context: Context,
    source: common.Source,
    methods: Annotated[
        str | None,
        Option(
            help="Names with commas, as in mine.py:proposed,pgam,ga. Differences are from the "
            "first. Ours are listed at the end. Default: all but es, uniform_split and "
            "pilot_network."
        ),
    ] = None,
    curves: common.Curves = None,
    coherence: Annotated[
        int,
        Option(
            help="Symbols for which a channel stays the same, if not coherence_symbols.",
            rich_help_panel=Group.PILOTS,
        ),
    ] = 400,
    pilot_dbm: Annotated[
        float | None,
        Option(
            help="Each user's pilot power. Default: pilot_dbm, or else power_dbm.",
            rich_help_panel=Group.PILOTS,
        ),
    ] = None,
    perfect_csi: Annotated[
        bool,
        Option(
            "--perfect-csi",
            help="Exact estimates; pilots still cost time.",
            rich_help_panel=Group.PILOTS,
        ),
    ] = False,
    icsi_optimizer: Annotated[
        str, Option(help="lbfgs, or ga as in the paper (slow).", rich_help_panel=Group.RARE)
    ] = "lbfgs",
    plot: common.Plot = None,
    against: Annotated[
        str | None,
        Option(help="Plot only the curves against iterations, seconds or evaluations."),
    ] = None,
    xlabel: common.XLabel = None,
    ylabel: common.YLabel = None,
    assignments: common.Assignments = None,
    device: common.Device = "auto",
    logdir: Annotated[
        Path | None, Option(help="TensorBoard's folder. Default: a new one in runs/.")
    ] = None,
    as_json: common.AsJson = False,
    **options: Any,
) -> None:
    """Compare your own methods and ours on the same channel draws."""
    from torchstar.io.overrides import parse_assignments
    from torchstar.studies.compare import compared
    from torchstar.studies.curves import split_curves
    from torchstar.studies.labels import Labels
    from torchstar.studies.overhead import PilotSettings

    stated = getattr(context.get_parameter_source("coherence"), "name", None) != "DEFAULT"
    # A path may hold spaces, and our names may be separated by them.
    separator = r"\s*,[,\s]*" if ".py" in (methods or "").lower() else r"[,\s]+"
    stem = re.sub(r"\W+", "-", Path(source).stem)
    logdir = logdir or Path("runs", f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}")
    with deferred_interrupt() as stop, progress_bar(stop) as callback:
        result = compared(
            source,
            None if methods is None else re.split(separator, methods.strip(", ")),
            options,
            PilotSettings(coherence if stated else None, pilot_dbm, perfect_csi),
            curves=split_curves(curves or ()),
            labels=Labels(xlabel, ylabel, against),
            overrides=parse_assignments(assignments or ()),
            device=device,
            icsi_optimizer=icsi_optimizer,
            plot=plot,
            logdir=logdir,
            callback=callback,
        )
    holdout = HOLDOUT if options["holdout"] is None else options["holdout"]
    sizes = results.sizes_of(next(iter(result.sources.values())), holdout)
    record = {
        "methods": result.rows,
        "compared_by": result.measure.key,
        "skipped": result.skipped,
        "crossing": result.crossing,
        "coherence": result.coherence,
        "pilot_dbm": result.pilot_dbm,
        "pilots_assumed": result.pilots_assumed,
        "samples": result.samples,
        "drops": result.options.drops,
        "utility": options["utility"],
        "precoder": result.options.precoder,
        "max_min": result.options.max_min,
        "target_rate": options["target_rate"],
        "states": options["states"] and str(options["states"]),
        **sizes,
        "plot": plot and str(plot),
        "logdir": str(logdir),
    }
    for text in result.warnings():
        tell("warning", text)
    if as_json:
        print_json(record)
    else:
        print_table(None, results.source_rows(source, sizes))
        print_comparison(record)
    if result.interrupted:
        raise Exit(130)


def figures(
    source: Annotated[str, Argument(help="A preset or a scenario file.")] = "paper",
    figure: Annotated[list[int] | None, Option(help="2 to 6. Repeatable. Default: all.")] = None,
    out: Annotated[Path, Option(help="The folder for pictures and data.")] = Path("figures"),
    file_format: Annotated[str, Option("--format", help="png, pdf or svg.")] = "png",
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
    from torchstar.io.atomic import PICTURE_SUFFIXES, writable_folder
    from torchstar.io.overrides import parse_assignments
    from torchstar.studies.figures import NUMBERS, Study, draw_figures

    require_choice("format", file_format, [suffix[1:] for suffix in PICTURE_SUFFIXES])
    for number in figure or ():
        require_integer("figure", number, NUMBERS[0], NUMBERS[-1])
    if samples is None:
        samples = _QUICK_SAMPLES if quick else SIMULATION_SAMPLES
    Options(samples=samples, seed=seed)  # Bad ones are refused before any work.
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
