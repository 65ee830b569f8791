"""The channels through a finished design: the test draws that score it, and training draws.

Each scenario or drop draws from its own seed, so its numbers do not depend on the others.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Fading
from torchstar.draws.pilots import Moments
from torchstar.draws.streams import Streams, normals
from torchstar.problem.design import Design
from torchstar.problem.problem import PIECE_DRAWS, Problem
from torchstar.problem.slots import Slots
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.charts import Sphere
from torchstar.surfaces.response import shape_of
from torchstar.surfaces.table import OverBand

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
    """Random feasible surfaces [S, B, 2, N], from `uniform` ones [S, 2, N]."""
    slots, uniform = Slots.of(problem), uniform.unsqueeze(1).expand(-1, problem.count, -1, -1)
    each = [slot.feasible_set.random_surface(uniform, slot.occupied) for slot in slots.problems]
    return slots.surfaces(each)


def _through_random(
    problem: Problem, pieces: Iterable[Draws], band: int, stream: int
) -> Iterator[Tensor]:
    """One scenario's channels [1, S, M, ·], with a new random surface for every `band` draws."""
    source, done, last = problem.training, 0, None
    rng = Streams.of(source.device, problem.options.seed, "scrambling", stream)
    for draws in pieces:
        begun, done = done % band, done + draws.count
        count = (begun + draws.count - 1) // band + 1
        values = normals(rng, draws.user_links.dtype, count, *shape_of(source), draws=-3, users=-2)
        random = at_random(problem, Sphere().project(values))[:, 0]
        if begun and last is not None:
            random[0] = last
        last, index = random[-1], (begun + torch.arange(draws.count, device=source.device)) // band
        yield draws.each_through(random[index])[None]


def _of_scenario(
    problem: Problem, surfaces: Tensor | None, count: int, test: bool
) -> Iterator[Tensor]:
    """Without `surfaces` each draw has a random one."""
    source, options, redrawn = problem.training, problem.options, surfaces is None
    rng = Streams.of(source.device, options.seed, "test" if test else "training")
    drawn = problem.instances.repeatable_draws(count, rng, redrawn, not (test or redrawn))
    response = source.response
    if options.states is not None and options.states.band is not None:
        response = OverBand(options.states, options.slotted)
    pieces = (replace(each, slotted=options.slotted, response=response) for each in drawn)
    if surfaces is None:
        return _through_random(problem, pieces, source.subcarriers if test else 1, int(not test))
    return (each.scored(surfaces.to(each.mask.dtype)).to(surfaces.dtype) for each in pieces)


def channels_of(
    problem: Problem, design: Design, count: int, test: bool = False
) -> Iterator[Tensor]:
    """Up to `count` effective channels [B, S, M, ·] in pieces, for `Slots.channels` to share out.

    They are training draws, unless the problem's instances are the `test` set. There a snapshot's
    subcarriers follow each other.
    """
    scenarios = problem.singles()
    each = [
        _of_scenario(one, None if design.redrawn else surfaces, count, test)
        for one, surfaces in zip(scenarios, design.surfaces.chunk(len(scenarios)), strict=True)
    ]
    if len(each) == 1:
        return each[0]
    return iter(torch.cat([torch.cat(list(pieces), 1) for pieces in each]).split(PIECE_DRAWS, 1))


def moments_of(problem: Problem, design: Design) -> Moments:
    """Those [B, ...] of the channels, from training draws. The paper's channel has them exactly."""
    source = problem.training
    sampled = design.redrawn or source.response is not None
    if sampled or not isinstance(source, Statistics) or source.los is not None:
        return Moments.of(channels_of(problem, design, MOMENT_DRAWS))
    factor, gains = source.bs_factor.to(torch.complex128), source.gains(design.surfaces)
    covariance = (source.path_gain * gains)[..., None, None] * (factor @ factor.mH).unsqueeze(-3)
    return Moments(torch.zeros_like(covariance[..., 0]), covariance)
