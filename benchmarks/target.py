"""Timing torchstar to a target: a rehearsal finds how many iterations each scenario needs."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchstar
from torchstar.model.statistics import Statistics


def iterations_to(solution: torchstar.Solution, target: Tensor) -> tuple[Tensor, Tensor]:
    """The iterations [...] until the SINR `target`, or all of them, and whether it was reached."""
    hit = solution.history >= target.unsqueeze(-1)
    return torch.where(hit.any(-1), hit.byte().argmax(-1), solution.iterations), hit.any(-1)


def rehearsed(
    statistics: Statistics, target: Tensor, attempts: int, **options: Any
) -> Callable[[], float]:
    """Work that solves to `target` through `torchstar.solve`, and returns the share that got there.

    A scenario that ends short of it is tried again from a random start, and both runs count.
    """
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    calls, total, missed = [], target.numel(), 0
    for attempt in range(attempts):
        call = partial(torchstar.solve, statistics, starts=1, seed=attempt, **options)
        limit, reached = iterations_to(call(), target)
        calls.append(partial(call, max_iterations=limit))
        missed = int((~reached).sum())
        if not missed:
            break
        options = options | {"start": "random", "checkpoint": None}
        if statistics.batch_shape:
            statistics, target = statistics[~reached], target[~reached]

    def work() -> float:
        for call in calls:
            call()
        return 1 - missed / total

    return work
