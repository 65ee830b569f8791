"""The figure of `--plot`: the scene, the surface and the users' rates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchstar.pictures.style import journal_style, literal
from torchstar.pictures.surface import draw_surface, user_style
from torchstar.scenario.layout import Layout
from torchstar.scenario.population import Population
from torchstar.scenario.regions import Box, Ring
from torchstar.scenario.schema import SIDES, Scenario, User
from torchstar.sources.source import Source
from torchstar.surfaces.table import StateTable

_LEGEND_ENTRIES = 16
_CURVE_POINTS = 400


def _draw_region(axis: Axes, layout: Layout, user: User, colour: str) -> None:
    """Its edge from above, without the part that `side` cuts off."""
    region, turn = user.position, np.linspace(0, 1, _CURVE_POINTS)
    low, high = np.zeros_like(turn), np.ones_like(turn)
    edges = [(low, turn), (high, turn)]
    if isinstance(region, Box):
        edges += [(turn, low), (turn, high)]
    elif not isinstance(region, Ring):
        return
    for edge in edges:
        places = region.points(np.stack([*edge, high / 2], -1))
        if user.side is not None:
            places[layout.side_at(places, user) != SIDES.index(user.side)] = np.nan
        axis.plot(*places[:, :2].T, color=colour, linewidth=0.6)


def _draw_scene(axis: Axes, layout: Layout, positions: Tensor | None, name_users: bool) -> None:
    """`positions` [D, K, 3] are those of random users."""
    centre, station = layout.surface.centre[:2], layout.station.centre[:2]
    population = Population.of(layout)  # It has each user once for each antenna.
    firsts = np.unique(population.streams, return_index=True)[1].tolist()
    example = population.pick_users(firsts).drops(0, 0, 1)
    places = (example.position if positions is None else positions.numpy(force=True))[..., :2]
    radius = np.linalg.norm(np.vstack([*places, station]) - centre, axis=-1).max()
    axis.plot(*np.transpose([station, centre]), color="0.5", linewidth=0.8)
    for index, entry in enumerate(example.entry[0].tolist()):
        user, style = example.entries[entry], user_style(index)
        line = {"color": style["color"], "linewidth": 0.8}
        if positions is None:
            axis.plot(*np.transpose([centre, places[0, index]]), **line)
            if user.direct is not None:
                axis.plot(*np.transpose([station, places[0, index]]), "--", **line)
        else:
            _draw_region(axis, layout, user, style["color"])
            style = style | {"markersize": 2, "markeredgewidth": 0.5}
        style = style if name_users else style | {"label": None}
        axis.plot(*places[:_CURVE_POINTS, index].T, linestyle="", **style)
    across, up = layout.surface.axes[:2, :2]
    tilt = np.degrees(np.arcsin(layout.surface.axes[2, 2]))
    if layout.placed and not tilt:  # Only an upright surface's plane parts the two sides on a map.
        axis.axline(*np.array([centre, centre + across]), color="0.7", linestyle=":", linewidth=0.8)
    mounting = f", tilted by {tilt:.0f}°".replace("-", "−") if tilt else ""
    corners = [a * across + b * up for a, b in ((-1, -1), (1, -1), (1, 1), (-1, 1))]
    size = radius * (0.07 if positions is None else 0.02)
    axis.fill(
        *(centre + size * np.array(corners)).T,
        facecolor="0.8",
        edgecolor="black",
        linewidth=1 if tilt else 3,
        zorder=1 if tilt else 2,
        label=f"surface{mounting} (not to scale)",
    )
    axis.plot(*station, "*", color="black", markersize=10, label="base station")
    if positions is None and any(user.direct for user in layout.scenario.users):
        axis.plot([], "--", color="0.4", linewidth=0.8, label="direct link")
    axis.set(title="the scene from above", xlabel="x (m)", ylabel="y (m)")
    axis.set_aspect("equal", adjustable="datalim")
    axis.margins(0.08)
    axis.legend(frameon=False, handlelength=2)


def _draw_distribution(axis: Axes, rates: np.ndarray, **style: Any) -> None:
    """The empirical distribution function, with a limited number of steps."""
    counts = np.linspace(0, rates.size, min(_CURVE_POINTS, rates.size + 1)).round().astype(int)
    quantiles = np.sort(rates, axis=None)[(counts - 1).clip(0)]
    axis.plot(quantiles, counts / rates.size, drawstyle="steps-post", **style)


def _draw_rates(axis: Axes, user_rates: np.ndarray, unit: str) -> None:
    users, stride = user_rates.shape[1], max(1, min(_CURVE_POINTS, len(user_rates) + 1) // 4)
    for index, rates in enumerate(user_rates.T):
        # Max-min gives all users one curve, so their marks take turns along it.
        marks = (stride * (2 * index + 1) // (2 * users), stride)
        _draw_distribution(
            axis, rates, markevery=marks, markersize=4, linewidth=1, **user_style(index)
        )
    if unit == "drops":
        _draw_distribution(axis, user_rates, color="black", linewidth=1.5, label="all users")
    axis.set(
        title=f"each user's delivered rate, on {len(user_rates):,} {unit}",
        xlabel="rate (bit/s/Hz)",
        ylabel="cumulative probability",
        ylim=(0, 1),
    )
    axis.grid(alpha=0.3)
    if users <= _LEGEND_ENTRIES:
        axis.legend(handlelength=2, loc="best", ncols=1 + (users > 8))


def _draw_values(axis: Axes, values: np.ndarray, title: str, label: str, unit: str) -> None:
    """Of one number [S] for each draw. Draws without one are left out, and counted."""
    sound = values[np.isfinite(values)]
    if len(sound):
        shares = np.linspace(0, 1, min(_CURVE_POINTS, 2 * len(sound)))
        axis.plot(np.quantile(sound, shares, method="inverted_cdf"), shares, color="black")
    count = f"{len(sound):,}" + f" of {len(values):,}" * (len(sound) < len(values))
    axis.set(
        title=f"{title}, on {count} {unit}",
        xlabel=literal(label),
        ylabel="cumulative probability",
        ylim=(0, 1),
    )
    axis.grid(alpha=0.3)


@journal_style()
def result_figure(
    source: Source,
    surface: Tensor,
    outcomes: Tensor,
    *,
    utility: str | None = None,
    states: tuple[Tensor, StateTable] | None = None,
    powers: Tensor | None = None,
    drops: tuple[Tensor, Source] | None = None,
    note: str = "",
) -> Figure:
    """For one scenario's `surface` [2, N]; as wide as two columns.

    Args:
        outcomes: the users' rates [S, K], or the values [S] of the own `utility` of that name.
        states: each element's row, and the table.
        powers: each draw's least power [S] in dBm, which is then shown in place of `outcomes`.
        drops: of random users: their positions [D, K, 3], and the drop that `surface` is for.
        note: a line below the figure.
    """
    keys = (source.origin or {}).get("scenario")
    layout = None if keys is None else Layout(Scenario.parse(keys))
    figure = Figure(figsize=(7.16, 7), layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=(2, 3))[:, 0]
    positions, shown = drops or (None, source)
    unit = "drops" if drops else "draws"
    if layout is not None and (layout.placed or drops):
        scene, rates = above.subplots(1, 2)
        unnamed = utility is not None or powers is not None  # No other legend names the users.
        _draw_scene(scene, layout, positions, unnamed and source.users <= _LEGEND_ENTRIES // 2)
    else:
        rates = above.subplots()
    if powers is not None:
        _draw_values(
            rates, powers.numpy(force=True), "the least power", "transmit power (dBm)", unit
        )
    elif utility is None:
        _draw_rates(rates, outcomes.numpy(force=True), unit)
    else:
        _draw_values(rates, outcomes.numpy(force=True), "the utility's values", utility, unit)
    draw_surface(below, shown, surface, states)
    if drops:
        below.supxlabel("the surface of the first drop", fontsize="medium")
    if note:
        figure.supxlabel(note.replace(" -", " −"), fontsize="small")
    figure.draw_without_rendering()  # Ticks are made on drawing, and take the fonts then.
    return figure
