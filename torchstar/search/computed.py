"""The loop for an objective that can be computed, with PGAM, L-BFGS or the GA as its step.

A step makes one trial for every entry and never reads a value back to the host. An entry whose
trial fails shortens its step and tries again in the next one, so no entry waits for another's
line search. Between steps the loop removes the entries that have finished. On an accelerator it
looks for those only every few steps, and until then keeps their results on the device.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import torch
from torch import Tensor

from torchstar import tensors
from torchstar.objectives.base import ObjectiveFunction
from torchstar.progress import Monitor
from torchstar.search.early_stopping import EarlyStopping
from torchstar.search.run import (
    CONVERGED,
    INTERRUPTED,
    MAX_ITERATIONS,
    RUNNING,
    STALLED,
    Run,
    pack,
)
from torchstar.surfaces.charts import Chart
from torchstar.tensors import map_tensors, settled

SMALL_GAIN_ITERATIONS = 8
_LOOK_EVERY = 8  # steps, on an accelerator
MAX_REJECTIONS = 256  # trials in a row; far more than any line search needs
# Above this N·‖gradient‖², a line search that fails has not found a stationary point.
STEEP = 1e-2


@dataclass(frozen=True)
class OptimizerState:
    """The part of an optimiser's state that the loop reads. All fields are [E, ...]."""

    point: Tensor
    score: Tensor
    accepted: Tensor  # whether the last step completed an iteration
    status: Tensor


S = TypeVar("S", bound=OptimizerState)


@dataclass(frozen=True)
class Optimizer(ABC, Generic[S]):
    """An optimiser defines `init` and `step`, for a flat batch of E entries."""

    tolerance: float

    evaluations = 1  # of the objective, for each entry and step
    polar = True  # whether it splits energy in the paper's variables or on the sphere
    needs_gradient = True  # if not, it can search a discrete set directly

    @classmethod
    def of(cls, tolerance: float, seed: int) -> Self:
        return cls(tolerance)

    @abstractmethod
    def init(self, objective: ObjectiveFunction, chart: Chart, point: Tensor) -> S: ...

    @abstractmethod
    def step(self, objective: ObjectiveFunction, chart: Chart, state: S) -> S: ...


def stopping_test(
    small_gains: Tensor,
    accepted: Tensor,
    gain: Tensor,
    predicted_gain: Tensor,
    steepness: Tensor,
    tolerance: float,
) -> tuple[Tensor, Tensor]:
    """The stopping test of the gradient methods. Returns the new `small_gains` and the status, [E].

    An entry has converged after `SMALL_GAIN_ITERATIONS` iterations in a row that each gain less
    than `tolerance`. `gain` is the trial's increase in score, `predicted_gain` its first-order
    prediction, and `steepness` is N·‖gradient‖². The score is logarithmic and does not saturate, so
    the test depends on neither the power nor the distortion ceiling.
    """
    small_gains = (small_gains + accepted) * (gain < tolerance)
    status = (small_gains >= SMALL_GAIN_ITERATIONS) * CONVERGED
    can_improve = accepted | (predicted_gain > 4 * torch.finfo(predicted_gain.dtype).eps)
    if settled(can_improve):
        return small_gains, status
    # Written so that NaN ends the entry as stalled.
    return small_gains, torch.where(
        can_improve, status, torch.where(steepness < STEEP, CONVERGED, STALLED)
    )


class _Log:
    """The entries' scores after each step.

    They go into one buffer. A small tensor kept from every step would pin the heap between the
    step's large temporaries, and a long run on a large surface would grow by gigabytes.
    """

    def __init__(self, score: Tensor) -> None:
        self._scores = score.new_zeros(64, len(score))
        self._advanced = torch.zeros_like(self._scores, dtype=torch.bool)
        self._stamps: list[tuple[int, int, float]] = []

    def add(self, live: Tensor, score: Tensor, advanced: Tensor, stamp: tuple[int, float]) -> None:
        step = len(self._stamps)
        if step == len(self._scores):
            self._scores, self._advanced = (
                torch.cat([each, torch.zeros_like(each)]) for each in (self._scores, self._advanced)
            )
        self._scores[step] = self._scores[step - 1]  # Entries that have ended keep their scores.
        self._scores[step].index_copy_(0, live, score)
        self._advanced[step].index_copy_(0, live, advanced)
        self._stamps.append((0, *stamp))

    @property
    def scores(self) -> Tensor:
        """[steps, E]."""
        return self._scores[: len(self._stamps)]

    def trace(self) -> tuple[Tensor, Tensor]:
        """The trace as `Run` holds it, and the iterations [E]."""
        scores, advanced = (each[: len(self._stamps)].T for each in (self._scores, self._advanced))
        rows = scores.new_tensor(self._stamps).repeat(len(scores), 1, 1)
        rows[..., 0] = scores
        return pack(rows, advanced)


def _ending(state: S, chosen: Tensor, status: int) -> S:
    return replace(
        state, status=state.status.masked_fill(chosen & (state.status == RUNNING), status)
    )


def optimise(
    method: Optimizer[S],
    objective: ObjectiveFunction,
    chart: Chart,
    start: Tensor,
    limit: int | Tensor,
    monitor: Monitor,
    early_stopping: EarlyStopping | None = None,
) -> Run:
    """Maximise from the feasible `start` [E, 2, N], for at most `limit` (or [E]) iterations."""
    entries, device = len(start), start.device
    left = torch.as_tensor(limit, device=device).expand(entries)
    state = method.init(objective, chart, chart.point(start))
    surface, status = start.clone(), torch.zeros_like(state.status)
    live = torch.arange(entries, device=device)
    running, earlier = torch.ones_like(state.accepted), left
    unseen = False  # whether entries may have ended since the host last looked
    log = _Log(state.score)
    log.add(live, state.score, running, monitor.count(entries * method.evaluations))

    def candidates() -> tuple[Tensor, Tensor]:
        return surface.index_copy(0, live, chart.surface(state.point)), log.scores[-1]

    for step in itertools.count(1):  # It ends within 2·MAX_REJECTIONS steps for each iteration.
        monitor.offer(candidates)
        going = (state.status == RUNNING) & left.bool()
        ended = running if monitor.stopped else running > going
        if not settled(~ended):
            reason = torch.where(left <= 0, MAX_ITERATIONS, INTERRUPTED)
            reason = reason.where(state.status == RUNNING, state.status)
            status[live] = reason.where(ended, status[live])
            surface[live] = chart.surface(state.point).where(ended.view(-1, 1, 1), surface[live])
            running, unseen = running > ended, True
        if unseen and (tensors.looks_freely(ended) or step % _LOOK_EVERY == 0 or monitor.stopped):
            unseen = False
            kept = running.nonzero().squeeze(-1)
            if not len(kept):
                break
            # Copying costs about a cheap step, so a few finished entries may stay in the batch.
            if not objective.cheap or 8 * len(kept) <= 7 * len(live):
                state = map_tensors(lambda values: values[kept], state)  # noqa: B023
                chart = map_tensors(lambda values: values[kept], chart)  # noqa: B023
                objective = objective.select(kept)
                live, left, running = live[kept], left[kept], running[kept]
        state = method.step(objective, chart, state)
        advanced = state.accepted & running
        left = left - advanced.long()
        log.add(live, state.score, advanced, monitor.count(len(live) * method.evaluations))
        if early_stopping and (finished := early_stopping.finished(step, log.scores)) is not None:
            state = _ending(state, finished[live], CONVERGED)
        if step % MAX_REJECTIONS == 0:
            state = _ending(state, left == earlier[live], STALLED)
            earlier = earlier.index_put((live,), left)
    trace, iterations = log.trace()
    return Run(surface, iterations, status, trace)
