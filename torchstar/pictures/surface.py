"""Panels that show a surface: its amplitudes, its phases or states, and its beams."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchstar.pictures.beams import beam_pattern
from torchstar.pictures.style import literal
from torchstar.propagation.scattering import DIRECTIONAL
from torchstar.scenario.schema import SIDES
from torchstar.sources.source import Source, user_name
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.response import response_of
from torchstar.surfaces.table import StateTable, phase_levels

_MARKERS = "os^DvPX"
_RANGE_DB = 25
_MATRIX_ROWS = 64
_NAMED_BITS, _NAMED = 4, 16  # More levels or states than these get a colour bar.
_SHADES, _LABEL_LETTERS = 5, 24
_OFF: Any = {"facecolor": "white", "edgecolor": "0.6", "hatch": "/////"}


def user_style(index: int) -> dict[str, Any]:
    """The same mark for a user in every panel."""
    return {
        "color": f"C{index % 10}",
        "marker": _MARKERS[index % len(_MARKERS)],
        "label": user_name(index),
    }


def _maps(
    axes: Sequence[Axes], values: np.ndarray, grid: tuple[int, int] | None, label: str, **look: Any
) -> Any:
    """A row of `values` [·, N] in each of `axes`: as an image, or without a grid as dots."""
    drawn = None
    for axis, row in zip(axes, values, strict=True):
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axis.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        if grid is None:
            axis.plot(row, ".", color="0.2", markersize=3)
            margin = 0.05 * (look["vmax"] - look["vmin"])
            limits = look["vmin"] - margin, look["vmax"] + margin
            axis.set(xlabel="element", ylabel=label, xlim=(-1, len(row)), ylim=limits)
            continue
        drawn = axis.imshow(
            row.reshape(grid), origin="lower", aspect="auto", interpolation="nearest", **look
        )
        axis.set(xlabel="column", ylabel="row")
        if np.ma.is_masked(row):
            axis.patch.set(**_OFF)
    return drawn


def _scaled(
    axes: Sequence[Axes],
    values: np.ndarray,
    source: Source,
    label: str,
    cmap: str,
    ticks: Sequence[float],
) -> None:
    """`values` on a scale from the first of `ticks` to the last."""
    drawn = _maps(axes, values, source.grid, label, cmap=cmap, vmin=ticks[0], vmax=ticks[-1])
    if source.grid is None:
        for axis in axes:
            axis.set_yticks(ticks)
        return
    axes[0].figure.colorbar(drawn, ax=axes, label=label, ticks=ticks, location="bottom", aspect=18)
    _legend(axes, values, [], None)


def _named(
    axes: Sequence[Axes], values: np.ndarray, source: Source, label: str, names: Mapping[int, str]
) -> None:
    """Whole `values`, each with its colour and its name in a legend."""
    used = np.unique(np.ma.compressed(values))
    # A few differ in brightness, and so read in grey. More need hues.
    shades = colormaps["viridis"](np.linspace(0.1, 1, len(used)))
    colours = shades if len(used) <= _SHADES else colormaps["tab20"](np.arange(len(used)))
    places = np.ma.array(
        np.searchsorted(used, np.ma.filled(values, used[0])), mask=np.ma.getmask(values)
    )
    look = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(used) - 0.5}
    _maps(axes, places, source.grid, label, **look)
    if source.grid is None:
        for axis in axes:
            axis.set_yticks(range(len(used)), [names[each] for each in used])
        return
    patches = [
        Patch(facecolor=colour, edgecolor="0.3", label=names[each])
        for each, colour in zip(used, colours, strict=True)
    ]
    _legend(axes, values, patches, label)


def _legend(
    axes: Sequence[Axes], values: np.ndarray, patches: list[Patch], label: str | None
) -> None:
    longest = max((len(str(each.get_label())) for each in patches), default=0)
    if np.ma.is_masked(values):
        patches = [*patches, Patch(label="off", **_OFF)]
    if patches:
        axes[0].figure.legend(
            handles=patches,
            title=label,
            loc="outside lower center",
            frameon=False,
            ncols=max(1, 36 // (longest + 5)),
            handlelength=1.2,
            columnspacing=0.8,
        )


def _sides(figure: FigureBase) -> list[Axes]:
    axes = list(figure.subplots(2, squeeze=False)[:, 0])
    for axis, side in zip(axes, SIDES, strict=True):
        axis.set_title(side)
    return axes


def draw_amplitudes(figure: FigureBase, source: Source, surface: Tensor) -> None:
    """An active surface's are gains in dB, down to `_RANGE_DB` below the largest."""
    values = surface.abs().numpy(force=True)
    if source.amplifier is None or not values.any():
        _scaled(_sides(figure), values, source, "amplitude", "viridis", (0, 0.5, 1))
        return
    gains = 20 * np.ma.log10(values)
    top = np.ceil(gains.max())
    ticks = top - _RANGE_DB, top - _RANGE_DB // 2, top
    _scaled(_sides(figure), gains.clip(ticks[0]), source, "element gain (dB)", "viridis", ticks)


def draw_phases(figure: FigureBase, source: Source, surface: Tensor) -> None:
    """By their levels, if they are quantised. An element without amplitude has none: it is off."""
    off, step = (surface == 0).numpy(force=True), 360 / 2**_NAMED_BITS
    degrees = surface.angle().rad2deg().numpy(force=True)
    if off.all() or not np.allclose(degrees / step, (degrees / step).round(), rtol=0, atol=1e-4):
        values = np.ma.array(degrees, mask=off)
        _scaled(_sides(figure), values, source, "phase (°)", "twilight_shifted", (-180, 0, 180))
        return
    levels = np.ma.array(phase_levels(surface, _NAMED_BITS).numpy(force=True), mask=off)
    names = {level: f"{level * step:g}°" for level in range(2**_NAMED_BITS)}
    _named(_sides(figure), levels, source, "phase", names)


def draw_states(figure: FigureBase, source: Source, state: Tensor, table: StateTable) -> None:
    """Of `state` [N], or [2, N] with a row for each time slot."""
    rows = state.numpy(force=True).reshape(-1, source.elements)
    axes = _sides(figure) if len(rows) == 2 else [figure.add_subplot(title="both sides")]
    if len(np.unique(rows)) > _NAMED:
        last = len(table.labels) - 1
        _scaled(axes, rows, source, "state", "viridis", (0, last // 2, last))
        return
    names = {
        row: literal(f"{row}: {label[:_LABEL_LETTERS]}") if label else str(row)
        for row, label in enumerate(table.labels)
    }
    _named(axes, rows, source, "state", names)


def draw_beams(figure: FigureBase, source: Source, surface: Tensor) -> None:
    """Each side's pattern, with the users that have a direction. It needs a grid."""
    assert isinstance(source, Statistics)
    angles = torch.linspace(-90, 90, 181, dtype=source.dtype, device=source.device).deg2rad()
    pattern = beam_pattern(source, surface, angles, angles)
    decibels = 10 * pattern.clamp_min(1e-9).log10().numpy(force=True)
    axes = _sides(figure)
    for axis, picture in zip(axes, decibels, strict=True):
        image = axis.imshow(
            picture,
            cmap="Greys",
            origin="lower",
            extent=(-90, 90, -90, 90),
            aspect="auto",
            vmin=decibels.max() - _RANGE_DB,
            vmax=decibels.max(),
        )
        ticks = [-60, 0, 60]
        axis.set(xlabel="azimuth (°)", ylabel="elevation (°)", xticks=ticks, yticks=ticks)
    links = source.receivers.of_users(source.correlation.scattering[1:, :3], 0).tolist()  # type: ignore[union-attr]
    placed = (source.origin or {}).get("scenario", {}).get("surface", {}).get(
        "facing_deg"
    ) is not None
    for index, (side, (kind, *direction)) in enumerate(
        zip(source.receivers.of_users(source.side).tolist(), links, strict=True)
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


def draw_matrices(figure: FigureBase, matrices: Tensor) -> None:
    """The amplitudes and phases of Θ [2, N, L], for as many whole groups as can be seen."""
    elements, group = matrices.shape[1:]
    shown = min(elements, max(1, _MATRIX_ROWS // group) * group)
    whole = [torch.block_diag(*each[:shown].split(group)).numpy(force=True) for each in matrices]
    amplitudes = np.ma.masked_equal(np.abs(whole), 0)
    phases = np.ma.array(np.degrees(np.angle(whole)), mask=np.ma.getmaskarray(amplitudes))
    panels = [
        (amplitudes, "amplitude", {"cmap": "viridis", "vmin": 0, "vmax": np.abs(whole).max()}),
        (phases, "phase (°)", {"cmap": "twilight_shifted", "vmin": -180, "vmax": 180}),
    ]
    part = f", the first {shown} of {elements}" * (shown < elements)
    columns = figure.subfigures(1, 2, squeeze=False)[0]
    for column, (values, label, look) in zip(columns, panels, strict=True):
        for axis, side in zip(axes := _sides(column), values, strict=True):
            image = axis.imshow(side, interpolation="nearest", **look)
            axis.set(xlabel="element of the user's link", ylabel=f"element{part}")
        column.colorbar(image, ax=axes, label=label, aspect=30)


def draw_surface(
    figure: FigureBase, source: Source, surface: Tensor, states: tuple[Tensor, StateTable] | None
) -> None:
    """Side by side. With a table, each element's row in it takes the place of the phases.

    The `surface` is held as the source's response defines. Of a band, the middle is shown.
    """
    matrices = response_of(source).matrices(surface).detach()
    if (band := matrices.shape[1]) > 1:
        figure.suptitle(f"on subcarrier {band // 2} of {band}, from 0", fontsize="medium")
    if matrices.shape[-1] > 1:
        draw_matrices(figure, matrices[:, band // 2])
        return
    surface = matrices[:, band // 2, :, 0]
    columns = figure.subfigures(1, 2 + (source.grid is not None), squeeze=False)[0]
    draw_amplitudes(columns[0], source, surface)
    if states is None:
        draw_phases(columns[1], source, surface)
    else:
        draw_states(columns[1], source, *states)
    if source.grid is not None:
        draw_beams(columns[2], source, surface)


def surface_figure(
    source: Source, surface: Tensor, states: tuple[Tensor, StateTable] | None = None
) -> Figure:
    """One scenario's `surface` [2, N] alone, for TensorBoard."""
    figure = Figure(figsize=(8.1, 5.2), dpi=80, layout="constrained")
    draw_surface(figure, source, surface, states)
    lines = {line.get_label(): line for axis in figure.axes for line in axis.lines}
    marks = [lines[name] for name in map(user_name, range(source.users)) if name in lines]
    if 0 < len(marks) <= 12:
        figure.legend(handles=marks, loc="outside upper center", ncols=4, frameon=False)
    return figure
