"""From a problem to its `Solution`, with a warning wherever a number should not be trusted."""

import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.fading import fading_of
from torchstar.errors import ConvergenceWarning
from torchstar.optimizers.certificate import upper_bound
from torchstar.optimizers.run import FAILED, STATUSES, Run, Status, rebased
from torchstar.optimizers.solution import Evaluation, Solution
from torchstar.precoders.budget import rate_of, sinr_of
from torchstar.progress import Monitor
from torchstar.solver.design import design
from torchstar.solver.instantaneous import design_snapshots
from torchstar.solver.options import HOLDOUT
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import Problem
from torchstar.solver.scoring import score_surface, summary
from torchstar.sources.links import LinkSet, held_out, snapshots_of
from torchstar.sources.source import user_name
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import singles
from torchstar.tensors import device_generator, map_tensors, power_of
from torchstar.version import __version__

_SNAPSHOTS_PER_ELEMENT = 2
_CALLER = 4  # the stack level of whoever called `solve`


def split(problem: Problem, share: float) -> tuple[Problem, Problem, int]:
    """The problem to design on, the one to report on, and how many snapshots only that one has."""
    links = problem.source
    if not isinstance(links, LinkSet) or not (count := held_out(links.snapshots, share)):
        return problem, problem, 0
    parts = (problem.on(snapshots_of(links, part)) for part in (slice(-count), slice(-count, None)))
    return next(parts), next(parts), count


def warn_of_few_snapshots(problem: Problem, kept_back: int) -> None:
    links = problem.source
    if (
        not isinstance(links, LinkSet)
        or problem.options.start_only
        or links.snapshots + kept_back < 2
    ):
        return
    if links.snapshots < _SNAPSHOTS_PER_ELEMENT * links.elements:
        warnings.warn(
            f"only {links.snapshots} snapshots are left to design {links.elements} elements on, so "
            "the surface will fit their noise; give more, or use instantaneous for known channels",
            stacklevel=_CALLER,
        )
    if not kept_back:
        message = "no snapshot is held out, so the rate flatters the surface; raise holdout"
        warnings.warn(message, stacklevel=_CALLER)


def _solution(
    problem: Problem, run: Run, evaluation: Evaluation, seconds: float, **more: Any
) -> Solution:
    source, batch = problem.source, problem.source.batch_shape
    history, evaluations, times = run.trace.view(*batch, -1, 3).unbind(-1)
    codes = torch.where(evaluation.sinr.isfinite().view(-1), run.status, FAILED)
    statuses = tuple(STATUSES[code] for code in codes.tolist())
    settings = {
        "source": source.origin,
        **problem.options.described(),
        "dtype": str(source.dtype).removeprefix("torch."),
        "device": str(source.device),
        "version": __version__,
    }
    return Solution(
        **vars(evaluation),
        **{"coefficients": run.surface.view(*batch, 2, -1), **more},
        iterations=run.iterations.view(batch),
        status=statuses if batch else statuses[0],
        history=sinr_of(history).to(source.dtype),
        history_evaluations=evaluations.long(),
        history_seconds=times,
        seconds=seconds,
        settings=settings,
    )


def _for_each_snapshot(problem: Problem, monitor: Monitor) -> Solution:
    designs = design_snapshots(problem, monitor)
    run, seconds = designs.run, monitor.seconds
    _warn_of_statuses(problem, [STATUSES[code] for code in run.status.tolist()], "snapshots")
    trace = run.trace.amax(0, keepdim=True)
    trace[0, :, 0] = run.trace[..., 0].mean(0)
    whole = Run(run.surface[:1], run.iterations.amax(0, True), run.status.amax(0, True), trace)
    return _solution(
        problem, whole, summary(problem, designs.simulation), seconds,
        coefficients=run.surface, precoders=designs.precoders, powers=designs.powers,
        snapshot_rates=designs.simulation.user_rates,
    )  # fmt: skip


def solve_problem(problem: Problem, monitor: Monitor) -> Solution:
    source, options = problem.source, problem.options
    if options.instantaneous:
        return _for_each_snapshot(problem, monitor)
    share = HOLDOUT if options.holdout is None else options.holdout
    to_design, to_report, kept_back = split(problem, share)
    warn_of_few_snapshots(to_design, kept_back)
    # These need no autograd, and inference mode makes small operations faster.
    with torch.inference_mode(options.objective in ("gaussian", "delivered")), torch.no_grad():
        run = design(to_design, monitor)
    run, seconds, batch = map_tensors(torch.clone, run), monitor.seconds, source.batch_shape
    surface, reached = (
        run.surface.view(*batch, 2, -1),
        sinr_of(run.score).view(batch).to(source.dtype),
    )
    evaluation = score_surface(to_report, surface, monitor, reached.clone())
    if OBJECTIVES[options.objective].stochastic:
        run.trace[..., 0] = rebased(run.trace[..., 0], rate_of(evaluation.sinr).view(-1))
    bound = None
    if options.certify and not monitor.stopped:
        assert isinstance(source, Statistics)
        pairs = zip(singles(source), run.surface, strict=True)
        bounds = [upper_bound(*each, options.seed, monitor) for each in pairs]
        bound = torch.stack(bounds).view(batch)
    solution = _solution(problem, run, evaluation, seconds, sinr_upper_bound=bound)
    if isinstance(source, LinkSet):
        solution = replace(solution, settings=solution.settings | {"holdout": share})
    statuses = solution.status if isinstance(solution.status, tuple) else (solution.status,)
    _warn_of_statuses(problem, list(statuses), "scenarios")
    warn_of_no_rate(problem, evaluation, surface, _CALLER)
    return solution


def _warn_of_statuses(problem: Problem, statuses: list[Status], what: str) -> None:
    precision = "float64, or " * (problem.source.dtype != torch.float64)
    advice = {
        Status.MAX_ITERATIONS: "raise max_iterations or tolerance",
        Status.STALLED: f"use {precision}another start or optimizer",
    }
    for status, count in Counter(statuses).items():
        if status in advice and not problem.options.start_only:
            who = f" for {count} of {len(statuses)} {what}" if len(statuses) > 1 else ""
            message = (
                f"{problem.options.optimizer} did not converge{who} ({status}); {advice[status]}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=_CALLER)


def warn_of_no_rate(problem: Problem, result: Evaluation, surface: Tensor, level: int) -> None:
    """Say why a rate is 0 or is no number."""
    source = problem.source
    if not result.sinr.isfinite().all():
        objective = problem.options.objective
        other = (
            "check the source's levels"
            if OBJECTIVES[objective].drawn
            else "use objective delivered"
        )
        message = (
            f"{objective} could not be computed for this surface, so there is no rate; {other}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=level)
    elif not result.sinr.all():
        draws = fading_of(source).draw(4, device_generator(source.device, 0, "scoring"))
        heard = power_of(draws.channels(surface)).sum((-3, -2)).view(-1, source.users)
        who = user_name(int(heard[result.sinr.view(-1).argmin()].argmin()))
        warnings.warn(f"this surface gives {who} zero gain, so the rate is 0", stacklevel=level)
