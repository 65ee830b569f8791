"""What a user writes to bring a metric of their own, and what it is told of the system."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstar.draws.effective import load_of
from torchstar.errors import InputError
from torchstar.objectives.setting import Estimation, Setting
from torchstar.precoders.budgets import limited
from torchstar.precoders.sinr import SinrParameters, couplings, user_rates
from torchstar.tensors import power_of
from torchstar.user_code import uncompiled


class System:
    """All that a utility needs besides the channels, in their precision and on their device.

    Attributes:
        power: the base station's budget in watts, a single number. The noise is 1.
        side: [K], 0 for transmission and 1 for reflection.
        priority, weight: [K], as the source has them.
        served: [K], False for a sensing target, an eavesdropper or a harvester.
        owner: [A], the user of each column of the channels. A is K if all have one antenna.
        beams: a method's or a network's own [..., M, A], with their powers inside; else None.
    """

    def __init__(
        self,
        setting: Setting,
        estimation: Estimation | None = None,
        effective: Tensor | None = None,
        beams: Tensor | None = None,  # for a budget of 1 W
    ) -> None:
        # Copies, which a utility may change in place.
        self.power = (setting.power if setting.budget is None else setting.budget).clone()
        receivers, device = setting.params.receivers, setting.side.device
        self.side, self.priority, self.weight = (
            receivers.of_users(each).clone()
            for each in (setting.side, setting.priority, setting.weight)
        )
        self.owner = receivers.owners(setting.columns, device).clone()
        self.served = receivers.is_served(setting.columns, device)
        self.beams = None if beams is None else beams * self.power.sqrt()
        self._params, self._active = setting.params, setting.amplifier is not None
        self._estimation = estimation
        self._effective = effective  # the draws at hand, with an active surface's load
        # Where known channels are scaled to a budget of 1 W, this scales the beams alike.
        self._unit = 1.0 if setting.budget is None else setting.budget.sqrt()
        self._beams: list[Tensor] = []  # that `limit` has returned, in that unit

    def limit(self, beams: Tensor) -> Tensor:
        """The `beams` [..., M, J], scaled down as far as the budgets require.

        Those are the base station's and any active surface's. Give all beams that are sent at the
        same time. Unless J is A, their weights are 1.
        """
        effective = self._effective
        if effective is None and self._active:
            raise InputError(
                "system: an active surface's noise and output depend on its coefficients, which "
                "problem.system does not know; use problem.objective, or compute them from "
                "problem.links and problem.source.amplifier"
            )
        if effective is None or load_of(effective, len(self.owner)) is None:
            return limited(None, beams / self._unit, self._params) * self._unit
        if beams.shape[-2:-1] != effective.shape[-2:-1]:
            raise InputError(f"limit: got shape {tuple(beams.shape)}; give beams [..., M, J]")
        self._beams.append(beams := limited(effective, beams / self._unit, self._params))
        return beams * self._unit

    def sinrs(self, channels: Tensor, beams: Tensor) -> Tensor:
        """Each user's linear SINR [..., K], under the hardware's distortion.

        `channels` and `beams` are complex [..., M, K]. A beam's squared norm is its power in watts.
        With an active surface the beams pass through `limit` first. Each column counts as a user,
        so for users with several antennas take `rates`.
        """
        beams = self._sent("sinrs", channels, beams)
        energy = power_of(channels) if self._params.distorts else None
        signal, interference = couplings(channels, beams.to(channels.dtype), self._params, energy)
        return (signal / (interference.sum(-1) + 1)).to(signal.dtype).view(signal.shape)

    def rates(self, channels: Tensor, beams: Tensor) -> Tensor:
        """Each user's rate [..., K] in bit/s/Hz, from all its antennas and streams.

        `channels` and `beams` are [..., M, A], as for `sinrs`. Column a of the beams is a stream
        for the user `owner[a]`.
        """
        beams = self._sent("rates", channels, beams)
        if channels.shape[-1] != len(self.owner):
            raise InputError(
                f"rates: got shape {tuple(channels.shape)}; give it the channels whole, with beams "
                "of 0 where you send none"
            )
        lead = torch.broadcast_shapes(channels.shape[:-2], beams.shape[:-2])
        return user_rates(channels, beams, self._params).to(channels.real.dtype).view(*lead, -1)

    def _sent(self, name: str, channels: Tensor, beams: Tensor | None) -> Tensor:
        if beams is None:
            raise InputError(
                f"{name}: the beams are None; system.beams needs instantaneous, and a method or a "
                "network that gives beams with its surfaces"
            )
        if beams.shape[-2:] != channels.shape[-2:]:
            raise InputError(
                f"{name}: the beams have shape {tuple(beams.shape)} and the channels "
                f"{tuple(channels.shape)}; give a column for each user, [..., M, K]"
            )
        return self.limit(beams) if self._active else beams

    def estimate(self, channels: Tensor) -> Tensor:
        """What the base station knows of `channels` [..., M, K], as `forward` was given them.

        With pilots that is their LMMSE estimate, the same at every call; without, the channels.
        """
        if self._estimation is None:
            return channels
        if channels.shape[-3:] != self._estimation.noise.thermal.shape[-3:]:
            raise InputError(
                f"estimate: got shape {tuple(channels.shape)}; give it the channels whole, and "
                "pick users from the estimate"
            )
        return self._estimation.of(channels)

    @property
    def error(self) -> Tensor | None:
        """The covariances [..., K, M, M] of the estimates' errors; None without pilots."""
        return None if self._estimation is None else self._estimation.estimator.error


def limited_beams(system: System) -> tuple[Tensor, SinrParameters, list[Tensor]]:
    """The effective channels, their parameters, and the beams that a utility has limited."""
    assert system._effective is not None
    return system._effective, system._params, system._beams


class Utility(torch.nn.Module):
    """A metric of your own. A surface's value is `overall` of the means of `forward` over draws.

    Parameters are trained with the surface, and either method may use them. They are free, so
    bound them yourself, as with a softmax. A metric with neither parameters nor `overall` can be a
    plain function of the channels and the system. Keep constant tensors in buffers. Scores are
    computed in evaluation mode.
    """

    def forward(self, channels: Tensor, system: System) -> Tensor:
        """Real values [...], or with `overall` [..., J], of channels [..., M, K] at unit noise."""
        raise InputError(f"{type(self).__name__} has no forward; define forward(channels, system)")

    def overall(self, means: Tensor) -> Tensor:
        """The value [...] of the means [..., J]. Without it, `forward` gives the value itself."""
        return means[..., 0]

    def constraints(self, means: Tensor) -> Tensor:
        """Numbers [..., C] of the means [..., J], in any units, none of which may be negative."""
        return means[..., :0]


def defines(utility: object, method: str) -> bool:
    """Whether a utility has its own `overall` or `constraints`."""
    own = getattr(type(utility), method, None)
    return callable(own) and own is not getattr(Utility, method)


def has_constraints(utility: object) -> bool:
    return defines(uncompiled(utility), "constraints")


UtilityFunction = Callable[[Tensor, System], Tensor]
"""A `Utility`, or a function like its `forward`."""
