"""Inexact rates and their gradients, accurate enough for a step on noisy draws.

They cover the optimal precoder and users of equal weight. A few iterations of uplink power control
give the beams. The rate is stationary in the beams, so its error is of second order in theirs.
Where more power no longer raises the rate, the rate stays within 1%, but its small gradient is
inaccurate. A step's time is mostly the number of its operations, so they are few, and always the
same.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstar.precoders.directions import NOISE_FLOOR
from torchstar.precoders.sinr import SinrParameters, interference_factors, rate_of
from torchstar.tensors import power_of, real_inner

_MOST_LEAVING = 4  # users, under the sum rate
_LEFT = 1e-9  # the share of its power that such a user keeps, so that no ridge is infinite
_SHIFT = 0.05
_TINY = 1e-150
_HALF_BIT = math.log(2) / 2


class Inexact(NamedTuple):
    rates: Tensor  # log₂(1 + δ), [...]
    gradient: Callable[[], Tensor]  # in the channels, [..., M, K]
    duals: Callable[[], Tensor]  # the best uplink powers found, [..., K], of any scale


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


class Levels:
    """What is the same in all steps, for uplink powers that are shares of the budget P."""

    def __init__(self, params: SinrParameters) -> None:
        self.params, self.one = params, torch.ones_like(params.power)
        self.price = (params.weight[..., :1] / params.power).unsqueeze(-1)  # w/P
        self.ridge = self.price.squeeze(-1) / (1 + params.receive)
        self.transmit = params.transmit.unsqueeze(-1)
        self.spread = self.transmit / self.price
        self.identity = torch.eye(params.columns, dtype=torch.float64, device=params.power.device)
        self.factors = interference_factors(self.identity, params)
        self.receive, self.stays = params.receive.unsqueeze(-1), pad(self.identity, (0, 1)) == 0
        self.shares = params.priority / params.priority.sum(-1, keepdim=True)


def levels_of(params: SinrParameters) -> Levels:
    """They are kept with the parameters, as a cached property would be."""
    if "levels" not in vars(params):
        vars(params)["levels"] = Levels(params)
    return vars(params)["levels"]


class _Uplink:
    """The MMSE receivers W·Y [..., M, K] of `channels`, which are not normalised."""

    def __init__(self, channels: Tensor, levels: Levels) -> None:
        self.levels = levels
        self.channels = channels.to(torch.complex128, memory_format=torch.contiguous_format)
        self.whitened, self.gram = self.channels, self.channels.mH @ self.channels
        self.energy = power_of(self.channels) if levels.params.distorts else None
        self.strength = _diagonal(self.gram).real.clamp_min(_TINY)
        self._floor = NOISE_FLOOR * self.strength

    def receive(self, duals: Tensor, whiten: bool = False) -> None:
        """Under uplink powers [..., K] of any scale. The distortion's pattern over the antennas
        hardly depends on them, so not every round needs to `whiten`."""
        levels, duals = self.levels, duals / duals.sum(-1, keepdim=True)
        if whiten and self.energy is not None:
            noise = levels.one.unsqueeze(-1).addcmul(
                levels.spread, duals.unsqueeze(-2) @ self.energy.mT
            )
            self.whitened = self.channels * noise.reciprocal_().mT
            self.gram = self.channels.mH @ self.whitened
        self.ridge = self._floor.addcdiv(levels.ridge, duals)
        system = self.gram.addcmul(levels.identity, self.ridge.unsqueeze(-1))
        self.inverse = torch.linalg.inv_ex(system)[0]

    @cached_property
    def _loading(self) -> Tensor:
        assert self.energy is not None
        return self.levels.price.addcmul(self.levels.transmit, self.energy).mT

    def couplings(self) -> tuple[Tensor, Tensor]:
        """The signals C_kk [..., K], and Z [..., K, K] with the beams' share of the noise in it."""
        self.products = self.gram @ self.inverse
        received = power_of(self.products)
        if self.energy is None:
            norms = real_inner(self.inverse, self.products, -2).abs_()
            others = self.levels.price * norms.unsqueeze(-2)
        else:
            self.beams = self.whitened @ self.inverse
            self.radiated = power_of(self.beams)
            others = self._loading @ self.radiated
        return _diagonal(received), others.addcmul(received, self.levels.factors)

    def gradient(self, by_signal: Tensor, by_interference: Tensor) -> Tensor:
        """That in the channels, from half those in the `couplings`. The beams are held fixed."""
        weights = by_interference * self.levels.factors
        _diagonal(weights).add_(by_signal)
        mixed = (self.products * weights).mH
        if self.energy is None:
            return self.channels @ (self.inverse @ mixed)
        leak = self.radiated @ (by_interference * self.levels.transmit).mT
        return (self.beams @ mixed).addcmul_(self.channels, leak)


def inexact_max_min(channels: Tensor, levels: Levels, guess: Tensor | None = None) -> Inexact:
    """A `guess` is the `duals` of nearby channels. Calls that pass it on converge."""
    uplink, priority = _Uplink(channels, levels), levels.params.priority
    duals = priority / uplink.strength if guess is None else guess.clamp_min(_TINY)
    for whiten in (True, False, True) if guess is None else (True,):
        uplink.receive(duals, whiten)
        own = _diagonal(uplink.inverse).real  # Times the ridge, it is the error 1/(1 + γ).
        duals = priority * own / levels.one.addcmul(own, uplink.ridge, value=-1).clamp_min_(1e-12)
    uplink.receive(duals)
    signal, interference = uplink.couplings()

    # 1/δ is the largest eigenvalue of this matrix. A user without a channel makes δ 0.
    served, scale = signal.all(-1, keepdim=True), (priority / signal).unsqueeze(-1)
    matrix = (interference * scale).where(served.unsqueeze(-1), 1)
    # For two users who only interfere, power iteration would oscillate. A small shift stops that.
    swap = (matrix * matrix.mT).amax((-2, -1), keepdim=True).sqrt_()
    power = matrix.addcmul(levels.identity, swap, value=_SHIFT)
    for _ in range(2 if guess is None else 3):  # It tends to the product of both Perron vectors.
        power = torch.linalg.matrix_power(power / power.sum((-2, -1), keepdim=True), 16)
    slopes = power.mT / _diagonal(power).sum(-1)[..., None, None]  # of that eigenvalue
    largest = (slopes * matrix).sum((-2, -1), keepdim=True)

    def gradient() -> Tensor:
        by_interference = slopes * scale / (largest.addcmul(largest, largest) * -_HALF_BIT)
        by_signal = _diagonal(by_interference) * largest.squeeze(-1) / -priority
        return uplink.gradient(by_signal, by_interference).where(served.unsqueeze(-1), 0)

    rates = rate_of(served[..., 0] / largest[..., 0, 0])
    return Inexact(rates, gradient, lambda: (slopes * scale).sum(-1).where(served, 1))


def _without_one(uplink: _Uplink, duals: Tensor) -> Tensor:
    """The `duals` without the user whose leaving gains most, if any gains. That is estimated from
    the present receivers, by the inverse's Schur complements."""
    levels, own = uplink.levels, _diagonal(uplink.inverse).real.unsqueeze(-2)
    relief = pad(power_of(uplink.inverse) / own, (0, 1))  # of user k, if user j or nobody leaves
    errors = (own.mT - relief) * uplink.ridge.unsqueeze(-1)  # 1/(1 + γ)
    kept = pad(1 - duals / duals.sum(-1, keepdim=True), (0, 1), value=1).unsqueeze(-2)
    sinrs = ((errors * kept) / (1 - errors).clamp_min(_TINY) + levels.receive).reciprocal_()
    rates = levels.shares.unsqueeze(-2) @ sinrs.log1p_().where(levels.stays, 0).nan_to_num_(0)
    return duals.where(levels.stays.mT[rates.squeeze(-2).argmax(-1)], _LEFT * duals)


def inexact_sum_rate(channels: Tensor, levels: Levels) -> Inexact:
    """From equal powers, users leave one by one, and then the others' powers are water-filled."""
    uplink, shares = _Uplink(channels, levels), levels.shares
    uplink.receive(duals := shares.expand_as(uplink.strength), whiten=True)
    for _ in range(min(_MOST_LEAVING, shares.shape[-1] // 2)):
        uplink.receive(duals := _without_one(uplink, duals))
    for last in (False, True):
        signal, interference = uplink.couplings()
        disturbance = (duals.unsqueeze(-2) @ interference).squeeze(-2).clamp_min_(_TINY)
        sinrs, weights = duals * signal / disturbance, shares / disturbance.addcmul(duals, signal)
        losses = weights * sinrs  # the rate that a unit of disturbance costs each user
        if not last:
            costs = (interference @ losses.unsqueeze(-1)).squeeze(-1).clamp_min_(_TINY)
            filled = (shares / costs).addcdiv_(disturbance, signal, value=-1)
            uplink.receive(duals := filled.fmax(0.1 * duals))

    def gradient() -> Tensor:
        rows = duals / _HALF_BIT
        return uplink.gradient(rows * weights, -rows.unsqueeze(-1) * losses.unsqueeze(-2))

    return Inexact((shares * rate_of(sinrs)).sum(-1), gradient, lambda: duals)
