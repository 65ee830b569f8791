"""A utility with a precoder: all that the rest of torchstar knows of either."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.errors import ConvergenceWarning
from torchstar.precoders.budget import Budget, couplings, rate_of, user_sinrs
from torchstar.precoders.criterion import Criterion, Uplink
from torchstar.precoders.directions import Beams, Directions, Optimal
from torchstar.precoders.maxmin import MaxMin
from torchstar.precoders.rough import rough_max_min
from torchstar.tensors import (
    all_equal,
    holds_data,
    map_tensors,
    power_of,
    settled,
    surely,
    tensors_in,
)

_INDEPENDENT = 1e-5  # the least share of a user's power outside the others' span, for Cholesky


@dataclass(frozen=True)
class Precoding:
    """The best powers, and with the `optimal` precoder the best beams, for a utility.

    Attributes:
        precoders: complex [..., M, K], columns of unit norm.
        powers: [..., K], in the unit of the budget; 0 for a user who is not served.
        sinr: [...], linear: min_k γ_k/a_k, or the SINR that gives the sum rate if every user has
            it. Differentiable in the channels, the power and the distortion, as `rate` is; the
            other attributes are not.
        user_rates: [..., K], each user's log₂(1 + γ_k).
    """

    precoders: Tensor
    powers: Tensor
    sinr: Tensor
    user_rates: Tensor | None = None
    rate_scale: Tensor | float = 1.0

    @property
    def rate(self) -> Tensor:
        """The utility [...] in bit/s/Hz: log₂(1 + sinr), or the weighted sum rate."""
        return self.rate_scale * rate_of(self.sinr)


@dataclass(frozen=True)
class Scheme:
    """It computes in float64, on channels [..., M, K] at unit noise."""

    utility: Criterion
    directions: Callable[[Tensor, Budget, bool], Directions]

    def sinr(
        self, channels: Tensor, budget: Budget, rough: bool = False, guess: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """δ [...], differentiable, and the uplink powers [..., K], which make a good `guess`."""
        sinr, uplink, _ = self._solved(channels, budget, rough, guess)
        return sinr, uplink.duals.view(*sinr.shape, -1)

    def sloped(self, channels: Tensor, budget: Budget) -> tuple[Tensor, Callable[[], Tensor]]:
        """Rough rates log₂(1 + δ) [...], and a function for their gradient in the channels."""
        usual = isinstance(self.utility, MaxMin) and self.directions == Optimal.of
        if usual and all_equal(budget.weight):
            return rough_max_min(channels, budget, not surely(budget.transmit == 0))
        with torch.inference_mode(False), torch.enable_grad():
            point = channels.clone().requires_grad_()
            rates = rate_of(self.sinr(point, map_tensors(torch.clone, budget), rough=True)[0])
            total = rates.sum()
        return rates.detach(), lambda: torch.autograd.grad(total, point)[0]

    def precode(self, channels: Tensor, budget: Budget, guess: Tensor | None = None) -> Precoding:
        """In the channels' precision."""
        sinr, uplink, flat = self._solved(channels, budget, False, guess)
        dtype = channels.dtype
        with torch.no_grad():
            precoders = uplink.beams.precoders.detach().reshape(channels.shape)
            powers = self.utility.powers(uplink, flat).view(*sinr.shape, -1)
            powers = torch.where(sinr.unsqueeze(-1) == 0, 0, powers)  # They would be of no use.
            if not self.utility.serves_all:
                rates = rate_of(user_sinrs(channels, precoders, powers, budget))
            else:
                rates = rate_of(sinr.unsqueeze(-1) * budget.priority)
        scale = self.utility.scale(budget.priority).expand_as(sinr)
        return Precoding(
            precoders.to(dtype),
            *(each.to(dtype.to_real()) for each in (powers, sinr, rates, scale)),
        )

    def _solved(
        self, channels: Tensor, budget: Budget, rough: bool, guess: Tensor | None
    ) -> tuple[Tensor, Uplink, Budget]:
        *batch, antennas, users = channels.shape
        channels = channels.to(torch.complex128).resolve_conj().reshape(-1, antennas, users)
        distorts = budget.transmit.requires_grad or not surely(budget.transmit == 0)
        budget = map_tensors(lambda t: t.expand(*batch, -1).reshape(-1, t.shape[-1]), budget)
        guess = None if guess is None else guess.expand(*batch, -1).reshape(-1, users)
        served = None
        # The first antenna's row nearly always shows that no column is zero.
        if self.utility.serves_all and not settled(channels[:, 0] != 0):
            served = (channels != 0).any(-2, keepdim=True)
            channels = torch.where(served, channels, 1)

        if self.directions == Optimal.of:
            with torch.no_grad():
                uplink = self._optimal(channels, budget, distorts, rough, guess)
            beams, inputs = uplink.beams, (channels, *tensors_in(budget))
            if torch.is_grad_enabled() and any(each.requires_grad for each in inputs):
                # These beams are optimal, so they may be held still.
                energy = power_of(channels) if distorts else None
                beams = Beams(
                    beams.precoders, *couplings(channels, beams.precoders, budget, energy)
                )
        else:
            directions = self.directions(channels, budget, distorts)
            with torch.no_grad():
                uplink = self.utility.solve(directions, rough, guess)
            beams = uplink.beams

        sinr = self.utility.sinr(beams, uplink, budget)
        if not rough and holds_data(sinr) and not uplink.converged.all():
            count = f"{int((~uplink.converged).sum())} of {len(sinr)}"
            message = f"the precoder did not converge on {count} channels, whose rates may be low"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if served is not None:
            sinr = torch.where(served.flatten(-2).all(-1), sinr, 0)
        return sinr.view(batch), uplink, budget

    def _optimal(
        self, channels: Tensor, budget: Budget, distorts: bool, rough: bool, guess: Tensor | None
    ) -> Uplink:
        """In K dimensions where that is safe."""
        if not distorts and channels.shape[-2] > channels.shape[-1]:
            # Then only the users' inner products matter, and a K×K root of those has the same ones.
            gram = channels.mH @ channels
            root, failed = torch.linalg.cholesky_ex(gram, upper=True)
            pivots, norms = (each.diagonal(dim1=-2, dim2=-1).real for each in (root, gram))
            if surely((failed == 0) & (pivots.square() > _INDEPENDENT * norms).all(-1)):
                uplink = self.utility.solve(Optimal.of(root, budget, False), rough, guess)
                weights = torch.linalg.solve_triangular(root, uplink.beams.precoders, upper=True)
                return replace(uplink, beams=replace(uplink.beams, precoders=channels @ weights))
        return self.utility.solve(Optimal.of(channels, budget, distorts), rough, guess)
