"""Where the beams point, for a flat batch of E channel matrices [E, M, K] in complex128.

Powers are found in the dual uplink, where a beam is a receiver. The best receivers follow the
uplink's powers; the everyday precoders do not.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchstar.precoders.budget import Budget, couplings
from torchstar.tensors import all_equal, map_tensors, power_of

NOISE_FLOOR = 1e-12
_TINY = 1e-300


@dataclass(frozen=True)
class Beams:
    precoders: Tensor  # of unit norm, [E, M, K]
    signal: Tensor  # C_kk, [E, K]
    harm: Tensor  # Z, [E, K, K]


def _scaled(values: Tensor, factors: Tensor) -> Tensor:
    return values * factors.to(values.dtype)


def _unit(columns: Tensor) -> Tensor:
    return _scaled(columns, power_of(columns).sum(-2, keepdim=True).clamp_min(_TINY).rsqrt())


@dataclass(frozen=True)
class Directions(ABC):
    channels: Tensor
    budget: Budget  # [E, ...]
    energy: Tensor | None  # |channels|², if the transmitter distorts
    strength: Tensor  # ‖h_k‖², [E, K]
    adaptive = False

    @staticmethod
    def _shared(channels: Tensor, budget: Budget, distorts: bool) -> tuple[Any, ...]:
        energy = power_of(channels)
        return channels, budget, energy if distorts else None, energy.sum(-2)

    @abstractmethod
    def beams(self, duals: Tensor) -> Beams:
        """The beams under the uplink powers ξ [E, K]."""

    def select(self, index: Tensor) -> Self:
        return map_tensors(lambda values: values[index], self)


@dataclass(frozen=True)
class Optimal(Directions):
    """The uplink's MMSE receivers, by Woodbury's identity."""

    prices: Tensor  # w, [E, K]; [E, 1] if users are of one weight, and so share a K×K system
    adaptive = True

    @classmethod
    def of(cls, channels: Tensor, budget: Budget, distorts: bool) -> Self:
        prices = budget.weight[..., :1] if all_equal(budget.weight) else budget.weight
        return cls(*cls._shared(channels, budget, distorts), prices)  # type: ignore[call-arg]

    def beams(self, duals: Tensor) -> Beams:
        channels, budget = self.channels, self.budget
        # With more users than dimensions, noise lost in the rounding leaves a singular system.
        floor = NOISE_FLOOR * (self.strength * duals).sum(-1, keepdim=True)
        noise = self.prices.maximum(floor).unsqueeze(-1)
        if self.energy is not None:
            noise = noise + budget.transmit.unsqueeze(-1) * (duals.unsqueeze(-2) @ self.energy.mT)
        each = channels.unsqueeze(-3)
        whitened = _scaled(each, noise.reciprocal().unsqueeze(-1))
        system = _scaled(each.mH @ whitened, ((1 + budget.receive) * duals)[..., None, :, None])
        system.diagonal(dim1=-2, dim2=-1).add_(1)
        inverse = torch.linalg.inv_ex(system)[0]
        if noise.shape[-2] == 1:
            directions = (whitened @ inverse).squeeze(-3)
        else:
            own = inverse.diagonal(dim1=-3, dim2=-1).mT.unsqueeze(-1)
            directions = (whitened @ own).squeeze(-1).mT
        precoders = _unit(directions)
        return Beams(precoders, *couplings(channels, precoders, budget, self.energy))


@dataclass(frozen=True)
class Fixed(Directions):
    """Directions that follow from the channels alone, differentiably."""

    fixed: Beams

    @classmethod
    def _along(cls, columns: Tensor, channels: Tensor, budget: Budget, distorts: bool) -> Self:
        shared, precoders = cls._shared(channels, budget, distorts), _unit(columns)
        beams = Beams(precoders, *couplings(channels, precoders, budget, shared[2]))
        return cls(*shared, beams)  # type: ignore[call-arg]

    @classmethod
    def mrt(cls, channels: Tensor, budget: Budget, distorts: bool) -> Self:
        return cls._along(channels, channels, budget, distorts)

    @classmethod
    def zf(cls, channels: Tensor, budget: Budget, distorts: bool) -> Self:
        return cls._along(_inverted(channels, _TINY**0.5), channels, budget, distorts)

    @classmethod
    def rzf(cls, channels: Tensor, budget: Budget, distorts: bool) -> Self:
        columns = _inverted(channels, channels.shape[-1] / budget.power)
        return cls._along(columns, channels, budget, distorts)

    def beams(self, duals: Tensor) -> Beams:
        return self.fixed


def _inverted(channels: Tensor, ridge: Tensor | float) -> Tensor:
    """H·(HᴴH + ridge·I)⁻¹. A ridge at the level of rounding keeps dependent users finite."""
    gram = channels.mH @ channels
    floor = 1e-14 * gram.diagonal(dim1=-2, dim2=-1).real.detach()
    return channels @ torch.linalg.inv_ex(gram + torch.diag_embed(floor + ridge))[0]
