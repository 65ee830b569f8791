"""A legend inside its axes that covers no data. Matplotlib's `best` only covers the least."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend

_CLEARANCE = 0.06  # inches between the legend and any line or marker
_INSET = 0.04  # inches between it and the frame
_PLACES = 17  # that are tried, across and up
_SQUEEZES = np.linspace(1, 0.05, 39)  # the shares of the height that the data may be left with
_LEAST_HEIGHT = 1.6  # inches for the data; below that the figure grows


def _inked(axis: Axes) -> np.ndarray:
    """Points [P, 2] along all lines and error bars, in shares of the axes."""
    paths = [np.asarray(line.get_xydata()) for line in axis.lines if line.get_linestyle() != "None"]
    paths += [bar for bars in axis.collections for bar in bars.get_segments()]  # type: ignore[attr-defined]
    shares = (axis.transData - axis.transAxes).transform
    points = [shares(line.get_xydata()) for line in axis.lines]
    for path in (shares(each) for each in paths if len(each) > 1):
        steps = np.linspace(0, 1, 2 + 200 // len(path))[:, None, None]
        points.append((path[:-1] + steps * np.diff(path, axis=0)).reshape(-1, 2))
    every = np.concatenate(points)
    return np.unique(every[np.isfinite(every).all(-1)].round(2), axis=0)


def _free_corner(points: np.ndarray, size: np.ndarray, room: np.ndarray) -> np.ndarray | None:
    """Where a box of `size` goes, nearest a corner of `room`, clear of `points`. All in inches."""
    if (size + 2 * _INSET > room).any():
        return None
    starts = np.linspace(_INSET, room - size - _INSET, _PLACES)[:, None]
    across, up = np.moveaxis(abs(points - starts - size / 2) < size / 2 + _CLEARANCE, -1, 0)
    free = np.argwhere(~(across @ up.T))
    if not len(free):
        return None
    column, row = free[np.minimum(free, _PLACES - 1 - free).sum(-1).argmin()]
    return np.array([starts[column, 0, 0], starts[row, 0, 1]])


def relabel(legend: Legend, labels: Iterable[str]) -> None:
    """Matplotlib 3.9 would leave out a label that begins with an underscore."""
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, linespacing=1)


def place_legend(axis: Axes, entries: Mapping[str, Any], heading: str | None) -> float:
    """Adds the legend, and room above the data if need be. The figure must have been laid out.

    Returns 0, or if the data would be squeezed too much, the inches to grow by before trying again.
    """
    dpi = axis.figure.dpi
    room, points = np.divide(axis.get_window_extent().size, dpi), _inked(axis)

    def legend(columns: int, corner: Any = (0, 0)) -> Any:
        drawn = axis.legend(
            entries.values(),
            [" "] * len(entries),
            title=heading,
            ncols=columns,
            loc=tuple(corner),
            alignment="left",
        )
        relabel(drawn, entries)
        drawn.set_in_layout(False)
        return drawn

    sizes = {count: legend(count).get_window_extent().size / dpi for count in (1, 2, 3)}
    for squeeze in _SQUEEZES:
        for columns, size in sizes.items():
            if (corner := _free_corner(points * room * (1, squeeze), size, room)) is not None:
                top = (axis.transAxes - axis.transData).transform((0, 1 / squeeze))[1]
                axis.set_ylim(top=top)
                legend(columns, corner / room)
                lacking = _LEAST_HEIGHT - squeeze * room[1]
                return lacking + 0.1 if squeeze < 1 and lacking > 0 else 0
    legend(1)
    return _LEAST_HEIGHT
