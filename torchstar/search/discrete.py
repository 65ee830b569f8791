"""The computed loop on any feasible set. A discrete one adds annealing and local moves."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstar.objectives.base import ObjectiveFunction
from torchstar.progress import Monitor
from torchstar.propagation.scattering import phasor
from torchstar.search.annealing import annealed
from torchstar.search.candidates import best_of
from torchstar.search.computed import Optimizer, optimise
from torchstar.search.early_stopping import EarlyStopping
from torchstar.search.local import Polish, local_search
from torchstar.search.run import CONVERGED, INTERRUPTED, MAX_ITERATIONS, Run, pack
from torchstar.surfaces.base import FeasibleSet
from torchstar.tensors import map_tensors

_BRIEF_ITERATIONS = 6
_FULL_ITERATIONS = 150
_ROOM = 512  # elements, over all the surfaces that one start searches from at once
_CANDIDATES, _CANDIDATE_BYTES = 8, 2**21  # that anneal for one start, at most
_ANNEALING_STEPS, _LONGEST_ANNEALING = 240, 80  # of all candidates, and of one
_FEW_ELEMENTS = 32


_Scored = tuple[Tensor, Tensor]
"""Surfaces [C, E, 2, N] and their scores [C, E]."""


def _best(found: list[_Scored], count: int = 1) -> _Scored:
    surfaces, scores = map(torch.cat, zip(*found, strict=True))
    return best_of((surfaces, scores), scores, count)


def _thorough(objective: ObjectiveFunction, feasible: FeasibleSet) -> bool:
    """Whether to try many candidates and pairs of moves. On a table of states they gain nothing."""
    return objective.cheap and feasible.looser() is not None


@dataclass(frozen=True)
class Search:
    """Runs `method` under a feasible set.

    On a smooth set an iteration is the method's own. On a discrete one, candidates come from
    rounding a looser set's optimum and from annealing, and the best go on by local moves. An
    iteration is then a round of those, and the history holds feasible surfaces only.
    """

    method: Optimizer[Any]
    limit: int | Tensor  # iterations, for all entries or [E]
    monitor: Monitor
    grid: tuple[int, int] | None = None  # rows and columns, which suggest splits into blocks
    early_stopping: EarlyStopping | None = None  # of a run on a smooth set

    def run(self, objective: ObjectiveFunction, feasible: FeasibleSet, start: Tensor) -> Run:
        """Optimise from the energy-splitting surfaces `start` [E, 2, N]."""
        first = feasible.project(start)
        if isinstance(self.limit, int) and self.limit == 0:
            return Run.still(first, objective.score(first), self.monitor, MAX_ITERATIONS)
        if not feasible.discrete:
            chart = feasible.smooth_chart(first, self.method.polar)
            return optimise(
                self.method, objective, chart, first, self.limit, self.monitor, self.early_stopping
            )
        if not feasible.attracts:
            relaxed = self._maximise(objective, feasible.relaxed(), start, self.limit)
            self.monitor.ran("rounding onto the discrete set")
            surface = feasible.project(relaxed.surface)
            rounded = Run.still(surface, objective.score(surface), self.monitor, CONVERGED)
            return replace(rounded, status=relaxed.status)
        if not self.method.needs_gradient:
            genome = feasible.genome(first)
            return optimise(self.method, objective, genome, first, self.limit, self.monitor)
        self.monitor.ran("rounding and annealing onto the discrete set, then a local search")
        begun = Run.still(first, objective.score(first), self.monitor, CONVERGED)
        return self._refine(
            objective, feasible, self._candidates(objective, feasible, start), begun
        )

    def _maximise(
        self,
        objective: ObjectiveFunction,
        feasible: FeasibleSet,
        start: Tensor,
        limit: int | Tensor,
    ) -> Run:
        surface = feasible.project(start)
        chart = feasible.smooth_chart(surface, self.method.polar)
        return optimise(self.method, objective, chart, surface, limit, self.monitor)

    def _guide(self, objective: ObjectiveFunction, feasible: FeasibleSet, start: Tensor) -> Tensor:
        """The best surface of the next looser set, or `start` if there is no such set."""
        if (looser := feasible.looser()) is None:
            return start
        if looser.discrete:
            return self.run(objective, looser, start).surface
        return self._maximise(objective, looser, start, self.limit).surface

    def _candidates(
        self, objective: ObjectiveFunction, feasible: FeasibleSet, start: Tensor
    ) -> Tensor:
        """Feasible surfaces [C, E, 2, N]: as many of the best as a local search can afford."""
        guide = self._guide(objective, feasible, start)
        found = [
            self._scored(objective, each) for each in self._annealed(objective, feasible, guide)
        ]
        if feasible.looser() is None:
            guide = _best(found)[0][0]
        gradient = objective.ascent(guide)[1]
        for family in feasible.roundings(guide, gradient, self.grid, objective.cheap):
            found.append(_best([_best([self._scored(objective, each)]) for each in family]))
        count = _ROOM // start.shape[-1] if _thorough(objective, feasible) else 1
        return _best(found, max(1, count))[0]

    def _scored(self, objective: ObjectiveFunction, surfaces: Tensor) -> _Scored:
        self.monitor.count(surfaces.shape[:2].numel())
        return surfaces, objective.score_many(surfaces)

    def _annealed(
        self, objective: ObjectiveFunction, feasible: FeasibleSet, guide: Tensor
    ) -> list[Tensor]:
        """Surfaces [C, E, 2, N], annealed from `guide` and from copies of it with other phases."""
        if (choices := feasible.choices(guide)) is None:
            return []
        room = min(_ROOM // guide.shape[-1], _CANDIDATE_BYTES // objective.entry_bytes, _CANDIDATES)
        count = 1 if choices.fine else max(1, room)
        # Few elements have many optima of their own; with more, the sides' common phases decide.
        shape = (count, 1, 2, guide.shape[-1] if guide.shape[-1] <= _FEW_ELEMENTS else 1)
        index = torch.arange(math.prod(shape), dtype=torch.float64, device=guide.device)
        scrambles = phasor(index.square().view(shape) * math.sqrt(2)).to(guide.dtype)
        seeds = torch.cat([guide.unsqueeze(0), guide * scrambles[1:]])
        copies = objective.select(torch.arange(len(guide), device=guide.device).repeat(count))

        steps = min(_LONGEST_ANNEALING, _ANNEALING_STEPS // count)
        for mixture in annealed(
            choices, seeds.flatten(0, 1), lambda at, _: copies.ascent(at)[1], steps
        ):
            self.monitor.count(len(mixture))
            if self.monitor.stopped:
                break
        return [feasible.project(mixture.view_as(seeds))]

    def _polish(self, feasible: FeasibleSet) -> Polish:
        def polish(
            objective: ObjectiveFunction, surface: Tensor, fully: bool
        ) -> tuple[Tensor, Tensor]:
            if (chart := feasible.chart(surface, self.method.polar)) is None:
                self.monitor.count(len(surface))
                return surface, objective.score(surface)
            limit = _FULL_ITERATIONS if fully else _BRIEF_ITERATIONS
            with self.monitor.offering_to(None):  # These are trial moves, and no iterates.
                run = optimise(self.method, objective, chart, surface, limit, self.monitor)
            return run.surface, run.score

        return polish

    def _refine(
        self, objective: ObjectiveFunction, feasible: FeasibleSet, candidates: Tensor, begun: Run
    ) -> Run:
        """Local search from every candidate [C, E, 2, N], keeping each entry's best so far."""
        count, entries = candidates.shape[:2]
        index = torch.arange(entries, device=candidates.device).repeat(count)
        rounds = local_search(
            objective.select(index),
            map_tensors(lambda values: values[index], feasible),
            candidates.flatten(0, 1),
            self._polish(feasible),
            _thorough(objective, feasible),
            self.monitor,
        )
        best, score, status = begun.surface, begun.score, begun.status
        rows, keep = [begun.trace[:, 0]], [torch.ones_like(score, dtype=torch.bool)]
        taken = torch.zeros_like(status)
        for surfaces, scores in rounds:
            top = scores.view(count, entries).amax(0)
            status = torch.where((top > score) & (taken >= self.limit), MAX_ITERATIONS, status)
            better = (top > score) & (taken < self.limit)
            winner = best_of(surfaces.view_as(candidates), scores.view(count, entries))
            best = torch.where(better[:, None, None], winner[0], best)
            score, taken = torch.where(better, top, score), taken + better
            rows.append(Run.still(best, score, self.monitor, CONVERGED).trace[:, 0])
            keep.append(better)
            self.monitor.offer(lambda: (best, None))  # noqa: B023
            if self.monitor.stopped:
                status = torch.full_like(status, INTERRUPTED)
            if (status != CONVERGED).all():
                break
        trace, iterations = pack(torch.stack(rows, 1), torch.stack(keep, 1))
        return Run(best, iterations, status, trace)
