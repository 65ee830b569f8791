"""Utilities for the benchmark of own ones: the examples, and others of several kinds."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchstar
from examples.energy_efficiency import Efficiency
from examples.rate_splitting import RateSplitting
from examples.secrecy import secrecy
from examples.uplink import capacity
from examples.use_and_forget import UseAndForget


def rzf_rates(channels: Tensor, system: Any, shares: Tensor | float) -> Tensor:
    """[..., K], with these shares of the budget."""
    users = channels.shape[-1]
    ridge = users / system.power * torch.eye(users, device=channels.device)
    beams = normalize(channels @ torch.linalg.inv(channels.mH @ channels + ridge), dim=-2)
    return (1 + system.sinrs(channels, beams * (system.power * shares).sqrt())).log2()


class Fair(torchstar.Utility):
    def forward(self, channels: Tensor, system: Any) -> Tensor:
        return rzf_rates(channels, system, 1 / channels.shape[-1])

    def overall(self, means: Tensor) -> Tensor:
        return means.log().mean(-1).exp()


class Least(Fair):
    def overall(self, means: Tensor) -> Tensor:
        return means.amin(-1)


class LeastWithShares(Least):
    def __init__(self, users: int) -> None:
        super().__init__()
        self.shares = torch.nn.Parameter(torch.zeros(users))

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        return rzf_rates(channels, system, self.shares.softmax(-1))


class Harvested(Least):
    """The watts that the worst user gathers."""

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        return 3e-13 * system.power * (channels.abs() ** 2).sum(-2)


def coverage(channels: Tensor, system: Any) -> Tensor:
    """Minus the smoothed share of users below 2 bit/s/Hz."""
    return -(3 * (2 - rzf_rates(channels, system, 1 / channels.shape[-1]))).sigmoid().mean(-1)


class FixedBeams(Least):
    """The worst mean rate, under beams that are the same in every draw."""

    def __init__(self, antennas: int, users: int) -> None:
        super().__init__()
        rng = torch.Generator().manual_seed(0)
        beams = torch.randn(antennas, users, dtype=torch.complex64, generator=rng)
        self.beams = torch.nn.Parameter(beams)

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        beams = self.beams * system.power.sqrt() / torch.linalg.vector_norm(self.beams)
        return (1 + system.sinrs(channels, beams)).log2()


class Effective(Fair):
    """The sum of the users' effective capacities, under a limit on the delay."""

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        return (-super().forward(channels, system)).exp()

    def overall(self, means: Tensor) -> Tensor:
        return -means.log().sum(-1)


class LeastUplink(Least):
    """The worst mean rate of an MMSE receiver, with a learnt power of up to 0.1 W for each user."""

    def __init__(self, users: int) -> None:
        super().__init__()
        self.levels = torch.nn.Parameter(torch.zeros(users))

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        received = channels * (0.1 * self.levels.sigmoid()).sqrt()
        errors = torch.linalg.inv(received.mH @ received + torch.eye(channels.shape[-1]))
        return -errors.diagonal(dim1=-2, dim2=-1).real.log2()


METRICS: dict[str, Callable[[int, int], Any]] = {
    "uplink": lambda antennas, users: capacity,
    "secrecy": lambda antennas, users: secrecy,
    "rate splitting": lambda antennas, users: RateSplitting(users),
    "energy efficiency": lambda antennas, users: Efficiency(users),
    "use and forget": lambda antennas, users: UseAndForget(users),
    "geometric mean": lambda antennas, users: Fair(),
    "least rate": lambda antennas, users: Least(),
    "least rate, learnt shares": lambda antennas, users: LeastWithShares(users),
    "least harvested power": lambda antennas, users: Harvested(),
    "smoothed outage": lambda antennas, users: coverage,
    "least rate, learnt beams": FixedBeams,
    "effective capacity": lambda antennas, users: Effective(),
    "least uplink rate": lambda antennas, users: LeastUplink(users),
}
