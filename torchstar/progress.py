"""How long work reports its progress, and receives a request to stop."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Callback = Callable[[str, int, int | None], bool | None]
"""Called as `callback(stage, done, total)`; the total may be unknown. True stops the work."""
Candidates = Callable[[], tuple[Any, Any]]
"""Gives an optimiser's surfaces [C·B, 2, N] and their scores [C·B]; None if the first lead."""
INTERRUPTION = "interrupted"  # the stage that is reported when a user's method has caught Ctrl-C


class Monitor:
    """Counts the objective evaluations of one solve, across all its stages."""

    def __init__(self, callback: Callback | None = None, records: bool = False) -> None:
        self.records = records  # whether a design is to bring some of its iterates
        self._recorder: Callable[[Candidates], None] | None = None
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

    def interrupt(self) -> None:
        self.stopped = True
        self.tell(INTERRUPTION, self.evaluations)

    def named(self, name: str, records: bool = False) -> "Monitor":
        """For a part of the work, with its own clock. It reports as `name`, and stops with this."""

        def callback(stage: str, done: int, total: int | None) -> bool:
            self.stopped |= stage == INTERRUPTION
            self.tell(name, done, total)
            return self.stopped

        return Monitor(callback, records)

    def offer(self, candidates: Candidates) -> None:
        """An optimiser calls this at each step. `candidates` runs only for a step that is kept."""
        if self._recorder is not None:
            self._recorder(candidates)

    @contextmanager
    def offering_to(self, recorder: Callable[[Candidates], None] | None) -> Iterator[None]:
        before, self._recorder = self._recorder, recorder
        try:
            yield
        finally:
            self._recorder = before

    def unstoppable(self) -> "Monitor":
        """A monitor that reports to the same callback, and ignores requests to stop."""
        return Monitor(self.tell)

    def count(self, evaluations: int) -> tuple[int, float]:
        """Add `evaluations`; returns the total and the seconds so far."""
        self.evaluations += evaluations
        self.tell("optimising", self.evaluations)
        return self.evaluations, self.seconds
