"""Timing torchstar to a target: a first run finds how many iterations each scenario needs."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchstar
from torchstar.sources.statistics import Statistics


def iterations_to(solution: torchstar.Solution, target: Tensor) -> tuple[Tensor, Tensor]:
    """The iterations [...] until the SINR `target`, or all of them, and whether it was reached."""
    hit = solution.history >= target.unsqueeze(-1)
    return torch.where(hit.any(-1), hit.byte().argmax(-1), solution.iterations), hit.any(-1)


def warmed_up(
    statistics: Statistics, target: Tensor, attempts: int, **options: Any
) -> Callable[[], float]:
    """Work that solves to `target` through `torchstar.solve`, and returns the share that got there.

    Scenarios that end short of it get the other attempts in a second call, as random starts side
    by side. Both calls count.
    """
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    first = partial(torchstar.solve, statistics, starts=1, **options)
    limit, reached = iterations_to(first(), target)
    calls, total, missed = [partial(first, max_iterations=limit)], target.numel(), 0
    if not reached.all():
        if statistics.batch_shape:
            statistics, target = statistics[~reached], target[~reached]
        options |= {"start": "random", "checkpoint": None, "starts": attempts - 1, "seed": 1}
        second = partial(torchstar.solve, statistics, **options)
        limit, reached = iterations_to(second(), target)
        calls.append(partial(second, max_iterations=limit))
        missed = int((~reached).sum())

    def work() -> float:
        for call in calls:
            call()
        return 1 - missed / total

    return work
