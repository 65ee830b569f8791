"""The mean utility over the fading, on fresh draws at every step."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchstar.channels.draws import Draws
from torchstar.channels.fading import Fading, fading_of
from torchstar.channels.source import Source
from torchstar.objectives.base import NoisyLandscape
from torchstar.precoders.budget import Budget, rate_of
from torchstar.precoders.scheme import Scheme
from torchstar.tensors import cast, device_generator, map_tensors


@dataclass(frozen=True)
class Delivered(NoisyLandscape):
    fading: Fading
    budget: Budget
    scheme: Scheme
    rng: torch.Generator

    @classmethod
    def of(cls, source: Source, scheme: Scheme, seed: int) -> Self:
        rng = device_generator(source.device, seed, "ascent")
        # The draws' noise dwarfs float32's. The precoder, and every reported rate, keep theirs.
        fading = map_tensors(lambda values: cast(values, None, torch.float32), fading_of(source))
        return cls(fading, Budget.of(source), scheme, rng)

    def rates(self, draws: Draws, surfaces: Tensor) -> Tensor:
        """[..., S], under a precoder that is near enough to the best for a noisy gradient."""
        return rate_of(self.scheme.sinr(draws.channels(surfaces), self.budget, rough=True)[0])

    def gradient(self, surfaces: Tensor, draws: int) -> Tensor:
        seen = 0
        with torch.inference_mode(False), torch.enable_grad():
            point = surfaces.to(torch.complex64, copy=True).requires_grad_()
            for piece in self.fading.pieces(draws, self.rng, len(surfaces)):
                self.rates(piece, point).sum().backward()
                seen += piece.count
        assert point.grad is not None
        return point.grad.resolve_conj().to(surfaces.dtype) / seen

    def judged(self, surfaces: Tensor, draws: int) -> Tensor:
        pieces, rounded = (
            self.fading.pieces(draws, self.rng, len(surfaces)),
            surfaces.to(torch.complex64),
        )
        return torch.cat([self.rates(piece, rounded) for piece in pieces], -1)

    def select(self, index: Tensor) -> Self:
        return replace(self, fading=self.fading.select(index), budget=self.budget.select(index))
