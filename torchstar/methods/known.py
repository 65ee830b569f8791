"""A surface for each known channel, which serves all its subcarriers."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.methods.engines import limits_of, maximise, maximise_sampled
from torchstar.methods.starts import amplified, starting_surfaces, with_annealed
from torchstar.methods.user_sets import for_sets_of_users
from torchstar.objectives.base import NO_GAIN
from torchstar.objectives.frozen import Frozen
from torchstar.objectives.rates import KnownRate, Rate
from torchstar.problem.instances import Instances, KnownChannels
from torchstar.problem.options import KNOWN_TOLERANCE
from torchstar.problem.problem import Problem
from torchstar.search.candidates import best_of
from torchstar.search.run import Run, followed
from torchstar.surfaces.charts import Sphere
from torchstar.tensors import power_of

_FOCUSED_USERS = 8
_POWER_ITERATIONS = 2
_TRIAL_ITERATIONS = 16  # after which only the best start goes on, unless the user gave `starts`


def _draws(problem: Problem) -> Draws:
    assert isinstance(problem.instances, KnownChannels)
    return problem.instances.known


def _objective(problem: Problem) -> Frozen:
    return Frozen(_draws(problem), KnownRate(problem.metric.scheme, problem.metric.setting))


def _focused(problem: Problem, start: Tensor) -> Tensor:
    """Surfaces [C, S, 2, N] that gather power for all users, and for each of a few alone."""
    if problem.options.surface_model is not None:  # Its controls have no such closed form.
        return start[None][:0]
    draws, users = replace(_draws(problem), amplification=None), problem.training.columns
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


def _starts_for_each(problem: Problem) -> Tensor:
    """[C, B, 2, N]. Those that are made from statistics serve every group of channels."""
    options = problem.options
    if problem.warm is not None or options.start_name == "given":
        return starting_surfaces(problem)
    key = ("starts", *problem.training.side.tolist(), options.start_count)
    if key not in problem.memo:
        problem.memo[key] = starting_surfaces(
            replace(problem, instances=Instances(problem.training))
        )
    return amplified(problem, problem.memo[key].repeat(1, problem.count, 1, 1))


def starts_for_utility(problem: Problem) -> Tensor:
    """[C, B, 2, N]. Up to half of them know the channel."""
    starts = _starts_for_each(problem)
    if len(starts) > 1 and problem.options.start_from_statistics:
        gathering = _focused(problem, starts[0])[: len(starts) // 2]
        starts[1 : 1 + len(gathering)] = gathering
    return starts


def _chooses_users(problem: Problem) -> bool:
    """Whether streams may go without power. A lone user has all of its own under either utility."""
    source = problem.training
    return source.columns > 1 and (
        source.users == 1 or not problem.metric.scheme.utility.serves_all
    )


def _after_long_steps(problem: Problem, starts: Tensor, limit: int) -> Run:
    """Each control of an own surface may have local optima, which a line search would not leave."""
    rate = Rate(problem.metric.scheme, problem.metric.setting, inexact=True)
    starts = with_annealed(problem, starts)
    rough = maximise_sampled(problem, rate, starts, (limit + 1) // 2, False, False)
    rest = problem.with_options(max_iterations=limit - int(rough.iterations.max()))
    later = maximise(rest, _objective(problem), rough.surface.unsqueeze(0))
    return replace(followed(rough, later), status=later.status)


def maximise_rates(problem: Problem) -> Run:
    """A start that is made from statistics competes with some that know the channel."""
    options, starts, objective = problem.options, _starts_for_each(problem), _objective(problem)
    automatic = options.start_from_statistics or options.automatic_start
    if automatic and problem.warm is None and not options.start_only:
        count, gathering = len(starts), _focused(problem, starts[0])
        if len(gathering):
            problem.monitor.ran("further starts that maximise each channel's gains")
        if _chooses_users(problem):
            # Connected elements have fewer local optima, and each candidate costs more.
            some = starts[: max(1, 2 * count // int(options.group_size or 1))]
            starts = for_sets_of_users(problem, _draws(problem), some)
        pool = torch.cat([starts, gathering])
        scores = _objective(problem).score(problem.feasible_set.project(pool))
        problem.monitor.count(scores.numel())
        starts = best_of(pool, scores, count)
    limit = limits_of(problem)
    if options.automatic_start and problem.warm is None and not options.start_only:
        return _after_long_steps(problem, starts, int(limit))
    halving = options.starts is None and len(starts) > 1 and not problem.feasible_set.discrete
    if not halving or not isinstance(limit, int) or limit <= _TRIAL_ITERATIONS:
        return maximise(problem, objective, starts)
    trial = maximise(problem.with_options(max_iterations=_TRIAL_ITERATIONS), objective, starts)
    problem.monitor.ran(f"only each channel's best start after {_TRIAL_ITERATIONS} iterations")
    rest = problem.with_options(max_iterations=limit - _TRIAL_ITERATIONS)
    later = maximise(rest, objective, trial.surface.unsqueeze(0))
    return replace(followed(trial, later), status=later.status)


def finished_exactly(problem: Problem, run: Run) -> Run:
    """A lone snapshot without noise is known exactly, so an exact search can finish its `run`.

    That gains on a discrete set, and on the narrow ridge where an active surface's budgets meet.
    """
    active, known = problem.training.amplifier is not None, problem.instances.as_known()
    if known is None or problem.monitor.stopped or not (active or problem.feasible_set.attracts):
        return run
    if (left := int(limits_of(problem)) - int(run.iterations)) < 1:
        return run
    exact = replace(problem, instances=known).with_options(
        objective="sampled",
        optimizer="lbfgs" if active and problem.options.may_switch else problem.options.optimizer,
        max_iterations=left,
        tolerance=KNOWN_TOLERANCE,
    )
    return followed(run, maximise(exact, _objective(exact), run.surface[None]))
