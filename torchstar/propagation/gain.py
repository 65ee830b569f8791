"""The gain operator: g_k = φᴴ B_k φ for all users, and its gradient, in FFT and dense form."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.tensors import CPU, constant, holds_data, power_of

Field = Callable[[Tensor], Tensor]
"""Maps users' weights μ [..., K] to Σ_k μ_k B_k φ on each side, [..., 2, N]."""

# Up to here one product with a DFT matrix is faster than padding, an FFT and cropping.
_MATRIX_DFT_ELEMENTS = 81


def side_mask(side: Tensor) -> Tensor:
    """Boolean [..., K, 2]: whether each user is on the transmission and the reflection side."""
    return torch.stack([side == 0, side == 1], -1)


@constant
def _dft_matrices(
    grid: tuple[int, int], padded: tuple[int, int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    identity = torch.eye(grid[0] * grid[1], dtype=torch.complex128, device=CPU)
    forward = torch.fft.fft2(identity.unflatten(-1, grid), s=padded).flatten(-2).to(device, dtype)
    return forward, forward.mH.resolve_conj().contiguous()


@dataclass(frozen=True)
class GridGain:
    """Gains on a regular grid in O(N log N + KN), with no N×N matrix."""

    spectrum: Tensor  # [..., K, 2·padded size]: zero on the side where the user is not
    grid: tuple[int, int]
    padded: tuple[int, int]

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Field]:
        """Gains [..., K] of complex `coefficients` [..., 2, N], and their weighted field."""
        rows, columns = self.grid
        spectrum, inverse = self.spectrum, None
        if rows * columns <= _MATRIX_DFT_ELEMENTS and holds_data(coefficients):
            forward, inverse = _dft_matrices(
                self.grid, self.padded, coefficients.dtype, coefficients.device
            )
            waves = coefficients @ forward
        else:
            waves = torch.fft.fft2(coefficients.unflatten(-1, self.grid), s=self.padded).flatten(-2)
        gains = _contract(power_of(waves).flatten(-2), spectrum.mT)

        def field(weights: Tensor) -> Tensor:
            filtered = waves * _contract(weights, spectrum).unflatten(-1, (2, -1))
            if inverse is not None:
                return filtered @ inverse
            whole = torch.fft.ifft2(filtered.unflatten(-1, self.padded), norm="forward")
            return whole[..., :rows, :columns].flatten(-2)

        return gains, field


def _contract(vectors: Tensor, matrices: Tensor) -> Tensor:
    """vectors [..., I] times matrices [..., I, J], never copying the matrices to broadcast."""
    if matrices.dim() == 2:
        return vectors @ matrices
    if vectors.shape[:-1] == matrices.shape[:-2]:
        return (vectors.unsqueeze(-2) @ matrices).squeeze(-2)
    return torch.einsum("...i,...ij->...j", vectors, matrices)


@dataclass(frozen=True)
class DenseGain:
    """Gains from explicit matrices, in O(KN²)."""

    matrices: Tensor  # B_k, [..., K, N, N]
    mask: Tensor  # complex [..., K, 2]

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Field]:
        """Gains [..., K] of complex `coefficients` [..., 2, N], and their weighted field."""
        own = self.mask @ coefficients
        products = _contract(own, self.matrices.mT)
        gains = (own.conj() * products).real.sum(-1)
        return gains, lambda weights: (self.mask * weights[..., None]).mT @ products


GainOperator = GridGain | DenseGain
