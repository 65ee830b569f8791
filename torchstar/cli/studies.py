"""`compare` and `figures`."""

import re
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from torchstar.cli import common, results
from torchstar.cli.output import (
    print_json,
    print_table,
    progress_bar,
    say,
    tensorboard_command,
)
from torchstar.errors import require_choice, require_integer
from torchstar.limits import MAX_SEED
from torchstar.problem.options import (
    AUTO,
    HOLDOUT,
    SIMULATION_SAMPLES,
    default_samples,
    require_samples,
)
from torchstar.problem.parts import MAX_MIN, UTILITIES
from torchstar.progress import Monitor

_COMPARE_SAMPLES, _QUICK_SAMPLES = 200, 100
# Each column's key, heading and format.
_COLUMNS = (
    ("perfect_csi_rate", "delivered", ".3f"),
    ("perfect_csi_rate_error", "±", ".3f"),
    ("simulated_rate", "on\nestimates", ".3f"),
    ("net_rate", "net", ".3f"),
    ("net_sum_rate", "net\nsum", ".2f"),
    ("objective", "objective", ""),
    ("rate", "its\nvalue", ".3f"),
    ("seconds", "seconds", ".3f"),
    ("seconds_to_best", "to best:\nseconds", ".3f"),
    ("evaluations_to_best", "to best:\nevaluations", ","),
)


def _print_comparison(record: dict[str, Any]) -> None:
    level, assumed, precoder = record["pilot_dbm"], record["pilots_assumed"], record["precoder"]
    first = "delivered" if assumed else "known"
    print_table(
        ["method", first, *(heading for _, heading, _ in _COLUMNS[1:])],
        (
            [
                name,
                *("-" if row[key] is None else f"{row[key]:{form}}" for key, _, form in _COLUMNS),
            ]
            for name, row in record["methods"].items()
        ),
    )
    whose = "the worst user's" if record["utility"] == "max_min" else "the weighted sum"
    say("")
    say(f"Rates in bit/s/Hz, {whose}, on {record['samples']} shared draws.")
    same, known = ", as solve prints it", "it too (--perfect-csi)"
    if level is not None:
        known = f"only its estimate from pilots of {level:.4g} dBm"
        known += " (assumed: the source has no pilot_dbm)" if assumed else same
    say(f"{first}: with a precoder ({precoder}) that knows the channel{same * assumed}.")
    say(f"on estimates: with one that knows {known}.")
    if level is not None and record["utility"] == "max_min":
        other = "mmse --max-min ergodic" if assumed else "optimal --max-min per_draw"
        rule, without = record["max_min"], "with" if assumed else "without"
        say(f"  The worst user's rate is there {MAX_MIN[rule].summary} (--max-min {rule}).")
        say(f"  A source {without} pilot_dbm has the defaults --precoder {other}.")
    say(f"net: that, less the pilots in a coherence block of {record['coherence']} symbols.")
    say("to best: until within 0.05 dB of the best value that any method has on that objective.")
    for name, row in record["methods"].items():
        if row["status"] not in (None, "converged"):
            say(f"{name} ended as {row['status']}, after {row['iterations']} iterations.")
    if crossing := record["crossing"]:
        for key, what in (("coherence", "rate"), ("sum_rate_coherence", "sum rate")):
            when = (
                "at no coherence length"
                if crossing[key] is None
                else f"above {crossing[key]:,.0f} symbols"
            )
            say(f"icsi beats {crossing['against']} in net {what} {when}.")
    for name, reason in record["skipped"].items():
        say(f"{name} was skipped: {reason}.")
    say(f"See the curves: {tensorboard_command(Path(record['logdir']))}")


def compare(
    context: Context,
    source: common.Source,
    methods: Annotated[
        str | None, Option(help="Names with commas, as in pgam,ga,icsi. Default: all.")
    ] = None,
    coherence: Annotated[
        int, Option(help="Symbols for which a channel stays the same, if not coherence_symbols.")
    ] = 400,
    samples: Annotated[
        int | None,
        Option(help="Channel draws. Default: 200; 0 for the paper's model above N = 1,024."),
    ] = None,
    pilot_dbm: Annotated[
        float | None, Option(help="Each user's pilot power. Default: pilot_dbm, or else power_dbm.")
    ] = None,
    perfect_csi: Annotated[
        bool, Option("--perfect-csi", help="Exact estimates; pilots still cost time.")
    ] = False,
    icsi_optimizer: Annotated[str, Option(help="lbfgs, or ga as in the paper (slow).")] = "lbfgs",
    checkpoint: common.Checkpoint = None,
    objective: common.Objective = AUTO,
    utility: common.Utility = "max_min",
    precoder: common.Precoder = AUTO,
    max_min: common.MaxMin = AUTO,
    states: common.States = None,
    holdout: common.Holdout = None,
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
    from torchstar.studies.overhead import PilotSettings
    from torchstar.studies.report import log_comparison

    statistics = common.load_source(source, assignments, device)
    if samples is None:
        skips = statistics.is_classic and not default_samples(statistics.elements)
        samples = 0 if skips else _COMPARE_SAMPLES
    stated = getattr(context.get_parameter_source("coherence"), "name", None) != "DEFAULT"
    pilots = PilotSettings(coherence if stated else None, pilot_dbm, perfect_csi)
    require_choice("icsi_optimizer", icsi_optimizer, ("lbfgs", "ga"))
    require_choice("utility", utility, UTILITIES)
    options = common.options_among(locals())
    names = None if methods is None else re.split(r"[,\s]+", methods.strip(", "))
    study.require_methods(names)
    stem = re.sub(r"\W+", "-", Path(source).stem)
    logdir = writable_folder(logdir or Path("runs", f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}"))
    with progress_bar() as callback:
        result = study.compare(statistics, names, options, pilots, Monitor(callback))
        callback("writing events", 0, None)
        log_comparison(result, statistics, logdir)
    sizes = results.sizes_of(statistics, HOLDOUT if holdout is None else holdout)
    record = {
        "methods": {name: row.figures for name, row in result.rows.items()},
        "skipped": result.skipped,
        "crossing": result.crossing,
        "coherence": result.coherence,
        "pilot_dbm": result.pilot_dbm,
        "pilots_assumed": result.pilots_assumed,
        "samples": result.samples,
        "utility": utility,
        "precoder": result.precoder,
        "max_min": result.max_min,
        "states": states and str(states),
        **sizes,
        "logdir": str(logdir),
    }
    if as_json:
        print_json(record)
    else:
        print_table(None, results.source_rows(source, sizes))
        _print_comparison(record)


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
