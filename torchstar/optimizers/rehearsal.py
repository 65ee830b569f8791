"""A race by L-BFGS on a landscape's stand-in, which finds a large surface's top without noise.

Beams that ride or avoid a line of sight make some directions far stiffer than the rest. Steps of a
set length either wreck those beams or crawl, while L-BFGS learns both scales.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchstar.objectives.base import StandIn
from torchstar.optimizers.lbfgs import Lbfgs
from torchstar.optimizers.rounds import Runners, ranked
from torchstar.optimizers.schedule import REHEARSED, Round, rehearsed
from torchstar.progress import Monitor
from torchstar.protocols.base import FeasibleSet

Judged = Callable[[Tensor, int], Tensor]
"""The values [C, B] of surfaces [C, B, 2, N], on so many draws."""
Rising = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Whether [B] a round from one value to another is worth repeating, after such a total gain."""


class Rehearsal:
    """From `starts` [C, B, 2, N], on a smooth set.

    Scouts take the places of up to three starts in four, but never of the first.
    """

    def __init__(
        self, stand_in: StandIn, feasible: FeasibleSet, starts: Tensor, monitor: Monitor
    ) -> None:
        self.stand_in, self.feasible, self.starts = stand_in, feasible, starts
        surfaces, kept = starts.to(torch.complex64, copy=True), max(1, len(starts) // 4)
        if kept < len(starts):
            surfaces[kept:] = stand_in.scouted(surfaces[kept:])
        self.surfaces, self.monitor = feasible.project(surfaces), monitor
        self.stamps: list[tuple[int, float]] = []  # the monitor's count after each step

    def climb(self, plan: Round) -> None:
        method, entries = Lbfgs(tolerance=0), self.surfaces.flatten(0, 1)
        landscape = self.stand_in.frozen(plan.draws, len(self.surfaces))
        chart = self.feasible.smooth_chart(entries, method.polar)
        state = method.init(landscape, chart, chart.point(entries))
        for _ in range(plan.steps):  # The driver would wait for the host between steps.
            state = method.step(landscape, chart, state)
            self.stamps.append(self.monitor.count(len(entries)))
            if self.monitor.stopped:
                break
        self.surfaces = chart.surface(state.point).view_as(self.surfaces)

    def drop(self, plan: Round, judged: Judged) -> None:
        if len(self.surfaces) > 1:
            order = ranked(judged(self.surfaces, plan.judges))
            self.surfaces = Runners(self.surfaces).picked(order[: plan.kept(len(order))]).surfaces

    def run(self, limit: int, judged: Judged, rising: Rising) -> Tensor:
        """The winner [1, B, 2, N], after at most `limit` steps."""
        count, _, _, elements = self.starts.shape
        for index in itertools.count():
            plan = rehearsed(index, limit - len(self.stamps), count, elements)
            before = self.surfaces
            self.climb(plan)
            self.drop(plan, judged)
            if len(self.stamps) >= limit or self.monitor.stopped:
                break
            if index + 1 >= len(REHEARSED):
                three = torch.cat([self.starts[:1], before, self.surfaces])
                first, old, new = self.stand_in.judged(three, plan.judges)
                if not rising(old, new, new - first).any():
                    break
        return self.feasible.project(self.surfaces[:1].to(self.starts.dtype))
