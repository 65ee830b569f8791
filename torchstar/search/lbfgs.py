"""Limited-memory BFGS on the feasible set, with a backtracking line search for each entry.

A trial is x⁺ = Π(x + H·g), where g is the tangent gradient, H the L-BFGS estimate of the inverse
Hessian of −f, and Π the projection. Armijo's condition decides whether it is accepted.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.objectives.base import ObjectiveFunction
from torchstar.search.computed import Optimizer, stopping_test
from torchstar.search.pgam import (
    AscentState,
    cautious_step,
    choose,
    initial_state,
    tangent_ascent,
)
from torchstar.surfaces.charts import Chart
from torchstar.tensors import real_rows, settled

MEMORY = 6
SUFFICIENT = 1e-4  # Armijo's share of the predicted gain
CURVED = 1e-4  # the least cosine between a usable pair's move and change
SHORTEST_RETRY, LONGEST_RETRY = 0.1, 0.5  # as shares of the move that failed


@dataclass(frozen=True)
class LbfgsState(AscentState):
    """Here `step_size` is the scale of the first inverse Hessian."""

    direction: Tensor  # the next trial's move, [E, R, N]
    # Moves s and changes of gradient y by turns, real [E, 2·memory, 2RN]. A step overwrites the
    # `oldest` pair in place. A pair without positive curvature is zero.
    pairs: Tensor
    oldest: int = 0


def _quasi_newton(gradient: Tensor, pairs: Tensor, oldest: int, scale: Tensor) -> Tensor:
    """The two-loop recursion as two triangular solves: few operations, whatever the memory."""
    moves, changes = pairs.unflatten(1, (-1, 2)).unbind(2)
    across, flat = changes.mT, real_rows(gradient)
    products = torch.bmm(moves, across)
    curvatures = products.diagonal(dim1=-2, dim2=-1)
    curvatures.add_(curvatures.logical_not())
    by_age = products.roll((-oldest, -oldest), (1, 2))

    def solve(matrix: Tensor, row: Tensor, upper: bool) -> Tensor:
        row = torch.linalg.solve_triangular(matrix, row.roll(-oldest, 2), upper=upper, left=False)
        return row.roll(oldest, 2)

    first = solve(by_age.mT, torch.bmm(flat, moves.mT), upper=False)
    scaled = scale.view(-1, 1, 1) * torch.baddbmm(flat, first, changes, alpha=-1)
    rest = torch.baddbmm(curvatures.unsqueeze(1) * first, scaled, across, alpha=-1)
    second = solve(by_age, rest, upper=True)
    return torch.view_as_complex(torch.baddbmm(scaled, second, moves).view(*gradient.shape, 2))


@dataclass(frozen=True)
class Lbfgs(Optimizer[LbfgsState]):
    """Steps in the tangent space and projects back. Rejected trials update the curvature too."""

    memory: int = MEMORY  # pairs

    polar = False

    def init(self, objective: ObjectiveFunction, chart: Chart, point: Tensor) -> LbfgsState:
        score, gradient = tangent_ascent(objective, chart, point)
        size = cautious_step(gradient)
        pairs = size.new_zeros(len(point), 2 * self.memory, 2 * math.prod(point.shape[1:]))
        state = initial_state(point, score, gradient, size)
        return LbfgsState(**vars(state), direction=size.view(-1, 1, 1) * gradient, pairs=pairs)

    def step(self, objective: ObjectiveFunction, chart: Chart, state: LbfgsState) -> LbfgsState:
        trial = chart.project(state.point + state.direction)
        score, gradient = tangent_ascent(objective, chart, trial)
        vectors = (trial - state.point, state.gradient - gradient, state.gradient, state.direction)
        rows = torch.view_as_real(torch.stack(vectors, 1)).flatten(2)
        dots = torch.bmm(rows, rows.mT).flatten(1).unbind(1)
        length, curvature, turn, steepness, predicted_gain = (
            dots[place] for place in (0, 1, 5, 10, 11)
        )
        gain = score - state.score
        accepted = gain > SUFFICIENT * predicted_gain.abs()
        scaled_steepness = steepness * trial.shape[-1]
        small_gains, status = stopping_test(
            state.small_gains, accepted, gain, predicted_gain, scaled_steepness, self.tolerance
        )

        usable = curvature > CURVED * (turn * length).sqrt()
        pair, scale = rows.narrow(1, 0, 2), curvature / turn
        if not settled(usable):
            pair = torch.where(usable.view(-1, 1, 1), pair, 0)
            # Where the score curves upwards, longer steps leave the saddle sooner.
            scale = torch.where(usable, scale, state.step_size * (1 + accepted))
        pairs, oldest = state.pairs, (state.oldest + 1) % self.memory
        pairs.narrow(1, 2 * state.oldest, 2).copy_(pair)
        direction = chart.tangent(trial, _quasi_newton(gradient, pairs, oldest, scale))

        if not settled(accepted):
            # The peak of the parabola through both scores and the slope, kept to a safe range.
            peak = 0.5 * predicted_gain / (predicted_gain - gain.to(predicted_gain.dtype))
            share = peak.nan_to_num(0).clamp(SHORTEST_RETRY, LONGEST_RETRY)
            shorter = share.view(-1, 1, 1) * state.direction
            direction, trial = (
                choose(accepted, direction, shorter),
                choose(accepted, trial, state.point),
            )
            gradient = choose(accepted, gradient, state.gradient)
            score = torch.where(accepted, score, state.score)
        return LbfgsState(
            trial, score, accepted, status, gradient, scale, small_gains, direction, pairs, oldest
        )
