"""`plot`: the rows of a sweep or of a comparison as a figure."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchstar.errors import InputError
from torchstar.pictures.comparison import Entry, comparison_figure, convergence_figure
from torchstar.pictures.curves import curves_figure
from torchstar.pictures.style import literal, mathtext
from torchstar.studies.chart import sweep_panel
from torchstar.studies.curves import CURVE
from torchstar.studies.labels import Labels
from torchstar.studies.rows import CURVE_KEYS, Row, group_of
from torchstar.studies.wording import is_typed, rate_words, tick_words, value_words


def quantity(rows: Mapping[str, Row]) -> str:
    """What a comparison's rows are compared by, with its unit."""
    key = next(iter(rows.values()))["compared_by"]
    utilities = list(dict.fromkeys(row["utility"] for row in rows.values()))
    if key == "power_dbm":
        return "Least transmit power (dBm)"
    if key == "value":
        return literal(value_words(utilities))
    rate = rate_words(utilities)
    return f"{f'Predicted {rate}' if key == 'rate' else rate.capitalize()} (bit/s/Hz)"


def entries_of(rows: Mapping[str, Row]) -> dict[str, Entry]:
    """Of the methods that solved the problem, each group's together."""
    groups, entries = [group_of(row) for row in rows.values()], {}
    for name, row in sorted(rows.items(), key=lambda each: groups.index(group_of(each[1]))):
        if not row.get("curve_values"):
            continue
        key, column = row["compared_by"], CURVE if row[CURVE] else "method"
        words = tick_words(column, name, bool(row.get("one_sided")))
        entries[name] = Entry(
            mathtext(words) if is_typed(column, name) else literal(words),
            group_of(row),
            row[key],
            row.get(f"{key}_error"),
            row.get("net_rate") if key.endswith("_rate") else None,
            None if row["same_as"] in rows else np.array([row[x] for x in CURVE_KEYS], float).T,
            level=row["kind"] == "baseline" and row["status"] is None,
        )
    return entries


def figure_of(rows: Any, labels: Labels) -> Figure:
    x, y = (None if each is None else mathtext(each) for each in (labels.x, labels.y))
    compared = isinstance(rows, Mapping)
    given = rows.values() if compared else rows
    listed = list(given) if isinstance(given, Iterable) else []
    needed = {"compared_by"} if compared else {"point", "sinr", "status", "utility"}
    if not listed or not all(isinstance(row, Mapping) and needed <= row.keys() for row in listed):
        raise InputError("rows: give one or more rows of sweep or compare, with all their keys")
    if not compared:
        if labels.against is not None:
            raise InputError("against: a sweep is drawn against its first axis; leave it out")
        return curves_figure([sweep_panel(listed, x, y)])
    if not (entries := list(entries_of(rows).values())):
        raise InputError("rows: none of these methods solved the problem; see their status")
    y = quantity(rows) if y is None else y
    if labels.against is None:
        return comparison_figure(entries, y, x)
    return convergence_figure(entries, y, labels.against, x)


def plot(
    rows: Iterable[Mapping[str, Any]] | Mapping[str, Mapping[str, Any]],
    *,
    xlabel: str | None = None,
    ylabel: str | None = None,
    against: str | None = None,
) -> Figure:
    """The Matplotlib figure of the rows of `sweep` or `compare`, or of some of them.

    It is the one that their `plot` writes. Restyle it, and save it with its `savefig`.

    Args:
        xlabel, ylabel: they replace the axes' labels, and may hold mathtext.
        against: for a comparison, only its curves against `iterations`, `seconds` or `evaluations`.
    """
    return figure_of(rows, Labels(xlabel, ylabel, against).over(rows))
