"""Runs a problem's optimiser on a landscape: one that can be computed, or one that is sampled."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.objectives.base import Landscape, NoisyLandscape
from torchstar.optimizers.compiled import optimise_compiled
from torchstar.optimizers.discrete import run_race
from torchstar.optimizers.referee import Referee
from torchstar.optimizers.run import MAX_ITERATIONS, Run
from torchstar.optimizers.search import Search
from torchstar.precoders.budget import rate_of
from torchstar.progress import Monitor
from torchstar.solver.parts import OPTIMIZERS
from torchstar.solver.problem import Problem
from torchstar.tensors import map_tensors


def limits_of(problem: Problem) -> int | Tensor:
    """For all scenarios, or [B]."""
    source, given = problem.source, problem.options.limit
    if isinstance(given, int):
        return given
    limit = torch.as_tensor(given, device=source.device)
    if limit.shape != source.batch_shape or limit.is_floating_point() or (limit < 0).any():
        raise InputError("max_iterations: give a whole number, 0 or more, or one for each scenario")
    return limit.long()


def climb(problem: Problem, landscape: Landscape, starts: Tensor, monitor: Monitor) -> Run:
    """The best run of each of a landscape's E entries, from `starts` [C, E, 2, N].

    Its trace holds log₂(1 + δ), not scores.
    """
    options, (count, entries), limit = problem.options, starts.shape[:2], limits_of(problem)
    allowed = problem.feasible(count * entries // problem.source.batch_shape.numel())
    entry = torch.arange(entries, device=starts.device)
    copies = landscape.select(entry.repeat(count)) if count > 1 else landscape
    starts, limit = starts.flatten(0, 1), limit if isinstance(limit, int) else limit.repeat(count)
    if options.compiled:
        run = optimise_compiled(copies, allowed.project(starts), limit, options.least_gain, monitor)
    else:
        method = OPTIMIZERS[options.optimizer].make(options.least_gain, options.seed)
        referee = Referee(copies, 1 if options.starts else count) if options.refereed else None
        search = Search(method, limit, monitor, problem.source.grid, referee)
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


def race(
    problem: Problem,
    landscape: NoisyLandscape,
    starts: Tensor,
    limit: int,
    monitor: Monitor,
    warm: bool = False,
) -> Run:
    """The same for a noisy landscape. `warm` starts were designed for a problem close to this."""
    allowed = problem.feasible(starts.shape[1] // problem.source.batch_shape.numel())
    if not limit:
        surfaces = allowed.project(starts[:1])
        ones = surfaces.new_ones(starts.shape[1], dtype=torch.float64)
        run = Run.still(surfaces[0], ones, monitor, MAX_ITERATIONS)
        return replace(run, state=tuple(each[0] for each in landscape.begin(surfaces)))
    return run_race(landscape, allowed, starts, limit, problem.options.least_gain, monitor, warm)
