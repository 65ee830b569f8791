"""Where a surface sends the base station's power."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchstar.channels.correlation import GridCorrelation
from torchstar.channels.scattering import phasor
from torchstar.channels.statistics import Statistics
from torchstar.scenario.schema import SIDES, Direction, Scenario


def beam_pattern(
    correlation: GridCorrelation,
    spacing: float,
    surface: Tensor,
    azimuth: Tensor,
    elevation: Tensor,
) -> Tensor:
    """The gain [2, El, Az] of `surface` [2, N] for a narrow user; angles are in radians."""
    (rows, columns), size = correlation.grid, correlation.incident.shape
    waves = torch.fft.fft2(surface.view(2, rows, columns), s=size)
    # Σ conj(φ_l)·φ_m over the pairs of elements at each offset l − m.
    pairs = torch.fft.fftshift(torch.fft.ifft2(waves.abs().square()), (-2, -1)).conj()
    down, across = (
        -2 * math.pi * spacing * torch.arange(1 - n, n, dtype=azimuth.dtype, device=azimuth.device)
        for n in (rows, columns)
    )
    by_row = phasor(torch.outer(elevation.sin(), down)) @ (pairs * correlation.incident)
    by_column = phasor(torch.outer(elevation.cos(), azimuth.sin()).unsqueeze(-1) * across)
    return torch.einsum("sex,eax->sea", by_row, by_column).real


def beam_figure(statistics: Statistics, surface: Tensor) -> Figure:
    """Each side's pattern with its users marked; without a geometry, each user's gain."""
    figure = Figure(figsize=(6.4, 2.8), dpi=80)
    layout = {"bottom": 0.18, "left": 0.11}
    if not isinstance(statistics.correlation, GridCorrelation):
        axis = figure.subplots(gridspec_kw=layout)
        axis.bar(np.arange(statistics.users) + 1, statistics.gains(surface).numpy(force=True))
        axis.set(xlabel="user", ylabel="gain", title="matrices have no geometry: gain by user")
        return figure
    scenario = Scenario.parse(statistics.origin["scenario"])
    angles = torch.linspace(
        -90, 90, 121, dtype=statistics.dtype, device=statistics.device
    ).deg2rad()
    pattern = beam_pattern(
        statistics.correlation, scenario.surface.spacing, surface, angles, angles
    )
    decibels = 10 * pattern.clamp_min(1e-9).log10().numpy(force=True)
    axes = figure.subplots(1, 2, sharey=True, gridspec_kw=layout)
    for axis, side, picture in zip(axes, SIDES, decibels, strict=True):
        image = axis.imshow(
            picture, origin="lower", extent=(-90, 90, -90, 90), aspect="auto",
            vmin=decibels.max() - 30, vmax=decibels.max(),
        )  # fmt: skip
        axis.set(title=side, xlabel="azimuth (°)")
    for number, user in enumerate(scenario.users, 1):
        if isinstance(user.scattering, Direction):
            place, fill = (user.scattering.azimuth_deg, user.scattering.elevation_deg), "red"
        else:  # It hears every direction; a hollow mark shows where it stands.
            x, y = np.subtract(user.position, scenario.surface.position)
            place, fill = (math.degrees(math.atan2(x, abs(y))), 0), "none"
        axis = axes[SIDES.index(user.side)]
        axis.plot(*place, "o", color="red", markerfacecolor=fill)
        axis.annotate(str(number), place, (4, 4), textcoords="offset points", color="red")
    axes[0].set_ylabel("elevation (°)")
    figure.colorbar(image, ax=axes, label="gain (dB)")
    return figure
