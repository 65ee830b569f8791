"""A utility with parameters as a problem's objective, for a whole batch at once."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, Moments, PilotNoise
from torchstar.objectives.batched_utility import BatchedUtility
from torchstar.objectives.mean import MeanUtility
from torchstar.problem.problem import Problem
from torchstar.sources.source import common_fields
from torchstar.tensors import tensors_in

_MOMENT_DRAWS, _INEXACT_MOMENT_DRAWS = 128, 48  # for the estimator in one call
_FIT_DRAWS = 4  # on which training fits a utility's parameters


def _systems(problem: Problem, by_side: bool) -> Iterator[tuple[list[int], BatchedUtility]]:
    """The instances that share a `System`, with the utility for it."""
    source = problem.training
    columns = [
        each.detach().reshape(source.batch_shape.numel(), -1).double()
        for name, value in common_fields(source).items()
        if value is not None and (by_side or name != "side")
        for each in ([value] if isinstance(value, Tensor) else tensors_in(value))
    ]
    places: dict[tuple[float, ...], list[int]] = {}
    for place, row in enumerate(torch.cat(columns, -1).tolist()):
        places.setdefault(tuple(row), []).append(place)
    made = problem.memo if problem.inexact else {}  # Training has a new problem at every step.
    for row, own in places.items():
        if (key := ("utility", source.device, *row)) not in made:
            made[key] = problem.singles()[own[0]].batched_utility
        yield own if source.batch_shape else list(range(problem.count)), made[key]


def mean_value(
    problem: Problem,
    surfaces: Tensor,
    samples: int,
    points_of: Callable[[BatchedUtility, int], Tensor],
    by_side: bool = True,
    fitted: bool = False,
) -> Tensor:
    """The value [..., B] of `surfaces` [..., B, 2, N], differentiably.

    It is over fresh draws, or over the subcarriers of known channels. `points_of` gives the
    parameters [E, P] for E instances, and `by_side` says whether the utility may read the sides.
    If they are to be `fitted`, each instance's parameters first take a few steps on other draws.
    At their optimum the value's gradient need not pass through them (the envelope theorem).
    """
    flat, rng = surfaces.reshape(-1, *surfaces.shape[-3:]), problem.rng

    def drawn(count: int, through: Tensor) -> list[Tensor]:
        """Pieces [C, B, S, M, K]."""
        return [each.channels(through) for each in problem.fading.pieces(count, rng, len(flat))]

    pieces = drawn(samples, flat) if problem.known is None else [problem.known.channels(flat)]
    count = _INEXACT_MOMENT_DRAWS if problem.inexact else _MOMENT_DRAWS
    others = [] if problem.training.pilots is None else drawn(count, flat.detach())
    values = flat.new_zeros(flat.shape[:2], dtype=torch.float64)
    for places, utility in _systems(problem, by_side):
        estimator, terms = None, []
        if (sounding := utility.sounding) is not None:
            moments = Moments.of(each[:, places].flatten(0, 1) for each in others)
            estimator = Estimator.of(moments, sounding)
        points = points_of(utility, len(places)).repeat(len(flat), 1)
        if fitted and utility.sizes:
            ascent = MeanUtility(utility, rng, points, known=problem.known)
            fit = drawn(_FIT_DRAWS, flat.detach()) if problem.known is None else pieces
            fit_channels = torch.cat(fit, 2).detach()[:, places].flatten(0, 1)
            points = ascent.roughly_fitted(fit_channels, estimator)
        for channels in (each[:, places].flatten(0, 1) for each in pieces):
            pilot_data = None if estimator is None else (estimator, PilotNoise.like(channels, rng))
            terms.append(utility.terms(points, channels, pilot_data))
        means = torch.cat(terms, 1).mean(1, keepdim=True)
        values[:, places] = utility.overall(points, means).view(len(flat), -1)
    return values.view(surfaces.shape[:-2])
