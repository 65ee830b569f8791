"""NOMA for two users and one antenna: the sum rate, while each user keeps a minimum rate.

torchstar solve links.npz --instantaneous --utility examples/noma.py:Noma
"""

from typing import Any

import torch
from torch import Tensor

import torchstar


class Noma(torchstar.Utility):
    """User 0 decodes user 1's signal and cancels it. Swap the users for the other order."""

    def __init__(self, least_rate: float = 1.0) -> None:
        super().__init__()
        self.least_rate = least_rate  # bit/s/Hz
        self.share = torch.nn.Parameter(torch.zeros(()))  # the logit of user 0's share of the power

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        """The rates [..., 3] of user 0's signal, and of user 1's signal at users 0 and 1."""
        snrs, share = system.power * channels[..., 0, :].abs() ** 2, self.share.sigmoid()
        second = (1 - share) * snrs / (1 + share * snrs)
        return (1 + torch.cat([share * snrs[..., :1], second], -1)).log2()

    def overall(self, means: Tensor) -> Tensor:
        return means[..., 0] + means[..., 1:].amin(-1)

    def constraints(self, means: Tensor) -> Tensor:
        return means - self.least_rate
