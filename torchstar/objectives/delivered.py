"""The ergodic (delivered) rate E[log₂(1 + δ(H(φ)))], sampled on fresh draws at every step."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.fading import Fading, fading_of
from torchstar.objectives.base import ObjectiveState, StochasticObjective, Surrogate, log_score
from torchstar.objectives.beam_domain import ValueAndGradient
from torchstar.objectives.surrogate import GaussianSurrogate
from torchstar.precoders.scheme import Scheme
from torchstar.precoders.sinr import SinrParameters, sinr_of
from torchstar.sources.source import Source
from torchstar.tensors import cast, device_generator, map_tensors


@dataclass(frozen=True)
class Delivered(StochasticObjective):
    """Its values are log₂(1 + δ) in bit/s/Hz, where δ is the SINR of `scheme` on one draw."""

    fading: Fading
    params: SinrParameters
    scheme: Scheme
    rng: torch.Generator
    source: Source

    @classmethod
    def of(cls, source: Source, scheme: Scheme, seed: int) -> Self:
        rng = device_generator(source.device, seed, "ascent")
        # The sampling noise far exceeds float32's rounding. The precoder and every reported rate
        # keep their own precision.
        fading = fading_of(source, coarse=True)
        fading = map_tensors(lambda values: cast(values, None, torch.float32), fading)
        return cls(fading, SinrParameters.of(source), scheme, rng, source)

    def gradient(
        self, surfaces: Tensor, state: ObjectiveState, draws: int, step_scale: float
    ) -> tuple[Tensor, ObjectiveState]:
        rounded, parts, count = surfaces.to(torch.complex64), [], 0
        for piece in self.fading.paired().pieces(draws, self.rng, len(surfaces)):
            channels, vjp = piece.channels_and_vjp(rounded)
            parts.append(vjp(self.scheme.value_and_gradient(channels, self.params)[1]()))
            count += piece.count
        return sum(parts[1:], parts[0]).to(surfaces.dtype) / count, state

    def validate(self, surfaces: Tensor, state: ObjectiveState, draws: int) -> Tensor:
        rounded = surfaces.to(torch.complex64)
        rates = [
            self.scheme.value_and_gradient(piece.channels_and_vjp(rounded)[0], self.params)[0]
            for piece in self.fading.pieces(draws, self.rng, len(surfaces))
        ]
        return torch.cat(rates, -1)

    def rise(self, old: Tensor, new: Tensor, total: Tensor) -> Tensor:
        return log_score(sinr_of(new)) - log_score(sinr_of(old))

    def surrogate(self) -> Surrogate | None:
        def value_and_gradient(source: Source) -> ValueAndGradient:
            return partial(self.scheme.value_and_gradient, params=SinrParameters.of(source))

        return GaussianSurrogate.of(self.source, self.fading, value_and_gradient, self.rng)

    def select(self, index: Tensor) -> Self:
        source = self.source[index] if self.source.batch_shape else self.source  # type: ignore[index]
        fading, params = self.fading.select(index), self.params.select(index)
        return replace(self, fading=fading, params=params, source=source)
