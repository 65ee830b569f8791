"""The best beams and powers under both budgets, for E channel matrices.

The two budgets imply the one budget (1 − t)·s₁ + t·s₂ ≤ 1, for any t in [0, 1]. The optimum under
that is the optimum under both if s₁ = s₂, or if t is 0 or 1 and the other budget is not exceeded.
A secant search on the logit x of t finds it: ln(s₂/s₁) falls as x rises.

The rate has a kink where the budget that binds changes, and the best surface lies on that kink.
The inexact search, which is for optimisers, therefore limits the p-norm of (s₁, s₂) in place of the
larger one. Its condition is ln(s₂/s₁) = x/p, and it costs the best surface at most 0.28/p nepers.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchstar.precoders.budgets import quadratic
from torchstar.precoders.criterion import Criterion, Uplink
from torchstar.precoders.directions import Directions, MixedBudget
from torchstar.tensors import finished, holds_data, map_tensors, tensors_in

T = TypeVar("T")


@dataclass(frozen=True)
class _Accuracy:
    norm: float  # p
    widest: float  # the largest |x|
    tolerance: float  # of the duality gap, as a share of the budget
    rounds: int


_INEXACT, _EXACT = _Accuracy(200, 12, 1e-5, 10), _Accuracy(1e12, 24, 1e-7, 60)
_FIRST_SLOPE, _STEEPEST = 0.3, 2.0  # of −ln(s₂/s₁) against x
_FRESH_ROUNDS = 2  # on fresh draws, whose noise is larger than what further rounds would mend
_FIRST_ROUNDS = 4  # inexact ones, before the exact search
_MORE_SETS = 3  # of served users, at most, after the first
_FIRST_STEP = 3.0  # Each step of x may be twice as long as the one before could be.
_NARROW = 1e-5  # An interval of x this narrow holds a jump, or the root to within rounding.
_TINY = 1e-300


@dataclass(frozen=True)
class Solved:
    """The optimum under one mix of the budgets. Its powers are scaled to keep both."""

    uplink: Uplink
    logit: Tensor  # x, [E, 1]
    slope: Tensor  # the search's latest estimate, [E, 1]
    residual: Tensor  # ln(s₂/s₁) − x/p, [E, 1]

    @property
    def guess(self) -> Tensor:
        """[E, K + 2], from which a search on similar channels goes on."""
        return torch.cat([self.uplink.duals, self.logit, self.slope], -1)


def mixed(matrix: Tensor, power: Tensor, logit: Tensor) -> MixedBudget:
    """For B̃ = `matrix` [E, M, M] and P [E, 1]."""
    return MixedBudget((-logit).sigmoid(), matrix * (logit.sigmoid() * power).unsqueeze(-1))


@dataclass(frozen=True)
class _Search:
    utility: Criterion
    directions: Directions
    matrix: Tensor  # B̃
    inexact: bool

    @property
    def accuracy(self) -> _Accuracy:
        return _INEXACT if self.inexact else _EXACT

    def at(self, logit: Tensor, slope: Tensor, duals: Tensor | None, afresh: bool) -> Solved:
        params, norm = self.directions.params, self.accuracy.norm
        directions = self.directions.under(mixed(self.matrix, params.power, logit))
        if afresh or duals is None:
            uplink = self.utility.solve(directions, self.inexact, duals)
        else:
            uplink = self.utility.refine(directions, self.inexact, duals)
        powers = self.utility.powers(uplink, params)
        prices = params.weight / params.power, quadratic(self.matrix, uplink.beams.precoders)
        first, second = ((powers * each).sum(-1, True).clamp_min(_TINY).log() for each in prices)
        excess = (torch.logaddexp(norm * first, norm * second) / norm).exp()
        residual = second - first - logit / norm
        return Solved(replace(uplink, powers=powers / excess), logit, slope, residual)

    def is_done(self, point: Solved) -> Tensor:
        """[E]. The root is within p times the residual, which bounds the duality gap."""
        accuracy, logit = self.accuracy, point.logit
        furthest = (logit + accuracy.norm * point.residual).clamp(-accuracy.widest, accuracy.widest)
        gap = point.residual * (furthest.sigmoid() - logit.sigmoid())
        return ~(gap > accuracy.tolerance).squeeze(-1)

    def trial(self, point: Solved, step: int) -> Tensor:
        longest, widest = _FIRST_STEP * 2**step, self.accuracy.widest
        move = (point.residual / point.slope).clamp(-longest, longest)
        return (point.logit + move).clamp(-widest, widest)

    def moved(self, point: Solved, logit: Tensor) -> Solved:
        later, run = self.at(logit, point.slope, point.uplink.duals, False), logit - point.logit
        slope = ((point.residual - later.residual) / run).clamp(1 / self.accuracy.norm, _STEEPEST)
        return replace(later, slope=slope.where(run.abs() > _NARROW, point.slope))

    def value(self, point: Solved) -> Tensor:
        return self.utility.achieved(point.uplink, self.directions.params)


def _picked(record: T, index: Tensor) -> T:
    return map_tensors(lambda values: values[index], record)


def _inexact(search: _Search, guess: Tensor | None, rounds: int) -> Solved:
    params = search.directions.params
    if guess is not None and guess.shape[-1] > params.columns:
        point = search.at(guess[:, -2:-1], guess[:, -1:], guess[:, :-2], True)
    else:
        # No beam spends more than B̃'s trace. If that is affordable, the second budget is idle.
        most = search.matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1, True) * params.power
        logit = -_INEXACT.widest * (most < params.weight.amin(-1, True)).to(most.dtype)
        point = search.at(logit, torch.full_like(logit, _FIRST_SLOPE), guess, True)
    for step in range(rounds - 1):
        if finished(search.is_done(point), step, rounds):
            break
        point = search.moved(point, search.trial(point, step))
    return replace(point, logit=search.trial(point, 1))  # The gradient gets the best estimate.


def _improved(search: _Search, best: Solved, places: Tensor, point: Solved) -> Solved:
    """`best`, with `point` at its `places` where that is better. `search` has only those."""
    better = (search.value(point) > search.value(_picked(best, places))).nonzero().squeeze(-1)
    new = tensors_in(_picked(point, better))
    return map_tensors(lambda old: old.index_put((places[better],), next(new)), best)


def _bracketed(search: _Search, point: Solved) -> Solved:
    """The best point of a search that keeps the root in an interval. Finished entries leave it."""
    best, live = point, torch.arange(len(point.logit), device=point.logit.device)
    high = torch.full_like(point.logit, math.inf)
    low = -high
    for step in range(_EXACT.rounds):
        low = point.logit.where(point.residual > 0, low)
        high = point.logit.where(point.residual < 0, high)
        going = (~search.is_done(point) & (high - low > _NARROW).squeeze(-1)).nonzero().squeeze(-1)
        live = live[going]
        if not len(live):
            return best
        search, point, low, high = _picked((search, point, low, high), going)
        trial = search.trial(point, step)
        point = search.moved(point, trial.where((low < trial) & (trial < high), (low + high) / 2))
        best = _improved(search, best, live, point)
    best.uplink.converged[live] = False
    return best


def _exact(search: _Search, near: Solved) -> Solved:
    """The users who are served stay the same while x moves. The sum rate's best set depends on x,
    so it is chosen again where that search ends, and another set gets a search of its own."""
    point = search.at(near.logit, near.slope, near.uplink.duals, True)
    if not holds_data(point.logit):
        return point
    best = point = _bracketed(search, point)
    live = torch.arange(len(point.logit), device=point.logit.device)
    for _ in range(0 if search.utility.serves_all else _MORE_SETS):
        again = search.at(point.logit, point.slope, point.uplink.duals, True)
        changed = ((again.uplink.duals > 0) != (point.uplink.duals > 0)).any(-1)
        if not len(going := changed.nonzero().squeeze(-1)):
            break
        search, again, live = _picked((search, again, live), going)
        point = _bracketed(search, again)
        best = _improved(search, best, live, point)
    return best


def under_both(
    utility: Criterion, directions: Directions, matrix: Tensor, inexact: bool, guess: Tensor | None
) -> Solved:
    """`matrix` is B̃ [E, M, M]. `guess` is an earlier result's, or uplink powers [E, K]."""
    fresh = guess is None or guess.shape[-1] == directions.params.columns
    rounds = (_FRESH_ROUNDS if fresh else _INEXACT.rounds) if inexact else _FIRST_ROUNDS
    near = _inexact(_Search(utility, directions, matrix, True), guess, rounds)
    return near if inexact else _exact(_Search(utility, directions, matrix, False), near)
