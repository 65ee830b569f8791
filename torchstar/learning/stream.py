"""Seeded random scenarios, for training, validation and benchmarks."""

import math
from typing import ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from torchstar.limits import MAX_ANTENNAS, MAX_USERS
from torchstar.propagation.correlation import GridCorrelation
from torchstar.propagation.scattering import (
    DIRECTIONAL,
    ISOTROPIC,
    base_station_array,
    directional_kernel,
    isotropic_kernel,
)
from torchstar.scenario.section import Intervals
from torchstar.sources.statistics import Statistics


class Ranges(Intervals):
    """Where scenarios are drawn from. Each pair is [low, high], drawn uniformly."""

    rows: tuple[int, int] = (4, 16)
    columns: tuple[int, int] = (4, 16)
    users: tuple[int, int] = (1, 12)
    antennas: tuple[int, int] = (32, 128)
    spacing: tuple[float, float] = (0.125, 0.5)
    spread_deg: tuple[float, float] = (3, 40)
    azimuth_deg: tuple[float, float] = (-60, 60)
    elevation_deg: tuple[float, float] = (-30, 30)
    snr_db: tuple[float, float] = (-10, 30)  # P·ρ·N of a user in the middle of the gains' range
    gain_range_db: float = Field(default=30, ge=0, le=100)
    isotropic_share: float = Field(
        default=0.06, ge=0, le=1
    )  # of links, and again of whole scenarios
    impaired_share: float = Field(default=0.25, ge=0, le=1)  # of scenarios
    kappa: tuple[float, float] = (0, 0.15)
    phase_concentration: tuple[float, float] = (0.5, 16)
    unequal_share: float = Field(default=0.15, ge=0, le=1)  # of batches, in priorities and weights

    bounds: ClassVar = {
        "rows": (1, 512),
        "columns": (1, 512),
        "users": (1, MAX_USERS),
        "antennas": (1, MAX_ANTENNAS),
        "spacing": (1e-4, 100),
        "spread_deg": (0, 180),
        "azimuth_deg": (-180, 180),
        "elevation_deg": (-90, 90),
        "snr_db": (-100, 100),
        "kappa": (0, 1),
        "phase_concentration": (0, 1e6),
    }

    def plain(self) -> "Ranges":
        """The same ranges with directional scattering, ideal hardware and equal users only."""
        shares = {"isotropic_share": 0, "impaired_share": 0, "unequal_share": 0}
        return self.model_copy(update=shares)


def draw_batch(ranges: Ranges, size: int, rng: np.random.Generator) -> Statistics:
    """`size` scenarios of one random shape, in float64 on the CPU."""
    rows, columns, users, antennas = (
        int(rng.integers(low, high + 1))
        for low, high in (ranges.rows, ranges.columns, ranges.users, ranges.antennas)
    )

    def uniform(bounds: tuple[float, float], *shape: int) -> Tensor:
        return torch.from_numpy(rng.uniform(*bounds, (size, *shape)))

    def chance(share: float | Tensor, *shape: int) -> Tensor:
        return uniform((0, 1), *shape) < share

    spacing = uniform(ranges.spacing, 1, 1).expand(-1, users + 1, 2)
    angles = [
        uniform(bounds, users + 1).deg2rad()
        for bounds in (ranges.azimuth_deg, ranges.elevation_deg, ranges.spread_deg)
    ]
    shape = (size, users + 1, 2 * rows - 1, 2 * columns - 1)
    kernels = torch.empty(shape, dtype=torch.complex128, device=spacing.device)
    # Links of like bandwidth share a quadrature, which spares the narrow ones most of the work.
    for group in (spacing[..., 0] * angles[2]).flatten().argsort().chunk(4):
        parts = (values.flatten(0, 1)[group] for values in (spacing, *angles))
        kernels.flatten(0, 1)[group] = directional_kernel(rows, columns, *parts)
    isotropic = chance(ranges.isotropic_share, users + 1) | chance(ranges.isotropic_share, 1)
    kernels = torch.where(
        isotropic[..., None, None], isotropic_kernel(rows, columns, spacing[:, :1]), kernels
    )

    half = ranges.gain_range_db / 2
    snr_db = uniform(ranges.snr_db, 1) + uniform((-half, half), users)
    impaired = chance(ranges.impaired_share)
    unequal = rng.random() < ranges.unequal_share
    factor, eigenvalues = base_station_array(antennas)
    incident = kernels[:, 0].conj().resolve_conj()
    kinds = torch.where(isotropic, ISOTROPIC, DIRECTIONAL).to(spacing.dtype)
    scattering = torch.stack([kinds, *angles, *spacing.unbind(-1)], -1)
    return Statistics(
        correlation=GridCorrelation.from_kernels(incident, kernels[:, 1:], scattering),
        bs_factor=factor.expand(size, -1, -1),
        bs_eigenvalues=eigenvalues.expand(size, -1),
        levels_db=spacing.new_tensor([0, 30]).expand(size, -1),
        classic=torch.ones_like(impaired),
        path_gain=10 ** (snr_db / 10) / (rows * columns),
        side=chance(uniform((0.15, 0.85), 1), users).long(),
        power=torch.ones_like(spacing[:, 0, 0]),
        priority=2 ** (uniform((-1.5, 1.5), users) * unequal),
        weight=2 ** (uniform((-1.5, 1.5), users) * unequal),
        kappa_bs=uniform(ranges.kappa) * impaired,
        kappa_ue=uniform(ranges.kappa) * impaired,
        phase_concentration=torch.where(impaired, uniform(ranges.phase_concentration), math.inf),
        aggregate=chance(0.5) & impaired,
    )
