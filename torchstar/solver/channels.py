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
from torchstar.solver.slots import Slots
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.tensors import cast, device_generator, map_tensors, white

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


def at_random(problem: Problem, starts: Tensor) -> Tensor:
    """Random surfaces [S, 2, N] under a scenario's protocol or table, from uniform `starts`."""
    slots, surfaces = Slots.of(problem), []
    for slot, _ in slots:
        allowed = slot.feasible(len(starts))
        surfaces.append(allowed.project(allowed.random(starts)))
    if len(surfaces) == 1:
        return surfaces[0]
    return torch.stack([each[:, side] for side, each in zip(slots.sides, surfaces, strict=True)], 1)


def _through(
    problem: Problem, pieces: Iterator[Draws], surface: Tensor | None, scoring: bool
) -> Iterator[Tensor]:
    """Channels [S, M, K]. Without a `surface` each draw gets a random one of its own.

    In `scoring` a snapshot's subcarriers follow each other, and share it.
    """
    if surface is not None:
        yield from (draws.scored(surface) for draws in pieces)
        return
    source, done, last = problem.source, 0, None
    rng = device_generator(source.device, problem.options.seed, "scrambling", int(not scoring))
    band = source.subcarriers if scoring else 1
    for draws in pieces:
        begun, done = done % band, done + draws.count
        count = (begun + draws.count - 1) // band + 1
        random = at_random(
            problem, Sphere().project(white(rng, draws.rays.dtype, count, 2, source.elements))
        )
        if begun and last is not None:
            random[0] = last
        last, index = random[-1], (begun + torch.arange(draws.count, device=source.device)) // band
        yield replace(draws, rays=draws.rays * (draws.mask @ random[index])).channels(
            torch.ones_like(last)
        )


def scoring_channels(problem: Problem, surface: Tensor | None) -> tuple[Iterator[Tensor], int]:
    """One scenario's channels [S, M, K] in pieces, a snapshot's subcarriers together; how many."""
    source, options = problem.source, problem.options
    count = scoring_count(source, options.scored_samples, surface is None) * source.subcarriers
    fading = fading_of(source)
    if surface is None and isinstance(fading, Snapshots):
        fading = replace(fading, noisy=True)
    return _through(problem, scoring_draws(fading, count, options.seed), surface, True), count


def choosing_channels(problem: Problem, surface: Tensor | None, count: int) -> list[Tensor]:
    """Up to `count` channels [S, M, K] in pieces, of the draws that a design may see."""
    source = problem.seen
    rng = device_generator(source.device, problem.options.seed, "choosing")
    fading = fading_of(source)
    if source.snapshots is None and surface is not None:  # The draws' noise dwarfs float32's.
        fading = map_tensors(lambda values: cast(values, None, torch.float32), fading)
        surface = surface.to(torch.complex64)
    pieces = _through(problem, fading.pieces(count, rng), surface, False)
    return [each.to(source.dtype.to_complex()) for each in pieces]


def moments_of(problem: Problem, surface: Tensor | None) -> Moments:
    """Of the users' channels, from what a design may see. The paper's channel has them exactly."""
    source = problem.seen
    if surface is None or not isinstance(source, Statistics) or source.sight is not None:
        return Moments.of(choosing_channels(problem, surface, MOMENT_DRAWS))
    factor = source.bs_factor.to(torch.complex128)
    covariance = (source.path_gain * source.gains(surface))[:, None, None] * (factor @ factor.mH)
    return Moments(torch.zeros_like(covariance[..., 0]), covariance)
