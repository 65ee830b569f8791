"""A value on a `Sketch`: smooth and cheap, for a large surface to rehearse on."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.fading import Fading, RandomFading
from torchstar.draws.sketch import Sketch, SketchedDraws
from torchstar.objectives.base import UNKNOWN, Landscape, StandIn
from torchstar.objectives.scouting import Sloped, scout
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import singles
from torchstar.tensors import map_tensors

_LEAST_ELEMENTS = 1024  # On fewer, true draws are cheap, and random starts find the best basin.

# For each user. With fewer, what a sketch leaves out can make it prefer the wrong riders.
_DIRECTIONS = 16


@dataclass
class _Frozen(Landscape):
    """Its entries are [rivals, scenarios]."""

    draws: SketchedDraws
    sloped: Sloped
    scenarios: int
    unit: Tensor | None = None  # the value's response to the channels: any scale then fits float32

    def score(self, surface: Tensor) -> Tensor:
        return self.ascent(surface)[0]

    def ascent(self, surface: Tensor) -> tuple[Tensor, Tensor]:
        rounded = surface.to(torch.complex64).unflatten(0, (-1, self.scenarios))
        channels, pull_back = self.draws.traced(rounded)
        values, gradient = self.sloped(channels)
        slope = gradient()
        if self.unit is None:
            response = (slope.abs() * channels.abs()).sum((-2, -1)).double().nanmean((0, 2))
            self.unit = response.where(response > 0, 1)
        slope = slope / (self.draws.count * self.unit.view(-1, 1, 1, 1)).to(slope.real.dtype)
        score = (values.mean(-1) / self.unit).nan_to_num(UNKNOWN)
        return score.flatten(), pull_back(slope).flatten(0, 1).to(surface.dtype)

    def select(self, index: Tensor) -> Self:
        raise TypeError("a rehearsal's entries are dropped between its rounds")


@dataclass(frozen=True)
class Sketched(StandIn):
    statistics: Statistics
    sketch: Sketch
    fading: RandomFading
    sloped: Callable[[Source], Sloped]  # for these statistics, or for one of their scenarios
    rng: torch.Generator
    omits_parameters: bool = False

    @classmethod
    def of(
        cls,
        source: Source,
        fading: Fading | None,
        sloped: Callable[[Source], Sloped],
        rng: torch.Generator,
        omits_parameters: bool = False,
    ) -> Self | None:
        if not isinstance(source, Statistics) or source.elements < _LEAST_ELEMENTS:
            return None
        assert isinstance(fading, RandomFading)
        sketch = Sketch.of(source)
        if sketch is None:
            return None
        return cls(source, sketch, fading, sloped, rng, omits_parameters)

    @property
    def ranks_basins(self) -> bool:
        if not self.sketch.outlets.shape[-1]:  # With no mode to ride, it errs alike on all rivals.
            return True
        return bool((self.sketch.incident_directions > _DIRECTIONS * self.statistics.users).all())

    def frozen(self, draws: int, rivals: int) -> Landscape:
        # Rivals that fit the same draws would all drift to the basin that those happen to favour.
        drawn = self.sketch.draw(rivals * min(draws, self.sketch.most_draws(rivals)), self.rng)
        scenarios = self.statistics.batch_shape.numel()
        return _Frozen(drawn.dealt(rivals), self.sloped(self.statistics), scenarios)

    def judged(self, surfaces: Tensor, draws: int) -> Tensor:
        drawn = self.sketch.draw(min(draws, self.sketch.most_draws(len(surfaces))), self.rng)
        channels = drawn.traced(surfaces.to(torch.complex64))[0]
        return self.sloped(self.statistics)(channels)[0].mean(-1).nan_to_num(UNKNOWN)

    def scouted(self, surfaces: Tensor) -> Tensor:
        surfaces, batched = surfaces.clone(), bool(self.statistics.batch_shape)
        for index, one in enumerate(singles(self.statistics)):
            fading = map_tensors(itemgetter(index if batched else ...), self.fading)
            if (found := scout(one, fading, self.sloped(one), self.rng)) is not None:
                surfaces[: len(found), index] = found[: len(surfaces)]
        return surfaces
