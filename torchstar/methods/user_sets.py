"""Starts for the sum rate of known channels, each for another set of served users."""

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.effective import user_channels
from torchstar.objectives.frozen import Frozen
from torchstar.objectives.rates import ServedRate
from torchstar.precoders.sinr import SinrParameters
from torchstar.problem.case import channels_at_once
from torchstar.problem.parts import OPTIMIZERS
from torchstar.problem.problem import Problem
from torchstar.search.candidates import best_of
from torchstar.search.computed import optimise
from torchstar.search.run import joined
from torchstar.surfaces.feasible import EnergySplitting
from torchstar.surfaces.uniform import random_starts
from torchstar.tensors import power_of

_SETS_PER_USER, _MOST_SETS = 2, 16  # that are tried for each start
# Successive halving: each round's iterations, and the factor by which it cuts the candidates.
_ROUNDS = ((3, 3), (15, 1))
_ABOVE_ALL_SCORES = 1e3  # Scores are logarithms of SINRs.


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


def for_sets_of_users(problem: Problem, draws: Draws, starts: Tensor) -> Tensor:
    """Surfaces [C', S, 2, N], each optimised briefly for a set of users that is held fixed.

    The sum rate has no gradient in the channel of a user without power. An ascent on it therefore
    keeps to the users whom its start serves, who are too few if their channels begin alike.
    """
    source, options, params = problem.training, problem.options, SinrParameters.of(problem.training)
    count, entries = starts.shape[:2]
    smooth = problem.feasible_set.relaxed()
    if smooth.discrete:  # A table of states has no continuous relaxation of its own.
        smooth = EnergySplitting(None)
    total = count * min(_SETS_PER_USER * source.users, _MOST_SETS)
    others = smooth.random(random_starts(source, total - 1, options.seed)).unsqueeze(1)
    others = smooth.at_usual_gain(others.expand(-1, entries, -1, -1))
    surfaces = smooth.project(torch.cat([starts[:1], others]))
    # At high SNR the best powers follow the priorities.
    duals = (_likely_sets(draws, params, surfaces) * params.priority).unsqueeze(-2)
    optimizer = OPTIMIZERS["lbfgs" if options.may_switch else options.optimizer]
    method = optimizer.make(options.least_gain, options.seed)
    problem.monitor.ran(f"a few steps of {optimizer.summary} for each of several sets of users")
    for iterations, divisor in _ROUNDS:
        places, runs = torch.arange(len(surfaces) * entries, device=starts.device), []
        for index in places.split(count * channels_at_once(problem)):
            start, held = surfaces.flatten(0, 1)[index], duals.flatten(0, 1)[index]
            setting = problem.metric.setting.select(index % entries)
            rate = ServedRate(problem.metric.scheme, setting, duals=held)
            objective = Frozen(draws.select(index % entries), rate)
            chart = smooth.smooth_chart(start, method.polar)
            runs.append(optimise(method, objective, chart, start, iterations, problem.monitor))
        run, kept = joined(runs), len(surfaces) // divisor
        scores = _sparing_each_size(run.score.view(-1, entries), duals[:, :, 0] > 0)
        surfaces, duals = best_of((run.surface.view_as(surfaces), duals), scores, kept)
    return surfaces
