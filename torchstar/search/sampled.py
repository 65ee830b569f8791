"""The loop for an objective that is sampled: rounds from several starts, with successive halving.

In a round every candidate takes its steps. The candidates are then compared on common draws, the
best may replace the incumbent, and the worse ones are dropped. The last round is repeated for the
instances that it has improved by the tolerance, or has not left on their constraints' bounds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.objectives.base import log_score
from torchstar.objectives.mean import Mean, Point
from torchstar.objectives.smoothing import EXACT
from torchstar.precoders.sinr import sinr_of
from torchstar.progress import Monitor
from torchstar.search.candidates import Candidates, beside, picked, ranked, where
from torchstar.search.multipliers import Multipliers
from torchstar.search.parameters import sizes_of
from torchstar.search.rounds import Round
from torchstar.search.run import CONVERGED, INTERRUPTED, MAX_ITERATIONS, Run, rebased
from torchstar.surfaces.base import FeasibleSet
from torchstar.tensors import map_tensors


@dataclass(frozen=True)
class _Comparison:
    """The best candidate of each of L instances beside its incumbent, on common draws."""

    old: Tensor  # the incumbent's mean outputs, [L, 1 + C]
    new: Tensor  # the best candidate's
    gain: Tensor  # [L], net of the price of broken constraints
    gain_error: Tensor
    deviations: Tensor  # of the best candidate's constraints in one draw, [L, C]
    kurtosis: Tensor  # of its outputs over the draws, [L, 1 + C]
    draws: int

    def beats(self, errors: float) -> Tensor:
        """Where [L] the gain exceeds so many standard errors, or the incumbent has no value."""
        only = self.old[:, 0].isnan() & self.new[:, 0].isfinite()
        return (self.gain > errors * self.gain_error) | only


def _candidates(candidates: Candidates, part: slice) -> Candidates:
    return map_tensors(lambda values: values[part], candidates)


class _Search:
    """The state of the loop for B instances.

    `objective`, `feasible` and `candidates` hold only the L instances that are `live`. `best` is
    the incumbent of all B. It begins as the first start.

    Attributes:
        margin_draws: a design exceeds each bound by two standard errors of a mean over so many
            draws, or over its snapshots if they are fewer. It then holds on new draws too.
        fewest_draws: that give a usable standard error.
        usual_kurtosis: over the draws. Few draws move an output with a higher one, such as a rare
            outage, so under constraints the steps then get up to `most_draws` times as many.
        far: a `rise` in the last round, which shows that its steps are too short.
    """

    margin_draws, fewest_draws = 3000, 32
    usual_kurtosis, most_draws = 3.5, 8
    far = 0.2

    def __init__(
        self, objective: Mean, feasible: FeasibleSet, starts: Point, monitor: Monitor
    ) -> None:
        self.objective, self.feasible, self.monitor = objective, feasible, monitor
        point = replace(starts, surfaces=feasible.relaxed().project(starts.surfaces))
        self.sizes, multipliers = sizes_of(objective, point, point.parameters), None
        if not objective.metric.is_rate:
            local = objective.linearised(
                point, self.fewest_draws, objective.estimator(point.surfaces, 0.25), EXACT
            )
            multipliers = Multipliers.at(local, point, self.sizes)
        self.starts = self.candidates = Candidates(point, multipliers)
        self.best = self._projected(_candidates(self.starts, slice(1)))
        self.live = torch.arange(starts.surfaces.shape[1], device=starts.surfaces.device)
        self.status = torch.full_like(self.live, MAX_ITERATIONS)
        self.iterations = torch.zeros_like(self.live)
        self.stamps = [monitor.count(len(self.live))]  # of the start, and after each step
        self.history = torch.ones_like(self.live, dtype=torch.float64).unsqueeze(-1)  # [B, stamps]
        self.more_draws = self.longer = 1.0  # factors on a round's draws, and on its steps
        self._offer()

    def _projected(self, candidates: Candidates) -> Candidates:
        surfaces = self.feasible.project(candidates.point.surfaces)
        return replace(candidates, point=replace(candidates.point, surfaces=surfaces))

    def _offer(self) -> None:
        """The first candidate is the iterate of each instance that is live."""
        best, first = self.best.point.surfaces[0], self.candidates.point.surfaces[0]
        self.monitor.offer(lambda: (best.index_copy(0, self.live, first), None))

    @property
    def incumbent(self) -> Candidates:
        return map_tensors(lambda values: values[:, self.live], self.best)

    def adapted(self, plan: Round) -> Round:
        """With the draws and the steps that the rounds so far have shown to be needed."""
        room = self.most_draws**2 / len(self.candidates.point.surfaces)
        plan = plan.with_more_draws(min(self.more_draws, room))
        return replace(plan, step_scale=min(1, self.longer * plan.step_scale))

    def advance(self, plan: Round) -> None:
        objective, monitor = self.objective, self.monitor
        if plan.begins == "all starts":
            self.candidates = self.starts
            monitor.ran("where that gained much, the full search")
        elif plan.begins == "other starts":
            self.candidates = beside(self.incumbent, _candidates(self.starts, slice(1, None)))
        elif plan.begins == "incumbent":
            self.candidates = self.incumbent
        if len(self.stamps) > 1:
            self.sizes = sizes_of(objective, self.candidates.point, self.starts.point.parameters)
        for stage in plan.stages(objective, self.feasible):
            monitor.ran(stage)
        if objective.metric.constrained:
            monitor.ran("primal-dual steps on the constraints' augmented Lagrangian")
        if len(self.candidates.point.surfaces) > 1:
            monitor.ran("successive halving of the starts")
        steps = plan.run(objective, self.feasible, self.candidates, self.sizes)
        for self.candidates in steps:  # noqa: B020
            self.stamps.append(monitor.count(self.candidates.point.surfaces.shape[:2].numel()))
            self._offer()
            if monitor.stopped:
                break

    def _ranked(
        self, plan: Round, objective: Mean, draws: int, count: int
    ) -> tuple[Tensor, Tensor]:
        """Puts the first `count` candidates in order.

        Gives the `values` [2, L, S, 1 + C] and the merits [2, L, S] of the incumbent and the best.
        """
        rivals, others = (
            _candidates(self.candidates, x) for x in (slice(count), slice(count, None))
        )
        field = beside(self.incumbent, self._projected(rivals))
        values, multipliers = objective.values(field.point, draws), field.multipliers
        self.stamps[-1] = self.monitor.count(values.shape[:2].numel())
        merits = (
            values[..., 0] if multipliers is None else multipliers.penalised(values, plan.strict)
        )
        order = ranked(merits[1:].mean(-1))
        self.candidates = beside(picked(rivals, order), others)
        return picked((values, merits), torch.cat([torch.zeros_like(order[:1]), order[:1] + 1]))

    def compare(self, plan: Round) -> _Comparison:
        """Drops the worse candidates, and pairs the best with the incumbent."""
        objective, draws = self.objective, plan.validation_draws
        count = everyone = len(self.candidates.point.surfaces)
        if plan.ranked_on is not None:
            self._ranked(plan, replace(objective, sampler=plan.ranked_on), draws, everyone)
            draws, count = self.fewest_draws, 1
        values, merits = self._ranked(plan, objective, draws, count)
        self.candidates = _candidates(
            self.candidates, slice(max(1, int(plan.survivors * everyone)))
        )
        gains, draws = merits[1] - merits[0], values.shape[2]
        old, new = values.mean(2)
        squares = (values[1] - new.unsqueeze(1)).square()
        deviations = squares.mean(1).sqrt()[:, 1:]
        kurtosis = (squares / squares.mean(1, keepdim=True)).square().mean(1).nan_to_num(1)
        error = gains.std(-1, correction=0) / draws**0.5
        if objective.exact:  # The draws are subcarriers, and all that there are.
            error, deviations = torch.zeros_like(error), torch.zeros_like(deviations)
        return _Comparison(old, new, gains.mean(-1), error, deviations, kurtosis, draws)

    def update(self, plan: Round, comparison: _Comparison) -> Tensor:
        """Replaces the incumbents that the best candidate has beaten, and says where [L]."""
        better, live = comparison.beats(plan.evidence), self.live
        if self.objective.metric.constrained and not plan.strict:
            # The steps know the bounds better than any comparison on a few draws.
            better = comparison.new.isfinite().all(-1)
        leader = self._projected(_candidates(self.candidates, slice(1)))
        winner = where(better, leader, self.incumbent)
        self.best = map_tensors(lambda old, new: old.index_copy(1, live, new), self.best, winner)
        self.iterations[live] = len(self.stamps) - 1
        # Common draws measure a gain far better than a level, so earlier values are rescaled.
        old, now = comparison.old[:, 0], comparison.new[:, 0].where(better, comparison.old[:, 0])
        places = torch.arange(len(self.stamps), device=live.device)
        self.history = self.history[:, places.clamp_max(self.history.shape[1] - 1)]
        self.history[live] = rebased(self.history[live], old.fmin(now))
        self.history[live, -1] = now
        return better

    def prepare(self, plan: Round, comparison: _Comparison) -> None:
        """For the next round, `plan`, from what the last comparison has shown."""
        multipliers = self.candidates.multipliers
        if self.objective.metric.constrained and multipliers is not None:
            draws = min(self.margin_draws, self.objective.snapshots or self.margin_draws)
            margins = (2 * comparison.deviations / draws**0.5).nan_to_num(0)
            multipliers = replace(multipliers, margins=margins.expand_as(multipliers.margins))
            self.candidates = replace(self.candidates, multipliers=multipliers)
            more = float(comparison.kurtosis.amax(-1).median()) / self.usual_kurtosis
            self.more_draws = min(self.most_draws, max(1, more))
        elif plan.evidence < 0:  # It refines, so it begins at the incumbent if that is far better.
            first, rest = (_candidates(self.candidates, x) for x in (slice(1), slice(1, None)))
            self.candidates = beside(where(comparison.beats(-2), first, self.incumbent), rest)

    def rise(self, comparison: _Comparison) -> Tensor:
        """The value's gain [L], in about nepers of power."""
        old, new, multipliers = (
            comparison.old[:, 0],
            comparison.new[:, 0],
            self.candidates.multipliers,
        )
        if multipliers is None:
            return log_score(sinr_of(new)) - log_score(sinr_of(old))
        return 2 * (new - old) / multipliers.scales[0, :, 0]

    def unsettled(self, comparison: _Comparison, tolerance: float) -> Tensor:
        """Where [L] a constraint is broken, or its slack costs the `tolerance`, beyond chance."""
        if (multipliers := self.candidates.multipliers) is None:
            return torch.zeros_like(self.live, dtype=torch.bool)
        first = map_tensors(lambda values: values[0], multipliers)
        errors = comparison.deviations / comparison.draws**0.5
        broken = (comparison.new[:, 1:] < -errors).any(-1) & ~first.at_limit
        slack = (first.distances(comparison.new) - 2 * errors / first.scales[:, 1:]).relu()
        return broken | ((first.values * slack).sum(-1) > tolerance * (1 + first.values.sum(-1)))

    def keep(self, going: Tensor) -> None:
        """The instances that are not `going` [L] have converged."""
        self.status[self.live[~going]] = CONVERGED
        kept = going.nonzero().squeeze(-1)
        if 0 < len(kept) < len(self.live):
            self.objective = self.objective.select(kept)
            self.feasible = map_tensors(lambda values: values[kept], self.feasible)
        self.live = self.live[kept]
        self.starts, self.candidates = map_tensors(
            lambda values: values[:, kept], (self.starts, self.candidates)
        )

    def result(self) -> Run:
        if self.monitor.stopped:
            self.status[self.live] = INTERRUPTED
        places = torch.arange(self.history.shape[1], device=self.live.device)
        work = self.history.new_tensor(self.stamps)[places.minimum(self.iterations.unsqueeze(-1))]
        trace, best = torch.cat([self.history.unsqueeze(-1), work], -1), self.best.point
        return Run(best.surfaces[0], self.iterations, self.status, trace, best.parameters[0])


def _plans(rounds: Sequence[Round], limit: int) -> Iterator[tuple[Round, int, int]]:
    """Each round, the step at which it must end, and how often it has been repeated; −1 if it is
    not the last."""
    for index, plan in enumerate(rounds[:-1], 1):
        reserved = sum(min(later.steps, int(later.reserve * limit)) for later in rounds[index:])
        yield plan, min(limit - reserved, int(plan.most * limit)), -1
    plan = rounds[-1]
    for repeats in range(limit):
        yield plan, limit, repeats
        plan = plan.repeated()


def search(
    objective: Mean,
    feasible: FeasibleSet,
    starts: Point,
    rounds: Sequence[Round],
    limit: int,
    tolerance: float,
    monitor: Monitor,
) -> Run:
    """The best point of each instance from `starts` [C, B, ...], after at most `limit` steps."""
    state = _Search(objective, feasible, starts, monitor)
    for plan, end, repeats in _plans(rounds, limit):
        taken = len(state.stamps) - 1
        if monitor.stopped or taken >= limit or not len(state.live):
            break
        if taken >= end:
            continue
        cut_short = 2 * (end - taken) < plan.steps
        plan = state.adapted(plan.within(end - taken))
        state.advance(plan)
        comparison = state.compare(plan)
        better = state.update(plan, comparison)
        state.prepare(plan, comparison)
        if plan.enough is not None:  # A surface that gives a user nothing has no gain either.
            stuck = ~(comparison.new[:, 0] > 0) & objective.metric.is_rate
            state.keep(stuck | (better & (state.rise(comparison) >= plan.enough)))
        elif repeats >= 0:
            gains = state.rise(comparison).where(better, 0)
            going = (better & (gains >= tolerance)) | cut_short
            state.longer *= 3 if gains.max() > state.far and not objective.metric.constrained else 1
            if repeats < plan.corrections:
                going |= state.unsettled(comparison, tolerance)
            state.keep(going)
    return state.result()
