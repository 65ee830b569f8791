"""The channels through a finished surface: the test draws that score it, and training draws."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Fading, Snapshots, fading_of
from torchstar.draws.pilots import Moments
from torchstar.draws.streams import Streams, normals
from torchstar.problem.design import Design
from torchstar.problem.problem import Problem
from torchstar.problem.slots import Slots
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.charts import Sphere
from torchstar.tensors import cast, map_tensors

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
    return fading.pieces(samples, Streams.of(fading.mask.device, seed, "test"))


def at_random(problem: Problem, uniform: Tensor) -> Tensor:
    """Random surfaces [S, 2, N] under one scenario's protocol or table, from `uniform` ones."""
    slots = Slots.of(problem)
    sets = [slot.feasible(len(uniform)) for slot, _ in slots]
    return slots.surfaces([each.random_surface(uniform, problem.occupied) for each in sets])


def for_slots(problem: Problem, draws: Draws) -> Draws:
    """Draws whose effective channels `Slots.channels` can share out among the time slots."""
    return replace(draws, slotted=problem.options.slotted)


def _fading(source: Source, design: Design | None) -> Fading:
    fading = fading_of(source, apart=True)
    if isinstance(fading, Snapshots) and (design is None or design.redrawn):
        return replace(fading, noisy=True)  # Each look at a snapshot has another surface.
    return fading


def _through_random(
    problem: Problem, pieces: Iterator[Draws], band: int, stream: int
) -> Iterator[Tensor]:
    """Channels [1, S, M, K], with a new random surface for every `band` draws."""
    source, done, last = problem.training, 0, None
    rng = Streams.of(source.device, problem.options.seed, "scrambling", stream)
    for draws in pieces:
        begun, done = done % band, done + draws.count
        count = (begun + draws.count - 1) // band + 1
        values = normals(rng, draws.user_links.dtype, count, 2, source.elements, draws=-3, users=-2)
        random = at_random(problem, Sphere().project(values))
        if begun and last is not None:
            random[0] = last
        last, index = random[-1], (begun + torch.arange(draws.count, device=source.device)) // band
        yield for_slots(problem, draws).each_through(random[index])[None]


def scoring_channels(
    problem: Problem, test: Source, design: Design
) -> tuple[Iterator[Tensor], int]:
    """One scenario's channels [1, S, M, K] in pieces, and how many there are in all.

    A snapshot's subcarriers follow each other.
    """
    options, band = problem.options, test.subcarriers
    count = scoring_count(test, options.scored_samples, design.redrawn) * band
    pieces = scoring_draws(_fading(test, design), count, options.seed)
    if design.redrawn:
        return _through_random(problem, pieces, band, 0), count
    return (for_slots(problem, draws).scored(design.surfaces[0])[None] for draws in pieces), count


def training_channels(problem: Problem, design: Design | None, count: int) -> list[Tensor]:
    """Up to `count` channels [1, S, M, K] in pieces, of the draws that a design may see.

    Without a `design` each has a random surface. Known channels give themselves, [B, F, M, K].
    """
    if problem.known is not None:
        surfaces = design.surfaces if design else replace(problem).random()
        return [for_slots(problem, problem.known).channels(surfaces)]
    source = problem.training
    rng = Streams.of(source.device, problem.options.seed, "training")
    fading = _fading(source, design)
    if design is None or design.redrawn:
        return list(_through_random(problem, fading.pieces(count, rng), 1, 1))
    surface = design.surfaces[0]
    if source.snapshots is None:  # The draws' noise is far above float32's rounding.
        fading = map_tensors(lambda values: cast(values, None, torch.float32), fading)
        surface = surface.to(torch.complex64)
    pieces = (
        for_slots(problem, draws).scored(surface)[None] for draws in fading.pieces(count, rng)
    )
    return [each.to(source.dtype.to_complex()) for each in pieces]


def moments_of(problem: Problem, design: Design) -> Moments:
    """Of one scenario's channels, from training draws. The paper's channel has them exactly."""
    source = problem.training
    if design.redrawn or not isinstance(source, Statistics) or source.los is not None:
        return Moments.of(each[0] for each in training_channels(problem, design, MOMENT_DRAWS))
    factor, gains = source.bs_factor.to(torch.complex128), source.gains(design.surfaces[0])
    covariance = (source.path_gain * gains)[:, None, None] * (factor @ factor.mH)
    return Moments(torch.zeros_like(covariance[..., 0]), covariance)
