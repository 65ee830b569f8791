"""Rate splitting for the worst user, with learnt shares of the power and of the common stream.

torchstar solve street --utility examples/rate_splitting.py:RateSplitting
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

import torchstar


class RateSplitting(torchstar.Utility):
    """All users decode a common stream and cancel it, then their own. The hardware is ideal."""

    def __init__(self, users: int = 4) -> None:
        super().__init__()
        self.shares = torch.nn.Parameter(torch.zeros(users + 1))  # the common stream's is last
        self.portions = torch.nn.Parameter(torch.zeros(users))  # of the common rate

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        """Each user's rate [..., 2K] for the common stream, then for its own."""
        users = channels.shape[-1]
        identity = torch.eye(users, device=channels.device)
        private = channels @ torch.linalg.inv(
            channels.mH @ channels + users / system.power * identity
        )
        private = normalize(private, dim=-2)
        common = normalize(private.sum(-1, keepdim=True), dim=-2)
        received = (channels.mH @ torch.cat([private, common], -1)).abs() ** 2
        received = received * system.power * self.shares.softmax(-1)
        own = received.diagonal(dim1=-2, dim2=-1)
        rest = 1 + (received[..., :-1] * (1 - identity)).sum(-1)
        return (1 + torch.cat([received[..., -1] / (own + rest), own / rest], -1)).log2()

    def overall(self, means: Tensor) -> Tensor:
        common, private = means.chunk(2, -1)
        return (private + self.portions.softmax(-1) * common.amin(-1, keepdim=True)).amin(-1)
