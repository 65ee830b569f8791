"""Runs one of the two loops on a problem."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import require_memory
from torchstar.methods.recording import recorded
from torchstar.objectives.base import ObjectiveFunction
from torchstar.objectives.mean import Mean, Point
from torchstar.objectives.metric import Metric
from torchstar.objectives.samplers import Surrogate
from torchstar.precoders.sinr import rate_of
from torchstar.problem.parts import OBJECTIVES, OPTIMIZERS
from torchstar.problem.problem import Problem
from torchstar.search.beam_starts import with_beams
from torchstar.search.coarse_to_fine import ELEMENTS
from torchstar.search.discrete import Search
from torchstar.search.early_stopping import EarlyStopping
from torchstar.search.run import MAX_ITERATIONS, Run
from torchstar.search.sampled import search
from torchstar.search.schedules import after_network, after_surrogate, rounds_for
from torchstar.tensors import device_generator, map_tensors

_FIRST_DRAWS = 32  # for a first look at a metric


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
    size += 8 * problem.response.entry_bytes(source.elements)
    if source.batch_shape and source.grid is None:
        size += 32 * source.columns * source.elements**2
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
    rivals = 1 if options.starts else count
    stopping = EarlyStopping(copies, rivals) if options.stops_early else None
    if stopping and options.may_switch and not allowed.discrete and starts.shape[-1] > ELEMENTS:
        # Slowly varying phases hardly change a large surface's gains, and PGAM is then slow.
        optimizer, stopping = "lbfgs", EarlyStopping.of_lbfgs(copies, rivals)
    exact = problem.instances.exact
    if exact and options.may_switch and OPTIMIZERS[optimizer].too_slow and not allowed.discrete:
        optimizer = "lbfgs"  # It ends at the same rate in 60% of the steps.
    if not options.start_only:
        goal = "each channel's rate" if exact else OBJECTIVES[options.objective].cited
        monitor.ran(f"{OPTIMIZERS[optimizer].summary} on {goal}")
    method = OPTIMIZERS[optimizer].make(options.least_gain, options.seed)
    run = Search(method, limit, monitor, problem.training.grid, stopping).run(
        copies, allowed, starts
    )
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
def maximise_sampled(
    problem: Problem, metric: Metric, starts: Tensor, limit: int, warm: bool, trained: bool
) -> Run:
    """The same for a `metric` on the instances' draws, with its parameters.

    `warm` starts were designed for a problem close to this one. If the first is from a network that
    was `trained` for this one, a short ascent from it may do.
    """
    source, options, feasible = problem.training, problem.options, problem.feasible_set
    rng = device_generator(source.device, options.seed, "ascent", problem.first)
    objective = Mean(metric, problem.instances.sampler(), rng, source.snapshots)
    point = Point.of(starts)
    if metric.on_estimates:
        channels, estimation = objective.sample(feasible.relaxed().project(starts), _FIRST_DRAWS)
        point = Point(starts, metric.guess(channels))
        metric.check(channels, point.parameters, estimation)
    if not limit:
        ones = torch.ones(problem.count, dtype=torch.float64, device=source.device)
        run = Run.still(feasible.project(starts[0]), ones, problem.monitor, MAX_ITERATIONS)
        return replace(run, parameters=point.parameters[0])
    rounds = rounds_for(objective, feasible, starts, options.per_drop, warm)
    # A line search needs an objective that stays, which an estimator and multipliers do not.
    steady = not (metric.constrained or (metric.on_estimates and source.pilots is not None))
    may_use_surrogate = (
        steady and options.may_switch and not (warm or objective.exact or feasible.attracts)
    )
    if trained:
        rounds = after_network(rounds)
    elif may_use_surrogate and (surrogate := Surrogate.of(source)):
        rounds = after_surrogate(rounds, surrogate, len(starts), problem.tolerance)
        if len(starts) > 1 and surrogate.model.mode_vectors.shape[-1]:
            problem.monitor.ran("beams along the lines of sight, added to most random starts")
            point = with_beams(point, objective, surrogate, feasible)
    run = search(objective, feasible, point, rounds, limit, problem.tolerance, problem.monitor)
    return in_bits(problem, run)
