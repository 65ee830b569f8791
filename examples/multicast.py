"""The least power at which one beam gives every user the same message, on known channels.

torchstar solve street --instantaneous --samples 8 --utility examples/multicast.py:Multicast
"""

from typing import Any

import torch
from torch import Tensor

import torchstar


class Multicast(torchstar.Utility):
    """The value is minus the power in watts. The source's budget is only the first guess."""

    def __init__(self, antennas: int = 16, rate: float = 4.0) -> None:
        super().__init__()
        self.least_snr = 2**rate - 1
        rng = torch.Generator().manual_seed(0)
        beam = torch.randn(antennas, dtype=torch.complex64, generator=rng)
        self.beam = torch.nn.Parameter(beam / beam.norm())  # in roots of the source's budget

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        """The power, and then each user's SNR: [..., 1 + K]."""
        snrs = system.power * (channels.mH @ self.beam).abs() ** 2
        power = system.power * (self.beam.abs() ** 2).sum()
        return torch.cat([power.expand_as(snrs[..., :1]), snrs], -1)

    def overall(self, means: Tensor) -> Tensor:
        return -means[..., 0]

    def constraints(self, means: Tensor) -> Tensor:
        return means[..., 1:] - self.least_snr
