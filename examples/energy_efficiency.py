"""Bits for each joule, with a learnt power for each user.

torchstar solve street --utility examples/energy_efficiency.py:Efficiency
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchstar

BANDWIDTH = 20e6  # hertz
AMPLIFIER = 0.35  # its efficiency
CIRCUITS = 1.0  # watts


class Efficiency(torchstar.Utility):
    """The sum rate under regularised zero forcing, over the power that is consumed."""

    def __init__(self, users: int = 4) -> None:
        super().__init__()
        self.shares = torch.nn.Parameter(torch.zeros(users + 1))  # the last is left unspent

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        powers = system.power * self.shares.softmax(-1)[:-1]
        known = system.estimate(channels)
        beams = known @ torch.linalg.inv(known.mH @ known + torch.diag(1 / (powers + 1e-9)))
        sinrs = system.sinrs(channels, normalize(beams, dim=-2) * powers.sqrt())
        return BANDWIDTH * (1 + sinrs).log2().sum(-1) / (powers.sum() / AMPLIFIER + CIRCUITS)
