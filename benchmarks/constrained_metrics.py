"""Utilities with constraints, for their benchmark. All keep rates under RZF with learnt powers."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchstar


class Floors(torchstar.Utility):
    """The terms are the served users' rates, without distortion, and then the value's own term."""

    first = 0  # the first served user

    def __init__(self, users: int, floor: float) -> None:
        super().__init__()
        self.floor = floor
        self.shares = torch.nn.Parameter(torch.zeros(users - self.first + 1))  # the last is unspent

    def powers(self, system: Any) -> Tensor:
        return system.power * self.shares.softmax(-1)[:-1]

    def sinrs(self, channels: Tensor, system: Any) -> Tensor:
        served, powers = channels[..., self.first :], self.powers(system)
        identity = torch.eye(served.shape[-1], device=channels.device)
        loading = len(identity) / powers.sum() * identity
        beams = served @ torch.linalg.inv(served.mH @ served + loading)
        received = (served.mH @ normalize(beams, dim=-2)).abs() ** 2 * powers
        return received.diagonal(dim1=-2, dim2=-1) / (1 + (received * (1 - identity)).sum(-1))

    def term(self, channels: Tensor, system: Any, rates: Tensor) -> Tensor:
        return rates.sum(-1)

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        rates = (1 + self.sinrs(channels, system)).log2()
        return torch.cat([rates, self.term(channels, system, rates).unsqueeze(-1)], -1)

    def overall(self, means: Tensor) -> Tensor:
        return means[..., -1]

    def constraints(self, means: Tensor) -> Tensor:
        return means[..., :-1] - self.floor


class LeastPower(Floors):
    def term(self, channels: Tensor, system: Any, rates: Tensor) -> Tensor:
        return -self.powers(system).sum().expand(rates.shape[:-1])


class Harvest(Floors):
    """User 0 harvests energy, and is not served."""

    first = 1

    def term(self, channels: Tensor, system: Any, rates: Tensor) -> Tensor:
        return 1e-12 * system.power * (channels[..., 0].abs() ** 2).sum(-1)


class Efficiency(Floors):
    """Bits for each joule."""

    def term(self, channels: Tensor, system: Any, rates: Tensor) -> Tensor:
        return 20e6 * rates.sum(-1) / (self.powers(system).sum() / 0.35 + 0.1 * system.power)


class OneUser(Floors):
    """User 0's mean SINR, which has a long tail."""

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        sinrs = self.sinrs(channels, system)
        return torch.cat([(1 + sinrs[..., 1:]).log2(), sinrs[..., :1]], -1)


class OneUserInDb(OneUser):
    def overall(self, means: Tensor) -> Tensor:
        return 10 * means[..., -1].log10()


class AllUsers(Floors):
    """The sum of the users' mean SINRs."""

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        sinrs = self.sinrs(channels, system)
        return torch.cat([(1 + sinrs).log2(), sinrs.sum(-1, keepdim=True)], -1)


class RareOutage(Floors):
    """The sum rate, while each user falls 1.5 bit/s/Hz short of the floor in 1% of the draws."""

    below, share = 1.5, 0.01

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        rates, value = super().forward(channels, system).tensor_split([-1], -1)
        return torch.cat([(10 * (self.floor - self.below - rates)).sigmoid(), value], -1)

    def constraints(self, means: Tensor) -> Tensor:
        return self.share - means[..., :-1]


class PowerUnderOutage(RareOutage, LeastPower):
    below, share = 1.0, 0.1


PROBLEMS: dict[str, type[Floors]] = {
    "sum rate": Floors,
    "least power": LeastPower,
    "harvested power": Harvest,
    "energy efficiency": Efficiency,
    "one user's SINR": OneUser,
    "that in dB": OneUserInDb,
    "sum of SINRs": AllUsers,
    "sum rate, 1% outage": RareOutage,
    "least power, 10% outage": PowerUnderOutage,
}
