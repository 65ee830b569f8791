"""A metric's value on training draws, differentiably: what `Problem.objective` gives."""

from collections import deque
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, Moments
from torchstar.objectives.mean import Mean, Point
from torchstar.objectives.metric import Metric
from torchstar.objectives.samplers import Stored
from torchstar.objectives.smoothing import EXACT
from torchstar.problem.instances import Instances
from torchstar.search.candidates import Candidates
from torchstar.search.multipliers import Lagrangian, Multipliers
from torchstar.search.parameters import sizes_of
from torchstar.search.schedules import FIRST_FIT
from torchstar.surfaces.base import Unmoved

_MOMENT_DRAWS, _INEXACT_MOMENT_DRAWS = 128, 48  # for the estimator in one call
_FIT_DRAWS = 4  # on which training fits a utility's parameters
# Multipliers need longer to settle. With fewer steps a network for NOMA lost 7% of its rate.
_CONSTRAINED_FIT = replace(FIRST_FIT, steps=40, step_scale=0.7)


def _roughly_fitted(objective: Mean, point: Point) -> Candidates:
    """The parameters and any multipliers, after one short round of steps."""
    sizes, multipliers = sizes_of(objective, point, point.parameters), None
    if objective.metric.constrained:
        local = objective.linearised(point, _FIT_DRAWS, objective.estimator(point.surfaces), EXACT)
        multipliers = Multipliers.at(local, point, sizes)
    plan = FIRST_FIT if multipliers is None else _CONSTRAINED_FIT
    return deque(plan.run(objective, Unmoved(), Candidates(point, multipliers), sizes), 1)[0]


def mean_value(
    instances: Instances,
    metric: Metric,
    surfaces: Tensor,
    samples: int,
    rng: torch.Generator,
    fitted: bool = False,
) -> Tensor:
    """The value and the constraints [..., B, 1 + C] of `surfaces` [..., B, 2, N] over `samples`
    draws, at the metric's own parameters.

    If those are to be `fitted`, they first take a few steps on other draws. At their optimum the
    value's gradient need not pass through them (the envelope theorem). Under constraints that holds
    for the Lagrangian, which is then the only output.
    """
    flat, sounding = surfaces.reshape(-1, *surfaces.shape[-3:]), metric.setting.sounding
    parameters = metric.packed(None, instances.count).expand(len(flat), -1, -1)
    fitted, sounding = fitted and bool(metric.counts), sounding if metric.on_estimates else None

    def channels(count: int, through: Tensor) -> list[Tensor]:
        return [each.channels(through) for each in instances.draws(count, rng, len(flat))]

    pieces, estimator, count = channels(samples, flat), None, _FIT_DRAWS
    if sounding is not None:
        count = _INEXACT_MOMENT_DRAWS if instances.inexact else _MOMENT_DRAWS
    others = channels(count, flat.detach()) if fitted or sounding is not None else pieces
    if sounding is not None:
        estimator = Estimator.of(Moments.of(others), sounding)
    sampler = instances.sampler() if instances.exact else Stored(torch.cat(others, 2)[0].detach())
    objective = Mean(metric, sampler, rng)
    multipliers = None
    if fitted:
        with torch.no_grad():
            fit = _roughly_fitted(objective, Point(flat.detach(), parameters))
        parameters, multipliers = fit.point.parameters, fit.multipliers
    terms = [metric.terms(h, parameters, objective.estimation(h, estimator)) for h in pieces]
    outputs = metric.outputs(torch.cat(terms, 2).mean(2, keepdim=True), parameters)[..., 0, :]
    if multipliers is not None:
        merit = Lagrangian(multipliers, _CONSTRAINED_FIT.penalty)(outputs)[0]
        outputs = merit.unsqueeze(-1) * multipliers.scales[..., :1]
    return (metric.scale.unsqueeze(-1) * outputs).view(*surfaces.shape[:-2], -1)
