"""Keeps some of a method's iterates, if the monitor asks for them. It reads nothing from a GPU."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Concatenate, ParamSpec

import numpy as np
import torch
from torch import Tensor

from torchstar.problem.problem import Problem
from torchstar.progress import Candidates
from torchstar.search.iterates import Iterates
from torchstar.search.run import Run

# The ratio of the steps of two iterates that are kept. It leaves about 50 of 1,000, and 16 where
# there are surfaces for many channels or drops.
_GROWTH, _POOLED_GROWTH = 1.12, 1.5
P = ParamSpec("P")


class Recorder:
    """For one call of an optimiser or of a user's method."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._steps, self._next = problem, 0, 0.0
        self._kept: list[tuple[Tensor, Tensor | None, int, float, int]] = []
        self._offers_start = False  # An optimiser's first iterate is its start, and no iteration.

    def is_due(self) -> bool:
        """Counts a step, and says whether its iterate is to be kept."""
        self._steps += 1
        if not self._problem.monitor.records or self._steps < self._next:
            return False
        self._next = self._steps * (_POOLED_GROWTH if self._problem.options.pooled else _GROWTH)
        return True

    def keep(self, surfaces: Tensor, beams: Tensor | None = None) -> None:
        monitor, iteration = self._problem.monitor, self._steps - self._offers_start
        self._kept.append((surfaces, beams, monitor.evaluations, monitor.seconds, iteration))

    def offer(self, candidates: Candidates) -> None:
        """An optimiser's iterate is the feasible surface nearest to that of its best start."""
        self._offers_start = True
        if not self.is_due():
            return
        problem = self._problem
        with problem.monitor.paused():
            surfaces, scores = candidates()
            surfaces = surfaces.unflatten(0, (-1, problem.count))
            if scores is not None:
                best = scores.view(-1, problem.count).nan_to_num(-torch.inf).argmax(0, keepdim=True)
                surfaces = surfaces.take_along_dim(best[..., None, None], 0)
            first = surfaces[0].to(problem.training.dtype.to_complex(), copy=True)
            feasible = problem.feasible().project(first)
        self.keep(feasible)

    def added_to(self, run: Run, beams: Tensor | None = None) -> Run:
        """The finished `run` with its iterates, of which its result is the last."""
        if not self._problem.monitor.records:
            return run
        self.keep(run.surface, beams)
        surfaces, own, *work = zip(*self._kept, strict=True)
        stacked = None if any(each is None for each in own) else torch.stack(own, 1)
        iterates = Iterates(torch.stack(surfaces, 1), np.column_stack(work), stacked)
        return replace(run, iterates=iterates)


def recorded(
    maximise: Callable[Concatenate[Problem, P], Run],
) -> Callable[Concatenate[Problem, P], Run]:
    """The run gets the iterates that its optimiser offers to the monitor."""

    @functools.wraps(maximise)
    def recording(problem: Problem, /, *arguments: P.args, **keywords: P.kwargs) -> Run:
        recorder, monitor = Recorder(problem), problem.monitor
        with monitor.offering_to(recorder.offer if monitor.records else None):
            return recorder.added_to(maximise(problem, *arguments, **keywords))

    return recording
