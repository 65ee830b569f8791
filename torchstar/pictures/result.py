"""The figure of `--plot`: the scene, the surface and the users' rates."""

from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchstar.pictures.surface import draw_amplitudes, draw_beams, draw_phases, user_style
from torchstar.scenario.layout import Layout
from torchstar.scenario.schema import Scenario
from torchstar.sources.source import Source
from torchstar.sources.statistics import grid_of

_LEGEND_ENTRIES = 16
_CURVE_POINTS = 400
_FONTS: Any = {"font.size": 8, "axes.titlesize": 8}


def _draw_scene(axis: Axes, layout: Layout) -> None:
    centre, station = layout.surface.centre[:2], layout.station.centre[:2]
    reach = np.linalg.norm(np.vstack([layout.users[:, :2], station]) - centre, axis=-1).max()
    along = np.outer([-1, 1], layout.surface.axes[0, :2])
    axis.plot(*np.transpose([station, centre]), color="0.5", linewidth=0.8)
    for index, (user, place) in enumerate(
        zip(layout.scenario.users, layout.users[:, :2], strict=True)
    ):
        style = user_style(index)
        axis.plot(*np.transpose([centre, place]), color=style["color"], linewidth=0.8)
        if user.direct is not None:
            axis.plot(*np.transpose([station, place]), "--", color=style["color"], linewidth=0.8)
        axis.plot(*place, linestyle="", color=style["color"], marker=style["marker"])
    axis.axline(*(centre + along), color="0.7", linestyle=":", linewidth=0.8)
    axis.plot(
        *(centre + 0.07 * reach * along).T,
        color="black",
        linewidth=3,
        label="surface (not to scale)",
    )
    axis.plot(*station, "*", color="black", markersize=10, label="base station")
    if any(user.direct for user in layout.scenario.users):
        axis.plot([], "--", color="0.4", linewidth=0.8, label="direct link")
    axis.set(title="the scene from above", xlabel="x (m)", ylabel="y (m)")
    axis.set_aspect("equal", adjustable="datalim")
    axis.margins(0.08)
    axis.legend(fontsize=7, frameon=False)


def _draw_rates(axis: Axes, user_rates: np.ndarray) -> None:
    shares = np.linspace(0, 1, min(_CURVE_POINTS, 2 * len(user_rates)))
    users, stride = user_rates.shape[1], max(1, len(shares) // 4)
    for index, rates in enumerate(user_rates.T):
        # Max-min gives all users one curve, so their marks take turns along it.
        marks = (stride * (2 * index + 1) // (2 * users), stride)
        quantiles = np.quantile(rates, shares, method="inverted_cdf")
        axis.plot(
            quantiles, shares, markevery=marks, markersize=4, linewidth=1, **user_style(index)
        )
    axis.set(
        title=f"each user's delivered rate, on {len(user_rates):,} draws", xlabel="rate (bit/s/Hz)",
        ylabel="cumulative probability", ylim=(0, 1),
    )  # fmt: skip
    axis.grid(alpha=0.3)
    if users <= _LEGEND_ENTRIES:
        axis.legend(fontsize=7, loc="best", ncols=1 + (users > 8))


@rc_context(_FONTS)
def result_figure(source: Source, surface: Tensor, user_rates: Tensor) -> Figure:
    """For one scenario's `surface` [2, N] and `user_rates` [S, K]; as wide as two columns."""
    keys = (source.origin or {}).get("scenario")
    layout = None if keys is None else Layout(Scenario.parse(keys))
    figure = Figure(figsize=(7.16, 7), layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=(2, 3))[:, 0]
    if layout is not None and layout.placed:
        scene, rates = above.subplots(1, 2)
        _draw_scene(scene, layout)
    else:
        rates = above.subplots()
    _draw_rates(rates, user_rates.numpy(force=True))
    panels = [draw_amplitudes, draw_phases] + [draw_beams] * (grid_of(source) is not None)
    for draw, axes in zip(panels, below.subplots(2, len(panels)).T, strict=True):
        draw(list(axes), source, surface)
    figure.draw_without_rendering()  # Ticks are made on drawing, and take the fonts then.
    return figure
