"""What a base station maximises over its users' SINRs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torchstar.precoders.directions import Beams, Directions
from torchstar.precoders.sinr import SinrParameters


@dataclass(frozen=True)
class Uplink:
    """The best operating point of E channel matrices, in the dual uplink."""

    beams: Beams
    duals: Tensor  # ξ, [E, K]
    powers: Tensor | None  # the downlink's [E, K], if finding ξ gave them too
    converged: Tensor  # [E]


class Criterion(ABC):
    """A rate in bit/s/Hz is `scale`·log₂(1 + δ), so δ is always an SINR of one user."""

    serves_all: bool  # whether a user without a channel makes it 0

    @abstractmethod
    def solve(self, directions: Directions, inexact: bool, guess: Tensor | None) -> Uplink:
        """The optimal dual powers and beams, starting from an earlier ξ [E, K] if `guess` is one.

        An `inexact` solution takes only a few iterations, which is enough for a noisy gradient.
        """

    def refine(self, directions: Directions, inexact: bool, guess: Tensor) -> Uplink:
        """`solve` near a `guess` that is almost right."""
        return self.solve(directions, inexact, guess)

    @abstractmethod
    def of_sinrs(self, sinrs: Tensor, priority: Tensor) -> Tensor:
        """δ [E] of the users' `sinrs` [E, K]."""

    def achieved(self, uplink: Uplink, params: SinrParameters) -> Tensor:
        """δ [E] in the downlink, under these very beams and powers."""
        beams, powers = uplink.beams, self.powers(uplink, params)
        disturbance = (beams.interference * powers.unsqueeze(-2)).sum(-1) + 1
        return self.of_sinrs(powers * beams.signal / disturbance, params.priority)

    @abstractmethod
    def sinr(self, beams: Beams, uplink: Uplink, params: SinrParameters) -> Tensor:
        """The linear δ [E]. It is stationary in the powers, so its gradient holds them fixed."""

    @abstractmethod
    def powers(self, uplink: Uplink, params: SinrParameters) -> Tensor:
        """The downlink powers [E, K], in watts."""

    @abstractmethod
    def scale(self, priority: Tensor) -> Tensor:
        """The factor [...] from log₂(1 + δ) to the rate, for priorities [..., K]."""

    @abstractmethod
    def time_shares(self, rates: Tensor) -> Tensor:
        """The best shares of time [slots, ...] for slots whose own `rates` are [slots, ...]."""

    @abstractmethod
    def joined(self, rates: Tensor) -> Tensor:
        """The utility [...] of groups of users whose `rates` are [groups, ...]."""
