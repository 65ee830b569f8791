"""Spatial correlation of the base station's array and of the surface's grid.

A grid's correlation depends on the offset between two elements alone, so it is kept as a kernel
[2·rows−1, 2·columns−1] with the zero offset in the middle. All is float64 on the CPU.

To be drawn from, a link's scattering is kept as six numbers: its kind; the azimuth, elevation and
spread in radians; and the grid's spacing in wavelengths, between columns and between rows.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import require_memory
from torchstar.scenario.layout import PAPER_SPACING
from torchstar.tensors import CPU, constant

DIRECTIONAL, ISOTROPIC, UNCORRELATED = range(3)
_TAIL = 5.8  # standard deviations; the Gaussian's mass beyond is 7e-9
_MAX_TERMS = 2e9
_CHUNK_TERMS = 2**20
_DIRECT_TERMS = 5e7  # With more, the mean over the azimuth is interpolated.
_SPLINE_STEP, _SPLINE_DEGREE = 0.5, 7  # in radians of phase; the error stays under 1e-8
_SPLINE_TERMS = 20  # what one interpolated value costs


def _steps(low: int, high: int) -> Tensor:
    return torch.arange(low, high, dtype=torch.float64, device=CPU)


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle)."""
    return torch.complex(angle.cos(), angle.sin())


@constant
def base_station_array(antennas: int) -> tuple[Tensor, Tensor]:
    """The factor A [M, M/2] of R_BS = A Aᴴ, and R_BS's eigenvalues [M]."""
    paths = max(1, antennas // 2)
    angles = math.pi * (_steps(0, paths) / paths - 0.5)
    factor = phasor(-2 * math.pi * PAPER_SPACING * torch.outer(_steps(0, antennas), angles.sin()))
    factor = factor / math.sqrt(paths)
    eigenvalues = torch.linalg.svdvals(factor).square()
    return factor, torch.nn.functional.pad(eigenvalues, (0, antennas - paths))


def isotropic_kernel(rows: int, columns: int, spacing: Tensor) -> Tensor:
    """sinc(2·distance) for `spacing` [..., 2] in wavelengths."""
    across, down = spacing[..., None, None, :].unbind(-1)
    x, y = across * _steps(1 - columns, columns), down * _steps(1 - rows, rows)[:, None]
    return torch.sinc(2 * torch.hypot(x, y)).to(torch.complex128)


def uncorrelated_kernel(rows: int, columns: int) -> Tensor:
    """The kernel of the identity matrix."""
    kernel = torch.zeros(2 * rows - 1, 2 * columns - 1, dtype=torch.complex128, device=CPU)
    kernel[rows - 1, columns - 1] = 1
    return kernel


def _half_nodes(spread: Tensor, aperture: Tensor) -> int:
    """Nodes on each side of the mean that keep the trapezoid rule's aliasing under 1e-7."""
    phase = 2 * math.pi * aperture
    # exp(j·z·sin a) has harmonics up to about z + 6·z^(1/3); the Gaussian widens each by _TAIL.
    bandwidth = spread * (phase + 6 * phase ** (1 / 3) + 2) + _TAIL
    return math.ceil(min(float(bandwidth.max()) * _TAIL / (2 * math.pi), _MAX_TERMS))


def _gaussian_rule(half: int) -> tuple[Tensor, Tensor]:
    nodes = _steps(-half, half + 1) * (_TAIL / half)
    return nodes, torch.softmax(-0.5 * nodes.square(), 0)


def _azimuth_mean(sines: Tensor, weights: Tensor, phase: Tensor) -> Tensor:
    """E exp(j·phase·sin az) [..., I, J], for the nodes' `sines` [..., nodes]."""
    angles = phase[..., None] * sines[..., None, None, :]
    return torch.complex(angles.cos() @ weights, angles.sin() @ weights)


def _azimuth_moments(sines: Tensor, weights: Tensor, phase: Tensor) -> Tensor:
    """The same where `phase` [..., I, J] is 0, 1, … times a step. It is five times faster."""
    turn = phasor(phase[..., :2].sum(-1, keepdim=True) * sines[..., None, :])
    terms, means = weights * turn, [phase.new_ones(phase.shape[:-1], dtype=turn.dtype)]
    for _ in range(1, phase.shape[-1]):
        means.append(terms.sum(-1))
        terms *= turn
    return torch.stack(means, -1)


def _interpolated(mean: Callable[[Tensor], Tensor], largest: float) -> Callable[[Tensor], Tensor]:
    """`mean` for phases up to ±`largest`. It is band-limited, since |sin az| ≤ 1."""
    from scipy.interpolate import make_interp_spline  # slow to import

    half = math.ceil(largest / _SPLINE_STEP) + _SPLINE_DEGREE
    phases = _steps(-half, half + 1) * _SPLINE_STEP
    values = torch.cat([mean(piece[None])[0] for piece in phases.split(256)])
    spline = make_interp_spline(phases.numpy(), values.numpy(), _SPLINE_DEGREE)
    return lambda phase: torch.from_numpy(spline(phase.numpy()))


def directional_kernel(
    rows: int, columns: int, spacing: Tensor, azimuth: Tensor, elevation: Tensor, spread: Tensor
) -> Tensor:
    """E exp(j2π(Δx·sin az·cos el + Δy·sin el)) over Gaussian angles.

    `spacing` [..., 2] is in wavelengths, and the angles [...] are in radians.
    """
    across, down = spacing.unbind(-1)
    half_az = _half_nodes(spread, across * (columns - 1))
    half_el = _half_nodes(spread, torch.hypot(down * (rows - 1), across * (columns - 1)))
    values, largest = (2 * half_el + 1) * columns, 2 * math.pi * float(across.max()) * columns
    direct = values * (2 * half_az + 1) <= _DIRECT_TERMS
    if spread.ndim and not direct:  # Each link has a spline of its own.
        links = zip(spacing.expand(*spread.shape, 2), azimuth, elevation, spread, strict=True)
        return torch.stack([directional_kernel(rows, columns, *link) for link in links])
    each = 2 * half_az + 1 if direct else _SPLINE_TERMS
    table = 0 if direct else 2 * largest / _SPLINE_STEP * (2 * half_az + 1)
    if values * (each + rows / 8) + table > _MAX_TERMS:
        raise InputError(
            "scattering: the aperture is too long to integrate over this spread_deg; "
            "use a squarer or smaller surface, a smaller spread, or isotropic"
        )
    az_nodes, az_weights = _gaussian_rule(half_az)
    el_nodes, el_weights = _gaussian_rule(half_el)
    sin_az = (azimuth[..., None] + spread[..., None] * az_nodes).sin()
    x = 2 * math.pi * across[..., None] * _steps(0, columns)
    y = 2 * math.pi * down[..., None] * _steps(1 - rows, rows)
    exact = partial(_azimuth_moments if direct else _azimuth_mean, sin_az, az_weights)
    mean = exact if direct else _interpolated(exact, largest)
    right = torch.zeros(*spread.shape, 2 * rows - 1, columns, dtype=torch.complex128, device=CPU)
    chunk = max(1, _CHUNK_TERMS // max(x.numel() * each, y.numel()))
    for nodes, weights in zip(el_nodes.split(chunk), el_weights.split(chunk), strict=True):
        el = elevation[..., None] + spread[..., None] * nodes
        horizontal = mean(el.cos()[..., None] * x[..., None, :])
        right += (phasor(y[..., None] * el.sin()[..., None, :]) * weights) @ horizontal
    return torch.cat([right[..., 1:].flip(-2, -1).conj(), right], -1)


def kernels(scattering: Tensor, grid: tuple[int, int]) -> Tensor:
    """Of L links' `scattering` [L, 6] on one grid, [L, 2·rows−1, 2·columns−1]."""
    kind, spacing = scattering[:, 0], scattering[:, 4:]
    result = uncorrelated_kernel(*grid).repeat(len(scattering), 1, 1)
    if (own := kind == ISOTROPIC).any():
        result[own] = isotropic_kernel(*grid, spacing[0])
    if (own := kind == DIRECTIONAL).any():
        result[own] = directional_kernel(*grid, spacing[own], *scattering[own, 1:4].unbind(-1))
    return result


def departure_factor(antennas: int, spacing: float, azimuth: Tensor, spread: Tensor) -> Tensor:
    """A [..., M, nodes] with A·Aᴴ = E exp(j2π·spacing·(m − l)·sin az); angles [...] in radians."""
    nodes, weights = _gaussian_rule(
        _half_nodes(spread, spread.new_tensor(spacing * (antennas - 1)))
    )
    require_memory(32 * spread.numel() * antennas * len(nodes), "departure", "use a smaller array")
    sines = (azimuth[..., None] + spread[..., None] * nodes).sin().unsqueeze(-2)
    return (
        phasor(2 * math.pi * spacing * _steps(0, antennas).unsqueeze(-1) * sines) * weights.sqrt()
    )
