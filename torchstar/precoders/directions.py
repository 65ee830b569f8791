"""The beams' directions, for a flat batch of E channel matrices H [E, M, K] at unit noise.

Powers are found in the dual uplink, where a beam acts as a receiver. The optimal receivers depend
on the uplink powers ξ, while MRT, ZF and RZF do not. All are computed in complex128.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchstar.precoders.budgets import quadratic
from torchstar.precoders.sinr import SinrParameters, couplings
from torchstar.tensors import map_tensors, power_of

NOISE_FLOOR = 1e-12
_TINY = 1e-300
# Rounding leaves a dependent user up to K² times this share of power outside the others' span:
# in float32 that of the channels' own sums, in float64 that of the Gram matrices made of them.
_ROUNDED_SHARE = {torch.complex64: 4e-12, torch.complex128: 1e-13}


@dataclass(frozen=True)
class Beams:
    precoders: Tensor  # of unit norm, [E, M, K]
    signal: Tensor  # C_kk, [E, K]
    interference: Tensor  # Z, [E, K, K]
    price: Tensor  # what a watt in each beam takes of the budget, [E, K]


@dataclass(frozen=True)
class MixedBudget:
    """The budget Σ_k v_kᴴ·(share·w_k·I + matrix)·v_k ≤ P, in place of Σ_k w_k·‖v_k‖² ≤ P."""

    share: Tensor  # [E, 1]
    matrix: Tensor  # [E, M, M]

    def price(self, precoders: Tensor, params: SinrParameters) -> Tensor:
        return self.share * params.weight + quadratic(self.matrix, precoders)


def _scaled(values: Tensor, factors: Tensor) -> Tensor:
    return values * factors.to(values.dtype)


def unit(columns: Tensor) -> Tensor:
    """The `columns` at unit norm; those that are 0 stay so."""
    return _scaled(columns, power_of(columns).sum(-2, keepdim=True).clamp_min(_TINY).rsqrt())


@dataclass(frozen=True)
class Directions(ABC):
    channels: Tensor
    params: SinrParameters  # [E, ...]
    energy: Tensor | None  # |channels|², if the transmitter distorts
    strength: Tensor  # ‖h_k‖², [E, K]
    mixed: MixedBudget | None = field(default=None, kw_only=True)
    adaptive = False

    @staticmethod
    def _shared(channels: Tensor, params: SinrParameters) -> tuple[Any, ...]:
        channels = channels.to(torch.complex128)
        energy = power_of(channels)
        return channels, params, energy if params.distorts else None, energy.sum(-2)

    @abstractmethod
    def beams(self, duals: Tensor) -> Beams:
        """The beams under the uplink powers ξ [E, K]."""

    def under(self, mixed: MixedBudget) -> Self:
        return replace(self, mixed=mixed)

    def _price(self, precoders: Tensor) -> Tensor:
        return self.mixed.price(precoders, self.params) if self.mixed else self.params.weight

    @property
    def usual_price(self) -> Tensor:
        """Of a watt [E, K] along each user's own channel, for guesses."""
        return self._price(unit(self.channels)) if self.mixed else self.params.weight

    @property
    def interferes(self) -> bool:
        """Whether a beam reaches other users than its own."""
        return True

    def undefined(self) -> Tensor | None:
        """Where [E] this precoder does not exist, so that its beams are only placeholders."""
        return None

    def select(self, index: Tensor) -> Self:
        return map_tensors(lambda values: values[index], self)


@dataclass(frozen=True)
class Optimal(Directions):
    """The dual uplink's MMSE receivers, computed by Woodbury's identity.

    f_k ∝ (w_k·I + κ_t·diag(Σ_i ξ_i·|h_i|²) + (1 + κ_r)·Σ_i ξ_i·h_i·h_iᴴ)⁻¹·h_k
    """

    prices: Tensor  # w, [E, K]; [E, 1] if users are of one weight, and so share a K×K system
    adaptive = True

    @classmethod
    def of(cls, channels: Tensor, params: SinrParameters) -> Self:
        prices = params.weight[..., :1] if params.one_weight else params.weight
        return cls(*cls._shared(channels, params), prices=prices)  # type: ignore[misc]

    def beams(self, duals: Tensor) -> Beams:
        channels, params = self.channels, self.params
        # With more users than dimensions, noise lost in the rounding leaves a singular system.
        floor = NOISE_FLOOR * (self.strength * duals).sum(-1, keepdim=True)
        prices = self.prices * self.mixed.share if self.mixed else self.prices
        noise = prices.maximum(floor).unsqueeze(-1)
        if self.energy is not None:
            noise = noise + params.transmit.unsqueeze(-1) * (duals.unsqueeze(-2) @ self.energy.mT)
        each = channels.unsqueeze(-3)
        if self.mixed is None:
            whitened = _scaled(each, noise.reciprocal().unsqueeze(-1))
        else:
            covariance = self.mixed.matrix.unsqueeze(-3).repeat(1, noise.shape[-2], 1, 1)
            covariance.diagonal(dim1=-2, dim2=-1).add_(noise)
            whitened = torch.linalg.solve_ex(covariance, each)[0]
        system = _scaled(each.mH @ whitened, ((1 + params.receive) * duals)[..., None, :, None])
        system.diagonal(dim1=-2, dim2=-1).add_(1)
        inverse = torch.linalg.inv_ex(system)[0]
        if noise.shape[-2] == 1:
            directions = (whitened @ inverse).squeeze(-3)
        else:
            own = inverse.diagonal(dim1=-3, dim2=-1).mT.unsqueeze(-1)
            directions = (whitened @ own).squeeze(-1).mT
        precoders = unit(directions)
        signal, interference = couplings(channels, precoders, params, self.energy)
        return Beams(precoders, signal, interference, self._price(precoders))


@dataclass(frozen=True)
class Fixed(Directions):
    """Directions that depend on the channels alone, and are differentiable in them."""

    fixed: Beams
    dependent: Tensor | None  # [E], under zero forcing

    @classmethod
    def along(
        cls,
        columns: Tensor,
        channels: Tensor,
        params: SinrParameters,
        dependent: Tensor | None = None,
    ) -> Self:
        """Beams along `columns` [E, M, K] of any length, which are differentiable in `channels`."""
        shared, precoders = cls._shared(channels, params), unit(columns.to(torch.complex128))
        beams = Beams(precoders, *couplings(shared[0], precoders, params, shared[2]), params.weight)
        return cls(*shared, fixed=beams, dependent=dependent)  # type: ignore[misc]

    @classmethod
    def mrt(cls, channels: Tensor, params: SinrParameters) -> Self:
        """Maximum-ratio transmission: the columns of H."""
        exact = channels.to(torch.complex128)
        return cls.along(exact, exact, params)

    @classmethod
    def zf(cls, channels: Tensor, params: SinrParameters) -> Self:
        """Zero forcing: the columns of H·(HᴴH)⁻¹.

        Users with a channel must be linearly independent, to within the channels' own precision.
        """
        exact = channels.to(torch.complex128)
        inverse, strength = _inverse_gram(exact, 0)
        # The reciprocal of the share of each user's power that lies outside the others' span.
        noise_enhancement = inverse.detach().diagonal(dim1=-2, dim2=-1).abs() * strength
        least = channels.shape[-1] ** 2 * _ROUNDED_SHARE[channels.dtype]
        dependent = ~(noise_enhancement.amax(-1) * least < 1)
        columns = torch.where(dependent[:, None, None], exact, exact @ inverse)
        return cls.along(columns, exact, params, dependent)

    @classmethod
    def rzf(cls, channels: Tensor, params: SinrParameters) -> Self:
        """Regularised zero forcing: the columns of H·(HᴴH + (K/P)·I)⁻¹."""
        exact = channels.to(torch.complex128)
        inverse = _inverse_gram(exact, channels.shape[-1] / params.power)[0]
        return cls.along(exact @ inverse, exact, params)

    def beams(self, duals: Tensor) -> Beams:
        return self.fixed

    def under(self, mixed: MixedBudget) -> Self:
        price = mixed.price(self.fixed.precoders, self.params)
        return replace(self, mixed=mixed, fixed=replace(self.fixed, price=price))

    @property
    def usual_price(self) -> Tensor:
        return self.fixed.price

    @property
    def interferes(self) -> bool:
        return self.dependent is None

    def undefined(self) -> Tensor | None:
        return self.dependent


def _inverse_gram(channels: Tensor, ridge: Tensor | float) -> tuple[Tensor, Tensor]:
    """(HᴴH + ridge·I)⁻¹, and ‖h_k‖². A ridge at the level of rounding keeps it finite."""
    gram = channels.mH @ channels
    strength = gram.diagonal(dim1=-2, dim2=-1).real.detach()
    floor = 1e-14 * strength + (strength == 0)
    return torch.linalg.inv_ex(gram + torch.diag_embed(floor + ridge))[0], strength
