"""An inexact max-min rate and its gradient, accurate enough for a step on noisy draws.

It covers the optimal precoder and users of equal weight. A few iterations of uplink power control
give the beams. The rate is stationary in the beams, so its error is of second order in theirs.
Where more power no longer raises the rate, the rate stays within 1%, but its small gradient is
inaccurate.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchstar.precoders.directions import NOISE_FLOOR
from torchstar.precoders.sinr import SinrParameters, interference_factors, rate_of
from torchstar.tensors import power_of, settled

_MAX_ROUNDS = 4
_STEADY = 0.02
_SHIFT = 0.05
_TINY = 1e-150
_HALF_BIT = math.log(2) / 2


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def _weighted(values: Tensor, weights: Tensor) -> Tensor:
    """The sums [..., M] of `values` [..., M, K]. A product is far faster than so short a `sum`."""
    return (weights.unsqueeze(-2) @ values.mT).squeeze(-2)


def _receivers(
    channels: Tensor, energy: Tensor | None, params: SinrParameters
) -> tuple[Tensor, ...]:
    """The uplink's MMSE receivers W·Y, not normalised: W [..., M, K], Y [..., K, K], and HᴴW."""
    whitened, noise = channels, params.weight[..., :1]
    if energy is None:
        gram = channels.mH @ channels
    strength = _diagonal(gram).real if energy is None else energy.sum(-2)
    duals = params.priority / strength.clamp_min(_TINY)
    duals = duals * (params.power / duals.sum(-1, keepdim=True))
    for index in range(_MAX_ROUNDS):
        if energy is not None and index < 2:  # Its pattern over the antennas soon settles.
            spread = params.transmit / noise * _weighted(energy, duals)
            whitened = channels * spread.add_(1).reciprocal_().unsqueeze(-1).to(channels.dtype)
            gram = channels.mH @ whitened
        ridge, system = noise / (1 + params.receive) / duals, gram.clone()
        ridge.add_(_diagonal(gram).real, alpha=NOISE_FLOOR)
        _diagonal(system).add_(ridge)
        inverse = torch.linalg.inv_ex(system)[0]
        if index + 1 == _MAX_ROUNDS:
            break
        error = _diagonal(inverse).real * ridge  # the mean square one, 1/(1 + γ)
        last, duals = duals, duals * params.priority * error / (1 - error).clamp_min(1e-12)
        duals = duals * (params.power / duals.sum(-1, keepdim=True))
        if settled((duals / last).log_().abs_().mean() < _STEADY):
            break
    return whitened, inverse, gram


def inexact_max_min(
    channels: Tensor, params: SinrParameters
) -> tuple[Tensor, Callable[[], Tensor]]:
    """The rates [...] in bit/s/Hz of `channels` [..., M, K], and a function for their gradient."""
    exact = channels.to(torch.complex128, memory_format=torch.contiguous_format)
    energy = power_of(exact) if params.distorts else None
    whitened, inverse, gram = _receivers(exact, energy, params)
    products = gram @ inverse
    received = power_of(products)
    signal = _diagonal(received) / params.priority
    factors = interference_factors(received, params)
    interference = received * factors
    if energy is None:
        norms = torch.linalg.vecdot(inverse, products, dim=-2).real.abs()
    else:
        beams = whitened @ inverse
        radiated = power_of(beams)
        norms = radiated.sum(-2)
        interference.addcmul_(params.transmit.unsqueeze(-1), energy.mT @ radiated)
    interference += (norms * (params.weight / params.power)).unsqueeze(-2)

    # A user without a channel makes the rate 0, and its gradient too.
    served = signal.amin(-1, keepdim=True) != 0
    matrix = torch.where(served.unsqueeze(-1), interference / signal.unsqueeze(-1), 1)
    # For two users who only interfere, power iteration would oscillate. A small shift stops that.
    power, swap = matrix.clone(), (matrix * matrix.mT).amax((-2, -1)).sqrt_()
    _diagonal(power).add_(swap.unsqueeze(-1), alpha=_SHIFT)
    for _ in range(2):  # Its 256th power holds the Perron vectors: the powers of both links.
        power = torch.linalg.matrix_power(power / power.sum((-2, -1), keepdim=True), 16)
    power = power / power.sum((-2, -1), keepdim=True)
    left, powers = power.sum(-2), power.sum(-1)
    total = (left * powers).sum(-1, keepdim=True)
    sinr = served * total / (left * (matrix * powers.unsqueeze(-2)).sum(-1)).sum(-1, keepdim=True)

    def gradient() -> Tensor:
        duals = torch.where(served, left / signal, 0) * (sinr / (total * (1 + sinr) * -_HALF_BIT))
        sent = powers * sinr
        weights = sent.unsqueeze(-1) * duals.unsqueeze(-2) * factors
        _diagonal(weights).sub_(duals * powers / params.priority)
        mixed = products.mH * weights
        if energy is None:
            return channels @ (inverse @ mixed).to(channels.dtype)
        leak = _weighted(radiated, sent).unsqueeze(-1)
        return (beams @ mixed).addcmul_(exact, leak * (params.transmit * duals).unsqueeze(-2))

    return rate_of(sinr.squeeze(-1)), gradient
