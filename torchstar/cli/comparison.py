"""A comparison as a table with its notes."""

import textwrap
from pathlib import Path
from typing import Any

from torchstar.cli.output import print_table, say, tensorboard_command
from torchstar.cli.results import precoder_words
from torchstar.problem.parts import OBJECTIVES, UTILITIES

Record = dict[str, Any]
Column = tuple[str, str, str]
"""Its key, its heading and its format."""

_WIDTH = 100  # columns
# A prediction is far from the delivered rate beyond this share of it, and so many standard errors.
_FAR_SHARE, _FAR_ERRORS = 0.05, 3


def _note(text: str) -> None:
    for line in textwrap.wrap(text, _WIDTH, subsequent_indent="  ", break_long_words=False):
        say(line)


def _columns(record: Record) -> list[Column]:
    """The figure that the methods are compared by comes first, with its error and difference."""
    key = record["compared_by"]
    heading = {"power_dbm": "least power", "value": "value", "rate": "predicted"}.get(key, "rate")
    form = {"value": ".4g", "power_dbm": ".2f"}.get(key, ".3f")
    columns = [(key, heading, form), (f"{key}_error", "±", form)]
    columns += [("difference", "difference", f"+{form}"), ("difference_error", "±", form)]
    columns += [("net_rate", "net rate", ".3f")] * key.endswith("_rate")
    columns += [("seconds", "seconds", ".3f")]
    rows = record["methods"].values()
    return [each for each in columns if any(row.get(each[0]) is not None for row in rows)]


def _print_rows(record: Record) -> None:
    from torchstar.studies.rows import group_of

    columns = _columns(record)
    groups: dict[str, list[list[str]]] = {}
    for name, row in record["methods"].items():
        cells = ("-" if row[key] is None else f"{row[key]:{form}}" for key, _, form in columns)
        groups.setdefault(group_of(row), []).append([name, *cells])
    lines = [
        [group * (not place), *line]
        for group, members in groups.items()
        for place, line in enumerate(members)
    ]
    header, first = ["", "method", *(heading for _, heading, _ in columns)], len(groups) == 1
    print_table(header[first:], [line[first:] for line in lines], names=2 - first)


def _explain(record: Record) -> None:
    key, drops, rows = record["compared_by"], record["drops"], record["methods"]
    utility, *others = dict.fromkeys(row["utility"] for row in rows.values())
    whose = "the worst user's" if utility == "max_min" else "the weighted sum"
    whose = "each under its own utility" if others else whose
    what = f"Rates in bit/s/Hz, {whose},"
    if key == "value":
        what = f"Values of {', '.join([utility, *others])},"
    elif key == "power_dbm" and (target := record["target_rate"]) is not None:
        unit = f"bit/s/Hz, {whose}" if utility in UTILITIES else f"of {utility}"
        what = f"Powers in dBm for {target:g} {unit},"
    elif key == "power_dbm":
        what = "Powers in dBm for each curve's target rate,"
    shared = f"on {drops} shared drops" if drops else f"on {record['samples']} shared draws"
    shared = shared if record["samples"] else "only predicted (give --samples)"
    _note(f"{what} {shared}. Differences are from {next(iter(rows))}.")
    if record["coherence"] is None or not record["samples"]:
        return
    level, block = record["pilot_dbm"], f"their time in a block of {record['coherence']} symbols"
    if level is None:
        _note(f"net rate: with exact estimates from pilots (--perfect-csi), less {block}.")
    elif record["pilots_assumed"]:
        _note(f"net rate: on estimates from assumed pilots of {level:.4g} dBm, less {block}.")
        if record["utility"] == "max_min":
            _note("A source with pilot_dbm has other defaults: --precoder mmse --max-min ergodic.")
    else:
        _note(f"rate: on estimates from pilots of {level:.4g} dBm. net rate: less {block}.")


def _explain_predictions(record: Record) -> None:
    """A prediction is for a precoder that knows the channel, so it is held against that rate."""
    far = []
    for name, row in record["methods"].items():
        key = "simulated_rate" if row.get("perfect_csi_rate") is None else "perfect_csi_rate"
        objective, delivered = OBJECTIVES.get(row["objective"]), row.get(key)
        if objective is None or objective.drawn or None in (delivered, row["rate"], row["status"]):
            continue
        allowed = max(_FAR_SHARE * delivered, _FAR_ERRORS * (row[f"{key}_error"] or 0))
        if abs(row["rate"] - delivered) > allowed:
            far.append(f"{row['rate']:.2f} for {name}")
    if far:
        _note(
            f"Some methods maximise a prediction, which is far from their rate: {', '.join(far)}. "
            "So it can rank designs wrongly. The objective delivered maximises the rate itself."
        )


def print_comparison(record: Record) -> None:
    _print_rows(record)
    say("")
    _explain(record)
    _explain_predictions(record)
    for name, row in record["methods"].items():
        if row["same_as"]:
            _note(f"{name} is the same design as {row['same_as']}, and was run once.")
        elif row["error"]:
            _note(f"{name} failed.")
        elif row["status"] not in (None, "converged", "finished"):
            _note(f"{name} ended as {row['status']}, after {row['iterations']} iterations.")
        if row["precoder"] not in (None, record["precoder"]):
            _note(f"{name} was scored with the {precoder_words(row['precoder'])}.")
    if crossing := record["crossing"]:
        length = crossing["coherence"]
        when = "at no coherence length" if length is None else f"above {length:,.0f} symbols"
        _note(f"icsi beats {crossing['against']} in net rate {when}.")
    for name, reason in record["skipped"].items():
        _note(f"{name} was skipped: {reason}.")
    if record["plot"]:
        say(f"The figure is in {record['plot']}.")
    say(f"See the curves: {tensorboard_command(Path(record['logdir']))}")
