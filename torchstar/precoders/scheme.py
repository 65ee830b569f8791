"""A criterion together with a precoder. The rest of torchstar uses both only through `Scheme`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.draws.effective import user_channels
from torchstar.errors import ConvergenceWarning
from torchstar.precoders.antennas import Combining, guess_of
from torchstar.precoders.budgets import surface_matrix
from torchstar.precoders.criterion import Criterion, Uplink
from torchstar.precoders.derivatives import differentiated, first_order
from torchstar.precoders.directions import Beams, Directions, Optimal
from torchstar.precoders.inexact import inexact_max_min, inexact_sum_rate, levels_of
from torchstar.precoders.maxmin import MaxMin
from torchstar.precoders.sinr import (
    SinrParameters,
    couplings,
    rate_of,
    sinr_of,
    user_rates,
    user_sinrs,
)
from torchstar.precoders.sumrate import SumRate
from torchstar.precoders.two_budgets import mixed, under_both
from torchstar.tensors import holds_data, map_tensors, power_of, settled, tensors_in

_INDEPENDENT = 1e-5  # the least share of a user's power outside the others' span, for Cholesky
_UNSETTLED = "the precoder did not converge on {} channels, whose rates may be low"
_DEPENDENT = (
    "precoder: zf does not exist on {} channels, whose rank is below their number of users, "
    "so their rates count as 0; use precoder rzf or optimal"
)


def _warn(affected: Tensor | None, blank: Tensor | None, message: str, kind: type[Warning]) -> None:
    """Warns with the number of `affected` channels [E] that are not `blank`."""
    if affected is not None and (
        count := int((affected if blank is None else affected & ~blank).sum())
    ):
        warnings.warn(message.format(f"{count} of {len(affected)}"), kind, stacklevel=4)


def _held(beams: Beams, channels: Tensor, params: SinrParameters, energy: Tensor | None) -> Beams:
    """The same directions, with couplings that are differentiable in everything else."""
    signal, interference = couplings(channels, beams.precoders, params, energy)
    return Beams(beams.precoders, signal, interference, params.weight)


def _flattened(
    channels: Tensor, params: SinrParameters, guess: Tensor | None
) -> tuple[Tensor, SinrParameters, Tensor | None]:
    """As one batch [E]."""
    batch = channels.shape[:-2]
    channels = channels.resolve_conj().reshape(-1, *channels.shape[-2:])
    params = map_tensors(lambda t: t.expand(*batch, -1).reshape(-1, t.shape[-1]), params)
    guess = None if guess is None else guess.expand(*batch, -1).reshape(len(channels), -1)
    return channels, params, guess


@dataclass(frozen=True)
class Precoding:
    """The best powers, and with the `optimal` precoder the best beams, for a utility.

    Attributes:
        precoders: complex [..., M, K], columns of unit norm.
        powers: [..., K], in the unit of the budget; 0 for a user who is not served.
        sinr: [...], linear: min_k γ_k/a_k, or the SINR that gives the sum rate if every user has
            it. Differentiable once in the channels, the power and the distortion, as `rate` is;
            the other attributes are not.
        user_rates: [..., K], each user's log₂(1 + γ_k).
        owner: [A], if a user has several antennas. `precoders` and `powers` then have a stream for
            each of the A antennas, and this is its user.
    """

    precoders: Tensor
    powers: Tensor
    sinr: Tensor
    user_rates: Tensor | None = None
    rate_scale: Tensor | float = 1.0
    owner: Tensor | None = None

    @property
    def rate(self) -> Tensor:
        """The utility [...] in bit/s/Hz: log₂(1 + sinr), or the weighted sum rate."""
        return self.rate_scale * rate_of(self.sinr)


@dataclass(frozen=True)
class Scheme:
    """Maps effective channels [..., M, ·] to SINRs, beams and powers, in float64."""

    utility: Criterion
    directions: Callable[[Tensor, SinrParameters], Directions]

    def sinr(
        self,
        channels: Tensor,
        params: SinrParameters,
        inexact: bool = False,
        guess: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The linear δ [...], differentiable once, and a good `guess` for nearby channels.

        That begins with the K uplink powers in watts. If `inexact`, it never synchronises with an
        accelerator, and so gives no warnings.
        """
        if params.receivers.several:
            sinr, _, guess = self._combined(channels, params, inexact, guess)
        else:
            sinr, _, _, guess = self._solved(channels, params, inexact, guess)
        return sinr, guess.view(*sinr.shape, -1)

    def has_closed_form(self, channels: Tensor, params: SinrParameters) -> bool:
        """Whether `inexact.py` covers it. The sum rate of more users than antennas needs sets."""
        (antennas, columns), kind = channels.shape[-2:], type(self.utility)
        plain = params.one_weight and columns == params.columns and not params.receivers.several
        covered = kind is MaxMin or (kind is SumRate and columns <= antennas)
        return bool(plain and covered and self.directions == Optimal.of)

    def value_and_gradient(
        self, channels: Tensor, params: SinrParameters
    ) -> tuple[Tensor, Callable[[], Tensor]]:
        """Inexact rates log₂(1 + δ) [...], and a function for their gradient in the channels."""
        if self.has_closed_form(channels, params):
            closed_form = inexact_max_min if self.utility.serves_all else inexact_sum_rate
            return closed_form(channels, levels_of(params))[:2]
        with torch.inference_mode(False), torch.enable_grad():
            point = channels.clone().requires_grad_()
            rates = rate_of(self.sinr(point, map_tensors(torch.clone, params), inexact=True)[0])
            total = rates.sum()
        return rates.detach(), lambda: torch.autograd.grad(total, point)[0]

    def precode(
        self, channels: Tensor, params: SinrParameters, guess: Tensor | None = None
    ) -> Precoding:
        """The beams, powers and rates, in the channels' precision."""
        if params.receivers.several:
            sinr, beams, _ = self._combined(channels, params, False, guess)
        else:
            sinr, uplink, flat, _ = self._solved(channels, params, False, guess)
            with torch.no_grad():
                beams = uplink.beams.precoders, self.utility.powers(uplink, flat)
        assert beams is not None
        channels, dtype, owner = user_channels(channels, params.columns), channels.dtype, None
        with torch.no_grad():
            precoders = beams[0].detach().reshape(channels.shape)
            powers = beams[1].view(*sinr.shape, -1)
            powers = torch.where(sinr.unsqueeze(-1) == 0, 0, powers)  # They would be of no use.
            if params.receivers.several:
                rates = user_rates(channels, precoders * powers.sqrt().unsqueeze(-2), params)
                owner = params.receivers.owners(params.columns, channels.device).clone()
            elif not self.utility.serves_all:
                rates = rate_of(user_sinrs(channels, precoders, powers, params))
            else:
                rates = rate_of(sinr.unsqueeze(-1) * params.priority)
        scale = self.utility.scale(params.priority).expand_as(sinr)
        real = (each.to(dtype.to_real()) for each in (powers, sinr, rates, scale))
        return Precoding(precoders.to(dtype), *real, owner=owner)  # type: ignore[misc]

    def _combined(
        self, channels: Tensor, params: SinrParameters, inexact: bool, guess: Tensor | None
    ) -> tuple[Tensor, tuple[Tensor, Tensor] | None, Tensor]:
        """For several antennas: δ, unless `inexact` the precoders and powers, and a `guess`."""
        batch = channels.shape[:-2]
        channels, params, guess = _flattened(channels, params, guess)
        silent = params.receivers.summed((channels != 0).any(-2)) == 0
        blank = silent.any(-1) if self.utility.serves_all else silent.all(-1)
        channels = torch.where(blank.view(-1, 1, 1), 1, channels)
        search = Combining.of(self.utility, channels, params)
        point, beams = search.roughly(guess) if inexact else search.solve(), None
        sinr = search.sinr(point.combiners, point.uplink)
        if self.utility.serves_all and not search.one_stream:  # The streams are one user's.
            sinr = sinr_of(params.columns * rate_of(sinr)) / params.priority[:, 0]
        if not inexact:
            with torch.no_grad():  # The rates that count are those of the best receivers.
                beams = search.beams(point.uplink)
                rates = user_rates(channels, beams[0] * beams[1].sqrt().unsqueeze(-2), params)
                priority = params.receivers.of_users(params.priority)
                if self.utility.serves_all:
                    achieved = self.utility.of_sinrs(sinr_of(rates), priority)
                else:
                    achieved = sinr_of((priority * rates).sum(-1) / params.priority.sum(-1))
            sinr = sinr + (achieved - sinr).detach()
            if holds_data(sinr):
                _warn(~point.uplink.converged, blank, _UNSETTLED, ConvergenceWarning)
        return first_order(sinr.masked_fill(blank, 0).view(batch)), beams, guess_of(point)

    def _solved(
        self, channels: Tensor, params: SinrParameters, inexact: bool, guess: Tensor | None
    ) -> tuple[Tensor, Uplink, SinrParameters, Tensor]:
        batch = channels.shape[:-2]
        channels, params, guess = _flattened(channels, params, guess)
        matrix, channels = surface_matrix(channels, params), user_channels(channels, params.columns)
        blank = undefined = None  # [E]: the rate is 0 for want of a channel, or of a precoder
        # The first antenna's row nearly always shows that no column is zero.
        if not settled(channels[:, 0] != 0):
            silent = (channels == 0).all(-2)
            blank = silent.any(-1) if self.utility.serves_all else silent.all(-1)
            channels = torch.where((silent & blank.unsqueeze(-1)).unsqueeze(-2), 1, channels)

        if matrix is not None:
            directions = self.directions(channels, params)
            undefined = directions.undefined()
            beams, uplink, guess = self._two_budgets(directions, matrix, inexact, guess)
        elif self.directions == Optimal.of:
            channels = channels.to(torch.complex128)
            with torch.no_grad():
                uplink = self._optimal(channels, params, inexact, guess)
            beams, inputs = uplink.beams, (channels, *tensors_in(params))
            if torch.is_grad_enabled() and any(map(differentiated, inputs)):
                # These beams are optimal, so the gradient may hold them fixed.
                energy = power_of(channels) if params.distorts else None
                beams = _held(beams, channels, params, energy)
        else:
            directions = self.directions(channels, params)
            with torch.no_grad():
                uplink = self.utility.solve(directions, inexact, guess)
            beams, undefined = uplink.beams, directions.undefined()

        sinr = self.utility.sinr(beams, uplink, params)
        if matrix is not None and not inexact:  # A gap of duality must not count as rate.
            sinr = sinr + (self.utility.achieved(uplink, params) - sinr).detach()
        if not inexact and holds_data(sinr):
            _warn(~uplink.converged, blank, _UNSETTLED, ConvergenceWarning)
            _warn(undefined, blank, _DEPENDENT, UserWarning)
        for nothing in (blank, undefined):
            sinr = sinr if nothing is None else sinr.masked_fill(nothing, 0)
        guess = uplink.duals if matrix is None or guess is None else guess
        return first_order(sinr.view(batch)), uplink, params, guess

    def _two_budgets(
        self, directions: Directions, matrix: Tensor, inexact: bool, guess: Tensor | None
    ) -> tuple[Beams, Uplink, Tensor]:
        """With differentiable beams, whose price holds the mix of the budgets still."""
        params = directions.params
        with torch.no_grad():
            solved = under_both(self.utility, directions, matrix, inexact, guess)
        beams = solved.uplink.beams
        if directions.adaptive:
            beams = _held(beams, directions.channels, params, directions.energy)
        else:
            beams = directions.beams(solved.uplink.duals)
        price = mixed(matrix, params.power, solved.logit).price(beams.precoders, params)
        # At this price the powers, which were scaled to keep both budgets, just spend the mix.
        spent = (price * self.utility.powers(solved.uplink, params) / params.power).sum(-1, True)
        return replace(beams, price=price / spent.detach()), solved.uplink, solved.guess

    def _optimal(
        self, channels: Tensor, params: SinrParameters, inexact: bool, guess: Tensor | None
    ) -> Uplink:
        """Solves for the optimal precoder, in K dimensions instead of M where that is accurate."""
        if not params.distorts and channels.shape[-2] > channels.shape[-1]:
            # Then only the users' inner products matter, and a K×K root of those has the same ones.
            gram = channels.mH @ channels
            root, failed = torch.linalg.cholesky_ex(gram, upper=True)
            pivots, norms = (each.diagonal(dim1=-2, dim2=-1).real for each in (root, gram))
            if settled((failed == 0) & (pivots.square() > _INDEPENDENT * norms).all(-1)):
                uplink = self.utility.solve(Optimal.of(root, params), inexact, guess)
                weights = torch.linalg.solve_triangular(root, uplink.beams.precoders, upper=True)
                return replace(uplink, beams=replace(uplink.beams, precoders=channels @ weights))
        return self.utility.solve(Optimal.of(channels, params), inexact, guess)
