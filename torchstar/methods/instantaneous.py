"""A surface for each known channel, which serves all its subcarriers."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.methods.engines import limits_of, maximise
from torchstar.methods.starts import amplified, starting_surfaces
from torchstar.methods.user_sets import best_of, for_sets_of_users
from torchstar.objectives.base import NO_GAIN
from torchstar.objectives.sampled import KnownChannels
from torchstar.optimizers.run import followed
from torchstar.precoders.sinr import SinrParameters
from torchstar.problem.design import Design
from torchstar.problem.problem import Problem
from torchstar.surfaces.charts import Sphere
from torchstar.tensors import power_of

_FOCUSED_USERS = 8
_POWER_ITERATIONS = 2
_TRIAL_ITERATIONS = 16  # after which only the best start goes on, unless the user gave `starts`


def focused(problem: Problem, start: Tensor) -> Tensor:
    """Surfaces [C, S, 2, N] that gather power for all users, and for each of a few alone."""
    assert problem.known is not None
    draws, users = replace(problem.known, amplification=None), problem.training.users
    start = start * power_of(start).sum(-2, True).mean(-1, True).clamp_min(1).rsqrt()
    alone = torch.eye(users, device=start.device)[: users * (1 < users <= _FOCUSED_USERS)]
    wanted = torch.cat([torch.ones_like(draws.amplitude[:1]), alone]).unsqueeze(1)
    surfaces = start.expand(len(wanted), -1, -1, -1)
    for _ in range(_POWER_ITERATIONS):
        with torch.enable_grad():
            point = surfaces.clone().requires_grad_()
            gains = power_of(draws.channels(point)).sum((-3, -2)).clamp_min(NO_GAIN)
            (gradient,) = torch.autograd.grad((wanted * gains.log()).sum(), point)
        # A little of the start stays, so that no element or side is left with nothing.
        size = power_of(gradient).mean((-2, -1), keepdim=True).clamp_min(NO_GAIN).sqrt()
        surfaces = Sphere().project(gradient / size + 0.05 * start)
    return problem.feasible_set.at_usual_gain(surfaces)


def starts_for_each(problem: Problem) -> Tensor:
    """[C, B, 2, N]. Those that are made from statistics serve every group of channels."""
    options = problem.options
    if problem.warm is not None or options.start_name == "given":
        return starting_surfaces(problem)
    key = ("starts", *problem.training.side.tolist(), options.start_count)
    if key not in problem.memo:
        problem.memo[key] = starting_surfaces(replace(problem, known=None))
    return amplified(problem, problem.memo[key].repeat(1, problem.count, 1, 1))


def optimise(problem: Problem) -> Design:
    """A start that is made from statistics competes with some that know the channel."""
    draws, options, starts = problem.known, problem.options, starts_for_each(problem)
    assert draws is not None
    objective = KnownChannels(draws, SinrParameters.of(problem.training), problem.metric.scheme)
    several_starts = options.start_from_statistics and problem.warm is None
    if several_starts and not options.start_only:
        problem.monitor.ran("further starts that maximise each channel's gains")
        count, gathering = len(starts), focused(problem, starts[0])
        if problem.training.users > 1 and not problem.metric.scheme.utility.serves_all:
            starts = for_sets_of_users(problem, draws, starts)
        pool = torch.cat([starts, gathering])
        scores = replace(objective).score(problem.feasible().project(pool))
        problem.monitor.count(scores.numel())
        starts = best_of(pool, scores, count)
    limit = limits_of(problem)
    halving = options.starts is None and len(starts) > 1 and not problem.feasible_set.discrete
    if not halving or not isinstance(limit, int) or limit <= _TRIAL_ITERATIONS:
        return Design(maximise(problem, objective, starts))
    trial = maximise(problem.with_options(max_iterations=_TRIAL_ITERATIONS), objective, starts)
    problem.monitor.ran(f"only each channel's best start after {_TRIAL_ITERATIONS} iterations")
    rest = problem.with_options(max_iterations=limit - _TRIAL_ITERATIONS)
    later = maximise(rest, objective, trial.surface.unsqueeze(0))
    return Design(replace(followed(trial, later), status=later.status))
