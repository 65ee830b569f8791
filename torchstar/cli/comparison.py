"""A comparison as a table with its notes."""

from pathlib import Path
from typing import Any

from torchstar.cli.output import print_table, say, tensorboard_command
from torchstar.cli.results import precoder_words
from torchstar.problem.parts import KINDS, MAX_MIN, UTILITIES

Record = dict[str, Any]
Column = tuple[str, str, str]
"""Its key, its heading and its format."""

_WORK: tuple[Column, ...] = (
    ("seconds", "seconds", ".3f"),
    ("seconds_to_best", "to best:\nseconds", ".3f"),
    ("evaluations_to_best", "to best:\nevaluations", ","),
)


def _columns(record: Record) -> list[Column]:
    """The figure that the methods are compared by comes first, with its error and difference."""
    key, counted = record["compared_by"], record["coherence"] is not None
    headings = {
        "perfect_csi_rate": "delivered" if record["pilots_assumed"] else "known",
        "simulated_rate": "on\nestimates" if counted else "delivered",
        "power_dbm": "least\npower",
        "value": "value",
        "rate": "predicted",
    }
    form = {"value": ".4g", "power_dbm": ".2f"}.get(key, ".3f")
    columns = [(key, headings[key], form), (f"{key}_error", "±", form)]
    columns += [("difference", "minus\nfirst", f"+{form}"), ("difference_error", "±", form)]
    if counted:
        columns += [(each, headings[each], ".3f") for each in list(headings)[:2] if each != key]
        columns += [("net_rate", "net", ".3f"), ("net_sum_rate", "net\nsum", ".2f")]
        columns += [("objective", "objective", "")]
        columns += [("rate", "its\nvalue", ".3f")] * (key != "rate")
    rows = record["methods"].values()
    return [each for each in columns if any(row.get(each[0]) is not None for row in rows)] + [
        *_WORK
    ]


def _print_rows(record: Record) -> None:
    columns = _columns(record)
    groups: dict[str, list[list[str]]] = {}
    for name, row in record["methods"].items():
        cells = ("-" if row[key] is None else f"{row[key]:{form}}" for key, _, form in columns)
        groups.setdefault(row["kind"], []).append([name, *cells])
    lines = [
        [KINDS[kind] * (not place), *line]
        for kind, members in groups.items()
        for place, line in enumerate(members)
    ]
    print_table(["", "method", *(heading for _, heading, _ in columns)], lines, names=2)


def _explain_pilots(record: Record) -> None:
    level, assumed, precoder = record["pilot_dbm"], record["pilots_assumed"], record["precoder"]
    same, known = ", as solve prints it", "it too (--perfect-csi)"
    if level is not None:
        known = f"only its estimate from pilots of {level:.4g} dBm"
        known += " (assumed: the source has no pilot_dbm)" if assumed else same
    first = "delivered" if assumed else "known"
    say(f"{first}: with a precoder ({precoder}) that knows the channel{same * assumed}.")
    say(f"on estimates: with one that knows {known}.")
    if level is not None and record["utility"] == "max_min":
        other = "mmse --max-min ergodic" if assumed else "optimal --max-min per_draw"
        rule, without = record["max_min"], "with" if assumed else "without"
        say(f"  The worst user's rate is there {MAX_MIN[rule].summary} (--max-min {rule}).")
        say(f"  A source {without} pilot_dbm has the defaults --precoder {other}.")
    say(f"net: that, less the pilots in a coherence block of {record['coherence']} symbols.")


def _explain(record: Record) -> None:
    key, drops = record["compared_by"], record["drops"]
    whose = "the worst user's" if record["utility"] == "max_min" else "the weighted sum"
    what = f"Rates in bit/s/Hz, {whose},"
    if key == "value":
        what = f"Values of {record['utility']},"
    elif key == "power_dbm":
        unit = f"bit/s/Hz, {whose}" if record["utility"] in UTILITIES else f"of {record['utility']}"
        what = f"Powers in dBm for {record['target_rate']:g} {unit},"
    shared = f"{drops} shared drops" if drops else f"{record['samples']} shared draws"
    say(f"{what} on {shared}." if record["samples"] else f"{what} only predicted; give --samples.")
    if record["coherence"] is not None and record["samples"]:
        _explain_pilots(record)
    first, pairs = next(iter(record["methods"])), "drops" if drops else "draws"
    say(f"minus first: the difference from {first}, with its standard error over paired {pairs}.")
    near = "1%" if key == "value" else "0.05 dB"
    say(f"to best: until within {near}, or two such errors, of the best method for its objective")
    say("  and its protocol.")


def print_comparison(record: Record) -> None:
    _print_rows(record)
    say("")
    _explain(record)
    for name, row in record["methods"].items():
        if row["same_as"]:
            say(f"{name} is the same design as {row['same_as']}, and was run once.")
        elif row["error"]:
            say(f"{name} failed.")
        elif row["status"] not in (None, "converged", "finished"):
            say(f"{name} ended as {row['status']}, after {row['iterations']} iterations.")
        if row["precoder"] not in (None, record["precoder"]):
            say(f"{name} was scored with the {precoder_words(row['precoder'])}.")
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
    if record["plot"]:
        say(f"The figure is in {record['plot']}.")
    say(f"See the curves: {tensorboard_command(Path(record['logdir']))}")
