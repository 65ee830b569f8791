"""The default method: the loop that suits the problem, from the starts that suit it."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.limits import group_bytes
from torchstar.methods import known
from torchstar.methods.engines import limits_of, maximise, maximise_sampled, require_room
from torchstar.methods.starts import (
    coarse_to_fine_starts,
    has_trained_start,
    starting_surfaces,
    uses_coarse_to_fine,
    with_annealed,
)
from torchstar.objectives.metric import Metric
from torchstar.objectives.rates import Rate
from torchstar.precoders.sinr import sinr_of
from torchstar.problem.design import Design
from torchstar.problem.fitting import settled
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.problem import Problem
from torchstar.search.run import MAX_ITERATIONS, Run, followed, joined
from torchstar.tensors import map_tensors


def _sampled(
    problem: Problem, metric: Metric, starts: Tensor, limits: Tensor | int, warm: bool
) -> Run:
    """The sampled loop, on groups of scenarios that share a limit and fit the memory."""
    source, trained = problem.training, not warm and has_trained_start(problem)
    if not source.batch_shape:
        return maximise_sampled(problem, metric, starts, int(limits), warm, trained)
    limits = torch.as_tensor(limits, device=source.device).expand(problem.count)
    draws = max(len(starts) * (8 if metric.is_rate else 16), 32)  # in a step, of all candidates
    each = draws * source.columns * (100 * source.elements + 200 * source.antennas)
    each += len(starts) * problem.response.entry_bytes(source.elements)
    size = max(1, group_bytes(source.device) // each)
    groups = [part for n in limits.unique() for part in (limits == n).nonzero()[:, 0].split(size)]
    runs = []
    for group in groups:
        part = replace(problem, instances=problem.instances.picked(group))
        limit = int(limits[group[0]])
        runs.append(
            maximise_sampled(part, metric.select(group), starts[:, group], limit, warm, trained)
        )
    order = torch.cat(groups).argsort()
    return map_tensors(lambda values: values[order], joined(runs))


def _for_rate(problem: Problem) -> Run:
    """For a precoder that knows each channel. That surface serves those on estimates well too."""
    options = problem.options
    if not OBJECTIVES[options.objective].stochastic:
        objective = problem.objective_function
        require_room(problem, objective.entry_bytes)
        starts = coarse_to_fine_starts if uses_coarse_to_fine(problem) else starting_surfaces
        return maximise(problem, objective, starts(problem))
    require_room(problem)
    surfaces, limits = starting_surfaces(problem), limits_of(problem)
    if options.start_only:  # Setting up the draws would take longer than a network's pass.
        first = problem.feasible_set.project(surfaces[0])
        return Run.still(first, torch.ones_like(problem.scale), problem.monitor, MAX_ITERATIONS)
    rate = Rate(problem.metric.scheme, problem.metric.setting, inexact=True)
    surfaces = with_annealed(problem, surfaces)
    return _sampled(problem, rate, surfaces, limits, problem.warm is not None)


def _with_powers(problem: Problem, run: Run) -> Design:
    """The surface of `run` goes on together with a precoder's fixed powers."""
    problem.monitor.ran("the MMSE precoder's powers fitted to the surface")
    left = (limits_of(problem) - run.iterations.view(problem.training.batch_shape)).clamp_min(0)
    if problem.monitor.stopped or not left.all():
        return Design(run, noisy=True)  # The scorer fits the powers.
    problem.monitor.ran("further such steps of the surface together with the MMSE precoder")
    # Drops have ended after other numbers of steps, and one limit keeps them together.
    limits = left.min() if problem.options.per_drop else left
    later = _sampled(problem, problem.metric, run.surface[None], limits, warm=True)
    design = Design(followed(run, later), noisy=True)
    assert later.parameters is not None
    parts, first = [], 0
    for part in problem.batches(2048):
        surfaces, begun = design.part(first, part.count), later.parameters[first:][: part.count]
        parts.append(replace(surfaces, parameters=settled(part, surfaces, begun)))
        first += part.count
    return replace(design, parameters=Design.joined(parts).parameters)


def _for_own_utility(problem: Problem) -> Design:
    """Each start of each instance has its own copy of the parameters."""
    if problem.metric.counts:  # A warm start's short steps could not train them anew.
        problem = replace(problem, warm=None)
    require_room(problem)
    starts = (
        known.starts_for_utility(problem) if problem.instances.exact else starting_surfaces(problem)
    )
    problem, warm = problem.known_to_search() or problem, problem.warm is not None
    with problem.metric.seeded(problem.options.seed, 0):
        starts = with_annealed(problem, starts)
        run = _sampled(problem, problem.metric, starts, limits_of(problem), warm)
    assert run.parameters is not None
    return Design(replace(run, parameters=None), problem.metric.named(run.parameters), noisy=True)


def optimise(problem: Problem) -> Design:
    metric, objective = problem.metric, OBJECTIVES[problem.options.objective]
    if not metric.is_rate:
        return _for_own_utility(problem)
    if problem.instances.exact:
        return Design(known.maximise_rates(problem))
    with_powers = bool(metric.counts) and objective.stochastic
    if with_powers and problem.warm is not None:
        return _with_powers(problem, Design.given(problem.warm).run)
    # Inference mode makes small operations faster. The copies keep the tensors that it makes from a
    # later caller who needs autograd.
    with torch.inference_mode(not objective.autograd), torch.no_grad():
        run = _for_rate(replace(problem, instances=replace(problem.instances)))
    run = replace(map_tensors(torch.clone, run), parameters=None)
    if with_powers:
        return _with_powers(problem, run)
    if objective.stochastic:
        return Design(known.finished_exactly(problem, run), noisy=True)
    return Design(run, prediction=None if objective.drawn else sinr_of(run.score))
