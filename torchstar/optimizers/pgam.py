"""Projected gradient ascent (the paper's Algorithm 1)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.objectives.base import Landscape
from torchstar.optimizers.driver import Method, State, judge
from torchstar.optimizers.run import CONVERGED, RUNNING, STALLED
from torchstar.protocols.charts import Chart
from torchstar.tensors import real_dot

_SHRINK = 0.5
FIRST_TURN = 0.3  # radians
FLAT = 1e-6  # A smaller N·‖gradient‖² does not lengthen the first step.


@dataclass(frozen=True)
class AscentState(State):
    gradient: Tensor  # [E, R, N]
    step_size: Tensor  # μ, [E]
    calm: Tensor  # iterations in a row that gained less than the tolerance, [E]


def initial_state(point: Tensor, score: Tensor, gradient: Tensor, step_size: Tensor) -> AscentState:
    calm = torch.zeros_like(score, dtype=torch.long)
    return AscentState(point, score, calm == 0, calm, gradient, step_size, calm)


def tangent_ascent(landscape: Landscape, chart: Chart, point: Tensor) -> tuple[Tensor, Tensor]:
    """The score at a point, and its gradient along the feasible set."""
    score, gradient = landscape.ascent(chart.surface(point))
    return score, chart.tangent(point, chart.pull_back(point, gradient))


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
class Pgam(Method[AscentState]):
    """Backtracks on the quadratic model Q from a Barzilai-Borwein first trial."""

    def init(self, landscape: Landscape, chart: Chart, point: Tensor) -> AscentState:
        score, gradient = tangent_ascent(landscape, chart, point)
        return initial_state(point, score, gradient, cautious_step(gradient))

    def step(self, landscape: Landscape, chart: Chart, state: AscentState) -> AscentState:
        size = state.step_size
        trial = chart.project(state.point + size[:, None, None] * state.gradient)
        score, gradient = tangent_ascent(landscape, chart, trial)
        move, change = trial - state.point, state.gradient - gradient
        promise, length = real_dot(state.gradient, move), real_dot(move, move)
        gain = score - state.score
        accepted = gain > (promise - length / size).clamp_min(0)

        curvature, turn = real_dot(move, change), real_dot(change, change)
        long, short = length / curvature, curvature / turn
        # The short step, where the two disagree, damps the stiff directions for later long ones.
        secant = torch.where(curvature > 0, torch.where(short < 0.5 * long, short, long), 4 * size)
        secant = torch.minimum(secant, 100 * size)
        retry = torch.fmin(_SHRINK * size, secant).maximum(0.05 * size)

        slope = real_dot(state.gradient, state.gradient) * trial.shape[-1]
        promise = size * slope / trial.shape[-1]
        calm, status = judge(state.calm, accepted, gain, promise, slope, self.tolerance)
        size = torch.where(accepted, secant, retry)
        return _kept(state, AscentState(trial, score, accepted, status, gradient, size, calm))


@dataclass(frozen=True)
class ListedPgam(Method[AscentState]):
    """The paper's listing: it climbs δ itself, its step only shrinks, and its stop is absolute."""

    first_step = 1e3  # The paper gives none; too large costs only a few trials.

    @staticmethod
    def _ascent(landscape: Landscape, chart: Chart, point: Tensor) -> tuple[Tensor, Tensor]:
        score, gradient = landscape.ascent(chart.surface(point))
        above, below = landscape.sinr(torch.stack([score + 1e-4, score - 1e-4]))
        by_score = ((above - below) / 2e-4).to(gradient.real.dtype)
        return score, chart.pull_back(point, gradient * by_score[:, None, None])

    def init(self, landscape: Landscape, chart: Chart, point: Tensor) -> AscentState:
        score, gradient = self._ascent(landscape, chart, point)
        size = torch.full_like(score, self.first_step, dtype=point.real.dtype)
        return initial_state(point, score, gradient, size)

    def step(self, landscape: Landscape, chart: Chart, state: AscentState) -> AscentState:
        size, direction = state.step_size, state.gradient.clone()
        direction[:, : chart.phase_rows] /= 2  # The paper's ∇θ is ∂/∂θ*, half of PyTorch's.
        trial = chart.project(state.point + size[:, None, None] * direction)
        score, gradient = self._ascent(landscape, chart, trial)
        move = trial - state.point
        after, before = landscape.sinr(torch.stack([score, state.score]))
        model = real_dot(state.gradient, move) - real_dot(move, move) / size
        accepted = after - before > model.clamp_min(0)

        along = chart.tangent(state.point, state.gradient)
        promise = size * real_dot(along, along)
        spent = ~(accepted | (promise > torch.finfo(size.dtype).eps * before))
        finished = (accepted | spent) & (after - before < self.tolerance)
        status = torch.where(finished, CONVERGED, torch.where(spent, STALLED, RUNNING))
        size = torch.where(accepted, size, _SHRINK * size)
        return _kept(state, AscentState(trial, score, accepted, status, gradient, size, state.calm))
