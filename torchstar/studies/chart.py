"""A sweep's rows as curves: along its first axis, and one for each combination of the others."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence

from torchstar.pictures.curves import LEGEND_ENTRIES, Curve, Panel
from torchstar.pictures.style import literal
from torchstar.studies.rows import UNSOLVED, Row
from torchstar.studies.wording import axis_words, legend_words, rate_words, tick_words, value_words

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
    found = {key for row in rows for key, value in row.items() if value is not None}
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
        return row["rate"] if row.get("rate_is") == "predicted" else None, None

    if "simulated_rate" not in found:
        return f"Predicted {rate} (bit/s/Hz)", {"": prediction}
    both = {"delivered": _column("simulated_rate"), "predicted": prediction}
    return f"{rate.capitalize()} (bit/s/Hz)", both if True in predicted else {"": both["delivered"]}


def _numbers(values: Sequence[float | None]) -> list[float]:
    return [each if each is not None and math.isfinite(each) else math.nan for each in values]


def _places(key: str, values: Sequence[str]) -> tuple[dict[str, float], list[str] | None]:
    """Where each value goes along x, and the categories if they are not a scale of numbers."""
    try:
        if key != "seed" and all(math.isfinite(float(each)) for each in values):
            return {each: float(each) for each in values}, None
    except ValueError:
        pass
    names = _distinct(tick_words, key, values)
    return {each: place for place, each in enumerate(names)}, list(names.values())


def _distinct(words: Callable[[str, str], str], key: str, values: Sequence[str]) -> dict[str, str]:
    """Each value in words; as it was typed, if two would read the same."""
    names = {value: words(key, value) for value in values}
    clear = len(set(names.values())) == len(names)
    return {value: literal(name if clear else value) for value, name in names.items()}


def _joined(parts: Sequence[str]) -> str:
    """Later parts lose their capital, unless they begin with an abbreviation or a name."""
    first, *rest = [part for part in parts if part] or [""]
    kept = ("Rayleigh", "Rician", "Gaussian")
    rest = [
        x[0].lower() + x[1:] if x[1:2].islower() and not x.startswith(kept) else x for x in rest
    ]
    return ", ".join([first[:1].upper() + first[1:], *rest])


def sweep_panel(
    axes: Mapping[str, Sequence[str]], rows: Sequence[tuple[Row, Row]], utility: str
) -> Panel:
    """`rows` pairs each point's values, as they are in `axes`, with its results."""
    first, *others = axes
    places, categories = _places(first, axes[first])
    label, readings = _quantity([row for _, row in rows], axes.get("utility", [utility]))
    names = {key: _distinct(legend_words, key, axes[key]) for key in others}
    for key in (each for each in others if each.startswith("amplifier") and "none" in axes[each]):
        if not any("gain_db" in row for point, row in rows if point[key] == "none"):
            names[key]["none"] = "Passive surface"
    groups: dict[tuple[str, ...], list[tuple[float, Row]]] = {}
    for point, row in rows:
        words = tuple(names[key][point[key]] for key in others)
        # A mean over only the reachable snapshots, or a value that breaks a constraint, misleads.
        solved = {} if row["status"] in UNSOLVED else row
        groups.setdefault(words, []).append((places[point[first]], solved))
    curves = []
    for words, points in groups.items():
        x, own = zip(*sorted(points, key=lambda each: each[0]), strict=True)
        for kind, read in readings.items():
            y, errors = map(_numbers, zip(*map(read, own), strict=True))
            if not all(map(math.isnan, y)):
                curves.append(Curve(_joined([*words, kind]), x, y, errors))
    if len(curves) > LEGEND_ENTRIES:
        message = f"the plot has no legend, since {len(curves)} curves are too many to tell apart"
        warnings.warn(message, stacklevel=2)
    return Panel(curves, literal(axis_words(first)), literal(label), categories=categories)
