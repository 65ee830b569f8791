"""The mean utility over the fading, on fresh draws at every step."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.fading import Fading, fading_of
from torchstar.objectives.base import NoisyLandscape, StandIn, State, log_score
from torchstar.objectives.scouting import Sloped
from torchstar.objectives.sketched import Sketched
from torchstar.precoders.budget import Budget, sinr_of
from torchstar.precoders.scheme import Scheme
from torchstar.sources.source import Source
from torchstar.tensors import cast, device_generator, map_tensors


@dataclass(frozen=True)
class Delivered(NoisyLandscape):
    """Its values are log₂(1 + δ)."""

    fading: Fading
    budget: Budget
    scheme: Scheme
    rng: torch.Generator
    source: Source
    usual_noise = 20.0  # (bit/s/Hz)²

    @classmethod
    def of(cls, source: Source, scheme: Scheme, seed: int) -> Self:
        rng = device_generator(source.device, seed, "ascent")
        # The draws' noise dwarfs float32's. The precoder, and every reported rate, keep theirs.
        fading = fading_of(source, coarse=True)
        fading = map_tensors(lambda values: cast(values, None, torch.float32), fading)
        return cls(fading, Budget.of(source), scheme, rng, source)

    def gradient(
        self, surfaces: Tensor, state: State, draws: int, pace: float
    ) -> tuple[Tensor, State]:
        rounded, parts, seen = surfaces.to(torch.complex64), [], 0
        for piece in self.fading.paired().pieces(draws, self.rng, len(surfaces)):
            channels, pull_back = piece.traced(rounded)
            parts.append(pull_back(self.scheme.sloped(channels, self.budget)[1]()))
            seen += piece.count
        return sum(parts[1:], parts[0]).to(surfaces.dtype) / seen, state

    def judged(self, surfaces: Tensor, state: State, draws: int) -> Tensor:
        rounded = surfaces.to(torch.complex64)
        rates = [
            self.scheme.sloped(piece.traced(rounded)[0], self.budget)[0]
            for piece in self.fading.pieces(draws, self.rng, len(surfaces))
        ]
        return torch.cat(rates, -1)

    def rise(self, old: Tensor, new: Tensor, total: Tensor) -> Tensor:
        return log_score(sinr_of(new)) - log_score(sinr_of(old))

    def stand_in(self) -> StandIn | None:
        def sloped(source: Source) -> Sloped:
            return partial(self.scheme.sloped, budget=Budget.of(source))

        return Sketched.of(self.source, self.fading, sloped, self.rng)

    def select(self, index: Tensor) -> Self:
        source = self.source[index] if self.source.batch_shape else self.source  # type: ignore[index]
        fading, budget = self.fading.select(index), self.budget.select(index)
        return replace(self, fading=fading, budget=budget, source=source)
