"""Panels that show a surface: its amplitudes, its phases and its beams."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchstar.pictures.beams import beam_pattern
from torchstar.propagation.scattering import DIRECTIONAL
from torchstar.scenario.schema import SIDES
from torchstar.sources.source import Source, user_name
from torchstar.sources.statistics import Statistics, grid_of

_MARKERS = "os^DvPX"
_RANGE_DB = 25


def user_style(index: int) -> dict[str, Any]:
    """The same mark for a user in every panel."""
    return {
        "color": f"C{index % 10}",
        "marker": _MARKERS[index % len(_MARKERS)],
        "label": user_name(index),
    }


def _elements(
    axes: Sequence[Axes], values: np.ndarray, grid: tuple[int, int] | None, look: dict[str, Any]
) -> Any:
    """Both sides' `values` [2, N]: as images with a colour bar, or without a grid as dots."""
    label, ticks = look.pop("label"), look.pop("ticks")
    for axis, side, row in zip(axes, SIDES, values, strict=True):
        axis.set_title(side)
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if grid is None:
            axis.plot(row, ".", color="0.2", markersize=3)
            margin = 0.05 * (look["vmax"] - look["vmin"])
            axis.set(
                xlabel="element", ylabel=label, ylim=(look["vmin"] - margin, look["vmax"] + margin)
            )
            axis.set_yticks(list(ticks), list(ticks.values()))
            continue
        image = axis.imshow(
            row.reshape(grid), origin="lower", aspect="auto", interpolation="nearest", **look
        )
        axis.set(xlabel="column", ylabel="row")
        axis.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    if grid is not None:
        bar = axes[0].figure.colorbar(image, ax=axes, label=label, location="bottom", aspect=18)
        bar.set_ticks(list(ticks), labels=list(ticks.values()))


def draw_amplitudes(axes: Sequence[Axes], source: Source, surface: Tensor) -> None:
    ticks = {0: "0", 0.5: "0.5", 1: "1"}
    look = {"cmap": "viridis", "vmin": 0, "vmax": 1, "label": "amplitude", "ticks": ticks}
    _elements(axes, surface.abs().numpy(force=True), grid_of(source), look)


def draw_phases(axes: Sequence[Axes], source: Source, surface: Tensor) -> None:
    """An element without amplitude has no phase, and is left blank."""
    values = surface.numpy(force=True)
    look = {
        "cmap": colormaps["twilight_shifted"].with_extremes(bad="palegreen"),
        "vmin": -math.pi, "vmax": math.pi, "label": "phase (rad)",
        "ticks": {-math.pi: "−π", 0: "0", math.pi: "π"},
    }  # fmt: skip
    _elements(axes, np.ma.masked_where(values == 0, np.angle(values)), grid_of(source), look)


def draw_beams(axes: Sequence[Axes], source: Source, surface: Tensor) -> None:
    """Each side's pattern, with the users that have a direction. It needs a grid."""
    assert isinstance(source, Statistics)
    angles = torch.linspace(-90, 90, 181, dtype=source.dtype, device=source.device).deg2rad()
    pattern = beam_pattern(source, surface, angles, angles)
    decibels = 10 * pattern.clamp_min(1e-9).log10().numpy(force=True)
    for axis, side, picture in zip(axes, SIDES, decibels, strict=True):
        image = axis.imshow(
            picture, cmap="Greys", origin="lower", extent=(-90, 90, -90, 90), aspect="auto",
            vmin=decibels.max() - _RANGE_DB, vmax=decibels.max(),
        )  # fmt: skip
        ticks = [-60, 0, 60]
        axis.set(
            title=side, xlabel="azimuth (°)", ylabel="elevation (°)", xticks=ticks, yticks=ticks
        )
    links = source.correlation.scattering[1:].tolist()  # type: ignore[union-attr]
    placed = (source.origin or {}).get("scenario", {}).get("surface", {}).get(
        "facing_deg"
    ) is not None
    for index, (side, (kind, *direction, _, _)) in enumerate(
        zip(source.side.tolist(), links, strict=True)
    ):
        if kind == DIRECTIONAL or placed:
            axes[side].plot(
                *np.degrees(direction),
                linestyle="",
                markeredgecolor="white",
                markersize=7,
                **user_style(index),
            )
    axes[0].figure.colorbar(image, ax=axes, label="gain (dB)", location="bottom", aspect=18)


def surface_figure(source: Source, surface: Tensor) -> Figure:
    """One scenario's `surface` [2, N] alone, for TensorBoard."""
    panels = [draw_amplitudes, draw_phases] + [draw_beams] * (grid_of(source) is not None)
    figure = Figure(figsize=(2.7 * len(panels), 5.2), dpi=80, layout="constrained")
    for draw, axes in zip(panels, figure.subplots(2, len(panels)).T, strict=True):
        draw(list(axes), source, surface)
    lines = {line.get_label(): line for axis in figure.axes for line in axis.lines}
    marks = [lines[name] for name in map(user_name, range(source.users)) if name in lines]
    if 0 < len(marks) <= 12:
        figure.legend(handles=marks, loc="outside upper center", ncols=4, frameon=False)
    return figure
