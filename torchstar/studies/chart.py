"""A sweep's rows as curves: along its first axis, and one for each combination of the others."""

import math
from collections.abc import Callable, Mapping, Sequence

from torchstar.errors import warn
from torchstar.pictures.curves import LEGEND_ENTRIES, Curve, Panel
from torchstar.pictures.style import literal, mathtext
from torchstar.studies.curves import CURVE
from torchstar.studies.rows import AXIS_COLUMNS, AXIS_SUFFIX, UNSOLVED, USUAL_FIGURES, Row
from torchstar.studies.wording import (
    axis_words,
    is_typed,
    legend_words,
    rate_words,
    text_of,
    tick_words,
    value_words,
)

RowReader = Callable[[Row], tuple[float | None, float | None]]
"""A row's y and its standard error."""


def _column(name: str) -> RowReader:
    return lambda row: (row.get(name), row.get(f"{name}_error"))


def _worst_outage(row: Row) -> tuple[float | None, float | None]:
    shares = row.get("outage") or [None]
    return max(zip(shares, row.get("outage_error") or [None] * len(shares), strict=True))


def _column_or_rate(name: str) -> RowReader:
    """Beside own utilities a built-in one's value is its rate; without pilots, so is the net."""
    return lambda row: _column(name if name in row else "simulated_rate")(row)


def _quantity(rows: Sequence[Row], utilities: Sequence[str]) -> tuple[str, dict[str, RowReader]]:
    """The y axis' label, and what is read from each row, by what a legend adds for it."""
    found = {key for row in rows for key in row}
    predicted = {row.get("rate_is") == "predicted" for row in rows if row["status"] != "failed"}
    rate = rate_words(utilities)
    if "power_dbm" in found:
        qualifier = ""
        if True in predicted:
            qualifier = ", partly predicted" if False in predicted else ", predicted"
        return f"Least transmit power{qualifier} (dBm)", {"": _column("power_dbm")}
    if "outage" in found:
        return "Worst user's outage probability", {"": _worst_outage}
    if "value" in found:
        return value_words(utilities), {"": _column_or_rate("value")}
    if "net_rate" in found:
        return f"Net {rate} (bit/s/Hz)", {"": _column_or_rate("net_rate")}

    def prediction(row: Row) -> tuple[float | None, None]:
        return row.get("rate") if row.get("rate_is") == "predicted" else None, None

    if "simulated_rate" not in found:
        return f"Predicted {rate} (bit/s/Hz)", {"": prediction}
    both = {"delivered": _column("simulated_rate"), "predicted": prediction}
    return f"{rate.capitalize()} (bit/s/Hz)", both if True in predicted else {"": both["delivered"]}


def _numbers(values: Sequence[float | None]) -> list[float]:
    return [each if each is not None and math.isfinite(each) else math.nan for each in values]


def _distinct(key: str, names: Mapping[str, str]) -> dict[str, str]:
    """Each value's words for Matplotlib; the value as it was typed, if two would read the same."""
    clear = len(set(names.values())) == len(names)
    return {
        value: (mathtext if is_typed(key, value) else literal)(name if clear else value)
        for value, name in names.items()
    }


def _is_scale(key: str, values: Sequence[str]) -> bool:
    try:
        return key != "seed" and all(
            not is_typed(key, x) and math.isfinite(float(x)) for x in values
        )
    except ValueError:
        return False


def _within_a_label(words: str) -> str:
    """Words lose their capital, unless they begin with an abbreviation or a name."""
    kept = not words[1:2].islower() or words.startswith(("Rayleigh", "Rician", "Gaussian"))
    return words if kept else words[0].lower() + words[1:]


def _axis_columns(row: Row) -> dict[str, str]:
    """The axes' keys, by their columns. Those lie between the point's number and the figures."""
    columns = list(row)
    own = columns[columns.index("point") + 1 : columns.index(USUAL_FIGURES[0])]
    keys = {key + AXIS_SUFFIX: key for key in columns if key not in own}
    keys |= {column: key for key, column in AXIS_COLUMNS.items()}
    return {column: keys.get(column, column) for column in own}


def _text(cell: object) -> str:
    cell = cell if _is_given(cell) else None
    return f"{cell:.12g}" if isinstance(cell, float) else text_of(cell)


def _is_given(cell: object) -> bool:
    """pandas has NaN for an empty cell."""
    return cell is not None and not (isinstance(cell, float) and math.isnan(cell))


def sweep_panel(
    table: Sequence[Row], x_label: str | None = None, y_label: str | None = None
) -> Panel:
    """Of a sweep's plain rows. The labels replace those that follow from the rows."""
    columns = _axis_columns(table[0])
    points = [{key: _text(row[column]) for column, key in columns.items()} for row in table]
    axes = {key: list(dict.fromkeys(point[key] for point in points)) for key in points[0]}
    rows = [{k: v for k, v in row.items() if _is_given(v) and k not in columns} for row in table]
    label, readings = _quantity(rows, list(dict.fromkeys(row["utility"] for row in table)))
    one_sided = all("one_sided" in row for row in rows if row["status"] != "failed")

    def in_words(words: Callable[[str, str, bool], str], key: str) -> dict[str, str]:
        return _distinct(key, {value: words(key, value, one_sided) for value in axes[key]})

    first, *others = axes
    others.sort(key=lambda key: key != CURVE)  # A curve's label comes first.
    categories = None if _is_scale(first, axes[first]) else [*in_words(tick_words, first).values()]
    names = {key: in_words(legend_words, key) for key in others}
    for key in (each for each in others if each.startswith("amplifier") and "none" in axes[each]):
        if not any(
            "gain_db" in row for at, row in zip(points, rows, strict=True) if at[key] == "none"
        ):
            names[key]["none"] = "Passive surface"
    groups: dict[tuple[str, ...], list[tuple[float, Row]]] = {}
    for point, row in zip(points, rows, strict=True):
        words = tuple(
            _within_a_label(names[key][point[key]])
            if place and not is_typed(key, point[key])
            else names[key][point[key]]
            for place, key in enumerate(others)
        )
        x = axes[first].index(point[first]) if categories else float(point[first])
        # A mean over only the reachable snapshots, or a value that breaks a constraint, misleads.
        groups.setdefault(words, []).append((x, {} if row["status"] in UNSOLVED else row))
    curves: list[Curve] = []
    for words, members in groups.items():
        along, own = zip(*sorted(members, key=lambda each: each[0]), strict=True)
        before = len(curves)
        for kind, read in readings.items():
            y, errors = map(_numbers, zip(*map(read, own), strict=True))
            if not all(map(math.isnan, y)):
                name = ", ".join(filter(None, [*words, kind])) if words else kind.capitalize()
                curves.append(Curve(name, along, y, errors))
        if len(curves) == before and any(own):
            warn(f"the plot leaves out {', '.join(words)}, whose rows lack its y axis: {label}")
    if len(curves) > LEGEND_ENTRIES:
        warn(f"the plot has no legend, since {len(curves)} curves are too many to tell apart")
    if x_label is None:
        x_label = "" if first == CURVE else literal(axis_words(first))
    y_label = literal(label) if y_label is None else y_label
    return Panel(curves, x_label, y_label, categories=categories)
