"""The surfaces that a solve begins with."""

from typing import Any

import torch
from torch import Tensor

from torchstar.errors import InputError, blaming
from torchstar.methods.annealed_controls import annealed_controls
from torchstar.methods.engines import limits_of
from torchstar.networks.base import record_of
from torchstar.networks.checkpoint import open_checkpoint
from torchstar.networks.network import rayleigh_model
from torchstar.networks.site import other_goals
from torchstar.objectives.base import NO_GAIN
from torchstar.problem.options import is_own
from torchstar.problem.parts import OBJECTIVES, PROTOCOLS, STARTS
from torchstar.problem.problem import Problem
from torchstar.search import coarse_to_fine
from torchstar.search.spectral_start import spectral_start
from torchstar.sources.as_rayleigh import as_rayleigh
from torchstar.sources.source import conform
from torchstar.surfaces.uniform import random_starts
from torchstar.tensors import power_of


def _given(problem: Problem, start: Any) -> Tensor:
    source = problem.training
    with blaming("start"):
        start = start.to(source.device) if isinstance(start, Tensor) else start
        if problem.options.group_size and getattr(start, "shape", ())[-2:] == (2, source.elements):
            start = problem.response.of_diagonal(conform(source, start)).detach()
        else:
            start = problem.response.taken(source, start).detach()
        if start.shape[:-2] not in ((), (problem.count,)):
            raise InputError("give one surface, or one for each scenario or channel")
        if not problem.options.diagonal:
            return start
        # No gradient leads away from either fault.
        needs_all = source.kind == "rayleigh" and problem.metric.scheme.utility.serves_all
        no_signal = needs_all and (as_rayleigh(source).gains(start) <= NO_GAIN).any()
        idle = problem.options.states is None and not power_of(start).sum(-2).all()
        if no_signal or idle:
            raise InputError("an element or a user gets nothing; add small coefficients there")
    return start


def _named(problem: Problem) -> Tensor:
    start = problem.options.start
    if problem.start is not None:
        return problem.start(problem).surfaces
    if isinstance(start, str):
        return problem.response.of_diagonal(spectral_start(*rayleigh_model(problem)))
    return _given(problem, start)


def has_trained_start(problem: Problem) -> bool:
    """Whether a short ascent may do. An effort that the user sets is kept to.

    The ascent cannot tell a poor local optimum from a good one, so the network must have learnt the
    same utility. On a discrete set a small gain does not show a good surface either.
    """
    options, checkpoint = problem.options, problem.options.checkpoint
    if not options.diagonal:
        return False
    if options.own or options.instantaneous or not OBJECTIVES[options.objective].stochastic:
        return False
    if any(
        each is not None for each in (options.starts, options.max_iterations, options.tolerance)
    ):
        return False
    about = record_of(options.start) if checkpoint is None else open_checkpoint(checkpoint).about
    return not (any(other_goals(about.get("recipe", {}), options)) or problem.feasible_set.discrete)


def uses_coarse_to_fine(problem: Problem) -> bool:
    """Whether the coarse-to-fine start replaces the random starts."""
    source, options = problem.training, problem.options
    free = options.phase_bits is None and options.states is None and not options.coupled
    interpolates = free and PROTOCOLS[options.protocol].interpolates
    large = source.grid is not None and source.elements > coarse_to_fine.ELEMENTS
    several_starts = options.starts is None and options.start_count > 1 and problem.warm is None
    return options.stops_early and interpolates and large and several_starts


def coarse_to_fine_starts(problem: Problem) -> Tensor:
    """[2, B, 2, N]: the named start, then the coarse-to-fine one."""
    named, monitor = starting_surfaces(problem, 1), problem.monitor
    monitor.ran("a second start, enlarged from the L-BFGS design of a smaller surface")
    limit, seed = int(torch.as_tensor(limits_of(problem)).max()), problem.options.seed
    enlarged = coarse_to_fine.coarse_to_fine_start(
        as_rayleigh(problem.training), seed, limit, monitor
    )
    return torch.cat([named, enlarged.unsqueeze(0)])


def starting_surfaces(problem: Problem, count: int | None = None) -> Tensor:
    """[starts, B, 2, N]: the named start, then random ones. By default as many as are asked for."""
    source, options = problem.training, problem.options
    if problem.warm is not None:
        return problem.warm.unsqueeze(0)
    count = count or options.start_count
    named = options.start_from_statistics or options.start_name == "given"
    starts = [_named(problem)] if named else []
    if count > len(starts):
        uniform = random_starts(source, count - len(starts), options.seed)
        starts += problem.feasible_set.random(uniform).unbind()
    name, more = options.start_name, 0 if has_trained_start(problem) else len(starts) - 1
    first = "the given surface" if name == "given" else STARTS[name].summary
    first = "that method's surface" if is_own(options.start) else first
    others = f" and {more} more at random" * (more > 0)
    problem.monitor.ran(f"{'starts' if others else 'one start'}: {first}{others}")
    return amplified(problem, torch.stack([each.expand(problem.count, -1, -1) for each in starts]))


def with_annealed(problem: Problem, starts: Tensor) -> Tensor:
    """An own surface's automatic `starts`, after an annealed one where that is possible."""
    options = problem.options
    automatic = options.automatic_start and problem.warm is None and not options.start_only
    if not automatic or (first := annealed_controls(problem)) is None:
        return starts
    problem.monitor.ran("one more start, annealed over random controls of each element")
    return torch.cat([first.unsqueeze(0), starts])


def amplified(problem: Problem, starts: Tensor) -> Tensor:
    """`starts` [C, B, 2, N] at an active surface's usual gain. A user's own keeps its gains."""
    own = int(problem.options.start_name == "given" or is_own(problem.options.start))
    return torch.cat([starts[:own], problem.feasible_set.at_usual_gain(starts[own:])])
