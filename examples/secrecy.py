"""A user's secrecy rate while a node that is not served listens in.

torchstar solve street --set users.1.served=false --utility examples/secrecy.py:secrecy
"""

from typing import Any

import torch
from torch import Tensor


def secrecy(channels: Tensor, system: Any) -> Tensor:
    """In bit/s/Hz, under the best beam for each draw and with ideal hardware.

    That is log₂ of the largest generalised eigenvalue of I + P·hhᴴ and I + P·ggᴴ.
    """
    rank = system.served.int()
    rank[rank.argmax()] = 2  # The first served user has the beam.
    pair = channels[..., torch.stack([rank.argmax(), rank.argmin()])]
    gram = system.power * pair.mH @ pair
    user, listener = gram[..., 0, 0].real, gram[..., 1, 1].real
    apart = (user * listener - gram[..., 0, 1].abs() ** 2).clamp_min(0)
    root = ((user - listener + apart) ** 2 + 4 * apart * (1 + listener)).sqrt()
    return ((2 + user + listener + apart + root) / (2 + 2 * listener)).log2()
