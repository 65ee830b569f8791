"""Users with several antennas, whose beams are learnt for each known channel.

torchstar solve links.npz --instantaneous --utility examples/several_antennas.py:SumRate

Give each receive antenna as a user of its own, with those of one receiver next to each other.
"""

import math
from typing import Any

import torch
from torch import Tensor

import torchstar


class SumRate(torchstar.Utility):
    """Each receiver decodes one stream for each of its antennas, and takes the rest for noise.

    The beams are regularised zero forcing's, times a learnt matrix. So they keep their nulls while
    the surface changes, which beams that are parameters themselves do not. The hardware is ideal.
    """

    def __init__(self, receivers: int = 2, antennas: int = 2) -> None:
        super().__init__()
        self.antennas = antennas
        self.mixture = torch.nn.Parameter(torch.eye(receivers * antennas, dtype=torch.complex64))

    def beams(self, channels: Tensor, power: Tensor) -> Tensor:
        """[..., M, K], a column for each stream, with `power` watts in all."""
        streams = channels.shape[-1]
        loading = streams / power * torch.eye(streams, device=channels.device)
        beams = channels @ torch.linalg.inv(channels.mH @ channels + loading) @ self.mixture
        return beams * power.sqrt() / torch.linalg.matrix_norm(beams, keepdim=True)

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        """The sum of the receivers' rates [...] in bit/s/Hz."""
        beams = self.beams(system.estimate(channels), system.power)
        received = (channels.mH @ beams).unflatten(-2, (-1, self.antennas))  # [..., R, A, K]
        owner = torch.arange(channels.shape[-1], device=channels.device) // self.antennas
        foreign = owner != owner[:: self.antennas, None, None]  # [R, 1, K]
        return (_log_det(received) - _log_det(received * foreign)).sum(-1)


def _log_det(gains: Tensor) -> Tensor:
    """log₂ det(I + G·Gᴴ) of the `gains` G [..., A, K]."""
    identity = torch.eye(gains.shape[-2], device=gains.device)
    return torch.linalg.slogdet(identity + gains @ gains.mH).logabsdet / math.log(2)
