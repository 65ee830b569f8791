"""Which method delivers most, and how soon: bars and convergence curves, in the journal style."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from torchstar.pictures.style import COLUMN, curve_style, journal_style

# A card of TensorBoard's shows about 410 by 220 pixels, and it scales larger pictures crudely.
_CARD, _CARD_DPI = (4.1, 2.2), 100
_LINE, _PANEL, _AXIS = 0.145, 1.85, 0.45  # inches: a line of text, a panel of curves, an x axis
_SOONEST = 1e-4  # seconds; a logarithmic axis has no zero
_MARKS = 6  # on a curve
_LETTERS = 26  # of a label
_WORK = {"evaluations": (1, "Evaluations of the objective"), "seconds": (2, "Time (s)")}


@dataclass(frozen=True)
class Entry:
    """One method. Those of one `group` follow each other.

    Attributes:
        value, error: its result, and the standard error of that.
        net: the rate that the pilots leave, if any are counted.
        curve: [points, 3]: the value, the evaluations and the seconds. None draws no curve.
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


def _lines(entries: Sequence[Entry], headed: bool) -> list[tuple[str, int | None]]:
    """Each label with its entry's index, and if `headed`, each group's name above its labels."""
    lines: list[tuple[str, int | None]] = []
    for group, members in itertools.groupby(enumerate(entries), lambda pair: pair[1].group):
        lines += [(group, None)] * headed
        lines += [(textwrap.shorten(each.label, 40, placeholder="…"), i) for i, each in members]
    return lines


def _has_groups(entries: Sequence[Entry]) -> bool:
    return len({each.group for each in entries}) > 1


def _draw_bars(axis: Axes, entries: Sequence[Entry], label: str, headed: bool) -> None:
    lines = _lines(entries, headed)
    largest = max(abs(each.value) for each in entries)
    form = ".2f" if 0.1 <= largest < 1000 else ".3g"
    for place, (_, index) in enumerate(lines):
        if index is None:
            continue
        entry, colour = entries[index], curve_style(index)["color"]
        axis.barh(place, entry.value, 0.72, color=(colour, 0.35), edgecolor=colour)
        if entry.error is not None:
            axis.errorbar(entry.value, place, xerr=entry.error, color="k", lw=0.6, capsize=1.5)
        if entry.net is not None:
            axis.plot(entry.net, place, "|", color="k", markersize=6, markeredgewidth=1.2)
        text = f"{entry.value:{form}}".replace("-", "−")
        axis.annotate(
            text, (1, place), (3, 0), axis.get_yaxis_transform(), "offset points", va="center"
        )
    axis.set_yticks(range(len(lines)), [text for text, _ in lines])
    for tick, (_, index) in zip(axis.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if index is None else "normal")
    axis.tick_params(axis="y", length=0)
    netted = any(each.net is not None for each in entries)
    axis.set(ylim=(len(lines) - 0.4, -0.6), axisbelow=True)
    axis.set_xlabel(label + "\nThick marks: on estimates, net of pilots" * netted)
    axis.grid(axis="x")


def _draw_curves(axis: Axes, entries: Sequence[Entry], label: str, against: str) -> None:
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
        if work[-1] > 0:
            work = work.clip(_SOONEST if against == "seconds" else 1)
            stride = max(1, len(work) // _MARKS)
            marked = slice(index % stride, None, stride)
            axis.plot(work, values, markevery=marked, **style)
            axis.plot(work[-1], values[-1], marker=style["marker"], color=style["color"])
    axis.set(xlabel=words, ylabel=textwrap.fill(label, 32), axisbelow=True)
    axis.set_xscale("log")
    axis.grid()


def _add_legend(
    figure: Figure | SubFigure, entries: Sequence[Entry], headed: bool, **place: Any
) -> None:
    handles, labels = [], []
    drawn = {each.group for each in entries if each.curve is not None}
    for text, index in _lines(entries, headed):
        if index is None and text in drawn:
            handles.append(Line2D([], [], linestyle="none"))
        elif index is not None and entries[index].curve is not None:
            handles.append(Line2D([], [], **curve_style(index)))
            if entries[index].level:
                handles[-1].set_marker("none")
        else:
            continue
        labels.append(textwrap.fill(text, _LETTERS))
    legend = figure.legend(handles, labels, frameon=False, handlelength=2.4, **place)
    for label, handle in zip(legend.get_texts(), handles, strict=True):
        label.set_fontweight("bold" if handle.get_linestyle() == "None" else "normal")


def _laid_out(figure: Figure) -> Figure:
    """Ticks take their fonts only when they are drawn, which has to be inside the style."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return figure


def comparison_figure(entries: Sequence[Entry], label: str) -> Figure:
    """A column wide: the results, and the curves against the time and against the evaluations."""
    headed = _has_groups(entries)
    count = len(_lines(entries, headed))
    bars = _LINE * (count + 1) + _AXIS
    curves = 2 * _PANEL + _LINE * (math.ceil(count / 2) + 1)
    with journal_style():
        figure = Figure(figsize=(COLUMN, bars + curves), dpi=150, layout="constrained")
        top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(bars, curves))[:, 0]
        _draw_bars(top.subplots(), entries, label, headed)
        for axis, against in zip(bottom.subplots(2), ("seconds", "evaluations"), strict=True):
            _draw_curves(axis, entries, label, against)
        _add_legend(bottom, entries, headed, loc="outside lower center", ncols=2)
        return _laid_out(figure)


def _card(lines: int, spare: float) -> Figure:
    height = max(_CARD[1], _LINE * lines + spare)
    return Figure(figsize=(_CARD[0], height), dpi=_CARD_DPI, layout="constrained")


def _headed_on_card(entries: Sequence[Entry]) -> bool:
    """The groups keep their order even where there is no room for their names."""
    return _has_groups(entries) and _LINE * len(_lines(entries, True)) + _AXIS <= _CARD[1]


def bars_card(entries: Sequence[Entry], label: str) -> Figure:
    headed = _headed_on_card(entries)
    with journal_style():
        figure = _card(len(_lines(entries, headed)), _AXIS)
        _draw_bars(figure.subplots(), entries, label, headed)
        return _laid_out(figure)


def curves_card(entries: Sequence[Entry], label: str, against: str) -> Figure:
    """Against `seconds` or `evaluations`."""
    headed = _headed_on_card(entries)
    with journal_style():
        figure = _card(len(_lines(entries, headed)), _LINE)
        _draw_curves(figure.subplots(), entries, label, against)
        _add_legend(figure, entries, headed, loc="outside right upper")
        return _laid_out(figure)
