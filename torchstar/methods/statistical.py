"""One surface for all the fading, from statistics or snapshots: the default method."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchstar.draws.fading import Snapshots
from torchstar.limits import CHUNK_BYTES
from torchstar.methods.engines import in_bits, limits_of, maximise, maximise_noisy, require_room
from torchstar.methods.starts import coarse_to_fine_starts, starting_surfaces, uses_coarse_to_fine
from torchstar.methods.warm_start import ascend_or_search, has_trained_start
from torchstar.objectives.sampled import KnownChannels
from torchstar.optimizers.run import MAX_ITERATIONS, Run, followed, joined
from torchstar.precoders.sinr import SinrParameters, sinr_of
from torchstar.problem.design import Design
from torchstar.problem.options import KNOWN_TOLERANCE
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.problem import Problem
from torchstar.tensors import map_tensors


def _search(problem: Problem, starts: Tensor, limit: int) -> Run:
    warm = problem.warm is not None
    return maximise_noisy(problem, problem.objective_function, starts, limit, warm)


def _on_fresh_draws(problem: Problem) -> Run:
    """In groups of scenarios that share a limit and fit the memory."""
    source = problem.training
    require_room(problem)
    starts = starting_surfaces(problem)
    limits = torch.as_tensor(limits_of(problem), device=source.device).expand(starts.shape[1])
    if problem.options.start_only:  # Setting up the draws would take longer than a network's pass.
        ones = torch.ones_like(limits, dtype=torch.float64)
        surfaces = problem.feasible().project(starts[0])
        return Run.still(surfaces, ones, problem.monitor, MAX_ITERATIONS)
    each = 1000 if problem.options.per_drop else 4000  # Drops take fewer draws at a step.
    size = max(1, CHUNK_BYTES // (each * len(starts) * source.users * source.elements))
    groups = [part for n in limits.unique() for part in (limits == n).nonzero()[:, 0].split(size)]
    runs = []
    for group in groups:
        part, search = problem.picked(group), partial(_search, limit=int(limits[group[0]]))
        if has_trained_start(part):
            runs.append(ascend_or_search(part, starts[:, group], search))
        else:
            runs.append(search(part, starts[:, group]))
    order = torch.cat(groups).argsort()
    return in_bits(problem, map_tensors(lambda values: values[order], joined(runs)))


def _on_fixed_objective(problem: Problem) -> Run:
    objective = problem.objective_function
    require_room(problem, objective.entry_bytes)
    starts = (coarse_to_fine_starts if uses_coarse_to_fine(problem) else starting_surfaces)(problem)
    return maximise(problem, objective, starts)


def _searched(problem: Problem, run: Run) -> Run:
    """A lone snapshot without noise is known exactly, so an exact search can finish its run.

    That gains on a discrete set, and on the narrow ridge where an active surface's budgets meet.
    """
    source, options = problem.training, problem.options
    if source.snapshots != 1 or problem.monitor.stopped:
        return run
    if source.amplifier is None and not problem.feasible().attracts:
        return run
    if source.amplifier is not None and options.may_switch:
        problem = problem.with_options(optimizer="lbfgs")
    fading, left = problem.fading, int(limits_of(problem)) - int(run.iterations)
    if not isinstance(fading, Snapshots) or fading.noisy or left < 1:
        return run
    exact = problem.with_options(
        objective="sampled", max_iterations=left, tolerance=KNOWN_TOLERANCE
    )
    exact = replace(exact, known=(known := fading.known(slice(1))))
    objective = KnownChannels(known, SinrParameters.of(source), problem.metric.scheme)
    return followed(run, maximise(exact, objective, run.surface[None]))


def optimise(problem: Problem) -> Design:
    """For a precoder that knows each channel. That surface serves those on estimates well too."""
    objective = OBJECTIVES[problem.options.objective]
    # Inference mode makes small operations faster. The copy keeps the tensors that it makes from a
    # later caller who needs autograd.
    with torch.inference_mode(not objective.autograd), torch.no_grad():
        run = (_on_fresh_draws if objective.stochastic else _on_fixed_objective)(replace(problem))
    run = map_tensors(torch.clone, run)
    if objective.stochastic:
        return Design(_searched(problem, run), noisy=True)
    return Design(run, prediction=None if objective.drawn else sinr_of(run.score))
