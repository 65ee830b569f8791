"""From a case to its `Solution`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstar.api.entrance import method_of
from torchstar.errors import warn
from torchstar.methods.least_power import VALIDATION_SHARE
from torchstar.methods.power_search import NEPERS_PER_DB
from torchstar.methods.running import designed
from torchstar.objectives.own_utility import OwnUtility
from torchstar.precoders.sinr import sinr_of
from torchstar.problem import checks
from torchstar.problem.case import Case, split
from torchstar.problem.design import Design
from torchstar.problem.options import OWN_BEAMS
from torchstar.problem.own_surface import OwnSurface
from torchstar.problem.parts import uses_optimizer
from torchstar.problem.problem import Method, Problem
from torchstar.problem.scorer import score
from torchstar.problem.solution import Evaluation, Solution
from torchstar.search.certificate import upper_bound
from torchstar.search.run import (
    FAILED,
    INFEASIBLE,
    INTERRUPTED,
    STATUSES,
    UNREACHABLE,
    Run,
    rebased,
)
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import singles
from torchstar.version import __version__

Fields = dict[str, Any]


def _responses(problem: Problem, surfaces: Tensor) -> Fields:
    """Θ without the axes that it does not need, and an own surface's controls."""
    response, many = problem.response, surfaces.dim() > 2
    matrices = response.matrices(surfaces)
    checks.warn_of_gain(problem, matrices)
    axes = "F" * (response.band > 1) + "N" + "L" * (response.group > 1)
    matrices = matrices if "F" in axes else matrices.squeeze(-3)
    fields: Fields = {
        "coefficients": (matrices if "L" in axes else matrices.squeeze(-1)).contiguous(),
        "surface_axes": None if axes == "N" else "S" * many + axes,
    }
    if isinstance(response, OwnSurface):
        fields["controls"] = response.named(surfaces)
        if surfaces.shape[:-2].numel() == 1:
            fields["surface_model"] = response.module(surfaces.view(1, -1))
    return fields


@torch.no_grad()
def _surfaces(problem: Problem, surfaces: Tensor) -> Fields:
    """With a table, each element's row too. Even a time slot without users gets one."""
    if not problem.options.diagonal:
        return _responses(problem, surfaces)
    if (states := problem.states_of(surfaces)) is None:
        return {"coefficients": surfaces}
    state, table = states
    coefficients = table.surface(state, problem.options.slotted).to(surfaces.dtype)
    return {"coefficients": coefficients, "state": state, "states": table}


def _trained(problem: Problem, design: Design, many: bool) -> Fields:
    """An own utility's trained copies and parameters, for `many` instances or for one."""
    if not isinstance(metric := problem.metric, OwnUtility):
        return {}
    parameters = dict(design.parameters or {})
    each = [{k: v[i] for k, v in parameters.items()} for i in range(len(design.surfaces))]
    copies = tuple(map(metric.module.trained, each))
    return {"utility": copies if many else copies[0], "parameters": parameters if many else each[0]}


def _pooled(run: Run) -> Run:
    """One history for all instances: their mean value, the most work and the worst status."""
    trace = run.trace.amax(0, keepdim=True)
    trace[0, :, 0] = run.trace[..., 0].nanmean(0)
    return Run(run.surface[:1], run.iterations.amax(0, True), run.status.amax(0, True), trace)


def _result(evaluation: Evaluation) -> Tensor:
    """The rate or the value, [B]."""
    return (evaluation.rate if evaluation.value is None else evaluation.value).double().view(-1)


def _history(problem: Problem, design: Design, evaluation: Evaluation) -> Fields:
    source, batch = problem.training, problem.training.batch_shape
    run = _pooled(design.run) if problem.options.pooled else design.run
    values, evaluations, seconds = run.trace.unbind(-1)
    result = _result(evaluation)
    values = rebased(values, result) if design.noisy else values
    if evaluation.value is None:
        values = sinr_of(values / problem.scale.unsqueeze(-1))
    status = run.status
    if evaluation.infeasible is not None:  # Whatever the method says, the scorer decides this.
        status = status.where((evaluation.infeasible == 0) | (status >= INTERRUPTED), INFEASIBLE)
    statuses = tuple(STATUSES[code] for code in status.where(result.isfinite(), FAILED).tolist())
    return {
        "iterations": run.iterations.view(batch),
        "status": statuses if batch else statuses[0],
        "history": values.view(*batch, -1).to(source.dtype),
        "history_evaluations": evaluations.view(*batch, -1).long(),
        "history_seconds": seconds.view(*batch, -1),
    }


def _dbm(watts: Tensor) -> Tensor:
    return 10 * watts.log10() + 30


def _unreachable(problem: Problem, design: Design, rates: Tensor) -> str:
    """Warns of the instances that no power serves, from the best `rates` [B]. Gives the cause."""
    lost, options = design.run.status == UNREACHABLE, problem.options
    assert design.still_rising is not None
    assert design.power is not None
    who = f" for {int(lost.sum())} of {len(lost)} {options.instances}" * (len(lost) > 1)
    worst = int(rates.where(lost, torch.inf).argmin())
    best = f"{'lowest ' * (len(lost) > 1)}ceiling"
    cause = checks.ceiling_cause(problem, float(rates[worst]))
    name, shown = ("value", "{:.4g}") if options.own else ("rate", "{:.3f} bit/s/Hz")
    if design.still_rising[worst]:
        best, end = f"best {name} found", _dbm(design.power[worst])
        cause = f"the search ends at {end:.0f} dBm, where the {name} still rises"
    warn(
        f"target_rate {options.target_rate:g} is unreachable{who}: the {best} is "
        f"{shown.format(rates[worst])}, since {cause}"
    )
    return cause


def _least_power(problem: Problem, design: Design, evaluation: Evaluation) -> Fields:
    if design.power is None:
        return {}
    source, lost = problem.training, design.run.status == UNREACHABLE
    levels, kept = _dbm(design.power).masked_fill(lost, torch.inf), design.power[~lost]
    if problem.options.pooled:
        mean = _dbm(kept.mean()) if len(kept) else levels[0]
        fields, rates = {"power_dbm": mean, "snapshot_power_dbm": levels}, design.run.score
        if len(kept) > 1:
            fields["power_dbm_error"] = kept.std() / (
                kept.mean() * len(kept) ** 0.5 * NEPERS_PER_DB
            )
    else:
        fields, rates = {"power_dbm": levels.view(source.batch_shape)}, _result(evaluation)
        if design.power_error is not None:
            errors = design.power_error.masked_fill(lost, torch.inf)
            fields["power_dbm_error"] = errors.view(source.batch_shape)
    return {
        **{name: values.to(source.dtype) for name, values in fields.items()},
        "unreachable": lost.sum() if problem.options.pooled else None,
        "ceiling_cause": _unreachable(problem, design, rates) if lost.any() else None,
    }


def _certified(problem: Problem, surfaces: Tensor) -> Tensor | None:
    source, monitor = problem.served.training, problem.monitor
    if not problem.options.certify or monitor.stopped:
        return None
    assert isinstance(source, Statistics)
    pairs = zip(singles(source), surfaces, strict=True)
    bounds = [upper_bound(*each, problem.options.seed, monitor) for each in pairs]
    return torch.stack(bounds).view(source.batch_shape)


def _has_own_beams(problem: Problem, design: Design) -> bool:
    return design.beams is not None and not uses_optimizer(problem.options.method)


def _settings(problem: Problem, design: Design, origin: Any) -> Fields:
    source, options = problem.training, problem.options
    settings = {
        "source": origin,
        **options.described(),
        "budget_watts": source.power.tolist(),
        "grid": source.grid and list(source.grid),
        "dtype": str(source.dtype).removeprefix("torch."),
        "device": str(source.device),
        "version": __version__,
    }
    if source.snapshots is not None and (options.test_share or not options.instantaneous):
        settings["holdout"] = options.test_share
    if options.instantaneous:  # `evaluate` must draw these very channels again.
        settings["draws"] = "by link"
    if isinstance(model := problem.response, OwnSurface) and model.frequencies is not None:
        settings["frequencies_ghz"] = model.frequencies.tolist()
    if options.from_pilots:
        settings["patterns"] = design.patterns
    unused: Fields = {}
    if not uses_optimizer(options.method):
        unused = dict.fromkeys(("optimizer", "start", "starts", "tolerance"))
        if options.max_iterations is None:
            unused["max_iterations"] = None
    if _has_own_beams(problem, design):
        unused["precoder"] = OWN_BEAMS
    # "automatic" says to leave them out of a repeated run.
    settings |= unused | {"automatic": list(dict.fromkeys([*settings["automatic"], *unused]))}
    return settings


def solved(case: Case, origin: Any, method: Method | None = None) -> tuple[Design, Solution]:
    """The design of the case's method, or of `method`, and its solution for a source's `origin`."""
    problem, options, monitor = case.problem, case.problem.options, case.problem.monitor
    with monitor.paused():
        method = method or method_of(options)
    checks.check_rank(problem)
    checks.check_amplifier(problem)
    checks.warn_of_idle_half(problem)
    fitting = split(problem.training, VALIDATION_SHARE * (options.target_rate is not None))[0]
    checks.warn_of_few_snapshots(case, fitting.snapshots)
    design = designed(case, method)
    seconds, algorithm = monitor.seconds, "; ".join(monitor.stages)
    algorithm += "; its own beams, in place of a precoder" * _has_own_beams(problem, design)
    served = problem.served.training
    if options.utility == "max_min" and served.receivers.several and served.users > 1:
        algorithm += "; one stream for each user who is served beside others" * (
            design.beams is None
        )
    checks.warn_of_no_pilots(problem, design)
    if options.states is not None:  # A search among states may fail to leave room for the signal.
        checks.check_gains(problem, design.surfaces)
    design, evaluation = score(case, design)
    many = options.pooled or bool(problem.training.batch_shape)
    solution = Solution(
        **vars(evaluation),
        **_surfaces(problem, design.surfaces if many else design.surfaces[0]),
        **_history(problem, design, evaluation),
        **_least_power(problem, design, evaluation),
        **_trained(problem, design, many),
        sinr_upper_bound=_certified(problem, design.surfaces),
        seconds=seconds,
        algorithm=f"{algorithm[:1].upper()}{algorithm[1:]}.",
        settings=_settings(problem, design, origin),
    )
    if solution.power_dbm is not None:
        checks.warn_of_missed_target(case, evaluation, solution.power_dbm.isfinite())
    if solution.status != STATUSES[FAILED]:
        checks.warn_of_statuses(problem, [STATUSES[code] for code in design.run.status.tolist()])
    checks.warn_of_result(case, design, evaluation)
    share = evaluation.time_share
    return replace(design, time_share=None if share is None else share.view(-1)), solution
