"""From a problem to its `Solution`, and from a given design to its `Evaluation`."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstar.optimizers.certificate import upper_bound
from torchstar.optimizers.run import FAILED, STATUSES, Run, joined, rebased
from torchstar.optimizers.solution import Evaluation, Solution
from torchstar.precoders.budget import rate_of, sinr_of
from torchstar.progress import Monitor
from torchstar.solver import cautions
from torchstar.solver.design import design
from torchstar.solver.fixed_powers import POWERS
from torchstar.solver.instantaneous import design_snapshots
from torchstar.solver.least_power import CHECKING_SHARE, least_power, power_fields
from torchstar.solver.options import HOLDOUT
from torchstar.solver.own import bound_to
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import Problem
from torchstar.solver.scoring import score
from torchstar.solver.simulation import Design
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import singles
from torchstar.version import __version__


def _states(problem: Problem, surface: Tensor) -> dict[str, Any]:
    """Each element's row of the table. Even a time slot without users gets one."""
    if (table := problem.options.states) is None:
        return {}
    state = table.nearest(surface, problem.switching)
    coefficients = table.surface(state, problem.switching).to(surface.dtype)
    return {"coefficients": coefficients, "state": state, "states": table}


def _solution(
    problem: Problem, run: Run, evaluation: Evaluation, seconds: float, **more: Any
) -> Solution:
    source, batch = problem.source, problem.source.batch_shape
    history, evaluations, times = run.trace.view(*batch, -1, 3).unbind(-1)
    result = evaluation.sinr if evaluation.value is None else evaluation.value
    codes = torch.where(result.isfinite().view(-1), run.status, FAILED)
    statuses = tuple(STATUSES[code] for code in codes.tolist())
    settings = {
        "source": source.origin,
        **problem.options.described(),
        "grid": source.grid and list(source.grid),
        "dtype": str(source.dtype).removeprefix("torch."),
        "device": str(source.device),
        "version": __version__,
    }
    more = {"coefficients": run.surface.view(*batch, 2, -1), **more}
    return Solution(
        **vars(evaluation),
        **more | _states(problem, more["coefficients"]),
        iterations=run.iterations.view(batch),
        status=statuses if batch else statuses[0],
        history=(sinr_of(history) if problem.own is None else history).to(source.dtype),
        history_evaluations=evaluations.long(),
        history_seconds=times,
        seconds=seconds,
        settings=settings,
    )


def _trained(problem: Problem, run: Run, many: bool) -> dict[str, Any]:
    """An own utility's copy and parameters: of `many` entries, or of one."""
    if problem.own is None:
        return {}
    bound, points = bound_to(problem.singles()[0]), run.state[0]
    copies = tuple(bound.trained(bound.parameters(point)) for point in points)
    parameters = bound.parameters(points if many else points[0])
    return {"utility": copies if many else copies[0], "parameters": parameters}


def _for_each_snapshot(problem: Problem, monitor: Monitor) -> Solution:
    designs = design_snapshots(problem, monitor)
    run, seconds = designs.run, monitor.seconds
    statuses = [STATUSES[code] for code in run.status.tolist()]
    cautions.warn_of_statuses(problem, statuses, "snapshots")
    cautions.warn_of_result(problem, designs.evaluation, None)
    trace = run.trace.amax(0, keepdim=True)
    trace[0, :, 0] = run.trace[..., 0].nanmean(0)
    whole = Run(run.surface[:1], run.iterations.amax(0, True), run.status.amax(0, True), trace)
    more = _trained(problem, run, True)
    if designs.budgets is not None:
        more |= power_fields(problem, run, designs.budgets, problem.scale * run.score)
    return _solution(
        problem, whole, designs.evaluation, seconds,
        coefficients=run.surface, precoders=designs.precoders, **more,
    )  # fmt: skip


def _designs(problem: Problem, run: Run, watts: Tensor | None) -> list[Design]:
    designs, bound = [], None if problem.own is None else bound_to(problem.singles()[0])
    for index, surface in enumerate(run.surface):
        state = [each[index] for each in run.state]
        named = bound.parameters(state[0]) if bound else dict(zip(POWERS, state, strict=False))
        designs.append(Design(surface, named, power=None if watts is None else watts[index]))
    return designs


def _certified(problem: Problem, surfaces: Tensor, monitor: Monitor) -> Tensor | None:
    source = problem.source
    if not problem.options.certify or monitor.stopped:
        return None
    assert isinstance(source, Statistics)
    pairs = zip(singles(source), surfaces, strict=True)
    bounds = [upper_bound(*each, problem.options.seed, monitor) for each in pairs]
    return torch.stack(bounds).view(source.batch_shape)


def solve_problem(problem: Problem, monitor: Monitor) -> Solution:
    source, options, batch = problem.source, problem.options, problem.source.batch_shape
    cautions.check_rank(problem)
    if options.instantaneous:
        return _for_each_snapshot(problem, monitor)
    share = HOLDOUT if options.holdout is None else options.holdout
    to_design, to_report = problem.split(share)
    fitting = to_design.split(CHECKING_SHARE * (options.target_rate is not None))[0]
    cautions.warn_of_few_snapshots(fitting, to_report)
    if options.target_rate is None:
        run, watts = design(to_design, monitor), None
    else:
        found = [least_power(one, monitor) for one in to_design.singles()]
        runs, each, errors = zip(*found, strict=True)
        run, watts = joined(list(runs)), torch.cat(each)
    seconds, reached = monitor.seconds, sinr_of(run.score).view(batch).to(source.dtype)
    with warnings.catch_warnings():  # If no snapshot is held out, that has been said.
        warnings.filterwarnings("ignore", ".* fitted on the scored snapshots")
        evaluation = score(to_report, _designs(problem, run, watts), monitor, reached)
    if OBJECTIVES[options.objective].stochastic or problem.mmse or watts is not None:
        last = rate_of(evaluation.sinr) if evaluation.value is None else evaluation.value
        run.trace[..., 0] = rebased(run.trace[..., 0], last.double().view(-1))
    more = _trained(problem, run, bool(batch))
    if watts is not None:
        more |= power_fields(problem, run, watts, evaluation.rate.view(-1), errors)
        cautions.warn_of_missed_target(to_report, evaluation, more["power_dbm"].isfinite())
    bound = _certified(problem, run.surface, monitor)
    solution = _solution(problem, run, evaluation, seconds, sinr_upper_bound=bound, **more)
    if source.snapshots is not None:
        solution = replace(solution, settings=solution.settings | {"holdout": share})
    statuses = solution.status if isinstance(solution.status, tuple) else (solution.status,)
    cautions.warn_of_statuses(problem, statuses, "scenarios")
    cautions.warn_of_result(to_report, evaluation, solution.coefficients)
    return solution


def evaluate_design(problem: Problem, given: Design, monitor: Monitor) -> Evaluation:
    """A design's tensors have the source's batch axis, or if its surface has none, none."""
    cautions.check_rank(problem)
    to_report, count = (
        problem.split(problem.options.holdout or 0)[1],
        problem.source.batch_shape.numel(),
    )
    designs = [given] * count
    if given.surface is not None and given.surface.dim() == 3:
        designs = [given.picked(index) for index in range(count)]
    result = score(to_report, designs, monitor)
    cautions.warn_of_result(to_report, result, given.surface)
    return result
