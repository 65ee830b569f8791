"""The worst user's use-and-then-forget bound, with learnt shares of the power.

torchstar solve street --utility examples/use_and_forget.py:UseAndForget --set pilot_dbm=20
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchstar


class UseAndForget(torchstar.Utility):
    """Matched beams, to users who know only their mean gain. The downlink's hardware is ideal."""

    def __init__(self, users: int = 4) -> None:
        super().__init__()
        self.shares = torch.nn.Parameter(torch.zeros(users))

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        """Each user's signal amplitude, then all the power that it receives: [..., 2K]."""
        powers = system.power * self.shares.softmax(-1)
        received = channels.mH @ (normalize(system.estimate(channels), dim=-2) * powers.sqrt())
        return torch.cat(
            [received.diagonal(dim1=-2, dim2=-1).real, (received.abs() ** 2).sum(-1)], -1
        )

    def overall(self, means: Tensor) -> Tensor:
        amplitude, received = means.chunk(2, -1)
        return (1 + amplitude**2 / (received - amplitude**2 + 1)).log2().amin(-1)
