"""Stochastic gradient ascent from several starts, with successive halving.

A round has four stages. Every candidate takes gradient steps on fresh draws. The candidates are
compared on common validation draws, and the best replaces the incumbent unless it is worse. The
worse candidates are dropped. A scenario stops once a fine round gains less than the tolerance.

If the objective has a surrogate, that is optimised first. The rounds then follow only where a short
probe on true draws improves on the result, or where parameters remain to be trained.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.objectives.base import StochasticObjective, Surrogate
from torchstar.optimizers.run import CONVERGED, INTERRUPTED, MAX_ITERATIONS, Run, rebased
from torchstar.optimizers.stochastic.rounds import Candidates, ascent_round, ranked
from torchstar.optimizers.stochastic.schedule import (
    FEWEST_VALIDATION_DRAWS,
    PROBE,
    Round,
    Workload,
    planned,
)
from torchstar.optimizers.stochastic.surrogate import SurrogateSearch
from torchstar.progress import Monitor
from torchstar.surfaces.base import FeasibleSet
from torchstar.tensors import map_tensors

_STANDARD_ERRORS = 2.0  # in the margin of error, by which a surface must beat the start
_MORE_DRAWS = 4  # times the draws for a gain within that margin, which halves the margin
_REJECTION_MARGINS = 1.5  # margins by which the surrogate's result may be below the start
_ENOUGH_STEPS = 600  # steps; a shorter run needs them all to train its parameters


@dataclass(frozen=True)
class PairedComparison:
    """The best candidate against the incumbent on common draws, for the L active scenarios."""

    order: Tensor  # the candidates, best first, [C, L]
    leader: Candidates  # on the feasible set, [1, L]
    pair: Tensor  # the values of the incumbent and of the leader, [2, L, S]

    @property
    def gain(self) -> Tensor:
        return (self.pair[1] - self.pair[0]).mean(-1)

    @property
    def margin_of_error(self) -> Tensor:
        """Two standard errors [L] of the gain."""
        gains = self.pair[1] - self.pair[0]
        return _STANDARD_ERRORS * gains.std(-1, correction=0) / gains.shape[-1] ** 0.5

    def beats(self, margins: Tensor | float) -> Tensor:
        """Whether [L] the gain exceeds so many `margins`, or only the leader has a value."""
        old, new = self.pair.mean(-1)
        return (self.gain > margins * self.margin_of_error) | (old.isnan() & new.isfinite())


class MultiStart:
    """The state of the search for B scenarios, from energy-splitting `starts` [C, B, 2, N].

    `objective` and `candidates` hold only the `live` scenarios, which have not stopped. `best` is
    the incumbent. It begins as the first start, and only a comparison on true draws replaces it.
    The trace holds its value.
    """

    def __init__(
        self,
        objective: StochasticObjective,
        feasible: FeasibleSet,
        starts: Tensor,
        monitor: Monitor,
    ) -> None:
        self.objective, self.feasible, self.monitor = objective, feasible, monitor
        surfaces = feasible.relaxed().project(starts)
        self.candidates = Candidates(surfaces, objective.begin(surfaces))
        first = map_tensors(lambda values: values[:1], self.candidates)
        self.best = replace(first, surfaces=feasible.project(starts[:1]))
        self.live = torch.arange(starts.shape[1], device=starts.device)
        self.moved = torch.zeros_like(self.live, dtype=torch.bool)  # from the first start
        self.status = torch.full_like(self.live, MAX_ITERATIONS)
        self.iterations = torch.zeros_like(self.live)
        self.stamps = [monitor.count(len(self.live))]  # of the start, and after each step
        # The incumbent's value at each stamp, [B, stamps].
        self.values = torch.ones_like(self.live, dtype=torch.float64).unsqueeze(-1)
        self.offer(self.best.surfaces)

    def offer(self, surfaces: Tensor) -> None:
        """The first of the candidates [C, L, 2, N] is the iterate of each scenario that is live."""
        self.monitor.offer(
            lambda: (self.best.surfaces[0].index_copy(0, self.live, surfaces[0]), None)
        )

    def optimise_surrogate(self, surrogate: Surrogate, limit: int, tolerance: float) -> Tensor:
        """Makes the surrogate's optimum the incumbent, unless it is clearly worse on true draws.

        Returns where [B] it did so.
        """
        others = self.candidates
        self.monitor.ran("L-BFGS on a Gaussian channel with the same moments")

        def on_true_draws(surfaces: Tensor, draws: int) -> Tensor:
            state = tuple(each[: len(surfaces)] for each in others.state)
            return self.objective.validate(surfaces, state, draws).mean(-1)

        surrogate_search = SurrogateSearch(
            surrogate, self.feasible.relaxed(), others.surfaces, self.monitor
        )
        winner = surrogate_search.run(
            limit,
            surrogate.validate if surrogate.ranks_basins else on_true_draws,
            lambda *values: self.objective.rise(*values) >= tolerance,
        )
        self.candidates, self.stamps = (
            Candidates(winner, self.best.state),
            self.stamps + surrogate_search.stamps,
        )
        comparison = self.compare(FEWEST_VALIDATION_DRAWS, False)
        self._record(comparison, taken := comparison.beats(-_REJECTION_MARGINS))
        self.candidates = others
        return taken

    def rejoin(self, moved: Tensor) -> None:
        """Puts the incumbent in the first candidate's place. It has `moved` [B] from the start."""
        self.candidates = self.best.beside(map_tensors(lambda values: values[1:], self.candidates))
        self.moved |= moved

    def probe(self, plan: Round, tolerance: float) -> None:
        """Runs one round from the incumbent, and stops the scenarios that it does not improve."""
        others, self.candidates = map_tensors(lambda values: values[1:], self.candidates), self.best
        self.maximise(plan)
        comparison = self.compare(plan.validation_draws, False)
        self.update_incumbent(comparison)
        self.candidates = self.best.beside(others)
        self.stop(comparison, tolerance)

    def maximise(self, plan: Round) -> None:
        self.monitor.ran("stochastic projected gradient ascent with momentum, on fresh draws")
        if self.feasible.attracts:
            self.monitor.ran("in each round a growing move towards the discrete set")
        if self.feasible.discrete:
            self.monitor.ran("rounding onto the discrete set")
        if len(self.candidates.surfaces) > 1:
            self.monitor.ran("successive halving of the starts")
        self.candidates, counts = ascent_round(
            self.objective, self.feasible, self.candidates, plan, self.monitor, self.offer
        )
        self.stamps += counts

    def _validate(self, candidates: Candidates, draws: int) -> Tensor:
        values = self.objective.validate(candidates.surfaces, candidates.state, draws)
        self.stamps[-1] = self.monitor.count(values.shape[:2].numel())
        return values

    def compare(self, draws: int, fine: bool) -> PairedComparison:
        """Ranks the candidates on common `draws`, and pairs the best with the incumbent."""
        best = self.best.scenarios(self.live)
        candidates = replace(
            self.candidates, surfaces=self.feasible.project(self.candidates.surfaces)
        )
        values = self._validate(best.beside(candidates), draws)
        order = ranked(values[1:].mean(-1))
        leading = values[1:].take_along_dim(order[:1].unsqueeze(-1), 0)
        comparison = PairedComparison(
            order, candidates.picked(order[:1]), torch.cat([values[:1], leading])
        )
        # A good start is hard to beat by much, so a close result of a fine round gets more draws.
        if (
            fine
            and (
                ~self.moved[self.live] & (comparison.gain.abs() < comparison.margin_of_error)
            ).any()
        ):
            more = self._validate(best.beside(comparison.leader), _MORE_DRAWS * draws)
            comparison = replace(comparison, pair=torch.cat([comparison.pair, more], -1))
        return comparison

    def update_incumbent(self, comparison: PairedComparison, leeway: float = 0.5) -> None:
        """Replaces the initial surface only if the gain exceeds two standard errors.

        After that, it accepts a loss of up to `leeway` times that margin.
        """
        better = comparison.beats(torch.where(self.moved[self.live], -leeway, 1))
        self.moved[self.live] |= better
        self._record(comparison, better)

    def _record(self, comparison: PairedComparison, better: Tensor) -> None:
        """Makes the leader the incumbent where it is `better` [L], and extends the trace."""
        live, (old, new) = self.live, comparison.pair.mean(-1)
        winner = comparison.leader.where(better, self.best.scenarios(live))
        self.best = self.best.with_scenarios(live, winner)
        self.iterations[live] = len(self.stamps) - 1
        # Common draws measure a gain far better than a level, so earlier values are rescaled to the
        # new level.
        now = torch.where(better, new, old)
        places = torch.arange(len(self.stamps), device=live.device)
        self.values = self.values[:, places.clamp_max(self.values.shape[1] - 1)]
        self.values[live] = rebased(self.values[live], torch.fmin(old, now))
        self.values[live, -1] = now

    def drop(self, comparison: PairedComparison, plan: Round, fine: bool) -> None:
        """Keeps the better candidates.

        If the next round is `fine`, the incumbent replaces a leader that is significantly worse.
        """
        kept = self.candidates.picked(comparison.order[: plan.kept(len(comparison.order))])
        if fine:
            first, rest = (map_tensors(lambda t: t[p], kept) for p in (slice(1), slice(1, None)))  # noqa: B023
            not_worse = comparison.gain >= -comparison.margin_of_error
            kept = first.where(not_worse, self.best.scenarios(self.live)).beside(rest)
        self.candidates = kept

    def stop(self, comparison: PairedComparison, tolerance: float) -> None:
        """Stops the scenarios that gained less than `tolerance`, or that still keep their start.

        If the start was not replaced, each further round would repeat the same insignificant gain.
        """
        old, new = comparison.pair.mean(-1)
        total = self.values[self.live, -1] - self.values[self.live, 0]
        going = self.objective.rise(old, new, total) >= tolerance
        going &= self.moved[self.live]
        self.status[self.live[~going]] = CONVERGED
        kept = going.nonzero().squeeze(-1)
        if 0 < len(kept) < len(self.live):
            self.objective = self.objective.select(kept)
            self.feasible = map_tensors(lambda values: values[kept], self.feasible)
        self.live, self.candidates = self.live[kept], self.candidates.scenarios(kept)

    def result(self) -> Run:
        if self.monitor.stopped:
            self.status[self.live] = INTERRUPTED
        places = torch.arange(self.values.shape[1], device=self.live.device)
        work = self.values.new_tensor(self.stamps)[places.minimum(self.iterations.unsqueeze(-1))]
        trace = torch.cat([self.values.unsqueeze(-1), work], -1)
        best = map_tensors(lambda values: values[0], self.best)
        return Run(best.surfaces, self.iterations, self.status, trace, best.state)


def run_rounds(
    search: MultiStart, limit: int, tolerance: float, warm: bool, surrogate: bool, load: Workload
) -> None:
    """Runs rounds until every scenario has stopped, or the search has taken `limit` steps in all.

    `warm` starts were designed for a problem close to this one, so they take only short steps.
    """
    starts, _, _, elements = search.candidates.surfaces.shape

    def left() -> int:
        return (
            limit + 1 - len(search.stamps) if len(search.live) and not search.monitor.stopped else 0
        )

    surrogate = surrogate and not warm and not search.feasible.attracts
    if surrogate and (model := search.objective.surrogate()):
        if not model.omits_parameters:
            search.optimise_surrogate(model, limit, tolerance)
            if left():
                search.probe(replace(PROBE, steps=min(left(), PROBE.steps)), tolerance)
        elif limit >= _ENOUGH_STEPS:
            search.rejoin(search.optimise_surrogate(model, limit // 2, tolerance))
    rounds, index = load.rounds(warm), 0
    while left():
        plan = planned(rounds, index, left(), starts, elements, load)
        index += 1
        search.maximise(plan)
        comparison = search.compare(plan.validation_draws, plan.fine)
        search.update_incumbent(comparison)
        search.drop(comparison, plan, rounds[min(index, len(rounds) - 1)].fine)
        if index >= len(rounds):
            search.stop(comparison, tolerance)
