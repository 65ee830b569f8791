"""How long work reports its progress, and receives a request to stop."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Callback = Callable[[str, int, int | None], bool | None]
"""Called as `callback(stage, done, total)`; the total may be unknown. True stops the work."""


class Monitor:
    """Counts the objective evaluations of one solve, across all its stages."""

    def __init__(self, callback: Callback | None = None) -> None:
        self.evaluations = 0
        self.stopped = False
        self._callback = callback
        self._began = time.perf_counter()
        self.stages: list[str] = []  # what has run, in words

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @contextmanager
    def paused(self) -> Iterator[None]:
        """The time spent inside does not count."""
        began = time.perf_counter()
        try:
            yield
        finally:
            self._began += time.perf_counter() - began

    def ran(self, stage: str) -> None:
        """Note a stage of the algorithm. A result's `algorithm` lists these."""
        if stage not in self.stages:
            self.stages.append(stage)

    def tell(self, stage: str, done: int, total: int | None = None) -> None:
        if self._callback is not None and self._callback(stage, done, total):
            self.stopped = True

    def unstoppable(self) -> "Monitor":
        """A monitor that reports to the same callback, and ignores requests to stop."""
        return Monitor(self.tell)

    def count(self, evaluations: int) -> tuple[int, float]:
        """Add `evaluations`; returns the total and the seconds so far."""
        self.evaluations += evaluations
        self.tell("optimising", self.evaluations)
        return self.evaluations, self.seconds
