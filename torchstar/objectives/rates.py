"""The users' rates under a precoder that is computed for each draw."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.effective import user_channels
from torchstar.objectives.metric import Gradient, Linearised, Metric
from torchstar.objectives.outcome import Outcome
from torchstar.objectives.setting import Estimation
from torchstar.objectives.smoothing import EXACT, Smoothing
from torchstar.precoders.budgets import budget_use, limited
from torchstar.precoders.inexact import inexact_max_min, levels_of
from torchstar.precoders.sinr import rate_of, sinr_of, split, user_rates, user_sinrs
from torchstar.precoders.sumrate import HeldPowers


def user_terms(sinrs: Tensor, priority: Tensor, serves_all: bool) -> Tensor:
    """Terms [..., J] in bit/s/Hz of linear `sinrs` [..., K]. Their least mean is the utility.

    A user codes across draws, so under `max_min` each user has its own mean.
    """
    if serves_all:
        return rate_of(sinrs / priority)
    return (priority * rate_of(sinrs)).sum(-1, keepdim=True)


@dataclass(frozen=True)
class Rate(Metric):
    """`max_min` or `sum_rate`. The search sees log₂(1 + δ), for the precoder's SINR δ in a draw.

    There it precodes on the true channels, whose best surface is good on estimates too.
    """

    per_draw: bool = False  # whether `max_min` takes the worst user of each draw

    def under(self, beams: Tensor | None) -> "Rate":
        """No precoder runs, so a subclass has nothing to add."""
        if beams is None:
            return self
        return Rate(self.scheme, self.setting, self.per_draw, beams=beams)

    def terms(self, channels: Tensor, parameters: Tensor, estimation: Estimation | None) -> Tensor:
        if self.beams is not None:
            terms = self.measure(channels, parameters, None).terms
            return self.each_draw(terms, parameters, EXACT).double() / self.scale.view(-1, 1, 1)
        found = None if channels.requires_grad else self._without_graph(channels)
        return (self._rates(channels) if found is None else found[0]).unsqueeze(-1)

    def _rates(self, channels: Tensor) -> Tensor:
        """[..., B, S], differentiably."""
        return rate_of(self.scheme.sinr(channels, self.setting.params, self.inexact)[0])

    def _without_graph(self, channels: Tensor) -> tuple[Tensor, Callable[[], Tensor]] | None:
        """`_rates` and a function for their gradient, if there is a cheaper way to those."""
        params = self.setting.params
        return self.scheme.value_and_gradient(channels, params) if self.inexact else None

    def linearised(
        self,
        channels: Tensor,
        parameters: Tensor,
        estimation: Estimation | None,
        smoothing: Smoothing,
        training: bool = False,
    ) -> Linearised:
        if (found := self._without_graph(channels)) is None:
            return super().linearised(channels, parameters, estimation, smoothing)
        rates, closed_form = found

        def gradient(weights: Tensor) -> Gradient:
            weights = (weights / rates.shape[-1])[..., None, None]
            return Gradient(closed_form() * weights.to(channels.real.dtype), parameters)

        return Linearised(rates.mean(-1, keepdim=True), gradient, parameters)

    def measure(
        self, channels: Tensor, parameters: Tensor, estimation: Estimation | None
    ) -> Outcome:
        if self.beams is not None:
            beams = self.beams * self.setting.power.sqrt().view(-1, 1, 1, 1)
            return self.delivered(channels, *split(limited(channels, beams, self.setting.params)))
        if estimation is not None:
            best = self.scheme.precode(estimation.of(channels), self.setting.params)
            return self.delivered(channels, best.precoders, best.powers)
        best = self.scheme.precode(channels, self.setting.params)
        outcome = Outcome(best.rate.unsqueeze(-1), best.user_rates)
        return self._with_beams(outcome, channels, best.precoders, best.powers)

    def delivered(self, channels: Tensor, precoders: Tensor, powers: Tensor) -> Outcome:
        """When `precoders` [B, S, M, K] of unit norm with `powers` [B, S, K] meet `channels`."""
        setting, receivers = self.setting, self.setting.params.receivers
        heard = user_channels(channels, setting.columns)
        if receivers.several:  # A power of 0 must keep a finite gradient.
            beams = precoders * powers.where(powers > 0, 1).sqrt().mul(powers > 0).unsqueeze(-2)
            sinrs = sinr_of(user_rates(heard, beams, setting.params))
        else:
            sinrs = user_sinrs(heard, precoders, powers, setting.params)
        sinrs, priority = sinrs.to(setting.power.dtype), receivers.of_users(setting.priority)
        priority = receivers.of_served(priority).unsqueeze(1)
        terms = user_terms(receivers.of_served(sinrs), priority, self.scheme.utility.serves_all)
        if not receivers.all_served:  # A design's own beam for such a node only interferes.
            sinrs = sinrs * receivers.is_served(setting.columns, sinrs.device)
        if self.per_draw:
            terms = terms.amin(-1, keepdim=True)
        return self._with_beams(Outcome(terms, rate_of(sinrs)), channels, precoders, powers)

    def _with_beams(
        self, outcome: Outcome, channels: Tensor, precoders: Tensor, powers: Tensor
    ) -> Outcome:
        setting, beams = self.setting, precoders * powers.sqrt().unsqueeze(-2)
        shares = powers * setting.weight.unsqueeze(1) / setting.power.view(-1, 1, 1)
        return replace(
            outcome,
            power_shares=setting.params.receivers.summed(shares),
            budget_use=budget_use(channels, beams, setting.params),
            precoders=precoders,
            powers=powers,
        )

    def each_draw(self, terms: Tensor, parameters: Tensor, smoothing: Smoothing) -> Tensor:
        """The term whose mean is the least."""
        return terms.take_along_dim(terms.mean(-2, keepdim=True).argmin(-1, keepdim=True), -1)


@dataclass
class Incumbent:
    """The precoder's dual powers at each instance's best surface so far."""

    duals: Tensor | None = None  # [B, F, K]
    rate: Tensor | None = None  # [B]


@dataclass(frozen=True)
class KnownRate(Rate):
    """The rate of known channels, whose precoder starts from the best dual powers so far.

    So the surface and the precoder converge together, and each evaluation needs only a few of the
    precoder's iterations.
    """

    best: Incumbent = field(default_factory=Incumbent)

    def _rates(self, channels: Tensor) -> Tensor:
        sinrs, duals = self.scheme.sinr(channels, self.setting.params, True, self.best.duals)
        return self._kept(rate_of(sinrs), duals)

    def _without_graph(self, channels: Tensor) -> tuple[Tensor, Callable[[], Tensor]] | None:
        scheme, params = self.scheme, self.setting.params
        if not (scheme.utility.serves_all and scheme.has_closed_form(channels, params)):
            return None
        found = inexact_max_min(channels, levels_of(params), self.best.duals)
        return self._kept(found.rates, found.duals()), found.gradient

    def _kept(self, rates: Tensor, duals: Tensor) -> Tensor:
        """The `rates` [..., B, F]. Where they are the best so far, their `duals` are kept."""
        best = self.best
        rate, winner = rates.detach().mean(-1).view(-1, rates.shape[-2]).max(0)
        duals = duals.view(-1, *duals.shape[-3:]).take_along_dim(winner.view(1, -1, 1, 1), 0)[0]
        if best.duals is not None and best.rate is not None:
            duals = duals.where((rate > best.rate).view(-1, 1, 1), best.duals)
            rate = rate.fmax(best.rate)
        best.duals, best.rate = duals, rate
        return rates

    def select(self, index: Tensor) -> Self:
        kept = (None if each is None else each[index] for each in vars(self.best).values())
        return replace(super().select(index), best=Incumbent(*kept))


@dataclass(frozen=True, kw_only=True)
class ServedRate(Rate):
    """The sum rate of known channels, for a set of users that does not change."""

    duals: Tensor  # [B, 1, K], in any unit; 0 for a user who is not served

    def terms(self, channels: Tensor, parameters: Tensor, estimation: Estimation | None) -> Tensor:
        scheme = replace(self.scheme, utility=HeldPowers())
        return rate_of(scheme.sinr(channels, self.setting.params, True, self.duals)[0]).unsqueeze(
            -1
        )

    def select(self, index: Tensor) -> Self:
        return replace(super().select(index), duals=self.duals[index])


@dataclass(frozen=True, kw_only=True)
class JointRate(ServedRate):
    """log₂ det(I + H·diag(ξ)·Hᴴ)/A, as if one receiver had all columns. Here ξ is in watts."""

    def terms(self, channels: Tensor, parameters: Tensor, estimation: Estimation | None) -> Tensor:
        columns = channels * self.duals.sqrt().unsqueeze(-2)
        identity = torch.eye(columns.shape[-1], device=columns.device)
        root = torch.linalg.cholesky_ex(identity + columns.mH @ columns)[0]
        return 2 * root.diagonal(dim1=-2, dim2=-1).real.log2().mean(-1, keepdim=True)
