"""Draws with a link's correlation at the surface. On a grid they need no N×N matrix.

A quadrature over the scattering's directions is a factor of the correlation, with a weighted plane
wave for each node. On a grid of nodes it separates: a product along the columns for each elevation,
then one along the rows. That costs O(N^1.5).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.draws.periodic import Periodic, periodic
from torchstar.draws.streams import Random, normals
from torchstar.limits import require_memory
from torchstar.propagation.correlation import (
    Correlation,
    GridCorrelation,
    eigenpairs,
    hermitian_root,
    matrices_of,
)
from torchstar.propagation.deferred import DeferredCorrelation
from torchstar.propagation.scattering import DIRECTIONAL, ISOTROPIC, UNCORRELATED, phasor
from torchstar.sources.statistics import Statistics, incident_eigenpairs
from torchstar.tensors import all_equal, constant, is_shared, map_tensors, surely

_TAIL = 4.3  # standard deviations; the Gaussian's mass beyond is 2e-5
_COARSE_TAIL = 3.0  # 3e-3 beyond
_ROUNDING = 1e-13
_DENSE_ELEMENTS = 320  # Up to here R_in's dominant eigenvectors are the faster factor.
_COARSE_DENSE_ELEMENTS = 150
_FFT_PRODUCTS = 64  # An FFT takes as long as so many multiplications for each element.
_RAYS = 24
_SHARED_TABLE = 2**20  # Up to this many numbers, all users' waves are one tensor.
_LARGE_TABLE = 2**24  # Beyond this many numbers, N×N roots replace waves that are far larger.


def shared_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows` [..., I, N] times `matrix` [..., N, R], which is never copied to broadcast."""
    if matrix.dim() == 3 and is_shared(matrix) and rows.shape[-3:-2] == matrix.shape[:1]:
        matrix = matrix[0]
    return rows @ matrix if matrix.dim() == 2 else torch.einsum("...in,...nr->...ir", rows, matrix)


def _as_rows(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """`function` of `rows` [C, ..., I, N], with C among the I: broadcasting would copy a factor."""
    result = function(rows.movedim(0, -3).flatten(-3, -2))
    return result.unflatten(-2, (len(rows), -1)).movedim(-3, 0)


@dataclass(frozen=True)
class PlaneWaves:
    """The factor of L links, with E elevations and A azimuths."""

    across: Tensor  # [..., L, E, A, columns]
    down: Tensor  # [..., L, rows, E]

    @property
    def inputs(self) -> int:
        """Random numbers in one draw of all links."""
        return self.across.shape[-4:-1].numel()

    def draw(self, count: int, rng: Random) -> Tensor:
        """[..., count, L, N]."""
        *lead, azimuths, columns = self.across.shape
        weights = normals(rng, self.down.dtype, *lead, count, azimuths, draws=-2, users=-4)
        by_elevation = weights @ self.across
        field = (self.down @ by_elevation.flatten(-2)).unflatten(-1, (count, columns))
        return field.movedim(-2, -4).flatten(-2)

    def project(self, vectors: Tensor) -> Tensor:
        """Aᵀ·x [..., I, E·A] of `vectors` [..., I, N], for the factor A of a single link."""
        if vectors.dim() >= self.down.dim():
            return _as_rows(self.project, vectors)
        down, across = self.down.squeeze(-3), self.across.squeeze(-4)
        field = vectors.unflatten(-1, (down.shape[-2], -1))
        by_elevation = down.mT @ field.transpose(-3, -2).flatten(-2)
        by_elevation = by_elevation.unflatten(-1, (-1, field.shape[-1]))
        return (by_elevation @ across.mT).transpose(-3, -2).flatten(-2)

    def lift(self, weights: Tensor) -> Tensor:
        """A·w [..., I, N] of `weights` [..., I, E·A]: the transpose of `project`."""
        if weights.dim() >= self.down.dim():
            return _as_rows(self.lift, weights)
        down, across = self.down.squeeze(-3), self.across.squeeze(-4)
        by_elevation = weights.unflatten(-1, across.shape[-3:-1]).transpose(-3, -2) @ across
        field = (down @ by_elevation.flatten(-2)).unflatten(-1, by_elevation.shape[-2:])
        return field.transpose(-3, -2).flatten(-2)


@dataclass(frozen=True)
class Roots:
    """The same for L explicit matrices."""

    roots: Tensor  # [..., L, N, rank]

    @property
    def inputs(self) -> int:
        return self.roots.shape[-3] * self.roots.shape[-1]

    def draw(self, count: int, rng: Random) -> Tensor:
        *lead, _, rank = self.roots.shape
        drawn = (
            normals(rng, self.roots.dtype, *lead, count, rank, draws=-2, users=-3) @ self.roots.mT
        )
        return drawn.transpose(-3, -2)

    def project(self, vectors: Tensor) -> Tensor:
        return shared_product(vectors, self.roots.squeeze(-3))

    def lift(self, weights: Tensor) -> Tensor:
        return shared_product(weights, self.roots.squeeze(-3).mT)


@dataclass(frozen=True)
class Uncorrelated:
    """The identity, for L links."""

    ones: Tensor  # complex [..., L, 1], which gives draws their batch, precision and device
    elements: int

    @property
    def inputs(self) -> int:
        return self.ones.shape[-2] * self.elements

    def draw(self, count: int, rng: Random) -> Tensor:
        *lead, links, _ = self.ones.shape
        return normals(rng, self.ones.dtype, *lead, count, links, self.elements, draws=-3, users=-2)

    def project(self, vectors: Tensor) -> Tensor:
        return vectors

    def lift(self, weights: Tensor) -> Tensor:
        return weights


Factor = PlaneWaves | Periodic | Roots | Uncorrelated


@dataclass(frozen=True)
class Rays:
    """Directional scattering as a few plane waves, whose directions are drawn too.

    Its correlation is exact, but it is only nearly Gaussian, so no reported rate uses it. It needs
    no quadrature, which would cost more than the few draws that training takes of each drop.
    """

    scattering: Tensor  # [..., L, 6]
    rows: int
    columns: int

    @property
    def inputs(self) -> int:
        return 2 * _RAYS * self.scattering.shape[-2]

    def draw(self, count: int, rng: Random) -> Tensor:
        *lead, links, _ = self.scattering.shape
        _, azimuth, elevation, spread, dx, dy = self.scattering[..., None, :, None, :].unbind(-1)
        shape = 2, *lead, count, links, _RAYS
        gains, offsets = normals(rng, spread.dtype.to_complex(), *shape, draws=-3, users=-2)
        azimuth = azimuth + 2**0.5 * spread * offsets.real
        elevation = elevation + 2**0.5 * spread * offsets.imag

        def waves(step: Tensor, size: int) -> Tensor:
            return phasor(2 * math.pi * step.unsqueeze(-1) * torch.arange(size, device=rng.device))

        down = waves(dy * elevation.sin(), self.rows) * (gains / _RAYS**0.5).unsqueeze(-1)
        return (down.mT @ waves(dx * azimuth.sin() * elevation.cos(), self.columns)).flatten(-2)


def _nodes(scattering: Tensor, grid: tuple[int, int], coarse: bool) -> list[tuple[int, np.ndarray]]:
    """The quadrature for elevations and for azimuths.

    Each is the number of nodes that all these links need, and how many standard deviations [..., L]
    the nodes of each link cover.
    """
    kind, _, _, spread, across, down = np.moveaxis(np.array(scattering.tolist()), -1, 0)
    high, wide = 2 * math.pi * down * (grid[0] - 1), 2 * math.pi * across * (grid[1] - 1)
    nodes = []
    for phase, edge, least in ((np.hypot(high, wide), high, grid[0]), (wide, wide, grid[1])):
        # exp(j·z·sin a) has harmonics a little beyond z, and the Gaussian widens each.
        harmonics = spread * (phase + 2.5 * phase ** (1 / 3)) + 4.8
        tail = np.full_like(spread, _TAIL)
        if coarse:
            # Few pairs of elements are as far apart as the corners. And the tails matter only
            # under narrow scattering, where users are told apart by them.
            harmonics = spread * np.maximum(edge, phase / 2) + 4.8
            tail = _COARSE_TAIL + (_TAIL - _COARSE_TAIL) * np.exp(-spread * phase / 10)
        uniform = phase / 2 + 3 * phase ** (1 / 3) + 2
        others = np.where(kind == ISOTROPIC, uniform, least)
        count = np.where(kind == DIRECTIONAL, tail / math.pi * harmonics + 1, others).max()
        nodes.append((math.ceil(count), tail))
    return nodes


_legendre = cache(np.polynomial.legendre.leggauss)


def plane_waves(scattering: Tensor, grid: tuple[int, int], coarse: bool = False) -> PlaneWaves:
    """The factor of `scattering` [..., L, 6], in its precision.

    A `coarse` one has about half the nodes, and is for gradients: never for a reported rate.
    """
    counts, tails = zip(*_nodes(scattering, grid, coarse), strict=True)
    dtype = scattering.dtype.to_complex()
    size = 40 * scattering.shape[:-1].numel() * math.prod(counts) * grid[1]
    require_memory(
        size,
        "scattering: drawing it",
        "use a smaller surface or spread, or 0 samples",
        scattering.device,
    )
    kind, azimuth, elevation, spread, dx, dy = scattering.double().unsqueeze(-1).unbind(-2)
    new = kind.new_tensor

    def by_kind(directional: Tensor, isotropic: Tensor, uncorrelated: Tensor) -> Tensor:
        others = torch.where(kind == ISOTROPIC, isotropic, uncorrelated)
        return torch.where(kind == DIRECTIONAL, directional, others)

    # Midpoints from −1 to 1. Uncorrelated scattering takes them as the frequencies of a DFT.
    high, wide = ((2 * new(range(count)) + 1) / count - 1 for count in counts)
    el_nodes, az_nodes = (
        new(tail).unsqueeze(-1) * n * len(n) / max(len(n) - 1, 1)
        for n, tail in zip((high, wide), tails, strict=True)
    )
    sines, weights = map(new, _legendre(counts[0]))
    el = elevation + spread * el_nodes
    v = by_kind(el.sin(), sines, high / (2 * dy))
    cosines = by_kind(el.cos(), (1 - sines.square()).sqrt(), new(1))
    u = by_kind((azimuth + spread * az_nodes).sin(), (wide * math.pi / 2).sin(), wide / (2 * dx))
    el_weights = by_kind(-el_nodes.square() / 2, weights.log(), new(0)).softmax(-1).sqrt()
    az_weights = by_kind(-az_nodes.square() / 2, new(0), new(0)).softmax(-1).sqrt()

    y, x = (
        2 * math.pi * step * new(range(size)) for step, size in zip((dy, dx), grid, strict=True)
    )
    phases = cosines[..., None, None] * (u.unsqueeze(-1) * x.unsqueeze(-2)).unsqueeze(-3)
    if counts[1] > grid[1]:
        across = _triangular(phases, az_weights.square()).to(dtype)
    else:
        across = _waves(az_weights[..., None, :, None], phases, dtype)
    down = _waves(el_weights.unsqueeze(-2), y.unsqueeze(-1) * v.unsqueeze(-2), dtype)
    return PlaneWaves(across, down)


def _triangular(phases: Tensor, weights: Tensor) -> Tensor:
    """A square factor [..., E, C, C] for each elevation, in place of more azimuths than columns."""
    weights = weights[..., None, None, :]
    row = torch.complex(weights @ phases.cos(), weights @ phases.sin()).squeeze(-2)
    index = torch.arange(row.shape[-1], device=row.device)
    offsets = torch.cat([row[..., 1:].flip(-1).conj(), row], -1)
    matrices = offsets[..., index - index.unsqueeze(-1) + index[-1]]
    # They are singular, so a ridge at the level of rounding is added.
    matrices.diagonal(dim1=-2, dim2=-1).add_(_ROUNDING * len(index))
    return torch.linalg.cholesky(matrices, upper=True).contiguous()


def _waves(amplitude: Tensor, angle: Tensor, dtype: torch.dtype) -> Tensor:
    amplitude, angle = amplitude.to(dtype.to_real()), angle.to(dtype.to_real())
    return torch.complex(angle.cos().mul_(amplitude), angle.sin_().mul_(amplitude))


def _roots(matrices: Tensor) -> Roots:
    require_memory(
        80 * matrices.numel(), "samples: drawing these channels", "use 0 samples", matrices.device
    )
    return Roots(hermitian_root(*eigenpairs(matrices)).to(matrices.dtype))


def _uncorrelated(scattering: Tensor, grid: tuple[int, int]) -> Uncorrelated | None:
    if not surely(scattering[..., 0] == UNCORRELATED):
        return None
    ones = torch.ones_like(scattering[..., :1], dtype=scattering.dtype.to_complex())
    return Uncorrelated(ones, math.prod(grid))


def drop_factor(scattering: Tensor, grid: tuple[int, int], coarse: bool) -> Factor | Rays:
    """The factor of `scattering` [..., L, 6] that is cheapest to make, for a few draws."""
    if coarse and surely(scattering[..., 0] == DIRECTIONAL):
        return Rays(scattering, *grid)
    return _uncorrelated(scattering, grid) or plane_waves(scattering, grid, coarse)


def table_bytes(scattering: Tensor, grid: tuple[int, int]) -> int:
    """Working memory for making the `drop_factor` of `scattering` [..., L, 6]."""
    if _uncorrelated(scattering, grid) is not None:
        return 0
    nodes = math.prod(count for count, _ in _nodes(scattering, grid, False))
    return 40 * scattering.shape[:-1].numel() * nodes * grid[1]


def _grid_factor(
    scattering: Tensor, kernels: Tensor, grid: tuple[int, int], coarse: bool, drawn: bool
) -> Factor:
    """The cheaper kind. One that is `drawn` from also pays for a random number for each input."""
    if (factor := _uncorrelated(scattering, grid)) is not None:
        return factor
    if coarse:
        (high, _), (wide, _) = _nodes(scattering, grid, coarse)
        share = min(1, wide / grid[1])
        cheaper = high * (1 + share) > _FFT_PRODUCTS and (not drawn or high * share > grid[0] / 2)
        if cheaper and (wrapped := periodic(kernels)) is not None:
            return wrapped
    # The waves of one long row of elements grow as N³.
    waves = math.prod(count for count, _ in _nodes(scattering, grid, coarse)) * grid[1]
    if waves > max(_LARGE_TABLE, 8 * math.prod(grid) ** 2):
        return _roots(matrices_of(kernels))
    return plane_waves(scattering, grid, coarse)


def user_factors(
    correlation: Correlation, coarse: bool, apart: bool = False
) -> tuple[Factor | Rays, ...]:
    """Factors whose draws, side by side, have the users' correlations R_k.

    A shared factor has the nodes of the widest scattering. `apart`, each user keeps its own.
    """
    if isinstance(correlation, DeferredCorrelation):
        return (drop_factor(correlation.scattering[..., 1:, :], correlation.grid, coarse),)
    if not isinstance(correlation, GridCorrelation):
        return (_roots(correlation.users),)
    users, grid = correlation.scattering[..., 1:, :], correlation.grid
    nodes = math.prod(count for count, _ in _nodes(users, grid, coarse))
    shared = users.shape[-2] * nodes * grid[1] <= _SHARED_TABLE
    if apart and not (all_equal(users[..., 0]) and all_equal(users[..., 3])):  # kinds and spreads
        shared = False
    size = users.shape[-2] if shared else 1
    parts = zip(users.split(size, -2), correlation.users.split(size, -3), strict=True)
    return tuple(_grid_factor(*part, grid, coarse, drawn=True) for part in parts)


def first_hop_factor(statistics: Statistics, coarse: bool) -> Factor:
    """The factor of a row of G, whose correlation is the conjugate of R_in."""
    correlation, batch = statistics.correlation, statistics.batch_shape
    if batch and is_shared(correlation.incident):
        one = first_hop_factor(statistics[0], coarse)
        return map_tensors(lambda values: values.expand(*batch, *values.shape), one)
    most = _COARSE_DENSE_ELEMENTS if coarse else _DENSE_ELEMENTS
    correlation = correlation.pick_users(statistics.side.new_zeros(0))
    if isinstance(correlation, DeferredCorrelation):
        correlation = correlation.whole
    if isinstance(correlation, GridCorrelation):
        link = correlation.scattering[..., :1, :], correlation.incident.conj().unsqueeze(-3)
        if statistics.elements > most or surely(link[0][..., 0] == UNCORRELATED):
            return _grid_factor(*link, correlation.grid, coarse, drawn=False)
        if coarse and not batch:
            kernel = correlation.incident
            return _kernel_modes(tuple(map(tuple, kernel.tolist())), kernel.dtype, kernel.device)
    matrix = correlation.dense().incident
    return _modes(*incident_eigenpairs(statistics, matrix), matrix.dtype)


def _modes(values: Tensor, vectors: Tensor, dtype: torch.dtype) -> Roots:
    rank = int((values > 0).sum(-1).max())
    factor = (vectors * values.sqrt().unsqueeze(-2))[..., -rank:].conj().resolve_conj()
    return Roots(factor.to(dtype).contiguous().unsqueeze(-3))


@constant
def _kernel_modes(kernel: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Roots:
    """Every batch of a site's training has the same first hop, so its factor is kept."""
    matrix = matrices_of(torch.tensor(kernel, dtype=dtype, device=device))
    return _modes(*eigenpairs(matrix), dtype)
