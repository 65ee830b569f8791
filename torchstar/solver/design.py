"""Runs a problem's optimiser: on its starts, its slots and its scenarios."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import CHUNK_BYTES, require_memory
from torchstar.objectives.base import Landscape
from torchstar.optimizers.compiled import optimise_compiled
from torchstar.optimizers.referee import Referee
from torchstar.optimizers.run import INTERRUPTED, MAX_ITERATIONS, Run, joined, padded_traces
from torchstar.optimizers.search import Search
from torchstar.optimizers.stochastic import ascend
from torchstar.precoders.budget import rate_of, sinr_of
from torchstar.progress import Monitor
from torchstar.solver.parts import OBJECTIVES, OPTIMIZERS
from torchstar.solver.problem import Problem
from torchstar.solver.starts import starting_surfaces
from torchstar.sources.statistics import Statistics, grid_of
from torchstar.sources.subsets import singles
from torchstar.tensors import map_tensors


def _limits(problem: Problem) -> int | Tensor:
    """For all scenarios, or [B]."""
    source, given = problem.source, problem.options.limit
    if isinstance(given, int):
        return given
    limit = torch.as_tensor(given, device=source.device)
    if limit.shape != source.batch_shape or limit.is_floating_point() or (limit < 0).any():
        raise InputError("max_iterations: give a whole number, 0 or more, or one for each scenario")
    return limit.long()


def _require_room(problem: Problem, entry_bytes: int) -> None:
    source, options = problem.source, problem.options
    size = entry_bytes + OPTIMIZERS[options.optimizer].element_bytes * source.elements
    if source.batch_shape and grid_of(source) is None:
        size += 32 * source.users * source.elements**2
    size *= options.start_count * source.batch_shape.numel()
    fix = "use fewer starts, scenarios or elements"
    require_memory(size, "starts: this solve", fix, source.device)


def climb(problem: Problem, landscape: Landscape, starts: Tensor, monitor: Monitor) -> Run:
    """The best run of each of a landscape's E entries, from `starts` [C, E, 2, N].

    Its trace holds log₂(1 + δ), not scores.
    """
    options, (count, entries), limit = problem.options, starts.shape[:2], _limits(problem)
    allowed = problem.feasible(count * entries // problem.source.batch_shape.numel())
    entry = torch.arange(entries, device=starts.device)
    copies = landscape.select(entry.repeat(count)) if count > 1 else landscape
    starts, limit = starts.flatten(0, 1), limit if isinstance(limit, int) else limit.repeat(count)
    if options.compiled:
        run = optimise_compiled(copies, allowed.project(starts), limit, options.least_gain, monitor)
    else:
        method = OPTIMIZERS[options.optimizer].make(options.least_gain, options.seed)
        referee = None
        tight = options.tolerance is None and not OBJECTIVES[options.objective].tolerance
        if tight and OPTIMIZERS[options.optimizer].crawls:
            referee = Referee(copies, 1 if options.starts else count)
        search = Search(method, limit, monitor, grid_of(problem.source), referee)
        run = search.run(copies, allowed, starts)
    if count > 1:
        scores = run.score.view(count, -1).nan_to_num(-torch.inf)
        # Starts that reach the same optimum differ by their tolerance, which must not pick one.
        tied = scores >= scores.amax(0) - 1e-6
        winner = tied.to(torch.uint8).argmax(0) * entries + entry
        run = map_tensors(lambda values: values[winner], run)
    trace = run.trace[:, : int(run.iterations.max()) + 1].clone()
    trace[..., 0] = rate_of(landscape.sinr_history(trace[..., 0], run.iterations))
    return replace(run, trace=trace)


def _ascended(problem: Problem, monitor: Monitor) -> Run:
    """Stochastic PGAM, on groups of scenarios that share a limit and fit the memory."""
    source, options = problem.source, problem.options
    _require_room(problem, 0)
    starts, given = starting_surfaces(problem), _limits(problem)
    limits = torch.as_tensor(given, device=source.device).expand(starts.shape[1])
    if options.start_only and len(starts) == 1:
        ones = torch.ones_like(limits, dtype=torch.float64)
        return Run.still(problem.feasible().project(starts[0]), ones, monitor, MAX_ITERATIONS)
    size = max(1, CHUNK_BYTES // (4000 * len(starts) * source.users * source.elements))
    groups = [each for n in limits.unique() for each in (limits == n).nonzero()[:, 0].split(size)]
    runs = []
    for group in groups:
        part = (
            problem.on(source[group])
            if isinstance(source, Statistics) and source.batch_shape
            else problem
        )
        limit, tolerance = int(limits[group[0]]), options.least_gain
        runs.append(
            ascend(part.landscape(), part.feasible(), starts[:, group], limit, tolerance, monitor)
        )
    order = torch.cat(groups).argsort()
    return map_tensors(lambda values: values[order], joined(runs))


def _one_slot(problem: Problem, monitor: Monitor) -> Run:
    problem.feasible()  # Its refusals come before the work.
    if OBJECTIVES[problem.options.objective].stochastic:
        return _ascended(problem, monitor)
    landscape = problem.landscape()
    _require_room(problem, landscape.entry_bytes)
    return climb(problem, landscape, starting_surfaces(problem, landscape), monitor)


def shared_sinr(problem: Problem, sinrs: Tensor) -> Tensor:
    """δ [...] of one scenario whose slots, with `sinrs` [slots, ...], share the time at best."""
    utility = problem.scheme.utility
    scales = torch.stack([utility.scale(each.source.priority) for each in problem.slots().values()])
    rates = scales.view(-1, *[1] * (sinrs.dim() - 1)) * rate_of(sinrs)
    total = utility.joined(utility.time_shares(rates) * rates)
    return sinr_of(total / utility.scale(problem.source.priority))


def both_slots(problem: Problem, runs: dict[int, Run]) -> Run:
    """One run from those of each side's slot."""
    parts = list(runs.values())
    traces = padded_traces(parts).unflatten(0, (len(parts), -1))
    trace = traces.amax(0)
    trace[..., 0] = rate_of(shared_sinr(problem, sinr_of(traces[..., 0])))
    # A side without users has no slot; it keeps plain phases.
    unused = torch.ones_like(parts[0].surface[:, 0])
    rows = [runs[side].surface[:, side] if side in runs else unused for side in (0, 1)]
    iterations = torch.stack([run.iterations for run in parts]).amax(0)
    status = torch.stack([run.status for run in parts]).amax(0)
    return Run(torch.stack(rows, 1), iterations, status, trace)


def design(problem: Problem, monitor: Monitor) -> Run:
    """The best run of each scenario, as a flat batch. Its trace holds log₂(1 + δ)."""
    options = problem.options
    if options.protocol != "ts":
        run = _one_slot(problem, monitor)
    else:
        if problem.source.batch_shape and not (
            options.start_name != "given" and isinstance(options.limit, int)
        ):
            raise InputError("protocol: ts takes a start or a limit for each scenario only singly")
        run = joined(
            [
                both_slots(
                    one, {side: _one_slot(slot, monitor) for side, slot in one.slots().items()}
                )
                for one in map(problem.on, singles(problem.source))
            ]
        )
    return replace(run, status=run.status.clamp_min(INTERRUPTED)) if monitor.stopped else run
