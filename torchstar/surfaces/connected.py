"""Connected elements (a beyond-diagonal RIS), in groups of L consecutive elements.

In each group X = [Θ_t, Θ_r] has orthonormal rows. Under `reflect` Θ_t is 0, so Θ_r is unitary. A
reciprocal surface has a symmetric Θ_r. With two sides it is part of a symmetric unitary matrix

    S = [[Θ_r, Θ_t], [Θ_tᵀ, Θ_b]]

in which Θ_b is the reflection of the surface's back. The search moves all of S.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstar.surfaces.base import FeasibleSet
from torchstar.surfaces.charts import Chart


class _PolarFactor(torch.autograd.Function):
    """UVᴴ of X = UΣVᴴ [..., L, L or more]: the nearest matrix with orthonormal rows.

    The SVD's own derivative divides by differences of singular values, which are all 1 on this set.
    That of UVᴴ divides only by their sums.
    """

    @staticmethod
    def forward(context: Any, matrices: Tensor) -> Tensor:
        finite = matrices.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        exact = matrices.to(torch.complex128).where(finite, 0)
        left, values, right = torch.linalg.svd(exact, full_matrices=False)
        context.save_for_backward(left, values, right)
        return (left @ right).where(finite, torch.nan).to(matrices.dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> Tensor:
        left, values, right = context.saved_tensors
        values = values.maximum(1e-6 * values[..., :1]).where(values[..., :1] > 0, 1).unsqueeze(-1)
        turned = left.mH @ gradient.to(left.dtype)
        inside = turned @ right.mH
        rotation = (inside - inside.mH) / (values + values.mT)
        return (left @ (rotation @ right + (turned - inside @ right) / values)).to(gradient.dtype)


def _polar(matrices: Tensor) -> Tensor:
    return _PolarFactor.apply(matrices)


def _symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT) / 2


@dataclass(frozen=True)
class Connected(FeasibleSet):
    """Its surfaces are [..., 2·L, N], as `Blocks` holds them."""

    group: int
    transmits: bool
    reciprocal: bool
    quick = False

    @property
    def has_back(self) -> bool:
        """Whether its matrices are S."""
        return self.transmits and self.reciprocal

    def matrices_of(self, surface: Tensor) -> Tensor:
        """[..., N/L, ·, ·], with Θ_r first and without Θ_b."""
        transmission, reflection = surface.mT.unflatten(-2, (-1, self.group)).chunk(2, -1)
        return torch.cat([reflection, transmission], -1) if self.transmits else reflection

    def surface_of(self, matrices: Tensor) -> Tensor:
        rows = matrices[..., : self.group, :].flatten(-3, -2)
        rows = rows.roll(self.group, -1) if self.transmits else pad(rows, (self.group, 0))
        return rows.mT.contiguous()

    def completed(self, surface: Tensor) -> Tensor:
        """X, or S. If Θ_t = P·Q with a Hermitian P and a unitary Q, then Θ_b = −Qᵀ·Θ_r*·Q."""
        matrices = self.matrices_of(surface)
        if not self.has_back:
            return _symmetric(matrices) if self.reciprocal else matrices
        reflection, transmission = matrices.chunk(2, -1)
        reflection, turn = _symmetric(reflection), _polar(transmission)
        back = -turn.mT @ reflection.conj() @ turn
        rows = (reflection, transmission), (transmission.mT, back)
        return torch.cat([torch.cat(each, -1) for each in rows], -2)

    def unpacked(self, point: Tensor) -> Tensor:
        rows, columns = (self.group * (1 + each) for each in (self.has_back, self.transmits))
        return point.reshape(*point.shape[:-2], -1, rows, columns)

    def packed(self, matrices: Tensor) -> Tensor:
        return matrices.reshape(*matrices.shape[:-3], -1, matrices.shape[-3] * self.group)

    def project(self, surface: Tensor) -> Tensor:
        matrices = _polar(self.completed(surface))
        if self.reciprocal:  # The polar factor of a singular matrix need not be symmetric.
            identity = torch.eye(matrices.shape[-1], device=surface.device)
            matrices = _polar(_symmetric(matrices) + 1e-9j * identity)
        return self.surface_of(matrices)

    def chart(self, surface: Tensor, polar: bool) -> Chart:
        return _Moves(self)

    def random_surface(self, uniform: Tensor, occupied: Tensor) -> Tensor:
        used = occupied.repeat_interleave(self.group, -1).unsqueeze(-1)
        return self.project(uniform * used if self.transmits else uniform)


@dataclass(frozen=True)
class _Moves(Chart):
    """A point is the groups' matrices X or S, reshaped to [..., ·, N]."""

    groups: Connected

    def point(self, surface: Tensor) -> Tensor:
        return self.groups.packed(self.groups.completed(surface))

    def surface(self, point: Tensor) -> Tensor:
        return self.groups.surface_of(self.groups.unpacked(point))

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        groups, matrices = self.groups, self.groups.matrices_of(gradient)
        return groups.packed(pad(matrices, (0, 0, 0, groups.group * groups.has_back)))

    def project(self, point: Tensor) -> Tensor:
        """After a move along the set, the rows are independent."""
        moved = self.groups.unpacked(point).to(torch.complex128)
        gram = moved @ moved.mH
        if self.groups.reciprocal:  # Only the polar factor keeps the symmetry.
            values, vectors = torch.linalg.eigh(gram.nan_to_num(0, 0, 0))
            rows = _symmetric((vectors * values.rsqrt().unsqueeze(-2)) @ (vectors.mH @ moved))
        else:  # Gram-Schmidt is cheaper, and the same to first order.
            root = torch.linalg.cholesky_ex(gram)[0]
            rows = torch.linalg.solve_triangular(root, moved, upper=False)
        return self.groups.packed(rows).to(point.dtype).contiguous()

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        at, move = self.groups.unpacked(point), self.groups.unpacked(vector)
        move = _symmetric(move) if self.groups.reciprocal else move
        overlap = move @ at.mH
        return self.groups.packed(move - (overlap + overlap.mH) @ at / 2)
