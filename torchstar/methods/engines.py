"""Runs a problem's optimiser on an objective that can be computed, or on one that is sampled."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import require_memory
from torchstar.methods.recording import recorded
from torchstar.objectives.base import ObjectiveFunction, StochasticObjective
from torchstar.optimizers.compiled import optimise_compiled
from torchstar.optimizers.early_stopping import EarlyStopping
from torchstar.optimizers.run import MAX_ITERATIONS, Run
from torchstar.optimizers.search import Search
from torchstar.optimizers.stochastic.discrete import run_multistart
from torchstar.optimizers.stochastic.schedule import Workload
from torchstar.precoders.sinr import rate_of
from torchstar.problem.parts import OBJECTIVES, OPTIMIZERS
from torchstar.problem.problem import Problem
from torchstar.tensors import map_tensors


def limits_of(problem: Problem) -> int | Tensor:
    """The most iterations, for all scenarios or [B]."""
    source, given = problem.training, problem.options.limit
    if isinstance(given, int):
        return given
    limit = torch.as_tensor(given, device=source.device)
    if limit.shape != source.batch_shape or limit.is_floating_point() or (limit < 0).any():
        raise InputError("max_iterations: give a whole number, 0 or more, or one for each scenario")
    return limit.long()


def require_room(problem: Problem, entry_bytes: int = 0) -> None:
    """Refuse starts that would not fit the memory, at `entry_bytes` for an evaluation of each."""
    source, options = problem.training, problem.options
    size = entry_bytes + OPTIMIZERS[options.optimizer].element_bytes * source.elements
    if source.batch_shape and source.grid is None:
        size += 32 * source.users * source.elements**2
    size *= options.start_count * source.batch_shape.numel()
    fix = "use fewer starts, scenarios or elements"
    require_memory(size, "starts: this solve", fix, source.device)


def in_bits(problem: Problem, run: Run) -> Run:
    """With its history in bit/s/Hz, from log₂(1 + δ)."""
    trace = run.trace.clone()
    trace[..., 0] *= problem.scale.unsqueeze(-1)
    return replace(run, trace=trace)


@recorded
def maximise(problem: Problem, objective: ObjectiveFunction, starts: Tensor) -> Run:
    """The best run of each instance, from `starts` [C, B, 2, N]. Its history is in bit/s/Hz."""
    options, (count, entries), limit = problem.options, starts.shape[:2], limits_of(problem)
    allowed, monitor, optimizer = problem.feasible(count), problem.monitor, options.optimizer
    entry = torch.arange(entries, device=starts.device)
    copies = objective.select(entry.repeat(count)) if count > 1 else objective
    starts, limit = starts.flatten(0, 1), limit if isinstance(limit, int) else limit.repeat(count)
    if not options.start_only:
        goal = (
            OBJECTIVES[options.objective].cited if problem.known is None else "each channel's rate"
        )
        monitor.ran(f"{OPTIMIZERS[optimizer].summary} on {goal}")
    if options.compiled:
        run = optimise_compiled(copies, allowed.project(starts), limit, options.least_gain, monitor)
    else:
        method = OPTIMIZERS[optimizer].make(options.least_gain, options.seed)
        supervisor = EarlyStopping(copies, 1 if options.starts else count, options.may_switch)
        search = Search(
            method,
            limit,
            monitor,
            problem.training.grid,
            supervisor if options.stops_early else None,
        )
        run = search.run(copies, allowed, starts)
    if count > 1:
        scores = run.score.view(count, -1).nan_to_num(-torch.inf)
        # Starts that reach the same optimum differ by their tolerance, which must not pick one.
        tied = scores >= scores.amax(0) - 1e-6
        winner = tied.to(torch.uint8).argmax(0) * entries + entry
        run = map_tensors(lambda values: values[winner], run)
    trace = run.trace[:, : int(run.iterations.max()) + 1].clone()
    trace[..., 0] = rate_of(objective.sinr_history(trace[..., 0], run.iterations))
    return in_bits(problem, replace(run, trace=trace))


@recorded
def maximise_noisy(
    problem: Problem, objective: StochasticObjective, starts: Tensor, limit: int, warm: bool = False
) -> Run:
    """The same on fresh draws, with a history of the objective's own values.

    `warm` starts were designed for a problem close to this one.
    """
    allowed, options, monitor = problem.feasible(), problem.options, problem.monitor
    if not limit:
        surfaces = allowed.project(starts[:1])
        ones = surfaces.new_ones(starts.shape[1], dtype=torch.float64)
        run = Run.still(surfaces[0], ones, monitor, MAX_ITERATIONS)
        return replace(run, state=tuple(each[0] for each in objective.begin(surfaces)))
    tolerance = options.least_gain
    # A utility's parameters need the long schedule.
    load = Workload(problem.training.users, options.per_drop and not options.own)
    return run_multistart(
        objective, allowed, starts, limit, tolerance, monitor, warm, options.may_switch, load
    )
