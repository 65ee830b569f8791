"""An implicit layer: a fixed point found by Newton's method, differentiated without unrolling."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchstar.errors import ConvergenceWarning
from torchstar.precoders.derivatives import FirstOrder, final
from torchstar.tensors import finished, holds_data, settled, surely

Equations = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps unknowns z [..., D] to the residual F(z) [..., D] and its Jacobian [..., D, D]."""

_MAX_STEPS = 60
_MAX_MOVE = 4.0  # The unknowns are logarithms.
_LAST_STEP = 1e-7  # Convergence is quadratic: a step this small leaves about its square.
_ROUNDING = 1e-14
_NOISE = 1e-4  # A step this small fails only because of rounding in ill-conditioned equations.


def solve_linear(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix⁻¹·vector for [..., D, D] and [..., D], without synchronising to check for errors."""
    if matrix.shape[-1] == 1:
        return vector / matrix.squeeze(-1)
    return torch.linalg.solve_ex(matrix, vector.unsqueeze(-1))[0].squeeze(-1)


class _ImplicitGradient(FirstOrder):
    """Returns the root. Its derivative is dz = −J⁻¹·dF, by the implicit function theorem."""

    @staticmethod
    def forward(residual: Tensor, jacobian: Tensor, root: Tensor) -> Tensor:
        return root.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        residual, jacobian, _ = ctx.saved_tensors
        return final(-solve_linear(jacobian.mT, gradient), residual), None, None


def _largest(vector: Tensor) -> Tensor:
    return vector.abs().amax(-1, keepdim=True)


def _newton(equations: Equations, point: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's method with a trust radius for each entry. Returns the roots and which converged."""
    residual, jacobian = equations(point)
    radius = torch.full_like(residual.narrow(-1, 0, 1), _MAX_MOVE)
    at_rounding = torch.zeros_like(radius, dtype=torch.bool)
    for count in range(_MAX_STEPS):
        step = solve_linear(jacobian, residual)
        size = _largest(step)
        done = (size < _LAST_STEP) | (_largest(residual) < _ROUNDING) | at_rounding
        if finished(done, count):
            break
        move = torch.minimum(size, radius)
        trial = torch.addcmul(point, step, move / size, value=-1)
        trial_residual, trial_jacobian = equations(trial)
        # Residuals are compared through the old Jacobian: raw ones differ widely in sensitivity,
        # and a test on them allows only tiny steps when there are as many users as dimensions.
        better = (
            _largest(solve_linear(jacobian, trial_residual)) <= size * (1 + 1e-6)
        ) & done.logical_not()
        if settled(better & (radius == _MAX_MOVE)):
            point, residual, jacobian = trial, trial_residual, trial_jacobian
            continue
        at_rounding = at_rounding | ((size < _NOISE) & better.logical_not())
        point = torch.where(better, trial, point)
        residual = torch.where(better, trial_residual, residual)
        jacobian = torch.where(better.unsqueeze(-1), trial_jacobian, jacobian)
        radius = torch.where(better, (2 * radius).clamp_max(_MAX_MOVE), move / 2)
    return point - torch.where(size < _LAST_STEP, step, 0), done


def fixed_point(equations: Equations, guess: Tensor) -> Tensor:
    """The root z [..., D] of `equations`, differentiable once in all that they close over.

    Entries are solved independently, in float64. One that does not converge is NaN, never a
    plausible number, and raises a warning.
    """
    with torch.no_grad():
        root, converged = _newton(equations, guess)
        if not surely(converged):
            root = torch.where(converged, root, torch.nan)
            if holds_data(root):
                message = "the deterministic equivalent's fixed point did not converge"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if not torch.is_grad_enabled():
        return root
    residual, jacobian = equations(root)
    return _ImplicitGradient.apply(residual, jacobian.detach(), root)
