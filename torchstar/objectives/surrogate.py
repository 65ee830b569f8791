"""The Gaussian surrogate: any function of the channels, averaged over a `GaussianChannel`.

It is smooth and cheap, so a large surface is optimised on it before true draws are used.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.fading import Fading, RandomFading
from torchstar.draws.moment_matched import GaussianChannel, GaussianDraws
from torchstar.objectives.base import UNKNOWN, ObjectiveFunction, Surrogate
from torchstar.objectives.beam_domain import ValueAndGradient, beam_domain_starts
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import singles
from torchstar.tensors import map_tensors

_LEAST_ELEMENTS = 1024  # On fewer, true draws are cheap, and random starts find the best optimum.

# With fewer incident directions than this for each user, the surrogate's error can favour the wrong
# assignment of users to modes.
_DIRECTIONS = 16


@dataclass
class _Frozen(ObjectiveFunction):
    """The sample average over fixed draws. Its entries are [candidates, scenarios]."""

    draws: GaussianDraws
    value_and_gradient: ValueAndGradient
    scenarios: int
    unit: Tensor | None = None  # divides the values, so that any scale fits float32

    def score(self, surface: Tensor) -> Tensor:
        return self.ascent(surface)[0]

    def ascent(self, surface: Tensor) -> tuple[Tensor, Tensor]:
        rounded = surface.to(torch.complex64).unflatten(0, (-1, self.scenarios))
        channels, vjp = self.draws.channels_and_vjp(rounded)
        values, gradient = self.value_and_gradient(channels)
        channel_gradient = gradient()
        if self.unit is None:
            response = (
                (channel_gradient.abs() * channels.abs()).sum((-2, -1)).double().nanmean((0, 2))
            )
            self.unit = response.where(response > 0, 1)
        channel_gradient = channel_gradient / (self.draws.count * self.unit.view(-1, 1, 1, 1)).to(
            channel_gradient.real.dtype
        )
        score = (values.mean(-1) / self.unit).nan_to_num(UNKNOWN)
        return score.flatten(), vjp(channel_gradient).flatten(0, 1).to(surface.dtype)

    def select(self, index: Tensor) -> Self:
        raise TypeError("the surrogate's entries are dropped only between rounds")


@dataclass(frozen=True)
class GaussianSurrogate(Surrogate):
    statistics: Statistics
    model: GaussianChannel
    fading: RandomFading
    value_and_gradient: Callable[
        [Source], ValueAndGradient
    ]  # for these statistics, or for one of their scenarios
    rng: torch.Generator
    omits_parameters: bool = False

    @classmethod
    def of(
        cls,
        source: Source,
        fading: Fading | None,
        value_and_gradient: Callable[[Source], ValueAndGradient],
        rng: torch.Generator,
        omits_parameters: bool = False,
    ) -> Self | None:
        if not isinstance(source, Statistics) or source.elements < _LEAST_ELEMENTS:
            return None
        assert isinstance(fading, RandomFading)
        if fading.amplification is not None:  # The model has neither its noise nor its load.
            return None
        model = GaussianChannel.of(source)
        if model is None:
            return None
        return cls(source, model, fading, value_and_gradient, rng, omits_parameters)

    @property
    def ranks_basins(self) -> bool:
        if not self.model.mode_vectors.shape[
            -1
        ]:  # Without modes, its error is the same for all candidates.
            return True
        return bool((self.model.incident_directions > _DIRECTIONS * self.statistics.users).all())

    def frozen(self, draws: int, candidates: int) -> ObjectiveFunction:
        # Candidates fitted to the same draws would all reach the optimum that those draws favour.
        drawn = self.model.draw(
            candidates * min(draws, self.model.most_draws(candidates)), self.rng
        )
        scenarios = self.statistics.batch_shape.numel()
        return _Frozen(
            drawn.divided(candidates), self.value_and_gradient(self.statistics), scenarios
        )

    def validate(self, surfaces: Tensor, draws: int) -> Tensor:
        drawn = self.model.draw(min(draws, self.model.most_draws(len(surfaces))), self.rng)
        channels = drawn.channels_and_vjp(surfaces.to(torch.complex64))[0]
        return self.value_and_gradient(self.statistics)(channels)[0].mean(-1).nan_to_num(UNKNOWN)

    def with_beam_domain_starts(self, surfaces: Tensor) -> Tensor:
        surfaces, batched = surfaces.clone(), bool(self.statistics.batch_shape)
        for index, one in enumerate(singles(self.statistics)):
            fading = map_tensors(itemgetter(index if batched else ...), self.fading)
            if (
                found := beam_domain_starts(one, fading, self.value_and_gradient(one), self.rng)
            ) is not None:
                surfaces[: len(found), index] = found[: len(surfaces)]
        return surfaces
