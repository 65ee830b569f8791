"""Which method delivers most, and how soon: bars and convergence curves, in the journal style."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from torchstar.pictures.legend import place_legend, relabel
from torchstar.pictures.style import COLUMN, JournalFigure, curve_style, journal_style, wrapped

# A card of TensorBoard's shows so many pixels, and it scales other sizes crudely. So a card's text
# is as large as its lines leave room for, within these dots per inch.
_CARD, _CARD_DPI = (406, 210), (70, 115)
_CARD_LINE, _CARD_HEADINGS = 0.125, 9  # inches; the most lines that have the groups' names too
_LINE, _PANEL, _AXIS = 0.145, 1.7, 0.45  # inches: a line of text, a panel of curves, an x axis
_SOONEST = 1e-4  # seconds; a logarithmic axis has no zero
_MARKS = 6  # on a curve
_LETTERS, _CARD_LETTERS = 30, 44  # in a line of a label; beside a card's bars
_HEIGHT = 2.6  # inches, of curves that stand alone
_UNEVEN = 10  # the ratio of the longest run to the shortest from which iterations are logarithmic
_WORK = {
    "iterations": (3, "Iteration"),
    "seconds": (2, "Time (s)"),
    "evaluations": (1, "Evaluations of the objective"),
}


@dataclass(frozen=True)
class Entry:
    """One method. Those of one `group` follow each other.

    Attributes:
        value, error: its result, and the standard error of that.
        net: the rate that the pilots leave, if any are counted.
        curve: [points, 4]: the value, evaluations, seconds and iteration. None draws no curve.
        level: whether it is a reference that takes no work, and is drawn as a level line.
    """

    label: str
    group: str
    value: float
    error: float | None = None
    net: float | None = None
    curve: np.ndarray | None = None
    level: bool = False

    def with_curve(self, curve: np.ndarray | None) -> Self:
        return replace(self, curve=curve, level=False)


def _lines(
    entries: Sequence[Entry], headed: bool, letters: int = _LETTERS
) -> list[tuple[str, int | None]]:
    """Each label with its entry's index, and if `headed`, each group's name above its labels."""
    lines: list[tuple[str, int | None]] = []
    for group, members in itertools.groupby(enumerate(entries), lambda pair: pair[1].group):
        lines += [(group, None)] * headed
        lines += [(wrapped(entry.label, letters), index) for index, entry in members]
    return lines


def _heights(lines: list[tuple[str, int | None]]) -> np.ndarray:
    """In lines of text."""
    return np.array([1 + text.count("\n") for text, _ in lines])


def _has_groups(entries: Sequence[Entry]) -> bool:
    return len({each.group for each in entries}) > 1


def _draw_bars(
    axis: Axes, entries: Sequence[Entry], label: str, lines: list[tuple[str, int | None]]
) -> None:
    largest = max(abs(each.value) for each in entries)
    form = ".2f" if 0.1 <= largest < 1000 else ".3g"
    heights = _heights(lines)
    places = heights.cumsum() - (heights + 1) / 2
    for place, (_, index) in zip(places, lines, strict=True):
        if index is None:
            continue
        entry, colour = entries[index], curve_style(index)["color"]
        axis.barh(place, entry.value, 0.72, color=(colour, 0.35), edgecolor=colour)
        if entry.error is not None:
            axis.errorbar(entry.value, place, xerr=entry.error, color="k", lw=0.6, capsize=1.5)
        if entry.net is not None:
            axis.plot(entry.net, place, "ok", markerfacecolor="w", markersize=3.2, clip_on=False)
        text = f"{entry.value:{form}}".replace("-", "−")
        axis.annotate(
            text, (1, place), (3, 0), axis.get_yaxis_transform(), "offset points", va="center"
        )
    axis.set_yticks(places, [text for text, _ in lines], linespacing=0.9)
    for tick, (_, index) in zip(axis.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if index is None else "normal")
    axis.tick_params(axis="y", length=0)
    netted = any(each.net is not None for each in entries)
    axis.set(ylim=(heights.sum() - 0.4, -0.6), axisbelow=True)
    axis.set_xlabel(label + "\nCircles: net rate on estimates" * netted, linespacing=1)
    axis.grid(axis="x")


def _scale_work(axis: Axes) -> None:
    """Logarithmic, over at least two powers of ten. Labels between those would overlap."""
    axis.set_xscale("log")
    axis.xaxis.set_minor_formatter(NullFormatter())
    low, high = np.log10(axis.get_xlim())
    if np.floor(high) <= np.ceil(low):
        axis.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))


def _scale_iterations(axis: Axes, entries: Sequence[Entry]) -> None:
    """Linear, as papers print it, unless that would hide the shorter runs."""
    ends = [each.curve[-1, 3] for each in entries if each.curve is not None and not each.level]
    ends = [each for each in ends if each > 1] or [1]
    if max(ends) < _UNEVEN * min(ends):
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    else:
        axis.set_xscale("symlog", linthresh=1, linscale=0.3)
        axis.set_xlim(-0.3, 1.3 * max(ends))
    axis.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _draw_curves(
    axis: Axes, entries: Sequence[Entry], label: str, against: str, x_label: str | None = None
) -> None:
    """Each ends in a filled marker. A method that counts no evaluations has no curve of those."""
    column, words = _WORK[against]
    for index, entry in enumerate(entries):
        style = curve_style(index)
        if entry.curve is None:
            continue
        if entry.level:
            axis.axhline(entry.value, color=style["color"], linestyle=style["linestyle"])
            continue
        values, work = entry.curve[:, 0], entry.curve[:, column]
        if work[-1] > 0 or against == "iterations":
            work = work.clip({"seconds": _SOONEST, "evaluations": 1}.get(against, 0))
            stride = max(1, len(work) // _MARKS)
            marked = slice(index % stride, None, stride)
            axis.plot(work, values, markevery=marked, **style)
            axis.plot(work[-1], values[-1], marker=style["marker"], color=style["color"])
    axis.set(xlabel=words if x_label is None else x_label, axisbelow=True)
    axis.set_ylabel(wrapped(label, _LETTERS))
    if against == "iterations":
        _scale_iterations(axis, entries)
    else:
        _scale_work(axis)
    axis.locator_params("y", nbins=6)
    axis.grid()


def _legend_lines(entries: Sequence[Entry], headed: bool) -> list[tuple[str, int | None]]:
    drawn = [index for index, each in enumerate(entries) if each.curve is not None]
    lines = _lines([entries[index] for index in drawn], headed)
    return [(text, None if place is None else drawn[place]) for text, place in lines]


def _in_two_columns(lines: list[tuple[str, int | None]]) -> list[tuple[str, int | None]]:
    """With blank lines that make the second column begin with a group's name, if there are any."""
    cuts = [place for place, (_, index) in enumerate(lines) if place and index is None]
    cut = min(cuts, key=lambda place: abs(2 * place - len(lines)), default=(len(lines) + 1) // 2)
    height, blank = max(cut, len(lines) - cut), [("", None)]
    return [
        *lines[:cut],
        *blank * (height - cut),
        *lines[cut:],
        *blank * (height + cut - len(lines)),
    ]


def _handle(entries: Sequence[Entry], index: int | None) -> Line2D:
    if index is None:
        return Line2D([], [], linestyle="none")
    handle = Line2D([], [], **curve_style(index))
    if entries[index].level:
        handle.set_marker("none")
    return handle


def _add_legend(
    figure: Figure | SubFigure,
    entries: Sequence[Entry],
    lines: list[tuple[str, int | None]],
    **place: Any,
) -> None:
    handles = [_handle(entries, index) for _, index in lines]
    legend = figure.legend(handles, [" "] * len(lines), frameon=False, borderpad=0, **place)
    relabel(legend, (text for text, _ in lines))
    for label, (_, index) in zip(legend.get_texts(), lines, strict=True):
        label.set_fontweight("bold" if index is None else "normal")


def _laid_out(figure: Figure) -> Figure:
    """Ticks take their fonts only when they are drawn, which has to be inside the style."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return figure


def comparison_figure(entries: Sequence[Entry], label: str, x_label: str | None = None) -> Figure:
    """A column wide: the results, and the curves against each kind of work.

    `x_label` is that of the first curves, which are against the iterations.
    """
    headed = _has_groups(entries)
    legend = _in_two_columns(_legend_lines(entries, headed))
    lines = _lines(entries, headed)
    bars = _LINE * (_heights(lines).sum() + 1) + _AXIS
    curves = len(_WORK) * _PANEL + _LINE * _heights(legend).reshape(2, -1).sum(1).max()
    with journal_style():
        figure = JournalFigure(figsize=(COLUMN, bars + curves), dpi=150, layout="constrained")
        top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(bars, curves))[:, 0]
        _draw_bars(top.subplots(), entries, label, lines)
        for axis, against in zip(bottom.subplots(len(_WORK)), _WORK, strict=True):
            _draw_curves(
                axis, entries, label, against, x_label if against == "iterations" else None
            )
        _add_legend(bottom, entries, legend, loc="outside lower center", ncols=2, handlelength=2.4)
        return _laid_out(figure)


def convergence_figure(
    entries: Sequence[Entry], label: str, against: str, x_label: str | None = None
) -> Figure:
    """The curves alone, against one kind of work."""
    with journal_style():
        handles = {text: _handle(entries, index) for text, index in _legend_lines(entries, False)}
        figure = JournalFigure(figsize=(COLUMN, _HEIGHT), dpi=150, layout="constrained")
        FigureCanvasAgg(figure)
        _draw_curves(axis := figure.subplots(), entries, label, against, x_label)
        axis.set_ylabel(label)
        figure.draw_without_rendering()
        place_legend(axis, handles, None)
        return _laid_out(figure)


def _card(lines: int, spare: float) -> Figure:
    """With room for so many `lines` of text and `spare` inches."""
    (width, height), needed = _CARD, _CARD_LINE * lines + spare
    dpi = int(np.clip(height / needed, *_CARD_DPI))
    size = (width + 0.5) / dpi, max((height + 0.5) / dpi, needed)  # The canvas rounds down.
    return Figure(figsize=size, dpi=dpi, layout="constrained")


def _headed_on_card(entries: Sequence[Entry]) -> bool:
    """The groups keep their order even where there is no room for their names."""
    return _has_groups(entries) and len(_lines(entries, True)) <= _CARD_HEADINGS


def bars_card(entries: Sequence[Entry], label: str) -> Figure:
    lines = _lines(entries, _headed_on_card(entries), _CARD_LETTERS)
    with journal_style():
        figure = _card(_heights(lines).sum(), _AXIS + _CARD_LINE)
        _draw_bars(figure.subplots(), entries, label, lines)
        return _laid_out(figure)


def curves_card(entries: Sequence[Entry], label: str, against: str) -> Figure:
    """Against one kind of work."""
    lines = _legend_lines(entries, _headed_on_card(entries))
    with journal_style():
        figure = _card(_heights(lines).sum(), _CARD_LINE)
        _draw_curves(figure.subplots(), entries, label, against)
        _add_legend(
            figure, entries, lines, loc="outside right upper", handlelength=1.8, labelspacing=0.1
        )
        return _laid_out(figure)
