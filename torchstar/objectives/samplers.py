"""Where a search gets its draws. Surfaces are [C, B, 2, N], and channels [C, B, S, M, ·].

All C candidates of an instance meet the same draws (common random numbers).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor

from torchstar.draws.draws import Draws, Vjp
from torchstar.draws.fading import Fading, fading_of
from torchstar.draws.moment_matched import GaussianChannel, GaussianDraws
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.tensors import cast, map_tensors


class FixedDraws(Protocol):
    """Draws that give the channels through any surface."""

    def channels(self, surface: Tensor) -> Tensor: ...

    def channels_and_vjp(self, surface: Tensor) -> tuple[Tensor, Vjp]: ...


class Sampler(ABC):
    exact: ClassVar[bool] = False  # whether it always gives the same draws, which are all there are

    @abstractmethod
    def pieces(
        self, surfaces: Tensor, count: int, rng: torch.Generator, paired: bool
    ) -> Iterator[tuple[Tensor, Vjp]]:
        """The channels of about `count` draws in pieces, each with its vector-Jacobian product.

        Draws that are `paired` may depend on each other, where that is cheaper.
        """

    @abstractmethod
    def select(self, index: Tensor) -> "Sampler":
        """For the instances `index`."""

    def frozen(self, count: int, candidates: int, rng: torch.Generator) -> FixedDraws:
        """Draws that stay, for the flat batch [candidates·B] of surfaces."""
        raise TypeError("these draws change at every step")


@dataclass(frozen=True)
class Fresh(Sampler):
    """New draws of the fading at every call."""

    fading: Fading

    @classmethod
    def of(cls, source: Source) -> Self:
        # The sampling noise far exceeds float32's rounding.
        fading = fading_of(source, coarse=True)
        return cls(map_tensors(lambda values: cast(values, None, torch.float32), fading))

    def pieces(
        self, surfaces: Tensor, count: int, rng: torch.Generator, paired: bool
    ) -> Iterator[tuple[Tensor, Vjp]]:
        fading, rounded = (
            self.fading.paired() if paired else self.fading,
            surfaces.to(torch.complex64),
        )
        return (each.channels_and_vjp(rounded) for each in fading.pieces(count, rng, len(surfaces)))

    def select(self, index: Tensor) -> "Fresh":
        return Fresh(self.fading.select(index))


@dataclass(frozen=True)
class Known(Sampler):
    """A batch [B] of known channels, each with its subcarriers as draws."""

    draws: Draws
    exact: ClassVar[bool] = True

    def pieces(
        self, surfaces: Tensor, count: int, rng: torch.Generator, paired: bool
    ) -> Iterator[tuple[Tensor, Vjp]]:
        yield self.draws.channels_and_vjp(surfaces)

    def select(self, index: Tensor) -> "Known":
        return Known(self.draws.select(index))

    def frozen(self, count: int, candidates: int, rng: torch.Generator) -> Draws:
        instances = torch.arange(len(self.draws.user_links), device=rng.device)
        return self.draws.select(instances.repeat(candidates))


@dataclass(frozen=True)
class Stored(Sampler):
    """The channels [B, S, M, ·] through finished surfaces, on which only parameters are fitted."""

    channels: Tensor

    def pieces(
        self, surfaces: Tensor, count: int, rng: torch.Generator, paired: bool
    ) -> Iterator[tuple[Tensor, Vjp]]:
        picks = torch.randperm(self.channels.shape[1], generator=rng, device=rng.device)[:count]
        channels = self.channels[:, picks].expand(len(surfaces), -1, -1, -1, -1)
        yield channels, lambda _: torch.zeros_like(surfaces)

    def select(self, index: Tensor) -> "Stored":
        return Stored(self.channels[index])


@dataclass(frozen=True)
class _Divided:
    """Draws of which each candidate has its own part, for surfaces [candidates·B, 2, N]."""

    draws: GaussianDraws
    candidates: int

    def channels(self, surface: Tensor) -> Tensor:
        return self.channels_and_vjp(surface)[0]

    def channels_and_vjp(self, surface: Tensor) -> tuple[Tensor, Vjp]:
        lead = self.candidates, -1
        channels, vjp = self.draws.channels_and_vjp(surface.to(torch.complex64).unflatten(0, lead))
        return channels.flatten(0, 1), lambda each: vjp(each.unflatten(0, lead)).flatten(0, 1)


@dataclass(frozen=True)
class Surrogate(Sampler):
    """A Gaussian channel with a large surface's moments. Its draws are cheap, and may be wrong."""

    model: GaussianChannel
    least_elements: ClassVar[int] = 1024  # On fewer, true draws are cheap.
    least_directions: ClassVar[int] = 16  # for each user; see `ranks_optima`

    @classmethod
    def of(cls, source: Source) -> Self | None:
        """None where it would save no time. It has neither an amplifier's noise nor its load."""
        large = isinstance(source, Statistics) and source.elements >= cls.least_elements
        model = GaussianChannel.of(source) if large and source.amplifier is None else None  # type: ignore[arg-type]
        return None if model is None else cls(model)

    @property
    def ranks_optima(self) -> bool:
        """Whether it ranks local optima more accurately than a few hundred true draws would.

        With few incident directions, its error can favour the wrong assignment of users to the line
        of sight's modes. Without such modes its error is the same for all surfaces.
        """
        model, users = self.model, self.model.amplitude.shape[-1]
        many = (model.incident_directions > self.least_directions * users).all()
        return not model.mode_vectors.shape[-1] or bool(many)

    def pieces(
        self, surfaces: Tensor, count: int, rng: torch.Generator, paired: bool
    ) -> Iterator[tuple[Tensor, Vjp]]:
        draws = self.model.draw(min(count, self.model.most_draws(len(surfaces))), rng)
        yield draws.channels_and_vjp(surfaces.to(torch.complex64))

    def select(self, index: Tensor) -> "Surrogate":
        if self.model.amplitude.dim() == 1:
            return self
        return Surrogate(map_tensors(lambda values: values[index], self.model))

    def frozen(self, count: int, candidates: int, rng: torch.Generator) -> FixedDraws:
        # Candidates fitted to the same draws would all reach the optimum that those draws favour.
        draws = self.model.draw(candidates * min(count, self.model.most_draws(candidates)), rng)
        return _Divided(draws.divided(candidates), candidates)
