"""Multi-start L-BFGS on a surrogate's sample average, which has no gradient noise.

Beams that use or avoid a line of sight make the problem ill-conditioned. Steps of a fixed size
either destroy those beams or converge slowly, while L-BFGS learns both scales.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchstar.objectives.base import Surrogate
from torchstar.optimizers.lbfgs import Lbfgs
from torchstar.optimizers.stochastic.rounds import Candidates, ranked
from torchstar.optimizers.stochastic.schedule import SURROGATE_ROUNDS, Round, surrogate_round
from torchstar.progress import Monitor
from torchstar.surfaces.base import FeasibleSet

Validate = Callable[[Tensor, int], Tensor]
"""The values [C, B] of surfaces [C, B, 2, N], on so many draws."""
Rising = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Whether [B] a round from one value to another is worth repeating, after such a total gain."""


class SurrogateSearch:
    """Successive halving from `starts` [C, B, 2, N], on a smooth set.

    Beam-domain starts replace up to three starts in four, but never the first.
    """

    def __init__(
        self, surrogate: Surrogate, feasible: FeasibleSet, starts: Tensor, monitor: Monitor
    ) -> None:
        self.surrogate, self.feasible, self.starts = surrogate, feasible, starts
        surfaces, kept = starts.to(torch.complex64, copy=True), max(1, len(starts) // 4)
        if kept < len(starts):
            surfaces[kept:] = surrogate.with_beam_domain_starts(surfaces[kept:])
        self.surfaces, self.monitor = feasible.project(surfaces), monitor
        self.stamps: list[tuple[int, float]] = []  # the monitor's count after each step

    def maximise(self, plan: Round) -> None:
        method, entries = Lbfgs(tolerance=0), self.surfaces.flatten(0, 1)
        objective = self.surrogate.frozen(plan.draws, len(self.surfaces))
        chart = self.feasible.smooth_chart(entries, method.polar)
        state = method.init(objective, chart, chart.point(entries))
        for _ in range(plan.steps):  # The driver would wait for the host between steps.
            state = method.step(objective, chart, state)
            self.stamps.append(self.monitor.count(len(entries)))
            self.monitor.offer(lambda: (chart.surface(state.point), state.score))  # noqa: B023
            if self.monitor.stopped:
                break
        self.surfaces = chart.surface(state.point).view_as(self.surfaces)

    def drop(self, plan: Round, validate: Validate) -> None:
        if len(self.surfaces) > 1:
            order = ranked(validate(self.surfaces, plan.validation_draws))
            self.surfaces = (
                Candidates(self.surfaces).picked(order[: plan.kept(len(order))]).surfaces
            )

    def run(self, limit: int, validate: Validate, rising: Rising) -> Tensor:
        """The winner [1, B, 2, N], after at most `limit` steps."""
        count, _, _, elements = self.starts.shape
        for index in itertools.count():
            plan = surrogate_round(index, limit - len(self.stamps), count, elements)
            before = self.surfaces
            self.maximise(plan)
            self.drop(plan, validate)
            if len(self.stamps) >= limit or self.monitor.stopped:
                break
            if index + 1 >= len(SURROGATE_ROUNDS):
                three = torch.cat([self.starts[:1], before, self.surfaces])
                first, old, new = self.surrogate.validate(three, plan.validation_draws)
                if not rising(old, new, new - first).any():
                    break
        return self.feasible.project(self.surfaces[:1].to(self.starts.dtype))
