"""The beam power at a sensing target, while the users keep their rates.

torchstar solve street --set users.0.served=false --utility examples/sensing.py:Sensing
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchstar


class Sensing(torchstar.Utility):
    """The target is the node that is not served. Its own beam and the users' beams light it."""

    def __init__(self, users: int = 4, least_rate: float = 2.5) -> None:
        super().__init__()
        self.least_rate = least_rate  # bit/s/Hz
        self.mixture = torch.nn.Parameter(torch.eye(users, dtype=torch.complex64))
        self.shares = torch.nn.Parameter(torch.zeros(users))

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        """The power at the target over the noise, and then the users' rates: [..., K]."""
        known, users = system.estimate(channels), channels.shape[-1]
        loading = users / system.power * torch.eye(users, device=channels.device)
        beams = known @ torch.linalg.inv(known.mH @ known + loading) @ self.mixture
        beams = normalize(beams, dim=-2) * (system.power * self.shares.softmax(-1)).sqrt()
        nodes = system.served.argsort(stable=True)  # the target, and then the users
        at_target = ((channels[..., nodes[:1]].mH @ system.limit(beams)).abs() ** 2).sum(-1)
        return torch.cat([at_target, system.rates(channels, beams)[..., nodes[1:]]], -1)

    def overall(self, means: Tensor) -> Tensor:
        return means[..., 0]

    def constraints(self, means: Tensor) -> Tensor:
        return means[..., 1:] - self.least_rate
