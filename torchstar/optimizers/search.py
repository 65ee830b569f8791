"""Optimisation under a protocol's constraints, smooth or discrete."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstar.objectives.base import Landscape
from torchstar.optimizers.driver import Method, optimise
from torchstar.optimizers.local import Polish, local_search
from torchstar.optimizers.penalty import Penalised, Penalty, phase_penalty, splitting_penalty
from torchstar.optimizers.referee import Referee
from torchstar.optimizers.run import CONVERGED, INTERRUPTED, MAX_ITERATIONS, Run, pack
from torchstar.progress import Monitor
from torchstar.propagation.scattering import phasor
from torchstar.protocols.charts import Polar
from torchstar.protocols.feasible import (
    CoupledSplitting,
    EnergySplitting,
    FeasibleSet,
    ModeSwitching,
    RoundedModes,
    Snapped,
    with_modes,
)
from torchstar.tensors import map_tensors, power_of

_STRENGTHS = (0.05, 0.15, 0.4, 1.0, 2.5, 6.0)
_TURNS = 8
_STAGE_ITERATIONS = 20
_BRIEF_ITERATIONS = 6
_FULL_ITERATIONS = 150
_SPLITTING = EnergySplitting(None)


@dataclass(frozen=True)
class Search:
    """Runs `method` under a feasible set.

    On a smooth set an iteration is the method's own. On a discrete one it is a round of moves
    with the polish that follows, and the history holds feasible surfaces only.
    """

    method: Method[Any]
    limit: int | Tensor  # iterations, for all entries or [E]
    monitor: Monitor
    grid: tuple[int, int] | None = None  # rows and columns, which suggest splits into blocks
    referee: Referee | None = None  # of a run on a smooth set

    def run(self, landscape: Landscape, feasible: FeasibleSet, start: Tensor) -> Run:
        """Optimise from the energy-splitting surfaces `start` [E, 2, N]."""
        first = feasible.project(start)
        if isinstance(self.limit, int) and self.limit == 0:
            return Run.still(first, landscape.score(first), self.monitor, MAX_ITERATIONS)
        if isinstance(feasible, RoundedModes):
            relaxed = self._climb(landscape, _SPLITTING, start, self.limit)
            surface = feasible.project(relaxed.surface)
            rounded = Run.still(surface, landscape.score(surface), self.monitor, CONVERGED)
            return replace(rounded, status=relaxed.status)
        switching = isinstance(feasible, ModeSwitching)
        if not switching and feasible.bits is None:
            chart = feasible.smooth_chart(first, self.method.polar)
            return optimise(
                self.method, landscape, chart, first, self.limit, self.monitor, self.referee
            )
        if not self.method.needs_gradient:
            chart = Polar() if switching else feasible.smooth_chart(first, True)
            snapped = Snapped(chart, feasible)
            return optimise(self.method, landscape, snapped, first, self.limit, self.monitor)

        begun = Run.still(first, landscape.score(first), self.monitor, CONVERGED)
        smooth = replace(feasible, bits=None)
        if isinstance(smooth, ModeSwitching):
            splits = self._splits(landscape, smooth, start)
            if feasible.bits is None:
                return self._refine(landscape, feasible, splits, begun)
            surface = self._refine(landscape, smooth, splits, begun).surface
        else:
            surface = self._climb(landscape, smooth, smooth.project(start), self.limit).surface
        return self._refine(
            landscape, feasible, self._roundings(landscape, feasible, surface), begun
        )

    def _climb(
        self, landscape: Landscape, feasible: FeasibleSet, surface: Tensor, limit: int | Tensor
    ) -> Run:
        chart = feasible.smooth_chart(surface, self.method.polar)
        return optimise(self.method, landscape, chart, surface, limit, self.monitor)

    def _anneal(
        self, landscape: Landscape, feasible: FeasibleSet, surface: Tensor, penalty: Penalty
    ) -> Tensor:
        for strength in _STRENGTHS[:: 1 if landscape.cheap else 2]:
            penalised = Penalised(landscape, penalty, strength)
            surface = self._climb(penalised, feasible, surface, _STAGE_ITERATIONS).surface
        return surface

    def _splits(self, landscape: Landscape, feasible: ModeSwitching, start: Tensor) -> Tensor:
        """Mode assignments [C, E, 2, N]: the best threshold on each of several rankings."""
        relaxed = self._climb(landscape, _SPLITTING, start, _FULL_ITERATIONS).surface
        annealed = self._anneal(landscape, _SPLITTING, relaxed, splitting_penalty)
        elements = start.shape[-1]
        index = torch.arange(elements, dtype=start.real.dtype, device=start.device)
        blocks = [index] if self.grid is None else [index, index.view(self.grid[::-1]).mT.flatten()]
        rankings = [(each, power_of(each)[:, 0]) for each in (relaxed, annealed)]
        rankings += [(relaxed, sign * block) for block in blocks for sign in (-1, 1)]
        thresholds = min(elements, 64 if landscape.cheap else 8) + 1
        counts = torch.linspace(0, elements, thresholds, device=start.device).round().long()
        splits, scores = [], []
        for surface, preference in rankings:
            modes = feasible.top(preference, counts[:, None].expand(-1, len(start)))
            tried = torch.cat(
                [landscape.score_many(with_modes(surface, part)) for part in modes.split(8)]
            )
            self.monitor.count(tried.numel())
            best, winner = tried.max(0)
            splits.append(with_modes(surface, modes.take_along_dim(winner[None, :, None], 0)[0]))
            scores.append(best)
        return _shortlist(landscape, torch.stack(splits), torch.stack(scores))

    def _roundings(self, landscape: Landscape, feasible: FeasibleSet, surface: Tensor) -> Tensor:
        """Quantised surfaces [C, E, 2, N]: annealed, and rounded at several common phases."""
        assert feasible.bits is not None
        levels = 2**feasible.bits
        offset = (power_of(surface) * phasor(levels * surface.angle())).sum(-1, keepdim=True)
        if isinstance(feasible, CoupledSplitting):
            offset = offset.sum(-2, keepdim=True)
        aligned = surface * phasor(-offset.angle() / levels)
        annealed = self._anneal(landscape, feasible, aligned, phase_penalty(levels))
        turns = phasor(offset.real.new_tensor(range(_TURNS)) * (math.tau / levels / _TURNS))
        rounded = feasible.project(torch.stack([annealed, *(aligned * turn for turn in turns)]))
        self.monitor.count(rounded.shape[:2].numel())
        return _shortlist(landscape, rounded, landscape.score_many(rounded))

    def _polish(self, feasible: FeasibleSet) -> Polish:
        def polish(landscape: Landscape, surface: Tensor, fully: bool) -> tuple[Tensor, Tensor]:
            if feasible.bits is None:
                chart = feasible.smooth_chart(surface, self.method.polar)
            elif (remainder := feasible.quantised_chart(surface)) is not None:
                chart = remainder
            else:
                self.monitor.count(len(surface))
                return surface, landscape.score(surface)
            limit = _FULL_ITERATIONS if fully else _BRIEF_ITERATIONS
            run = optimise(self.method, landscape, chart, surface, limit, self.monitor)
            return run.surface, run.score

        return polish

    def _refine(
        self, landscape: Landscape, feasible: FeasibleSet, candidates: Tensor, begun: Run
    ) -> Run:
        """Local search from every candidate [C, E, 2, N], keeping each entry's best so far."""
        count, entries = candidates.shape[:2]
        index = torch.arange(entries, device=candidates.device).repeat(count)
        rounds = local_search(
            landscape.select(index),
            map_tensors(lambda values: values[index], feasible),
            candidates.flatten(0, 1),
            self._polish(feasible),
            self.monitor,
        )
        best, score, status = begun.surface, begun.score, begun.status
        rows, keep = [begun.trace[:, 0]], [torch.ones_like(score, dtype=torch.bool)]
        taken = torch.zeros_like(status)
        for surfaces, scores in rounds:
            top = scores.view(count, entries).amax(0)
            status = torch.where((top > score) & (taken >= self.limit), MAX_ITERATIONS, status)
            better = (top > score) & (taken < self.limit)
            winner = _winner(surfaces.view_as(candidates), scores.view(count, entries))
            best = torch.where(better[:, None, None], winner, best)
            score, taken = torch.where(better, top, score), taken + better
            rows.append(Run.still(best, score, self.monitor, CONVERGED).trace[:, 0])
            keep.append(better)
            if self.monitor.stopped:
                status = torch.full_like(status, INTERRUPTED)
            if (status != CONVERGED).all():
                break
        trace, iterations = pack(torch.stack(rows, 1), torch.stack(keep, 1))
        return Run(best, iterations, status, trace)


def _shortlist(landscape: Landscape, candidates: Tensor, scores: Tensor) -> Tensor:
    """The best of `candidates` [C, E, 2, N]: as many as a local search can afford."""
    count = max(1, 512 // candidates.shape[-1]) if landscape.cheap else 1
    order = scores.argsort(dim=0, descending=True, stable=True)[:count]
    return candidates.take_along_dim(order[..., None, None], 0)


def _winner(candidates: Tensor, scores: Tensor) -> Tensor:
    """The best of `candidates` [C, E, 2, N] for each entry."""
    return candidates.take_along_dim(scores.argmax(0)[None, :, None, None], 0)[0]
