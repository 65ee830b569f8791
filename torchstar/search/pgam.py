"""Projected gradient ascent (the paper's Algorithm 1).

A trial is x⁺ = Π(x + μ·g), for the gradient g and the projection Π onto the feasible set. It is
accepted if f(x⁺) − f(x) > max(0, ⟨g, x⁺ − x⟩ − ‖x⁺ − x‖²/μ). Otherwise the step size μ shrinks.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.objectives.base import ObjectiveFunction
from torchstar.search.computed import Optimizer, OptimizerState, stopping_test
from torchstar.search.run import CONVERGED, RUNNING, STALLED
from torchstar.surfaces.charts import Chart
from torchstar.tensors import real_dot

_SHRINK = 0.5
FIRST_TURN = 0.3  # radians
FLAT = 1e-6  # A smaller N·‖gradient‖² does not lengthen the first step.


@dataclass(frozen=True)
class AscentState(OptimizerState):
    gradient: Tensor  # [E, R, N]
    step_size: Tensor  # μ, [E]
    small_gains: Tensor  # iterations in a row that gained less than the tolerance, [E]


def initial_state(point: Tensor, score: Tensor, gradient: Tensor, step_size: Tensor) -> AscentState:
    small_gains = torch.zeros_like(score, dtype=torch.long)
    return AscentState(
        point, score, small_gains == 0, small_gains, gradient, step_size, small_gains
    )


def tangent_ascent(
    objective: ObjectiveFunction, chart: Chart, point: Tensor
) -> tuple[Tensor, Tensor]:
    """The score at a point, and its gradient along the feasible set."""
    score, gradient = objective.ascent(chart.surface(point))
    return score, chart.tangent(point, chart.vjp(point, gradient))


def cautious_step(gradient: Tensor) -> Tensor:
    """A first step size [E] that turns the elements by about `FIRST_TURN`."""
    elements = gradient.shape[-1]
    steepness = real_dot(gradient, gradient) / elements
    return FIRST_TURN * steepness.clamp_min(FLAT / elements**2).rsqrt()


def choose(accepted: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` [E, R, N] for the accepted entries [E], and `old` for the others."""
    return torch.where(accepted.view(-1, 1, 1), new, old)


def _kept(old: AscentState, trial: AscentState) -> AscentState:
    """The `trial` state, at the old point for the entries that did not accept it."""
    return replace(
        trial,
        point=choose(trial.accepted, trial.point, old.point),
        score=torch.where(trial.accepted, trial.score, old.score),
        gradient=choose(trial.accepted, trial.gradient, old.gradient),
    )


@dataclass(frozen=True)
class Pgam(Optimizer[AscentState]):
    """Backtracks on the quadratic model Q from a Barzilai-Borwein first trial."""

    def init(self, objective: ObjectiveFunction, chart: Chart, point: Tensor) -> AscentState:
        score, gradient = tangent_ascent(objective, chart, point)
        return initial_state(point, score, gradient, cautious_step(gradient))

    def step(self, objective: ObjectiveFunction, chart: Chart, state: AscentState) -> AscentState:
        size = state.step_size
        trial = chart.project(state.point + size[:, None, None] * state.gradient)
        score, gradient = tangent_ascent(objective, chart, trial)
        move, change = trial - state.point, state.gradient - gradient
        predicted_gain, length = real_dot(state.gradient, move), real_dot(move, move)
        gain = score - state.score
        accepted = gain > (predicted_gain - length / size).clamp_min(0)

        curvature, turn = real_dot(move, change), real_dot(change, change)
        long, short = length / curvature, curvature / turn
        # The short step, where the two disagree, damps the stiff directions for later long ones.
        secant = torch.where(curvature > 0, torch.where(short < 0.5 * long, short, long), 4 * size)
        secant = torch.minimum(secant, 100 * size)
        retry = torch.fmin(_SHRINK * size, secant).maximum(0.05 * size)

        steepness = real_dot(state.gradient, state.gradient) * trial.shape[-1]
        predicted_gain = size * steepness / trial.shape[-1]
        small_gains, status = stopping_test(
            state.small_gains, accepted, gain, predicted_gain, steepness, self.tolerance
        )
        size = torch.where(accepted, secant, retry)
        return _kept(
            state, AscentState(trial, score, accepted, status, gradient, size, small_gains)
        )


@dataclass(frozen=True)
class ListedPgam(Optimizer[AscentState]):
    """The paper's listing: it maximises δ, its step only shrinks, and its stop is absolute."""

    first_step = 1e3  # The paper gives none; too large costs only a few trials.

    @staticmethod
    def _ascent(objective: ObjectiveFunction, chart: Chart, point: Tensor) -> tuple[Tensor, Tensor]:
        score, gradient = objective.ascent(chart.surface(point))
        above, below = objective.sinr(torch.stack([score + 1e-4, score - 1e-4]))
        by_score = ((above - below) / 2e-4).to(gradient.real.dtype)
        return score, chart.vjp(point, gradient * by_score[:, None, None])

    def init(self, objective: ObjectiveFunction, chart: Chart, point: Tensor) -> AscentState:
        score, gradient = self._ascent(objective, chart, point)
        size = torch.full_like(score, self.first_step, dtype=point.real.dtype)
        return initial_state(point, score, gradient, size)

    def step(self, objective: ObjectiveFunction, chart: Chart, state: AscentState) -> AscentState:
        size, direction = state.step_size, state.gradient.clone()
        direction[:, : chart.phase_rows] /= 2  # The paper's ∇θ is ∂/∂θ*, half of PyTorch's.
        trial = chart.project(state.point + size[:, None, None] * direction)
        score, gradient = self._ascent(objective, chart, trial)
        move = trial - state.point
        after, before = objective.sinr(torch.stack([score, state.score]))
        model = real_dot(state.gradient, move) - real_dot(move, move) / size
        accepted = after - before > model.clamp_min(0)

        along = chart.tangent(state.point, state.gradient)
        predicted_gain = size * real_dot(along, along)
        spent = ~(accepted | (predicted_gain > torch.finfo(size.dtype).eps * before))
        finished = (accepted | spent) & (after - before < self.tolerance)
        status = torch.where(finished, CONVERGED, torch.where(spent, STALLED, RUNNING))
        size = torch.where(accepted, size, _SHRINK * size)
        return _kept(
            state, AscentState(trial, score, accepted, status, gradient, size, state.small_gains)
        )
