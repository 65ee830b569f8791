"""The precoder `mmse`, whose powers and dual powers are fixed from statistics.

For estimates ĥ_k with error covariances E_k and dual powers ξ in watts, the beams are

    f_k ∝ (I + Σ_i ξ_i·(ĥ_i·ĥ_iᴴ + E_i))⁻¹·ĥ_k
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import CHUNK_BYTES
from torchstar.objectives.metric import Metric, Parameters
from torchstar.objectives.outcome import Outcome
from torchstar.objectives.rates import Rate, user_terms
from torchstar.objectives.setting import Estimation
from torchstar.precoders.sinr import SinrParameters, couplings
from torchstar.tensors import power_of

POWERS = ("powers", "dual_powers")
_LEAST_SHARE = 1e-12  # of the budget; it keeps an unserved user's logarithm finite
_LONGEST = 2.0  # the longest Newton step on the powers, in nepers
# Newton steps. The first number balances the users' rates to a few percent.
_INEXACT_STEPS, _EXACT_STEPS = 4, 12


def directions(estimates: Tensor, duals: Tensor, error: Tensor | None) -> Tensor:
    """The beams f_k [..., S, M, K] of unit norm for `duals` [..., K], by Woodbury's identity."""
    whitened = estimates = estimates.to(torch.complex128)
    if error is not None:
        covariance = (duals[..., None, None] * error).sum(-3)
        identity = torch.eye(error.shape[-1], dtype=error.dtype, device=error.device)
        rows = estimates.mT.flatten(-3, -2) @ torch.linalg.inv_ex(covariance + identity)[0].mT
        whitened = rows.unflatten(-2, (estimates.shape[-3], -1)).mT
    gram = estimates.mH @ whitened
    # With more users than dimensions, noise lost in the rounding would leave it singular.
    ridge = 1 / duals.unsqueeze(-2) + 1e-12 * gram.diagonal(dim1=-2, dim2=-1).real.detach()
    columns = whitened @ torch.linalg.inv_ex(gram + torch.diag_embed(ridge))[0]
    return columns * power_of(columns).sum(-2, keepdim=True).clamp_min(1e-300).rsqrt()


def _sinrs(powers: Tensor, signal: Tensor, interference: Tensor) -> Tensor:
    return powers * signal / ((interference * powers.unsqueeze(-2)).sum(-1) + 1)


def balanced(signal: Tensor, interference: Tensor, params: SinrParameters, steps: int) -> Tensor:
    """The powers [..., 1, K] in watts that equalise the users' mean rates.

    `signal` [..., S, K] and `interference` [..., S, K, K] are the `couplings` of unit-norm beams.
    Only the last of the Newton `steps` is differentiated, which is the implicit function theorem.
    """
    signal, cost = signal / params.priority + 1e-100, params.weight / params.power

    def spending(logs: Tensor) -> Tensor:
        return (logs + cost.log()).softmax(-1) / cost

    def stepped(powers: Tensor, signal: Tensor, interference: Tensor) -> Tensor:
        sinrs = _sinrs(powers, signal, interference)
        rates = sinrs.log1p().mean(-2, keepdim=True)
        with torch.no_grad():
            slopes = sinrs / (1 + sinrs) / -(-rates).expm1()
            over_disturbance = slopes * sinrs / (powers * signal)
            crossed = (over_disturbance.unsqueeze(-1) * interference).mean(-3) * powers
            # The Jacobian of the log SINRs in the log powers, less their common level.
            jacobian = torch.diag_embed(slopes.mean(-2)) - crossed
            jacobian = jacobian - jacobian.mean(-2, keepdim=True) + cost * powers
        levels = rates + (-(-rates).expm1()).log()
        gaps = levels.mean(-1, keepdim=True) - levels
        move = torch.linalg.solve_ex(jacobian, gaps.mT)[0].mT.nan_to_num(0, 0, 0)
        excess = (move.detach().abs().amax(-1, keepdim=True) / _LONGEST).clamp_min(1)
        return spending(powers.log() + move / excess)

    powers = spending(-signal.detach().mean(-2, keepdim=True).log())
    for _ in range(steps - 1):
        powers = stepped(powers, signal.detach(), interference.detach())
    return stepped(powers, signal, interference)


@dataclass(frozen=True)
class Mmse(Rate):
    """Its parameters are the logarithms of the users' shares of the budget, and then of ξ/P.

    Under `max_min` the search computes the powers that balance its current draws. If gradient steps
    trained them, they would lag behind the surface, which would then favour one user after another.
    """

    on_estimates: ClassVar[bool] = True

    linearised = Metric.linearised  # It has no closed form.

    @property
    def counts(self) -> list[int]:
        return [self.setting.columns] * 2

    def packed(self, given: Mapping[str, Tensor] | None, count: int) -> Tensor:
        """Powers that are `given` for another budget are scaled to this one. By default all are
        equal."""
        weight = self.setting.params.weight[:, 0].expand(count, -1)
        powers, duals = (given[k].to(weight) if given else torch.ones_like(weight) for k in POWERS)
        if powers.shape != weight.shape or duals.shape != weight.shape:
            raise InputError(
                f"powers: the result has them for other than {weight.shape[-1]} users; use the "
                "source that it was designed for, or a file with the surface alone"
            )
        total = (weight * powers).sum(-1, keepdim=True).clamp_min(1e-300)
        return (torch.cat([weight * powers, duals], -1) / total).clamp_min(_LEAST_SHARE).log()

    def _watts(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The powers and the dual powers [..., B, K]."""
        (shares, duals), params = parameters.chunk(2, -1), self.setting.params
        budget = params.power[:, 0]
        return budget * shares.softmax(-1) / params.weight[:, 0], budget * duals.exp()

    def named(self, parameters: Tensor) -> Parameters:
        watts = (each.to(self.setting.power.dtype) for each in self._watts(parameters))
        return dict(zip(POWERS, watts, strict=True))

    def guess(self, channels: Tensor) -> Tensor:
        """Under `max_min` the powers make up for the channels' strengths."""
        if not self.scheme.utility.serves_all:
            return super().guess(channels)
        strength = power_of(channels).sum(-2).mean(-2).double().clamp_min(1e-100)
        needs = self.setting.priority / strength
        needs = needs / (self.setting.weight * needs).sum(-1, keepdim=True)
        return torch.cat([self.setting.weight * needs, needs], -1).clamp_min(_LEAST_SHARE).log()

    def _beams(self, channels: Tensor, parameters: Tensor, estimation: Estimation | None) -> Tensor:
        duals = self._watts(parameters)[1]
        if estimation is None:
            return directions(channels, duals, None)
        return directions(estimation.of(channels), duals, estimation.estimator.error)

    def _couplings(self, channels: Tensor, beams: Tensor) -> tuple[Tensor, Tensor]:
        params, exact = self.setting.params, channels.to(beams.dtype)
        return couplings(exact, beams, params, power_of(exact) if params.distorts else None)

    def terms(self, channels: Tensor, parameters: Tensor, estimation: Estimation | None) -> Tensor:
        params, serves_all = self.setting.params, self.scheme.utility.serves_all
        received = self._couplings(channels, self._beams(channels, parameters, estimation))
        if serves_all:
            powers = balanced(*received, params, _INEXACT_STEPS)
        else:
            powers = self._watts(parameters)[0].unsqueeze(-2)
        terms = user_terms(_sinrs(powers, *received), params.priority, serves_all)
        return terms.mean(-1, keepdim=True) / self.scale.view(-1, 1, 1)

    @property
    def settles(self) -> bool:
        return self.scheme.utility.serves_all

    def settled(
        self, channels: Tensor, parameters: Tensor, estimation: Estimation | None
    ) -> Tensor:
        """With the powers that balance these draws."""
        parts, size = [], max(1, CHUNK_BYTES // (256 * channels[:, 0].numel()))
        for first in range(0, channels.shape[1], size):
            draws = slice(first, first + size)
            beams = self._beams(channels[:, draws], parameters, estimation and estimation.at(draws))
            parts.append(self._couplings(channels[:, draws], beams))
        params, (signal, interference) = self.setting.params, zip(*parts, strict=True)
        powers = balanced(torch.cat(signal, 1), torch.cat(interference, 1), params, _EXACT_STEPS)
        shares = (powers * params.weight / params.power)[:, 0].clamp_min(_LEAST_SHARE).log()
        return torch.cat([shares, parameters.chunk(2, -1)[1]], -1)

    def measure(
        self, channels: Tensor, parameters: Tensor, estimation: Estimation | None
    ) -> Outcome:
        powers = self.named(parameters)["powers"].unsqueeze(1).expand(-1, channels.shape[1], -1)
        return self.delivered(channels, self._beams(channels, parameters, estimation), powers)
