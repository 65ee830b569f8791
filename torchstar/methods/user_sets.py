"""Starts for the sum rate of known channels, each for another set of served users or streams.

The sum rate has no gradient in the channel of a stream without power. An ascent on it therefore
keeps to the streams that its start serves, which are too few if their channels begin alike.
"""

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.effective import user_channels
from torchstar.objectives.frozen import Frozen
from torchstar.objectives.rates import JointRate, ServedRate
from torchstar.precoders.sinr import SinrParameters
from torchstar.problem.case import channels_at_once
from torchstar.problem.parts import OPTIMIZERS, OptimizerPart
from torchstar.problem.problem import Problem
from torchstar.search.candidates import best_of
from torchstar.search.computed import optimise
from torchstar.search.run import joined
from torchstar.surfaces.base import FeasibleSet
from torchstar.surfaces.feasible import EnergySplitting
from torchstar.surfaces.uniform import random_starts
from torchstar.tensors import power_of

_SETS_PER_USER, _MOST_SETS = 2, 16  # that are tried for each start
# Successive halving: each round's iterations, and the factor by which it cuts the candidates.
_ROUNDS = ((3, 3), (15, 1))
_ABOVE_ALL_SCORES = 1e3  # Scores are logarithms of SINRs.
_BOOSTS = (100, 3, 0.25, 100, 1, 0.05)  # b of `_for_streams`, for each start in turn
_STREAM_ITERATIONS = 8


def _likely_sets(draws: Draws, params: SinrParameters, surfaces: Tensor) -> Tensor:
    """Whom [C, S, K] each of the `surfaces` [C, S, 2, N] is to serve: its strongest users.

    The sets take every size in turn, from the most users that the antennas can separate down to 1.
    """
    channels = user_channels(draws.channels(surfaces), params.columns)
    gains = power_of(channels).sum(-2).mean(-2)
    alone = params.priority * (gains * params.power / params.weight).log1p()
    largest = min(channels.shape[-2:])
    sizes = largest - torch.arange(len(surfaces), device=surfaces.device) % largest
    return alone.argsort(dim=-1, descending=True, stable=True).argsort(-1) < sizes.view(-1, 1, 1)


def _sparing_each_size(scores: Tensor, served: Tensor) -> Tensor:
    """`scores` [C, S], raised for the best of each size among the sets `served` [C, S, K].

    A large set's rate rises late, since the surface must first separate its users' channels.
    """
    sizes = served.sum(-1)
    lowest = scores.new_full((served.shape[-1] + 1, scores.shape[1]), -torch.inf)
    best = lowest.scatter_reduce(0, sizes, scores, "amax").gather(0, sizes)
    return scores.where(scores < best, scores + _ABOVE_ALL_SCORES)


def _smooth(problem: Problem) -> FeasibleSet:
    smooth = problem.feasible_set.relaxed()
    # A table of states has no continuous relaxation of its own.
    return EnergySplitting(None) if smooth.discrete else smooth


def _with_random(problem: Problem, starts: Tensor, total: int) -> Tensor:
    """[total, S, 2, N]: the first of the `starts`, and then random surfaces."""
    smooth, uniform = (
        _smooth(problem),
        random_starts(problem.training, total - 1, problem.options.seed),
    )
    others = smooth.random(uniform).unsqueeze(1).expand(-1, starts.shape[1], -1, -1)
    return smooth.project(torch.cat([starts[:1], smooth.at_usual_gain(others)]))


def _optimizer(problem: Problem) -> OptimizerPart:
    return OPTIMIZERS["lbfgs" if problem.options.may_switch else problem.options.optimizer]


def _climbed(
    problem: Problem,
    draws: Draws,
    surfaces: Tensor,
    kind: type[ServedRate],
    duals: Tensor,
    iterations: int,
) -> tuple[Tensor, Tensor]:
    """The `surfaces` [C, S, 2, N] after a few steps under their `duals`, and the scores [C, S]."""
    options, entries, smooth = problem.options, surfaces.shape[1], _smooth(problem)
    method = _optimizer(problem).make(options.least_gain, options.seed)
    places, runs = torch.arange(len(surfaces) * entries, device=surfaces.device), []
    for index in places.split(options.start_count * channels_at_once(problem)):
        start, held = surfaces.flatten(0, 1)[index], duals.flatten(0, 1)[index]
        setting = problem.metric.setting.select(index % entries)
        objective = Frozen(
            draws.select(index % entries), kind(problem.metric.scheme, setting, duals=held)
        )
        chart = smooth.smooth_chart(start, method.polar)
        runs.append(optimise(method, objective, chart, start, iterations, problem.monitor))
    run = joined(runs)
    return run.surface.view_as(surfaces), run.score.view(-1, entries)


def _for_streams(problem: Problem, draws: Draws, starts: Tensor) -> Tensor:
    """log det(I + b·P·HᴴH) gives up no stream. A large b favours many, and a small one few."""
    params, total = SinrParameters.of(problem.training), max(len(_BOOSTS), 2 * len(starts))
    boosts = params.power.new_tensor(_BOOSTS).repeat(total)[:total].view(-1, 1, 1, 1)
    powers = params.power * params.priority / (params.weight * params.priority.mean())
    duals = (boosts * powers).expand(-1, starts.shape[1], -1, -1)
    problem.monitor.ran(f"a few steps of {_optimizer(problem).summary} on log det(I + b·P·HᴴH)")
    surfaces = _with_random(problem, starts, total)
    return _climbed(problem, draws, surfaces, JointRate, duals, _STREAM_ITERATIONS)[0]


def for_sets_of_users(problem: Problem, draws: Draws, starts: Tensor) -> Tensor:
    """Surfaces [C', S, 2, N], each optimised briefly for a set of users that is held fixed."""
    source, params = problem.training, SinrParameters.of(problem.training)
    if source.receivers.several:
        return _for_streams(problem, draws, starts)
    total = len(starts) * min(_SETS_PER_USER * source.users, _MOST_SETS)
    surfaces = _with_random(problem, starts, total)
    # At high SNR the best powers follow the priorities.
    duals = (_likely_sets(draws, params, surfaces) * params.priority).unsqueeze(-2)
    summary = _optimizer(problem).summary
    problem.monitor.ran(f"a few steps of {summary} for each of several sets of users")
    for iterations, divisor in _ROUNDS:
        surfaces, scores = _climbed(problem, draws, surfaces, ServedRate, duals, iterations)
        scores = _sparing_each_size(scores, duals[:, :, 0] > 0)
        surfaces, duals = best_of((surfaces, duals), scores, len(surfaces) // divisor)
    return surfaces
