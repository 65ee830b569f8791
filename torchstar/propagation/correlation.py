"""The surface's correlations, as a grid's kernels or as users' own matrices."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchstar.limits import require_memory
from torchstar.propagation.gain import DenseGain, GridGain, side_mask
from torchstar.propagation.scattering import phasor
from torchstar.tensors import constant, fast_length, power_of

_BEAM_ITERATIONS = 40


def eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues [..., N] and their vectors, in float64 and outside autograd.

    Eigenvalues that are only the matrix's rounding are zero: a square root would magnify them.
    """
    values, vectors = torch.linalg.eigh(matrix.detach().to(torch.complex128))
    floor = max(1e-14, torch.finfo(matrix.dtype).eps / 2) * values[..., -1:]
    return torch.where(values > floor, values, 0), vectors


def hermitian_root(values: Tensor, vectors: Tensor) -> Tensor:
    """The positive semidefinite square root [..., N, N], from `eigenpairs`.

    Unlike an eigenvector basis it is unique, so seeded draws do not depend on the eigensolver.
    """
    return (vectors * values.sqrt().unsqueeze(-2)) @ vectors.mH


@dataclass(frozen=True)
class DenseCorrelation:
    """Correlation matrices with a mean diagonal of 1."""

    incident: Tensor  # R_in, [..., N, N]
    users: Tensor  # R_k, [..., K, N, N]
    grid = None

    @property
    def elements(self) -> int:
        return self.incident.shape[-1]

    def dense(self) -> Self:
        return self

    def pick_users(self, index: Tensor) -> "DenseCorrelation":
        return DenseCorrelation(self.incident, self.users[..., index, :, :])

    def incident_form(self, vectors: Tensor) -> Tensor:
        """xᴴ·R_in·x [..., I] of `vectors` [..., I, N]."""
        return ((vectors.conj() @ self.incident) * vectors).real.sum(-1)

    def incident_gram(self, vectors: Tensor) -> Tensor:
        """x_iᴴ·R_in·x_j [..., I, I] of `vectors` [..., I, N]."""
        return vectors.conj() @ self.incident @ vectors.mT

    def user_forms(self, vectors: Tensor) -> Tensor:
        """xᴴ·R_k·x [..., K, I] of `vectors` [..., K, I, N]."""
        return ((vectors.conj() @ self.users) * vectors).real.sum(-1)

    def operator(self, side: Tensor, coherent: Tensor) -> DenseGain:
        """The gain operator for users on `side` [..., K] and the coherent share m² [...]."""
        product = self.incident.unsqueeze(-3) * self.users.mT
        share = coherent.view(*coherent.shape, 1, 1)
        diagonal = product.diagonal(dim1=-2, dim2=-1)
        matrices = share.unsqueeze(-1) * product + torch.diag_embed((1 - share) * diagonal)
        return DenseGain(matrices, side_mask(side).to(matrices.dtype))

    def beams(self) -> Tensor:
        """Unit-modulus phases [..., K, N] that favour each user alone: B_k's leading vector."""
        matrices = self.incident.unsqueeze(-3) * self.users.mT
        tiny = torch.finfo(matrices.dtype).tiny
        # Start from the best connected element, so that the result follows any relabelling.
        strength = power_of(matrices).sum((-3, -1))
        centre = strength.argmax(-1)[..., None, None, None].expand(*matrices.shape[:-1], 1)
        vectors = matrices.gather(-1, centre)
        for _ in range(_BEAM_ITERATIONS):
            vectors = matrices @ vectors
            vectors = vectors / vectors.abs().amax(-2, keepdim=True).clamp_min(tiny)
        vectors = vectors.squeeze(-1)
        middle = power_of(vectors).sum(-2, keepdim=True).argmax(-1, keepdim=True)
        reference = vectors.gather(-1, middle.expand(*vectors.shape[:-1], 1))
        return phasor(vectors.angle() - reference.angle())


@dataclass(frozen=True)
class GridCorrelation:
    """Correlations that depend on the elements' offset alone, in O(KN) memory."""

    incident: Tensor  # kernel of R_in, [..., 2·rows−1, 2·columns−1]
    users: Tensor  # kernels of R_k, [..., K, 2·rows−1, 2·columns−1]
    spectrum: Tensor  # real spectrum of R_in ∘ R_kᵀ, [..., K, padded rows, padded columns]
    scattering: Tensor  # the base station's, then the users', [..., 1 + K, 6]: see `scattering.py`

    @classmethod
    def from_kernels(cls, incident: Tensor, users: Tensor, scattering: Tensor) -> Self:
        return cls(incident, users, _spectrum(incident.unsqueeze(-3) * users.conj()), scattering)

    @property
    def grid(self) -> tuple[int, int]:
        return (self.incident.shape[-2] + 1) // 2, (self.incident.shape[-1] + 1) // 2

    @property
    def elements(self) -> int:
        return math.prod(self.grid)

    def dense(self) -> DenseCorrelation:
        """The same correlations as N×N matrices."""
        return DenseCorrelation(matrices_of(self.incident), matrices_of(self.users))

    def corner(self, rows: int, columns: int) -> "GridCorrelation":
        """Those of so many of the grid's rows and columns."""
        down, across = (
            slice(edge - part, edge + part - 1)
            for edge, part in zip(self.grid, (rows, columns), strict=True)
        )
        incident, users = self.incident[..., down, across], self.users[..., down, across]
        return self.from_kernels(incident, users, self.scattering)

    def pick_users(self, index: Tensor) -> "GridCorrelation":
        users, spectrum = self.users[..., index, :, :], self.spectrum[..., index, :, :]
        links = torch.nn.functional.pad(index + 1, (1, 0))
        return GridCorrelation(self.incident, users, spectrum, self.scattering[..., links, :])

    def incident_form(self, vectors: Tensor) -> Tensor:
        """xᴴ·R_in·x [..., I] of `vectors` [..., I, N]."""
        return self._form(self.incident, vectors)

    def incident_gram(self, vectors: Tensor) -> Tensor:
        """x_iᴴ·R_in·x_j [..., I, I] of `vectors` [..., I, N]."""
        spectrum = _spectrum(self.incident).unsqueeze(-3)
        waves = torch.fft.fft2(
            vectors.unflatten(-1, self.grid), s=spectrum.shape[-2:], norm="ortho"
        )
        return waves.flatten(-2).conj() @ (waves * spectrum).flatten(-2).mT

    def user_forms(self, vectors: Tensor) -> Tensor:
        """xᴴ·R_k·x [..., K, I] of `vectors` [..., K, I, N]."""
        return self._form(self.users, vectors)

    def _form(self, kernel: Tensor, vectors: Tensor) -> Tensor:
        spectrum = _spectrum(kernel).unsqueeze(-3)
        waves = torch.fft.fft2(vectors.unflatten(-1, self.grid), s=spectrum.shape[-2:])
        return (power_of(waves) * spectrum).mean((-2, -1))

    def operator(self, side: Tensor, coherent: Tensor) -> GridGain:
        """The gain operator for users on `side` [..., K] and the coherent share m² [...]."""
        high, wide = self.spectrum.shape[-2:]
        share = coherent.view(*coherent.shape, 1, 1)
        spectrum = torch.addcmul(1 - share, share, self.spectrum.flatten(-2)) / (high * wide)
        masked = spectrum.unsqueeze(-2) * side_mask(side).unsqueeze(-1)
        return GridGain(masked.flatten(-2), self.grid, (high, wide))

    def beams(self) -> Tensor:
        """Unit-modulus phases [..., K, N] that favour each user alone: its best plane wave."""
        padded, dtype = self.spectrum.shape[-2:], self.spectrum.dtype
        pairs, y, x = _beam_tables(self.grid, padded, dtype, self.spectrum.device)
        gains = _spectrum((self.incident * pairs).unsqueeze(-3) * self.users.conj()).flatten(-2)
        # Symmetric scattering has equal peaks; rounding must not choose among them.
        top = gains >= 0.9999 * gains.amax(-1, keepdim=True)
        peak = top.view(torch.uint8).argmax(-1, keepdim=True).unsqueeze(-1)
        return phasor(peak // padded[1] * y + peak % padded[1] * x).flatten(-2)


def matrices_of(kernels: Tensor) -> Tensor:
    """The correlations [..., N, N] that have these `kernels` [..., 2·rows−1, 2·columns−1]."""
    rows, columns = ((edge + 1) // 2 for edge in kernels.shape[-2:])
    size = 48 * (kernels.shape[:-2].numel() + 1) * (rows * columns) ** 2
    require_memory(size, "N×N matrices", "use a smaller surface", kernels.device)
    index = torch.arange(rows * columns, device=kernels.device)
    row, column = index // columns, index % columns
    return kernels[..., row[:, None] - row + rows - 1, column[:, None] - column + columns - 1]


@constant
def _beam_tables(
    grid: tuple[int, int], padded: tuple[int, int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs of elements at each offset, and the phase steps of rows and of columns.

    Weighing a kernel by the pairs turns its spectrum into plane waves' gains. The phases are zero
    at an element near the middle, so that beams add up there.
    """
    down, across = (n - torch.arange(1 - n, n, dtype=dtype, device=device).abs() for n in grid)
    y, x = (
        (torch.arange(n, dtype=dtype, device=device) - n // 2) * (2 * math.pi / size)
        for n, size in zip(grid, padded, strict=True)
    )
    return torch.outer(down, across), y.unsqueeze(-1), x


def _spectrum(kernel: Tensor) -> Tensor:
    """The real spectrum of centred Hermitian kernels, padded to a size that transforms fast."""
    high, wide = kernel.shape[-2:]
    padding = (0, fast_length(wide) - wide, 0, fast_length(high) - high)
    wrapped = torch.nn.functional.pad(kernel, padding).roll((-(high // 2), -(wide // 2)), (-2, -1))
    return torch.fft.fft2(wrapped).real.contiguous()


Correlation = GridCorrelation | DenseCorrelation
