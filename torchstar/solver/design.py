"""Designs a surface from statistics or snapshots: for each scenario, in each of its slots."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.draws.fading import Snapshots, fading_of
from torchstar.limits import CHUNK_BYTES, require_memory
from torchstar.objectives.sampled import KnownChannels
from torchstar.optimizers.run import INTERRUPTED, MAX_ITERATIONS, Run, followed, joined
from torchstar.precoders.budget import Budget
from torchstar.progress import Monitor
from torchstar.solver.engines import climb, limits_of, race
from torchstar.solver.fixed_powers import refined_for_mmse
from torchstar.solver.own import design_own
from torchstar.solver.parts import OBJECTIVES, OPTIMIZERS
from torchstar.solver.problem import Problem
from torchstar.solver.slots import Slots
from torchstar.solver.starts import grown_starts, grows, starting_surfaces
from torchstar.tensors import map_tensors

_EXACT_TOLERANCE = 2e-4


def _require_room(problem: Problem, entry_bytes: int) -> None:
    source, options = problem.source, problem.options
    size = entry_bytes + OPTIMIZERS[options.optimizer].element_bytes * source.elements
    if source.batch_shape and source.grid is None:
        size += 32 * source.users * source.elements**2
    size *= options.start_count * source.batch_shape.numel()
    fix = "use fewer starts, scenarios or elements"
    require_memory(size, "starts: this solve", fix, source.device)


def _raced(problem: Problem, monitor: Monitor, warm: Tensor | None) -> Run:
    """In groups of scenarios that share a limit and fit the memory."""
    source = problem.source
    _require_room(problem, 0)
    starts = starting_surfaces(problem) if warm is None else warm.unsqueeze(0)
    limits = torch.as_tensor(limits_of(problem), device=source.device).expand(starts.shape[1])
    if problem.options.start_only:  # Setting up the draws would take longer than a network's pass.
        ones = torch.ones_like(limits, dtype=torch.float64)
        return Run.still(problem.feasible().project(starts[0]), ones, monitor, MAX_ITERATIONS)
    size = max(1, CHUNK_BYTES // (4000 * len(starts) * source.users * source.elements))
    groups = [each for n in limits.unique() for each in (limits == n).nonzero()[:, 0].split(size)]
    runs = []
    for group in groups:
        part, limit = problem.picked(group), int(limits[group[0]])
        runs.append(
            race(part, part.landscape(), starts[:, group], limit, monitor, warm is not None)
        )
    order = torch.cat(groups).argsort()
    return map_tensors(lambda values: values[order], joined(runs))


def _finished(problem: Problem, run: Run, monitor: Monitor) -> Run:
    """A lone snapshot without noise is known exactly, so a discrete search can end the race."""
    source, options = problem.source, problem.options
    if source.snapshots != 1 or not problem.feasible().attracts or monitor.stopped:
        return run
    fading, left = fading_of(source), int(limits_of(problem)) - int(run.iterations)
    if not isinstance(fading, Snapshots) or fading.noisy or left < 1:
        return run
    exact = replace(options, objective="sampled", max_iterations=left, tolerance=_EXACT_TOLERANCE)
    landscape = KnownChannels(fading.known(slice(1)), Budget.of(source), problem.scheme)
    return followed(
        run, climb(replace(problem, options=exact), landscape, run.surface[None], monitor)
    )


def _for_known_channels(problem: Problem, monitor: Monitor, warm: Tensor | None) -> Run:
    """For a precoder that knows each channel. That surface serves those on estimates well too."""
    objective = OBJECTIVES[problem.options.objective]
    # These need no autograd, and inference mode makes small operations faster.
    with (
        torch.inference_mode(problem.options.objective in ("gaussian", "delivered")),
        torch.no_grad(),
    ):
        if objective.stochastic:
            run = _raced(problem, monitor, warm)
        else:
            landscape = problem.landscape()
            _require_room(problem, landscape.entry_bytes)
            if warm is not None:
                starts = warm.unsqueeze(0)
            elif grows(problem):
                starts = grown_starts(problem, landscape, monitor)
            else:
                starts = starting_surfaces(problem, landscape)
            run = climb(problem, landscape, starts, monitor)
    run = map_tensors(torch.clone, run)
    return _finished(problem, run, monitor) if objective.stochastic else run


def _one_slot(problem: Problem, monitor: Monitor, warm: Tensor | None) -> Run:
    problem.feasible()  # Its refusals come before the work.
    if problem.own is not None:
        _require_room(problem, 0)
        return design_own(problem, monitor)
    if not problem.mmse:
        return _for_known_channels(problem, monitor, warm)
    if warm is None or not OBJECTIVES[problem.options.objective].stochastic:
        return refined_for_mmse(problem, _for_known_channels(problem, monitor, warm), monitor)
    ones = warm.new_ones(1, dtype=torch.float64)
    return refined_for_mmse(problem, Run.still(warm, ones, monitor, 0), monitor)


def design(problem: Problem, monitor: Monitor, warm: Tensor | None = None) -> Run:
    """The best run of each scenario, as a flat batch. One scenario may go on from `warm` [1, 2, N].

    Its trace holds log₂(1 + δ), or an own utility's value. Its state holds that utility's
    parameters [B, P], or the powers and dual powers [B, K] of `mmse`.
    """
    if problem.switching or problem.mmse or problem.own is not None:
        runs = []
        for slots in map(Slots.of, problem.singles()):
            runs.append(slots.run([_one_slot(slot, monitor, warm) for slot, _ in slots]))
        run = joined(runs)
    else:
        run = _one_slot(problem, monitor, warm)
    return replace(run, status=run.status.clamp_min(INTERRUPTED)) if monitor.stopped else run
