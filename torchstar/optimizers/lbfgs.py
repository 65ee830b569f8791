"""Limited-memory BFGS on the feasible set, with a backtracking line search for each entry."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.objectives.base import Landscape
from torchstar.optimizers.driver import Method, judge
from torchstar.optimizers.pgam import (
    AscentState,
    cautious_step,
    choose,
    initial_state,
    tangent_ascent,
)
from torchstar.protocols.charts import Chart
from torchstar.tensors import real_dot

MEMORY = 6
_SUFFICIENT = 1e-4  # Armijo's share of the promised gain


@dataclass(frozen=True)
class LbfgsState(AscentState):
    """Here `step_size` is the scale of the first inverse Hessian."""

    direction: Tensor  # the next trial's move, [E, R, N]
    moves: Tensor  # s, oldest first, real [E, MEMORY, 2RN]
    changes: Tensor  # y, likewise; a pair without positive curvature is zero


def _flat(vectors: Tensor) -> Tensor:
    return torch.view_as_real(vectors).reshape(len(vectors), 1, -1)


def _quasi_newton(gradient: Tensor, moves: Tensor, changes: Tensor, scale: Tensor) -> Tensor:
    """The two-loop recursion as two triangular solves: few operations, whatever the memory."""
    products = moves @ changes.mT
    curvatures = products.diagonal(dim1=-2, dim2=-1)
    curvatures.masked_fill_(curvatures == 0, 1)
    flat = _flat(gradient)
    first = torch.linalg.solve_triangular(products.mT, flat @ moves.mT, upper=False, left=False)
    scaled = scale[:, None, None] * torch.baddbmm(flat, first, changes, alpha=-1)
    rest = torch.baddbmm(curvatures[:, None] * first, scaled, changes.mT, alpha=-1)
    second = torch.linalg.solve_triangular(products, rest, upper=True, left=False)
    return torch.view_as_complex(torch.baddbmm(scaled, second, moves).view(*gradient.shape, 2))


@dataclass(frozen=True)
class Lbfgs(Method[LbfgsState]):
    """Steps in the tangent space and projects back. Failed trials teach it curvature too."""

    tolerance: float
    polar = False

    def init(self, landscape: Landscape, chart: Chart, point: Tensor) -> LbfgsState:
        score, gradient = tangent_ascent(landscape, chart, point)
        size = cautious_step(gradient)
        empty = size.new_zeros(len(point), MEMORY, 2 * point[0].numel())
        state = initial_state(point, score, gradient, size)
        direction = size[:, None, None] * gradient
        return LbfgsState(**vars(state), direction=direction, moves=empty, changes=empty)

    def step(self, landscape: Landscape, chart: Chart, state: LbfgsState) -> LbfgsState:
        trial = chart.project(state.point + state.direction)
        score, gradient = tangent_ascent(landscape, chart, trial)
        promise, gain = real_dot(state.gradient, state.direction), score - state.score
        accepted = gain > (_SUFFICIENT * promise).clamp_min(0)

        move, change = trial - state.point, state.gradient - gradient
        curvature, turn = real_dot(move, change), real_dot(change, change)
        usable = curvature > 1e-4 * (turn * real_dot(move, move)).sqrt()
        pair = torch.where(usable[:, None, None], torch.cat([_flat(move), _flat(change)], 1), 0)
        moves = torch.cat([state.moves[:, 1:], pair[:, :1]], 1)
        changes = torch.cat([state.changes[:, 1:], pair[:, 1:]], 1)
        # Where the score curves upwards, longer steps leave the saddle sooner.
        scale = torch.where(usable, curvature / turn, state.step_size * (1 + accepted))

        onward = chart.tangent(trial, _quasi_newton(gradient, moves, changes, scale))
        # The peak of the parabola through both scores and the slope, kept to a safe range.
        shrink = (0.5 * promise / (promise - gain.to(promise.dtype))).nan_to_num(0).clamp(0.1, 0.5)
        slope = real_dot(state.gradient, state.gradient) * trial.shape[-1]
        calm, status = judge(state.calm, accepted, gain, promise, slope, self.tolerance)
        return LbfgsState(
            choose(accepted, trial, state.point),
            torch.where(accepted, score, state.score),
            accepted,
            status,
            choose(accepted, gradient, state.gradient),
            scale,
            calm,
            choose(accepted, onward, shrink[:, None, None] * state.direction),
            moves,
            changes,
        )
