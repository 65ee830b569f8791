"""A factor of a grid's correlation by FFT, in O(N log N), for scattering that is wide.

Its correlation decays within a few elements, so making it periodic on a slightly larger grid
changes it little. That is accurate enough for a gradient, but is never used for a reported rate.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.draws.streams import Random, normals
from torchstar.tensors import fast_length, power_of, surely

_ERROR = 0.03  # at most, of the correlation matrix in Frobenius's norm
_TIGHT_MARGIN = 16  # elements, which is tried first


@dataclass(frozen=True)
class Periodic:
    """The factor of L links, with a plane wave for each frequency of the larger grid."""

    amplitudes: Tensor  # complex [..., L, larger rows, larger columns]
    rows: int
    columns: int

    @property
    def inputs(self) -> int:
        return self.amplitudes.shape[-3:].numel()

    def draw(self, count: int, rng: Random) -> Tensor:
        shape = self.amplitudes.shape
        sizes = *shape[:-3], count, *shape[-3:]
        return self._field(normals(rng, self.amplitudes.dtype, *sizes, draws=-4, users=-3))

    def project(self, vectors: Tensor) -> Tensor:
        field = vectors.unflatten(-1, (self.rows, self.columns))
        waves = torch.fft.ifft2(field, s=self.amplitudes.shape[-2:], norm="forward")
        return waves.mul_(self.amplitudes).flatten(-2)

    def lift(self, weights: Tensor) -> Tensor:
        return self._field(weights.unflatten(-1, (1, *self.amplitudes.shape[-2:]))).squeeze(-2)

    def _field(self, weights: Tensor) -> Tensor:
        field = torch.fft.ifft2(weights * self.amplitudes.unsqueeze(-4), norm="forward")
        return field[..., : self.rows, : self.columns].flatten(-2)


def periodic(kernels: Tensor) -> Periodic | None:
    """The factor of `kernels` [..., L, 2·rows−1, 2·columns−1]; None if it is too far from them."""
    edges = [(size + 1) // 2 for size in kernels.shape[-2:]]
    roomy = tuple(min(n - 1, max(8, n // 4)) for n in edges)
    for margins in sorted({tuple(min(each, _TIGHT_MARGIN) for each in roomy), roomy}):
        high, wide = (fast_length(n + more) for n, more in zip(edges, margins, strict=True))
        if (factor := _wrapped(kernels, high, wide)) is not None:
            return factor
    return None


def _offsets(kernels: Tensor) -> list[Tensor]:
    return [torch.arange(n, device=kernels.device) - n // 2 for n in kernels.shape[-2:]]


def wrapped_spectrum(kernels: Tensor, high: int, wide: int) -> Tensor:
    """[..., high, wide], of `kernels` made periodic on that grid. It is not negative."""
    down, across = _offsets(kernels)
    near_down, near_across = 2 * down.abs() < high, 2 * across.abs() < wide
    wrapped = kernels.new_zeros(*kernels.shape[:-2], high, wide)
    wrapped[..., down[near_down, None] % high, across[near_across] % wide] = kernels[
        ..., near_down, :
    ][..., near_across]
    return torch.fft.fft2(wrapped).real.clamp_min(0)


def _wrapped(kernels: Tensor, high: int, wide: int) -> Periodic | None:
    rows, columns = ((size + 1) // 2 for size in kernels.shape[-2:])
    spectrum, (down, across) = wrapped_spectrum(kernels, high, wide), _offsets(kernels)
    spectrum = spectrum / spectrum.sum((-2, -1), keepdim=True)

    got = torch.fft.ifft2(spectrum, norm="forward")[..., down[:, None] % high, across % wide]
    pairs = torch.outer(rows - down.abs(), columns - across.abs())
    error, whole = ((pairs * power_of(each)).sum((-2, -1)) for each in (got - kernels, kernels))
    if not surely(error <= _ERROR**2 * whole):
        return None
    return Periodic(spectrum.sqrt().to(kernels.dtype), rows, columns)
