"""The channels through a finished surface: those that score it, and those that choices may see."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Fading, Snapshots, fading_of
from torchstar.draws.pilots import Moments
from torchstar.protocols.charts import Sphere
from torchstar.solver.problem import Problem
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.tensors import device_generator, white

MOMENT_DRAWS = 1024
_LEAST_LOOKS = 16  # at a lone snapshot, however wide its band, for a standard error


def scoring_count(source: Source, samples: int, varied: bool = False) -> int:
    """A link set is scored once on each snapshot, and a lone one `samples` times if it varies."""
    if source.snapshots is None:
        return samples
    varied = varied or source.pilots is not None or bool(source.phase_concentration.isfinite())
    if source.snapshots == 1 and varied:
        return max(min(samples, _LEAST_LOOKS), samples // source.subcarriers)
    return source.snapshots


def scoring_draws(fading: Fading, samples: int, seed: int) -> Iterator[Draws]:
    """The draws that rates are reported on. No design ever sees them."""
    return fading.pieces(samples, device_generator(fading.mask.device, seed, "scoring"))


def _through(
    problem: Problem, pieces: Iterator[Draws], surface: Tensor | None, stream: int
) -> Iterator[Tensor]:
    """Channels [S, M, K]. Without a `surface`, each draw gets a random one of its own."""
    source = problem.source
    rng = device_generator(source.device, problem.options.seed, "scrambling", stream)
    for draws in pieces:
        if surface is not None:
            yield draws.scored(surface)
            continue
        random = Sphere().project(white(rng, draws.rays.dtype, draws.count, 1, 2, source.elements))
        allowed = problem.feasible()
        own = draws.mask @ allowed.project(allowed.random(random)).squeeze(1)
        yield replace(draws, rays=draws.rays * own).channels(torch.ones_like(random[0, 0]))


def scoring_channels(problem: Problem, surface: Tensor | None) -> tuple[Iterator[Tensor], int]:
    """One scenario's channels [S, M, K] in pieces, a snapshot's subcarriers together; how many."""
    source, options = problem.source, problem.options
    count = scoring_count(source, options.scored_samples, surface is None) * source.subcarriers
    fading = fading_of(source)
    if surface is None and isinstance(fading, Snapshots):
        fading = replace(fading, noisy=True)
    return _through(problem, scoring_draws(fading, count, options.seed), surface, 0), count


def choosing_channels(problem: Problem, surface: Tensor | None, count: int) -> list[Tensor]:
    """Up to `count` channels [S, M, K] in pieces, of the draws that a design may see."""
    source = problem.seen
    rng = device_generator(source.device, problem.options.seed, "choosing")
    return list(_through(problem, fading_of(source).pieces(count, rng), surface, 1))


def moments_of(problem: Problem, surface: Tensor | None) -> Moments:
    """Of the users' channels, from what a design may see. The paper's channel has them exactly."""
    source = problem.seen
    if surface is None or not isinstance(source, Statistics) or source.sight is not None:
        return Moments.of(choosing_channels(problem, surface, MOMENT_DRAWS))
    factor = source.bs_factor.to(torch.complex128)
    covariance = (source.path_gain * source.gains(surface))[:, None, None] * (factor @ factor.mH)
    return Moments(torch.zeros_like(covariance[..., 0]), covariance)
