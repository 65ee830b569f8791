"""Curves in panels of a column's width: a sweep's plot, and the paper's figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from torchstar.pictures.legend import place_legend
from torchstar.pictures.style import COLUMN, JournalFigure, curve_style, journal_style, wrapped

LEGEND_ENTRIES = 24  # at most; with more there is none
_HEIGHT, _STACKED_HEIGHT = 2.6, 2.25  # inches, of one panel and of each of several
_MARKS = 12  # on a curve of many points
_LETTERS = 48  # that fit across a column beside a legend's line
_LAYOUTS = 6  # at most, each taller than the last
_WIDE = 30  # the ratio of largest to least from which an axis may be logarithmic


@dataclass(frozen=True)
class Curve:
    """Values that are NaN leave a gap.

    Attributes:
        error: each y's standard error.
        line: what the line follows if that is not y: a prediction beside simulated markers.
    """

    label: str
    x: Sequence[float]
    y: Sequence[float]
    error: Sequence[float] | None = None
    line: Sequence[float] | None = None


@dataclass(frozen=True)
class Panel:
    """With `categories`, x counts them from 0 and no line joins them. `heading` tops the legend."""

    curves: Sequence[Curve]
    x_label: str
    y_label: str
    heading: str | None = None
    categories: Sequence[str] | None = None


def _draw_curve(axis: Axes, panel: Panel, index: int) -> Any:
    curve, style, count = panel.curves[index], curve_style(index), len(panel.curves)
    x, y = np.array(curve.x, float), np.array(curve.y, float)
    if panel.categories is not None:
        x += (index - (count - 1) / 2) * min(0.15, 0.7 / count)
        style["linestyle"] = "none"
    # On crowded curves the markers take turns.
    stride = 1 if panel.categories or len(x) <= 2 * _MARKS else len(x) // _MARKS
    marked = slice(index * stride // count, None, stride)
    parts = []
    if curve.line is not None:
        parts += axis.plot(x, curve.line, color=style["color"], linestyle=style["linestyle"])
        style["linestyle"] = "none"
    parts += axis.plot(x, y, markevery=marked, **style)
    if curve.error is not None and np.isfinite(curve.error).any():
        axis.errorbar(
            x[marked],
            y[marked],
            np.array(curve.error, float)[marked],
            fmt="none",
            ecolor=style["color"],
            elinewidth=0.6,
            capsize=1.2,
            capthick=0.6,
        )
    return tuple(parts)


def _scale_x(axis: Axes, panel: Panel) -> None:
    if (names := panel.categories) is not None:
        width = _LETTERS // len(names)
        fits = all(len(word) <= width + 2 for name in names for word in name.split())
        slant: Any = {} if fits else {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        ticks = [wrapped(name, width + 2 if fits else 24) for name in names]
        axis.set_xticks(range(len(names)), ticks, **slant)
        axis.set_xlim(-0.5, len(names) - 0.5)
        axis.grid(False, axis="x")
        return
    if not panel.curves:
        return
    x = np.unique(np.concatenate([curve.x for curve in panel.curves]))
    if x[0] > 0 and x[-1] >= _WIDE * x[0] and np.median(x) < x[-1] / 4:
        axis.set_xscale("log")
        axis.xaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}" if x[-1] < 1e6 else "{x:g}"))
        axis.xaxis.set_minor_formatter(NullFormatter())
    elif len(x) <= 8 and (np.diff(x) > np.ptp(x) / 14).all() and (x == x.round(3)).all():
        axis.set_xticks(x)
    elif (x == x.round()).all():
        axis.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _draw_panel(axis: Axes, panel: Panel) -> dict[str, Any]:
    """Returns the legend's entries."""
    handles = [_draw_curve(axis, panel, index) for index in range(len(panel.curves))]
    axis.set(xlabel=panel.x_label, ylabel=wrapped(panel.y_label, _LETTERS), axisbelow=True)
    axis.grid()
    _scale_x(axis, panel)
    labels = [wrapped(curve.label, _LETTERS) for curve in panel.curves]
    named = all(labels) and len(labels) <= LEGEND_ENTRIES
    return dict(zip(labels, handles, strict=True)) if named else {}


def curves_figure(panels: Sequence[Panel]) -> Figure:
    """The panels, one below the other."""
    heights = np.full(len(panels), _HEIGHT if len(panels) == 1 else _STACKED_HEIGHT)
    with journal_style():
        layout = ConstrainedLayoutEngine()
        figure = JournalFigure(figsize=(COLUMN, heights.sum()), dpi=150, layout=layout)
        FigureCanvasAgg(figure)  # Without a canvas, each measurement of a text makes one anew.
        axes = figure.subplots(len(panels), squeeze=False)[:, 0]
        legends = [_draw_panel(*pair) for pair in zip(axes, panels, strict=True)]
        waiting = [index for index, entries in enumerate(legends) if entries]
        limits = [axis.get_ylim() for axis in axes]
        for left in reversed(range(_LAYOUTS)):
            layout.execute(figure)
            lacking = [place_legend(axes[i], legends[i], panels[i].heading) for i in waiting]
            if not (left and any(lacking)):
                break
            heights[waiting] += lacking
            figure.set_figheight(heights.sum())
            axes[0].get_gridspec().set_height_ratios(heights)
            for axis, limit in zip(axes, limits, strict=True):
                axis.set_ylim(limit)
        layout.execute(figure)
        figure.set_layout_engine("none")
    return figure
