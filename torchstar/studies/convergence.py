"""Convergence curves: each method's iterates, scored like its result and on the same draws."""

import itertools
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import torch

from torchstar.problem.design import Design
from torchstar.progress import Monitor
from torchstar.search.iterates import Iterates

_FLAT = (
    0.05  # the share of a curve's range that is added to each gap, so that flat parts get points
)


@dataclass
class Curve:
    """The iterates of one method, of which some have been scored. The last is its result."""

    iterates: Iterates | None
    end: tuple[float, float, float, float]  # the result's value, evaluations, seconds and iteration
    score: Callable[[Design], float]
    sign: int  # of a change for the better
    goal: float | None = None  # the value that counts as the best
    cost: float = 0  # the seconds that scoring an iterate is expected to take
    seconds: float = 0  # spent on scoring
    _values: dict[int, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._values[0 if self.iterates is None else len(self.iterates.work)] = self.end[0]

    def _reached(self, value: float) -> bool:
        return self.goal is not None and self.sign * (value - self.goal) >= 0

    def next_index(self) -> int | None:
        """The first iterate, then bisection for where the goal is reached, then the widest gap."""
        values = self._values
        if 0 not in values:
            return 0
        gaps = [(a, b) for a, b in itertools.pairwise(sorted(values)) if b - a > 1]
        arrival = next((index for index in sorted(values) if self._reached(values[index])), None)
        finite = [each for each in values.values() if math.isfinite(each)]
        flat = _FLAT * (np.ptp(finite) if finite else 0) or 1

        def priority(gap: tuple[int, int]) -> tuple[bool, float]:
            rise = abs(values[gap[1]] - values[gap[0]])
            return gap[1] == arrival, (gap[1] - gap[0]) * (flat + (rise if rise < math.inf else 0))

        return sum(max(gaps, key=priority)) // 2 if gaps else None

    def add(self, index: int) -> None:
        assert self.iterates is not None
        began, surfaces, beams = time.perf_counter(), self.iterates.surfaces, self.iterates.beams
        twins = (each for each in self._values if each < surfaces.shape[1] and beams is None)
        twin = next((k for k in twins if torch.equal(surfaces[:, k], surfaces[:, index])), None)
        design = Design.given(surfaces[:, index], beams=None if beams is None else beams[:, index])
        if twin is not None:
            self._values[index] = self._values[twin]
            return
        self._values[index] = self.score(design)
        self.cost = time.perf_counter() - began
        self.seconds += self.cost

    def points(self) -> list[tuple[float, ...]]:
        """Each scored iterate, as `end` is. One without a value is left out."""
        work = [*([] if self.iterates is None else self.iterates.work.tolist()), self.end[1:]]
        return [
            (value, *work[index])
            for index, value in sorted(self._values.items())
            if math.isfinite(value)
        ]

    def arrival(self) -> tuple[float, ...] | None:
        """The first point that reaches the goal."""
        return next((point for point in self.points() if self._reached(point[0])), None)


def fill(curves: Iterable[Curve], seconds: float, monitor: Monitor) -> None:
    """Score iterates for up to so many `seconds`, of which each curve gets an equal share."""
    curves = list(curves)
    for done in itertools.count():
        left = seconds - sum(each.seconds for each in curves)
        afforded = (each for each in curves if each.cost < left)
        waiting = [(each, index) for each in afforded if (index := each.next_index()) is not None]
        if not waiting:
            return
        monitor.tell("scoring iterates", done)
        curve, index = min(waiting, key=lambda pair: pair[0].seconds)
        curve.add(index)
