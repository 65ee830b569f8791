"""The max-min SINR, by uplink-downlink duality (the paper's Theorem 1).

    δ = max min_k γ_k/a_k  over the beams f_k and the powers p_k, with Σ_k w_k·p_k ≤ P

The iteration alternates between the receivers for the uplink powers ξ, and the powers that balance
the SINRs for those receivers. With the optimal receivers it converges to the global optimum.
"""

import torch
from torch import Tensor

from torchstar.precoders.criterion import Criterion, Uplink
from torchstar.precoders.directions import Beams, Directions
from torchstar.precoders.sinr import SinrParameters, balanced_powers
from torchstar.tensors import finished

_MAX_ITERATIONS = 40
_TOLERANCE = 1e-11
_INEXACT_ITERATIONS = 2


class MaxMin(Criterion):
    """δ = min_k γ_k/a_k."""

    serves_all = True

    def solve(self, directions: Directions, inexact: bool, guess: Tensor | None) -> Uplink:
        params, duals = directions.params, guess
        if duals is None:
            duals = params.priority * directions.usual_price / directions.strength
        # The search for the mix of two budgets calls again, and so adds iterations of its own.
        iterations = 1 if directions.mixed else _INEXACT_ITERATIONS
        duals = duals * (params.power / duals.sum(-1, keepdim=True))
        best = torch.zeros_like(duals[..., 0])
        for step in range(_MAX_ITERATIONS):
            beams, last = directions.beams(duals), duals
            scale = params.priority / beams.signal
            duals, powers = balanced_powers(
                scale, beams.interference, beams.price, params.power, inexact
            )
            if not directions.adaptive or (inexact and step + 1 == iterations):
                return Uplink(beams, duals, powers, torch.ones_like(best, dtype=torch.bool))
            if inexact:
                continue
            sinr = _common_sinr(beams, duals, powers, params)
            # δ's error is about the square of the uplink powers'.
            steady = ((duals - last).abs() <= _TOLERANCE**0.5 * duals).all(-1)
            done, best = steady | (sinr <= best * (1 + _TOLERANCE)), torch.maximum(best, sinr)
            if finished(done, step):
                break
        return Uplink(beams, duals, powers, done)

    def of_sinrs(self, sinrs: Tensor, priority: Tensor) -> Tensor:
        return (sinrs / priority).amin(-1)

    def sinr(self, beams: Beams, uplink: Uplink, params: SinrParameters) -> Tensor:
        return _common_sinr(beams, uplink.duals, self.powers(uplink, params), params)

    def powers(self, uplink: Uplink, params: SinrParameters) -> Tensor:
        assert uplink.powers is not None
        return uplink.powers

    def scale(self, priority: Tensor) -> Tensor:
        return torch.ones_like(priority[..., 0])

    def time_shares(self, rates: Tensor) -> Tensor:
        return rates.clamp_min(torch.finfo(rates.dtype).tiny).log().neg().softmax(0)

    def joined(self, rates: Tensor) -> Tensor:
        return rates.amin(0)


def _common_sinr(beams: Beams, duals: Tensor, powers: Tensor, params: SinrParameters) -> Tensor:
    """δ [E], as a ratio that is stationary in both links' balanced powers [E, K]."""
    spent = (beams.price * powers).sum(-1, keepdim=True) / params.power
    disturbance = (beams.interference * powers.unsqueeze(-2)).sum(-1) + spent
    return (duals * beams.signal * powers / params.priority).sum(-1) / (duals * disturbance).sum(-1)
