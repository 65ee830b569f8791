"""A user's own utility, as a metric."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.fading import Snapshots
from torchstar.draws.pilots import Estimator
from torchstar.errors import InputError
from torchstar.objectives.batched_utility import BatchedUtility
from torchstar.objectives.mean import MARGIN_DRAWS, MeanUtility
from torchstar.objectives.seeding import seeded_globally
from torchstar.objectives.utility import UtilityFunction
from torchstar.optimizers.joint import finished
from torchstar.problem.channels import moments_of, training_channels
from torchstar.problem.design import Design
from torchstar.problem.mean_value import mean_value
from torchstar.problem.metric import AtPower, Estimates, Measure, Metric, Outcome
from torchstar.problem.options import KNOWN_TOLERANCE, Options
from torchstar.problem.parts import OPTIMIZERS
from torchstar.problem.pooling import worst_constraints
from torchstar.problem.problem import Problem
from torchstar.problem.scorer import Fields, standard_error
from torchstar.progress import Monitor
from torchstar.sources.source import Source
from torchstar.tensors import map_tensors

_FIT_DRAWS = 512
_REFIT_ITERATIONS = 200  # of L-BFGS at each trial power
_NO_POWER, _SLOPE_NEPERS = 1e-9, 0.25  # as a share of a trial power; a step down from it
# A constraint is met if it is within so many standard errors of 0, or within what this relative
# change of the means would do to it.
_ERRORS, _ROUNDING = 2.0, 1e-5


def mean_utility(problem: Problem, design: Design | None = None) -> MeanUtility:
    """For one scenario, from the parameters of any `design`.

    Constraints and a target must be met exactly on a lone snapshot in which nothing is random, so
    for those it is a known channel.
    """
    given, redrawn = (None, False) if design is None else (design.parameters, design.redrawn)
    utility, known, source = problem.batched_utility, problem.known, problem.training
    lone = known is None and source.snapshots == 1 and source.pilots is None and not redrawn
    if lone and (utility.constrained or problem.options.target_rate is not None):
        assert isinstance(problem.fading, Snapshots)
        known = None if problem.fading.noisy else problem.fading.known(slice(1))
    first = utility.points(given, problem.count)
    return MeanUtility.of(utility, first, problem.options.seed, known)


def known_gain(options: Options) -> float:
    """The tolerance of L-BFGS on known channels."""
    return KNOWN_TOLERANCE if options.tolerance is None else options.tolerance


def _points(utility: BatchedUtility, design: Design) -> Tensor:
    """The design's parameters [B, P]. Without any, they are the utility's own."""
    return utility.points(design.parameters, len(design.surfaces))


def _own_points(utility: BatchedUtility, count: int) -> Tensor:
    return utility.points(None, count)


def _fitted(problem: Problem, design: Design) -> Mapping[str, Tensor]:
    """The best parameters for the design's surfaces, from its own if it has any."""
    utility, source, options = problem.batched_utility, problem.training, problem.options
    estimator = utility.sounding and Estimator.of(moments_of(problem, design), utility.sounding)
    objective, warm = mean_utility(problem, design), design.parameters is not None
    draws = MARGIN_DRAWS if utility.constrained else _FIT_DRAWS
    draws = draws if objective.known is None else source.subcarriers
    channels = torch.cat(training_channels(problem, design, draws), 1)
    with seeded_globally(source.device, options.seed, 0):
        state = objective.fitted_alone(channels, estimator, warm)
        limit = _REFIT_ITERATIONS if warm else OPTIMIZERS["lbfgs"].iterations
        run = replace(Design.given(design.surfaces).run, state=state)
        run = finished(objective, run, None, limit, known_gain(options), Monitor())
    return utility.parameters(run.state[0])


def _linearised(problem: Problem, design: Design, terms: Tensor) -> Tensor:
    """The value and the constraints [E, S, 1 + C] of each draw, or NaN if it has no `terms`."""
    utility, defined = problem.batched_utility, ~terms[..., :1].isnan()
    filled = terms.where(defined, terms.nanmean(1, keepdim=True))
    return utility.linearised(_points(utility, design), filled).where(defined, torch.nan)


def _constraint_fields(problem: Problem, design: Design, terms: Tensor, sampled: bool) -> Fields:
    """For instances whose `terms` [B, S, J] are `sampled`, or else exact."""
    utility, dtype = problem.batched_utility, problem.training.dtype
    each_draw = _linearised(problem, design, terms)[..., 1:]
    values, errors = each_draw.nanmean(1), standard_error(each_draw) if sampled else None
    point, means = _points(utility, design), terms.nanmean(1, keepdim=True)
    alone = torch.eye(terms.shape[-1], device=terms.device)
    changes = utility.constraints(point, means * (1 + _ROUNDING * alone)) - values.unsqueeze(1)
    allowed = changes.abs().nan_to_num(0, 0, 0).sum(1)
    met = values >= -(allowed if errors is None else allowed.fmax(_ERRORS * errors))
    return {
        "constraint_values": values.to(dtype),
        "constraint_errors": None if errors is None else errors.to(dtype),
        "constraint_failures": (~met).long(),
        "infeasible": (~met).any(-1).long(),
    }


@dataclass(frozen=True)
class OwnUtility(Metric):
    """Its parameters are the utility's, by their own names."""

    utility: UtilityFunction

    def batched_utility(self, problem: Problem) -> BatchedUtility:
        return BatchedUtility(self.utility, problem.training, problem.budgets)

    def scale(self, source: Source) -> Tensor:
        return torch.ones_like(source.power)

    def seeded(self, problem: Problem) -> AbstractContextManager[None]:
        place = [problem.first] if problem.first else []
        return seeded_globally(problem.training.device, problem.options.seed, 1, *place)

    def parameters(self, problem: Problem, design: Design) -> Mapping[str, Tensor]:
        utility = problem.batched_utility
        if design.parameters is not None or not len(utility.point()):
            return utility.parameters(_points(utility, design))
        return _fitted(problem, design)

    def at_budget(self, problem: Problem, design: Design) -> Design:
        """The parameters are fitted again: they may be watts, or balance the terms of a minimum."""
        if not problem.batched_utility.sizes:
            return design
        return replace(design, parameters=_fitted(problem, design))

    def needed_sinr(self, problem: Problem, slots: int = 1) -> Tensor:
        """A value does not tell it, and the search needs only a first guess."""
        return torch.ones_like(problem.scale)

    def excess(self, problem: Problem, value: AtPower, power: Tensor) -> AtPower:
        """The unit is the value's slope at `power`, or its distance from the target if more."""
        target, here = problem.options.target_rate or 0, value(power)
        if (here >= target).any() and (value(power * _NO_POWER) >= target).any():
            raise InputError(
                f"target_rate: the utility reaches {target:g} with next to no power, so there is "
                "no least one; give a higher target, and compute the value from system.power"
            )
        slope = (here - value(power * math.exp(-_SLOPE_NEPERS))) / _SLOPE_NEPERS
        unit = slope.abs().fmax((here - target).abs())
        unit = unit.where((unit > 0) & unit.isfinite(), abs(target) or 1)
        return lambda at: ((value(at) - target) / unit).asinh()

    def measure(self, problem: Problem, design: Design) -> Measure:
        utility = problem.batched_utility
        points = _points(utility, design)

        def measure(channels: Tensor, estimates: Estimates | None) -> Outcome:
            pilot_data = None
            if estimates is not None:
                pilot_data = (
                    map_tensors(lambda each: each[None], estimates.estimator),
                    estimates.noise,
                )
            terms = utility.terms(points, channels, pilot_data)
            defined = terms.isfinite().all(-1, keepdim=True)
            return Outcome(
                terms.where(defined, torch.nan),
                undefined=(~defined[..., 0]).long(),
                budget_use=utility.budget_use(points, channels),
            )

        return measure

    def values(self, problem: Problem, design: Design, terms: Tensor) -> Tensor:
        return _linearised(problem, design, terms)[..., 0]

    def objective(self, problem: Problem, surfaces: Tensor, samples: int) -> Tensor:
        """Under the utility's own parameters."""
        return mean_value(problem, surfaces, samples, _own_points)

    def training_objective(self, problem: Problem, surfaces: Tensor, samples: int) -> Tensor:
        """Under parameters that are fitted to each surface, as they are when it is scored."""
        return mean_value(problem, surfaces, samples, _own_points, fitted=True)

    def evaluation(
        self, problem: Problem, design: Design, outcome: Outcome, error: Tensor | None
    ) -> dict[str, Any]:
        assert outcome.values is not None
        assert outcome.undefined is not None
        values = outcome.values.to(problem.training.dtype)
        defined = values.isfinite()
        # With most draws missing, the rest are no estimate of anything.
        enough = 2 * defined.sum(1) >= values.shape[1]
        terms, dtype = outcome.terms, problem.training.dtype
        fields = {
            "sinr": None,
            "value": values.where(defined, torch.nan).nanmean(1).where(enough, torch.nan),
            "value_error": error,
            "snapshot_values": values,
            "undefined_draws": outcome.undefined.maximum(~defined).sum(1),
            "terms": terms.nanmean(1).to(dtype),
            "terms_error": None if error is None else standard_error(terms).to(dtype),
        }
        if not problem.batched_utility.constrained:
            return fields
        if not problem.options.instantaneous:
            return fields | _constraint_fields(problem, design, terms, error is not None)
        each = _constraint_fields(problem, design, terms.transpose(0, 1), False)
        each["constraint_errors"] = torch.zeros_like(each["constraint_values"])
        return fields | {name: own[None] for name, own in worst_constraints(each).items()}

    def trained(self, problem: Problem, design: Design, many: bool) -> dict[str, Any]:
        utility, parameters = problem.singles()[0].batched_utility, dict(design.parameters or {})
        each = [{k: v[i] for k, v in parameters.items()} for i in range(len(design.surfaces))]
        copies = tuple(map(utility.trained, each))
        if many:
            return {"utility": copies, "parameters": parameters}
        return {"utility": copies[0], "parameters": each[0]}
