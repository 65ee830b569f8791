"""Which method delivers most, and how soon."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Figures = Mapping[str, Mapping[str, Any]]
"""Each method's results, as `compare` prints them."""

# TensorBoard's cards have about this many pixels, and it scales larger pictures crudely.
_CARD, _CARD_DPI = (5.8, 3.0), 70
_SOONEST = 1e-4  # seconds; a logarithmic axis has no zero


def _colours(methods: Figures) -> dict[str, Any]:
    pairs = colormaps["tab20"]
    return {name: pairs(2 * index % 20 + index // 10 % 2) for index, name in enumerate(methods)}


def _draw_rates(axis: Axes, methods: Figures, key: str) -> None:
    simulated = key != "rate"
    bars = {"delivered": key, "net of pilots": "net_rate"} if simulated else {"predicted": key}
    height = 0.8 / len(bars)
    for place, (label, column) in enumerate(bars.items()):
        rates = [row[column] for row in methods.values()]
        rows = np.arange(len(rates)) + (place - (len(bars) - 1) / 2) * height
        drawn = axis.barh(rows, rates, height, label=label, color=("#1f5f9f", "#a8c8e8")[place])
        axis.bar_label(drawn, fmt="%.2f", padding=2, fontsize=9 if len(methods) < 9 else 8)
    axis.set_yticks(range(len(methods)), list(methods))
    axis.set(xlabel="rate (bit/s/Hz)", ylim=(len(methods) - 0.5, -0.5))
    axis.margins(x=0.18)
    axis.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=2,
        frameon=False,
        handlelength=1,
        columnspacing=1,
    )


def _draw_times(axis: Axes, methods: Figures, colours: Mapping[str, Any]) -> None:
    for place, (name, row) in enumerate(methods.items()):
        total, near = max(row["seconds"], _SOONEST), row["seconds_to_best"]
        if near is not None:
            axis.plot([max(near, _SOONEST), total], [place] * 2, color=colours[name])
            axis.plot(max(near, _SOONEST), place, "o", color=colours[name], markerfacecolor="white")
        axis.plot(total, place, "o", color=colours[name])
    axis.plot([], "o", color="0.3", markerfacecolor="white", label="within 0.05 dB")
    axis.plot([], "o", color="0.3", label="done")
    axis.set(xscale="log", xlabel="time to design (s)")
    axis.grid(alpha=0.3)
    axis.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=2,
        frameon=False,
        handletextpad=0,
        columnspacing=0.5,
    )


def summary_figure(methods: Figures, delivered: str) -> Figure:
    """The methods by their rate of the key `delivered`, each with its bars and its time."""
    key = "rate" if any(row[delivered] is None for row in methods.values()) else delivered
    ranked = dict(sorted(methods.items(), key=lambda item: -item[1][key]))
    figure = Figure(
        figsize=(_CARD[0], max(_CARD[1], 1 + 0.29 * len(methods))),
        dpi=_CARD_DPI,
        layout="constrained",
    )
    rates, times = figure.subplots(1, 2, sharey=True, width_ratios=(6, 5))
    _draw_rates(rates, ranked, key)
    _draw_times(times, ranked, _colours(methods))
    return figure


def convergence_figures(methods: Figures, curves: Mapping[str, np.ndarray]) -> dict[str, Figure]:
    """One for each objective that methods share. A curve has rate, evaluations and time."""
    groups: dict[str, list[str]] = {}
    for name in (name for name in methods if len(curves[name]) > 1):
        groups.setdefault(methods[name]["objective"], []).append(name)
    figures, colours = {}, _colours(methods)
    for objective, names in (group for group in groups.items() if len(group[1]) > 1):
        figures[objective] = Figure(figsize=_CARD, dpi=_CARD_DPI, layout="constrained")
        axis = figures[objective].subplots()
        for name in names:
            rates, _, seconds = curves[name].T
            axis.step(seconds.clip(_SOONEST), rates, where="post", color=colours[name], label=name)
        axis.set(xscale="log", xlabel="time (s)", ylabel=f"{objective} (bit/s/Hz)")
        axis.grid(alpha=0.3)
        axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=1)
    return figures
