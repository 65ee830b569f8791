"""The uplink's sum capacity.

torchstar solve street --utility examples/uplink.py:capacity
"""

import math

import torch
from torch import Tensor

USER_POWER = 0.1  # watts


def capacity(channels: Tensor, system: object) -> Tensor:
    """log₂ det(I + p·HᴴH) in bit/s/Hz, with ideal hardware."""
    gram = USER_POWER * channels.mH @ channels
    identity = torch.eye(gram.shape[-1], device=gram.device)
    return torch.linalg.slogdet(identity + gram).logabsdet / math.log(2)
