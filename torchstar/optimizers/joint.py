"""L-BFGS on the surface and an own utility's parameters together, for known channels.

Beams that must keep their nulls while the surface moves make the problem ill-conditioned, so the
stochastic steps converge slowly. The parameters are therefore appended to the surface as further
columns, and both are maximised as one vector while the smoothing of `overall` is reduced.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstar.draws.draws import Draws
from torchstar.objectives.base import UNKNOWN, AutogradObjective
from torchstar.objectives.batched_utility import BatchedUtility
from torchstar.objectives.mean import MeanUtility
from torchstar.objectives.smoothing import known_spread
from torchstar.optimizers.driver import Supervisor, optimise
from torchstar.optimizers.lbfgs import MEMORY, Lbfgs
from torchstar.optimizers.run import CONVERGED, STALLED, Run, followed
from torchstar.progress import Monitor
from torchstar.surfaces.charts import Chart, Sphere
from torchstar.surfaces.feasible import FeasibleSet

_WIDTHS = (0.1, 0.02, 0.004)  # of the smoothing, in the terms' units
_POINTS = 64  # either way; with fewer, a minimum keeps kinks that stop the line search
_FINER = 0.1  # times the tolerance, since the gains come in many small steps
_FEWEST_STEPS = 32  # over which a gain is measured
# Ill-conditioning needs a long L-BFGS memory. It gets fewer where they would hold too many columns.
_MOST_PAIRS, _MOST_COLUMNS = 40, 8192


@dataclass(frozen=True)
class _UntilFlat(Supervisor):
    """Ends an entry once the later half of its steps has gained less than `tolerance` in all.

    Under ill-conditioning a few steps may gain next to nothing, and the next thousand a tenth of
    the value.
    """

    tolerance: float

    def next_optimizer(self, step: int, elements: int, tolerance: float) -> None:
        return None

    def finished(self, step: int, elements: int, scores: Tensor) -> Tensor | None:
        if step < _FEWEST_STEPS:
            return None
        steps = max(step // 2, _FEWEST_STEPS)
        return scores[-1] - scores[step - steps] < self.tolerance


@dataclass(frozen=True)
class _Widened(Chart):
    """Another chart, whose columns from `elements` on hold free numbers in their first row."""

    chart: Chart
    elements: int

    def _joined(self, own: Tensor, whole: Tensor) -> Tensor:
        free = pad(whole[..., :1, self.elements :], (0, 0, 0, own.shape[-2] - 1))
        return torch.cat([own, free], -1)

    def _own(self, *wholes: Tensor) -> list[Tensor]:
        return [each[..., : self.elements] for each in wholes]

    def point(self, surface: Tensor) -> Tensor:
        return self._joined(self.chart.point(*self._own(surface)), surface)

    def surface(self, point: Tensor) -> Tensor:
        return self._joined(self.chart.surface(*self._own(point)), point)

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self._joined(self.chart.vjp(*self._own(point, gradient)), gradient)

    def project(self, point: Tensor) -> Tensor:
        return self._joined(self.chart.project(*self._own(point)), point)

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._joined(self.chart.tangent(*self._own(point, vector)), vector)


@dataclass(frozen=True)
class _Together(AutogradObjective):
    """The objective of [E, 2, elements + P]: a surface, then each parameter's move in `sizes`."""

    utility: BatchedUtility
    known: Draws
    run: Run  # the stochastic one, whose surface stays if there are no `elements`
    elements: int
    sizes: Tensor | float
    spread: Tensor
    unit: Tensor  # of the value, [E]
    cheap = False

    def parts(self, whole: Tensor) -> tuple[Tensor, Tensor]:
        surface = whole[..., : self.elements] if self.elements else self.run.surface
        return surface, self.run.state[0] + self.sizes * whole[:, 0, self.elements :].real

    def value(self, whole: Tensor, width: float = 1.0) -> Tensor:
        surface, point = self.parts(whole)
        means = self.utility.terms(point, self.known.channels(surface), None).mean(1, keepdim=True)
        values = self.utility.overall(point, means + width * self.spread)
        return values.where(values.isfinite(), torch.nan).nanmean(1)

    def score(self, surface: Tensor) -> Tensor:
        return ((self.value(surface) - self.run.score) / self.unit).nan_to_num(UNKNOWN)

    def select(self, index: Tensor) -> Self:
        run = replace(
            self.run,
            surface=self.run.surface[index],
            trace=self.run.trace[index, -1:],
            state=(self.run.state[0][index],),
        )
        return replace(self, known=self.known.select(index), run=run, unit=self.unit[index])


def finished(
    mean_utility: MeanUtility,
    run: Run,
    allowed: FeasibleSet | None,
    limit: int,
    tolerance: float,
    monitor: Monitor,
) -> Run:
    """Continues the `run` of B snapshots to at most `limit` iterations. No snapshot gets worse.

    Without an `allowed` set the surfaces stay, and only the parameters move.
    """
    utility, known, point = mean_utility.utility, mean_utility.known, run.state[0]
    chart = None if allowed is None else allowed.chart(run.surface, False)
    elements = 0 if chart is None else run.surface.shape[-1]
    if known is None or not elements + point.shape[-1]:
        return run
    channels, widths = known.channels(run.surface), _WIDTHS if utility.combines else (0.0,)
    spread = known_spread(
        utility, point, channels, _POINTS if utility.combines else 1, mean_utility.rng
    )
    unit = (run.score - run.trace[:, 0, 0]).abs()
    unit = unit.where(unit > 0, run.score.abs().where(run.score != 0, 1))
    together = _Together(utility, known, run, elements, mean_utility.lengths, spread, unit)
    best = whole = pad(run.surface[..., :elements], (0, point.shape[-1]))
    widened, values = _Widened(chart or Sphere(), elements), together.value(best, 0)
    memory = max(MEMORY, min(_MOST_PAIRS, _MOST_COLUMNS // whole.shape[-1]))
    for width in widths:
        objective = replace(together, spread=width * spread)
        left = limit - run.iterations
        if width == widths[-1]:
            method, stop = Lbfgs(0, memory), _UntilFlat(tolerance)
        else:  # It only prepares the next width's start.
            method, stop = Lbfgs(_FINER * tolerance, memory), None
        later = optimise(method, objective, widened, whole, left, monitor, stop)
        whole, reached = later.surface, together.value(later.surface, 0)
        later.trace[..., 0] = values.unsqueeze(-1)
        best, values = whole.where((reached > values).view(-1, 1, 1), best), values.fmax(reached)
        ended = torch.arange(later.trace.shape[1], device=best.device) >= later.iterations[:, None]
        later.trace[..., 0] = values.unsqueeze(-1).where(ended, later.trace[..., 0])
        # A line search that ends on a kink is done. In float32 it may have ended on rounding.
        if utility.combines or utility.source.dtype == torch.float64:
            later = replace(later, status=later.status.where(later.status != STALLED, CONVERGED))
        run = followed(run, later)
    surface, point = together.parts(best)
    return replace(run, surface=surface.contiguous(), state=(point,))
