"""L-BFGS on the surface and an own utility's parameters together, for known channels.

Beams that must keep their nulls while the surface moves make the problem ill-conditioned, so the
stochastic steps converge slowly. The parameters are therefore appended to the surface as further
columns, and both are maximised as one vector while the smoothing of `overall` is reduced.

Constraints are met by the method of multipliers: each run of L-BFGS maximises the augmented
Lagrangian, and the multipliers are updated between the runs.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstar.draws.draws import Draws
from torchstar.objectives.base import UNKNOWN, AutogradObjective
from torchstar.objectives.batched_utility import BatchedUtility
from torchstar.objectives.mean import MeanUtility, State
from torchstar.objectives.multipliers import Multipliers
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
# Under constraints, short runs with a growing penalty follow those of the widths.
_PENALTY, _PENALTY_GROWTH = 10.0, 3.0
_CORRECTIONS, _CORRECTION_STEPS = 10, 30
_RESERVE = 0.25  # of the iterations, which the widths leave to those runs
_LARGE_VIOLATION = 0.01  # a violation, in the constraints' scales
_MARGIN = 3e-5  # in each constraint's scale, so that the end is on the feasible side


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
    surface: Tensor  # the first one, which stays if there are no `elements`
    point: Tensor  # the first parameters
    elements: int
    sizes: Tensor | float
    spread: Tensor
    level: Tensor  # the value that scores 0, [E]
    unit: Tensor  # of the value, [E]
    multipliers: Multipliers | None
    penalty: float = _PENALTY
    cheap = False

    def parts(self, whole: Tensor) -> tuple[Tensor, Tensor]:
        surface = whole[..., : self.elements] if self.elements else self.surface
        return surface, self.point + self.sizes * whole[:, 0, self.elements :].real

    def outputs(self, whole: Tensor, width: float = 1.0) -> Tensor:
        """The smoothed value and constraints, [E, 1 + C]."""
        surface, point = self.parts(whole)
        means = self.utility.terms(point, self.known.channels(surface), None).mean(1, keepdim=True)
        outputs = self.utility.outputs(point, means + width * self.spread)
        return outputs.where(outputs.isfinite(), torch.nan).nanmean(1)

    def score(self, surface: Tensor) -> Tensor:
        outputs, unit = self.outputs(surface), self.unit
        values = outputs[:, 0]
        if self.multipliers is not None:
            values = self.multipliers.lagrangian(outputs[:, None], self.penalty)[:, 0]
            unit = self.multipliers.total()[:, 0]
        return ((values - self.level) / unit).nan_to_num(UNKNOWN)

    def violation(self, outputs: Tensor) -> Tensor:
        """The norm [E] of the negative constraints, each in its scale."""
        scales = 1 if self.multipliers is None else self.multipliers.scales[:, 1:]
        return (-outputs[:, 1:] / scales).relu().square().sum(-1).sqrt().nan_to_num(torch.inf)

    def updated(self, outputs: Tensor, growth: float) -> Self:
        """With the multipliers' step from these `outputs`, and then a larger penalty."""
        if (own := self.multipliers) is None:
            return self
        later = own.limited(own.after(outputs[:, 1:], self.penalty))
        return replace(self, multipliers=later, penalty=self.penalty * growth)

    def unsettled(self, outputs: Tensor, tolerance: float) -> Tensor:
        """Where [E] a constraint is broken, or its slack costs more than `tolerance`.

        An entry is given up if even the largest multipliers leave it far from its bounds.
        """
        if (own := self.multipliers) is None:
            return torch.zeros_like(outputs[:, 0], dtype=torch.bool)
        cost = (own.values * (outputs[:, 1:] - own.margins)).sum(-1) / own.total()[:, 0]
        violation = self.violation(outputs)
        return ((violation > 0) | (cost > tolerance)) & ~(
            own.at_limit & (violation > _LARGE_VIOLATION)
        )

    def select(self, index: Tensor) -> Self:
        own = {k: getattr(self, k)[index] for k in ("surface", "point", "level", "unit")}
        multipliers = self.multipliers and Multipliers(*(each[index] for each in self.multipliers))
        return replace(self, known=self.known.select(index), multipliers=multipliers, **own)


def _together(mean_utility: MeanUtility, known: Draws, run: Run, elements: int) -> _Together:
    utility, (adam, multipliers) = mean_utility.utility, State.of(run.state)
    channels, count = known.channels(run.surface), _POINTS if utility.combines else 1
    spread = known_spread(utility, adam.point, channels, count, mean_utility.rng)
    means = utility.terms(adam.point, channels, None).mean(1, keepdim=True)
    level = utility.overall(adam.point, means)[:, 0]
    unit = (run.score - run.trace[:, 0, 0]).abs()
    unit = unit.where(unit > 0, level.abs().where(level != 0, 1))
    if multipliers is not None:
        scales = mean_utility.scales(adam.point, channels, None)
        multipliers = Multipliers(multipliers.values, scales, _MARGIN * scales[:, 1:])
    sizes = mean_utility.lengths
    return _Together(
        utility, known, run.surface, adam.point, elements, sizes, spread, level, unit, multipliers
    )


def finished(
    mean_utility: MeanUtility,
    run: Run,
    allowed: FeasibleSet | None,
    limit: int,
    tolerance: float,
    monitor: Monitor,
) -> Run:
    """Continues the `run` of B snapshots to at most `limit` iterations.

    No snapshot gets worse: it ends with a smaller violation, or else with at least its value.
    Without an `allowed` set the surfaces stay, and only the parameters move.
    """
    utility, known, point = mean_utility.utility, mean_utility.known, run.state[0]
    chart = None if allowed is None else allowed.chart(run.surface, False)
    elements = 0 if chart is None else run.surface.shape[-1]
    if known is None or not (elements or utility.sizes):
        return run
    together = _together(mean_utility, known, run, elements)
    best = whole = pad(run.surface[..., :elements], (0, point.shape[-1]))
    widened, outputs = _Widened(chart or Sphere(), elements), together.outputs(best, 0)
    values, violation = outputs[:, 0], together.violation(outputs)
    memory = max(MEMORY, min(_MOST_PAIRS, _MOST_COLUMNS // whole.shape[-1]))
    widths = _WIDTHS if utility.combines else (0.0,)
    for stage in range(len(widths) + _CORRECTIONS):
        corrects, stop = stage >= len(widths), None
        left = (limit - run.iterations).clamp_min(0)
        if corrects:
            method = Lbfgs(0, memory)
            left = left.clamp_max(_CORRECTION_STEPS) * together.unsettled(outputs, tolerance)
            if monitor.stopped or not left.any():
                break
        else:
            left = left - (_RESERVE * utility.constrained * left).long()
            method = Lbfgs(_FINER * tolerance, memory)  # It only prepares the next width's start.
            if stage == len(widths) - 1:
                method, stop = Lbfgs(0, memory), _UntilFlat(tolerance)
        objective = replace(together, spread=widths[-1 if corrects else stage] * together.spread)
        later = optimise(method, objective, widened, whole, left, monitor, stop)
        whole, outputs = later.surface, together.outputs(later.surface, 0)
        together = together.updated(outputs, _PENALTY_GROWTH if stage + 1 >= len(widths) else 1)
        reached, missed = outputs[:, 0], together.violation(outputs)
        better = (missed < violation) | ((missed == violation) & ~(reached <= values))
        better &= reached.isfinite()
        later.trace[..., 0] = values.unsqueeze(-1)
        best = whole.where(better.view(-1, 1, 1), best)
        values, violation = reached.where(better, values), missed.where(better, violation)
        ended = torch.arange(later.trace.shape[1], device=best.device) >= later.iterations[:, None]
        later.trace[..., 0] = values.unsqueeze(-1).where(ended, later.trace[..., 0])
        if corrects:  # The scorer tells whether the constraints hold.
            later = replace(later, status=run.status)
        # A line search that ends on a kink is done. In float32 it may have ended on rounding.
        elif utility.combines or utility.source.dtype == torch.float64:
            later = replace(later, status=later.status.where(later.status != STALLED, CONVERGED))
        run = followed(run, later)
    surface, point = together.parts(best)
    return replace(run, surface=surface.contiguous(), state=(point,))
