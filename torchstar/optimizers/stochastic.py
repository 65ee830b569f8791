"""PGAM on fresh draws at every step: a race of the starts, in rounds.

Each round has four steps. The runners climb. They are judged on common draws, and the leader
becomes the best so far unless it is worse. The worse runners are dropped. A scenario stops once a
fine round gains less than the tolerance.

A landscape that has a stand-in is rehearsed on that first. The race then takes place only where a
probe on true draws improves on the rehearsal, or where there are parameters left to train.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.objectives.base import NoisyLandscape, StandIn
from torchstar.optimizers.rehearsal import Rehearsal
from torchstar.optimizers.rounds import Runners, climb_round, ranked
from torchstar.optimizers.run import CONVERGED, INTERRUPTED, MAX_ITERATIONS, Run, rebased
from torchstar.optimizers.schedule import FEWEST_JUDGES, FROM_AFAR, PROBE, WARM, Round, planned
from torchstar.progress import Monitor
from torchstar.protocols.base import FeasibleSet
from torchstar.tensors import map_tensors

_SURE = 2.0  # standard errors by which a surface must beat the start
_CLOSER = 4  # times the draws, when that is in doubt: it halves the doubt
_REFUTED = 1.5  # times the doubt, by which a rehearsed surface may seem worse than the start
_AMPLE = 600  # steps; a shorter run needs them all to train its parameters


@dataclass(frozen=True)
class Verdict:
    """How a round's leader compares with the best so far, for the L scenarios still racing."""

    order: Tensor  # the runners, best first, [C, L]
    leader: Runners  # on the feasible set, [1, L]
    pair: Tensor  # the values of the best so far and of the leader, [2, L, S]

    @property
    def gain(self) -> Tensor:
        return (self.pair[1] - self.pair[0]).mean(-1)

    @property
    def doubt(self) -> Tensor:
        """How much of the gain may be chance."""
        gains = self.pair[1] - self.pair[0]
        return _SURE * gains.std(-1, correction=0) / gains.shape[-1] ** 0.5

    def beats(self, doubts: Tensor | float) -> Tensor:
        """Whether the leader gains more than so many `doubts`, or alone has a value."""
        old, new = self.pair.mean(-1)
        return (self.gain > doubts * self.doubt) | (old.isnan() & new.isfinite())


class Race:
    """B scenarios, from energy-splitting `starts` [C, B, 2, N].

    `landscape` and `runners` hold only the `live` ones, which still race. The first start gives way
    only on a verdict of true draws, and the trace holds the value of the best surface so far.
    """

    def __init__(
        self, landscape: NoisyLandscape, feasible: FeasibleSet, starts: Tensor, monitor: Monitor
    ) -> None:
        self.landscape, self.feasible, self.monitor = landscape, feasible, monitor
        surfaces = feasible.relaxed().project(starts)
        self.runners = Runners(surfaces, landscape.begin(surfaces))
        first = map_tensors(lambda values: values[:1], self.runners)
        self.best = replace(first, surfaces=feasible.project(starts[:1]))
        self.live = torch.arange(starts.shape[1], device=starts.device)
        self.moved = torch.zeros_like(self.live, dtype=torch.bool)  # from the first start
        self.status = torch.full_like(self.live, MAX_ITERATIONS)
        self.iterations = torch.zeros_like(self.live)
        self.stamps = [monitor.count(len(self.live))]  # of the start, and after each step
        # The value of the best so far at each stamp, [B, stamps].
        self.values = torch.ones_like(self.live, dtype=torch.float64).unsqueeze(-1)

    def rehearse(self, stand_in: StandIn, limit: int, tolerance: float) -> Tensor:
        """Where [B] the winner on a model takes the start's place: unless true draws refute it."""
        others = self.runners
        self.monitor.ran("L-BFGS on a Gaussian channel with the same moments")

        def on_true_draws(surfaces: Tensor, draws: int) -> Tensor:
            state = tuple(each[: len(surfaces)] for each in others.state)
            return self.landscape.judged(surfaces, state, draws).mean(-1)

        rehearsal = Rehearsal(stand_in, self.feasible.relaxed(), others.surfaces, self.monitor)
        winner = rehearsal.run(
            limit,
            stand_in.judged if stand_in.ranks_basins else on_true_draws,
            lambda *values: self.landscape.rise(*values) >= tolerance,
        )
        self.runners, self.stamps = Runners(winner, self.best.state), self.stamps + rehearsal.stamps
        verdict = self.judge(FEWEST_JUDGES, False)
        self._record(verdict, taken := verdict.beats(-_REFUTED))
        self.runners = others
        return taken

    def rejoin(self, moved: Tensor) -> None:
        """The best so far races on in the first start's place, from which it has `moved` [B]."""
        self.runners = self.best.beside(map_tensors(lambda values: values[1:], self.runners))
        self.moved |= moved

    def probe(self, plan: Round, tolerance: float) -> None:
        """End the scenarios whose best so far a round cannot improve. In the rest it races on."""
        others, self.runners = map_tensors(lambda values: values[1:], self.runners), self.best
        self.climb(plan)
        verdict = self.judge(plan.judges, False)
        self.crown(verdict)
        self.runners = self.best.beside(others)
        self.stop(verdict, tolerance)

    def climb(self, plan: Round) -> None:
        self.monitor.ran("stochastic projected gradient ascent with momentum, on fresh draws")
        if len(self.runners.surfaces) > 1:
            self.monitor.ran("successive halving of the starts")
        self.runners, counts = climb_round(
            self.landscape, self.feasible, self.runners, plan, self.monitor
        )
        self.stamps += counts

    def _judged(self, runners: Runners, draws: int) -> Tensor:
        values = self.landscape.judged(runners.surfaces, runners.state, draws)
        self.stamps[-1] = self.monitor.count(values.shape[:2].numel())
        return values

    def judge(self, draws: int, fine: bool) -> Verdict:
        best = self.best.scenarios(self.live)
        candidates = replace(self.runners, surfaces=self.feasible.project(self.runners.surfaces))
        values = self._judged(best.beside(candidates), draws)
        order = ranked(values[1:].mean(-1))
        leading = values[1:].take_along_dim(order[:1].unsqueeze(-1), 0)
        verdict = Verdict(order, candidates.picked(order[:1]), torch.cat([values[:1], leading]))
        # A good start is hard to beat by much, so a fine round gets a closer look.
        if fine and (~self.moved[self.live] & (verdict.gain.abs() < verdict.doubt)).any():
            more = self._judged(best.beside(verdict.leader), _CLOSER * draws)
            verdict = replace(verdict, pair=torch.cat([verdict.pair, more], -1))
        return verdict

    def crown(self, verdict: Verdict, leeway: float = 0.5) -> None:
        """The start has the benefit of the doubt. After that a later round has, times `leeway`."""
        better = verdict.beats(torch.where(self.moved[self.live], -leeway, 1))
        self.moved[self.live] |= better
        self._record(verdict, better)

    def _record(self, verdict: Verdict, better: Tensor) -> None:
        """The leader becomes the best so far where it is `better` [L], and the trace follows."""
        live, (old, new) = self.live, verdict.pair.mean(-1)
        winner = verdict.leader.where(better, self.best.scenarios(live))
        self.best = self.best.with_scenarios(live, winner)
        self.iterations[live] = len(self.stamps) - 1
        # Common draws measure a gain far better than a level, so the past follows the new level.
        now = torch.where(better, new, old)
        places = torch.arange(len(self.stamps), device=live.device)
        self.values = self.values[:, places.clamp_max(self.values.shape[1] - 1)]
        self.values[live] = rebased(self.values[live], torch.fmin(old, now))
        self.values[live, -1] = now

    def drop(self, verdict: Verdict, plan: Round, fine: bool) -> None:
        """Keep the better runners. A `fine` round is not for a leader that is surely worse."""
        kept = self.runners.picked(verdict.order[: plan.kept(len(verdict.order))])
        if fine:
            first, rest = (map_tensors(lambda t: t[p], kept) for p in (slice(1), slice(1, None)))  # noqa: B023
            hopeful = verdict.gain >= -verdict.doubt
            kept = first.where(hopeful, self.best.scenarios(self.live)).beside(rest)
        self.runners = kept

    def stop(self, verdict: Verdict, tolerance: float) -> None:
        """End the scenarios whose round gained less than the tolerance, or whose start still holds.

        Over a start that holds, every further round would show the same doubtful gain again.
        """
        old, new = verdict.pair.mean(-1)
        total = self.values[self.live, -1] - self.values[self.live, 0]
        going = self.landscape.rise(old, new, total) >= tolerance
        going &= self.moved[self.live]
        self.status[self.live[~going]] = CONVERGED
        kept = going.nonzero().squeeze(-1)
        if 0 < len(kept) < len(self.live):
            self.landscape = self.landscape.select(kept)
            self.feasible = map_tensors(lambda values: values[kept], self.feasible)
        self.live, self.runners = self.live[kept], self.runners.scenarios(kept)

    def result(self) -> Run:
        if self.monitor.stopped:
            self.status[self.live] = INTERRUPTED
        places = torch.arange(self.values.shape[1], device=self.live.device)
        work = self.values.new_tensor(self.stamps)[places.minimum(self.iterations.unsqueeze(-1))]
        trace = torch.cat([self.values.unsqueeze(-1), work], -1)
        best = map_tensors(lambda values: values[0], self.best)
        return Run(best.surfaces, self.iterations, self.status, trace, best.state)


def run_rounds(
    race: Race, limit: int, tolerance: float, warm: bool = False, surrogate: bool = True
) -> None:
    """Until every scenario has stopped, or the race has taken `limit` steps in all.

    `warm` starts were designed for a problem close to this one, so they take only short steps.
    """
    starts, _, _, elements = race.runners.surfaces.shape

    def left() -> int:
        return limit + 1 - len(race.stamps) if len(race.live) and not race.monitor.stopped else 0

    surrogate = surrogate and not warm and not race.feasible.attracts
    if surrogate and (stand_in := race.landscape.stand_in()):
        if not stand_in.omits_parameters:
            race.rehearse(stand_in, limit, tolerance)
            if left():
                race.probe(replace(PROBE, steps=min(left(), PROBE.steps)), tolerance)
        elif limit >= _AMPLE:
            race.rejoin(race.rehearse(stand_in, limit // 2, tolerance))
    rounds, index = WARM if warm else FROM_AFAR, 0
    while left():
        plan = planned(rounds, index, left(), starts, elements)
        index += 1
        race.climb(plan)
        verdict = race.judge(plan.judges, plan.fine)
        race.crown(verdict)
        race.drop(verdict, plan, rounds[min(index, len(rounds) - 1)].fine)
        if index >= len(rounds):
            race.stop(verdict, tolerance)
