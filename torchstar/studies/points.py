"""One point of a sweep's `method` axis. Every method is scored on the same draws or snapshots."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchstar.api import solve
from torchstar.errors import InputError
from torchstar.optimizers.run import Status
from torchstar.optimizers.solution import Evaluation
from torchstar.precoders.budget import sinr_of
from torchstar.progress import Monitor
from torchstar.solver.options import AUTO, HOLDOUT, SIMULATION_SAMPLES
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.scoring import summary
from torchstar.sources.links import LinkSet, held_out, snapshots_of
from torchstar.sources.source import Source
from torchstar.studies.adapting import try_adapting
from torchstar.studies.baselines import BASELINES, baseline, baseline_problem
from torchstar.studies.estimated import Trial
from torchstar.studies.methods import options_of, problem_of

NOT_DESIGNED = "not_designed"  # the status of a method that climbs nothing
Figures = dict[str, Any]
_FIGURES = (
    "sinr", "rate", "simulated_rate", "simulated_rate_error", "simulated_rate_p5", "iterations",
    "user_rates", "value", "value_error", "outage", "outage_error", "unreachable",
)  # fmt: skip


def figures_of(result: Evaluation) -> Figures:
    """As JSON. In a row, `power_dbm` may be an axis, so the result is `least_power`."""
    values = {name: getattr(result, name, None) for name in _FIGURES}
    values["least_power"] = getattr(result, "power_dbm", None)
    values["least_power_error"] = getattr(result, "power_dbm_error", None)
    return {name: value.tolist() for name, value in values.items() if value is not None}


def _undesigned(name: str, source: Source, options: Mapping[str, Any]) -> Figures:
    result, power = baseline(name, baseline_problem(name, source, options), Monitor())
    status = Status.UNREACHABLE if power.get("least_power") == math.inf else NOT_DESIGNED
    return figures_of(result) | power | {"status": status}


def _adapted(source: Source, options: Mapping[str, Any]) -> Figures:
    if source.pilots is None:
        raise InputError(
            "icsi: it estimates the channels from pilots; add --set pilot_dbm=23, or for known "
            "channels use the method instantaneous"
        )
    problem = problem_of(source, options)
    met = problem.split(problem.options.holdout or 0)[1]
    adapted = try_adapting(met, Trial(source.pilots, assumed=False), "lbfgs", Monitor())
    run = {"status": adapted.status, "iterations": len(adapted.curve) - 1}
    return figures_of(summary(met, adapted.simulations[1])) | run


def by_method(name: str, source: Source, given: Mapping[str, Any]) -> Figures:
    """With its `status`. The rate is the delivered one, whatever the surface was designed for."""
    given = {**given, "samples": given["samples"] or SIMULATION_SAMPLES}
    if given["target_rate"] is not None and given["objective"] == AUTO:
        given["objective"] = "delivered"
    options = options_of(name, source, given)
    if given["target_rate"] is not None and not OBJECTIVES[options["objective"]].drawn:
        raise InputError(
            f"{name}: the power that {options['objective']} predicts would not deliver the target "
            "rate; use the objective delivered"
        )
    if name in BASELINES:
        return _undesigned(name, source, options)
    if name == "icsi":
        return _adapted(source, options)
    if isinstance(source, LinkSet) and name == "instantaneous" and not given["instantaneous"]:
        share = HOLDOUT if given["holdout"] is None else given["holdout"]
        source = snapshots_of(source, slice(-held_out(source.snapshots, share), None))
    result = solve(source, **options)
    if result.simulated_rate is not None and result.status != Status.FAILED:
        result = replace(result, sinr=sinr_of(result.simulated_rate / result.rate_scale))  # type: ignore[operator]
    idle = result.status == Status.MAX_ITERATIONS and options["max_iterations"] == 0
    return figures_of(result) | {"status": NOT_DESIGNED if idle else result.status}
