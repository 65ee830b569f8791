"""Local search over discrete moves: an element changes its mode, its phase or its state."""

from collections.abc import Callable, Iterator
from itertools import combinations

import torch
from torch import Tensor

from torchstar.limits import CHUNK_BYTES
from torchstar.objectives.base import ObjectiveFunction
from torchstar.progress import Monitor
from torchstar.surfaces.base import FeasibleSet
from torchstar.tensors import map_tensors

Polish = Callable[[ObjectiveFunction, Tensor, bool], tuple[Tensor, Tensor]]
"""Optimises what is continuous in surfaces [E, 2, N], briefly or fully; returns them and scores."""

_WORTHWHILE = 1e-6
_MAX_ROUNDS = 10**7  # as the largest max_iterations


def _plans(kinds: int, elements: int, thorough: bool) -> list[tuple[int, ...]]:
    """Trials as two (kind of move, first rank, last rank + 1) ranges of ranked elements."""
    depth = min(elements, max(2, (24 if thorough else 4) // kinds))
    singles = [(kind, rank, rank + 1) for kind in range(kinds) for rank in range(depth)]
    plans = [(*one, *one) for one in singles]
    if thorough:
        plans += [(*one, *other) for one, other in combinations(singles, 2)]
    # Many moves at once let large surfaces finish in few rounds.
    for count in (2**power for power in range(0, elements.bit_length() - 1, 1 if thorough else 2)):
        for kind in range(kinds):
            plans += [(kind, 0, count, other, 0, count) for other in (kind, (kind + 1) % kinds)]
    return list(dict.fromkeys(plans))


def _best_trials(
    objective: ObjectiveFunction,
    feasible: FeasibleSet,
    surface: Tensor,
    count: int,
    thorough: bool,
    monitor: Monitor,
) -> Tensor:
    """The `count` best neighbours [count, E, 2, N] among those that the gradient favours."""
    gradient = objective.ascent(surface)[1]
    moved = torch.stack(feasible.moves(surface, gradient))
    merit = (gradient.conj() * (moved - surface)).real.sum(-2)
    merit = merit.masked_fill((moved == surface).all(-2), -torch.inf)
    rank = merit.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    plans = rank.new_tensor(_plans(len(moved), surface.shape[-1], thorough))
    entry = torch.arange(len(surface), device=surface.device)

    def carried_out(chosen: Tensor) -> Tensor:
        """Plans [C, E or 1, 6] as surfaces [C, E, 2, N]."""
        trials = surface
        for kind, first, last in (chosen[..., :3].unbind(-1), chosen[..., 3:].unbind(-1)):
            place = rank[kind, entry]
            hit = (place >= first.unsqueeze(-1)) & (place < last.unsqueeze(-1))
            trials = torch.where(hit.unsqueeze(-2), moved[kind, entry], trials)
        return trials

    scores = []
    for piece in plans.unsqueeze(1).split(max(1, CHUNK_BYTES // (64 * surface.numel()))):
        trials = carried_out(piece)
        unchanged = (trials == surface).flatten(-2).all(-1)
        scores.append(objective.score_many(trials).masked_fill(unchanged, -torch.inf))
    monitor.count((len(plans) + 1) * len(surface))
    order = torch.cat(scores).nan_to_num(-torch.inf).argsort(dim=0, descending=True, stable=True)
    return carried_out(plans[order[:count]])


def local_search(
    objective: ObjectiveFunction,
    feasible: FeasibleSet,
    surface: Tensor,
    polish: Polish,
    thorough: bool,
    monitor: Monitor,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields ever better surfaces [E, 2, N] and their scores [E], until no move helps.

    A move is evaluated after a brief `polish`, since it seldom gains before the rest has adapted.
    A `thorough` search tries more moves, and pairs of them.
    """
    surface, score = polish(objective, surface, True)
    live = torch.arange(len(surface), device=surface.device)
    polishes = feasible.chart(surface, False) is not None
    lookahead = max(1, min(32, 512 // surface.shape[-1])) if thorough and polishes else 1
    for _ in range(_MAX_ROUNDS):
        yield surface, score
        part, allowed = objective.select(live), map_tensors(lambda t: t[live], feasible)  # noqa: B023
        trials = _best_trials(part, allowed, surface[live], lookahead, thorough, monitor)
        entry = torch.arange(len(live), device=live.device)
        polished, scores = polish(
            part.select(entry.repeat(len(trials))), trials.flatten(0, 1), False
        )
        best, winner = scores.view(len(trials), -1).max(0)
        better = best > score[live] + _WORTHWHILE
        if not better.any():
            return
        live, chosen = live[better], polished.view_as(trials)[winner, entry][better]
        chosen, reached = polish(objective.select(live), chosen, True)
        surface, score = surface.index_put((live,), chosen), score.index_put((live,), reached)
