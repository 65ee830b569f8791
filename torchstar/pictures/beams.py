"""Where a surface sends the base station's power."""

import math

import torch
from torch import Tensor

from torchstar.propagation.correlation import GridCorrelation
from torchstar.propagation.scattering import phasor
from torchstar.sources.statistics import Statistics
from torchstar.tensors import power_of


def beam_pattern(
    statistics: Statistics, surface: Tensor, azimuth: Tensor, elevation: Tensor
) -> Tensor:
    """The gain [2, El, Az] of `surface` [2, N] for a far, narrow user; angles are in radians."""
    correlation, los = statistics.correlation, statistics.los
    assert isinstance(correlation, GridCorrelation)
    (rows, columns), size = correlation.grid, correlation.incident.shape
    turns = -2 * math.pi * correlation.scattering[0, -2:].flip(0)  # of a row, and of a column

    def towards(field: Tensor, first_row: int, first_column: int) -> Tensor:
        """Σ field·exp(−j2π·offset·direction) [..., El, Az], over offsets that begin as given."""
        down, across = (
            turn * torch.arange(first, first + count, device=surface.device)
            for turn, first, count in zip(
                turns, (first_row, first_column), field.shape[-2:], strict=True
            )
        )
        by_row = phasor(torch.outer(elevation.sin(), down)) @ field
        by_column = phasor(torch.outer(elevation.cos(), azimuth.sin()).unsqueeze(-1) * across)
        return torch.einsum("...ex,eax->...ea", by_row, by_column)

    waves = torch.fft.fft2(surface.view(2, rows, columns), s=size)
    # Σ conj(φ_l)·φ_m over the pairs of elements at each offset l − m.
    pairs = torch.fft.fftshift(torch.fft.ifft2(waves.abs().square()), (-2, -1)).conj()
    scattered = towards(pairs * correlation.incident, 1 - rows, 1 - columns).real
    if los is None:
        return scattered
    fields = (los.bs_mean.unsqueeze(1) * surface).conj().view(-1, 2, rows, columns)
    steady = sum(power_of(towards(part, 0, 0)).sum(0) for part in fields.split(16))
    return los.bs_scatter.square() * scattered + steady / statistics.antennas
