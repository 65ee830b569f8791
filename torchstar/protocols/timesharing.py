"""Time switching: one slot for each side, shared so that both sides get the same rate."""

import torch
from torch import Tensor

from torchstar.channels.statistics import Statistics, users_on


def slots(statistics: Statistics) -> dict[int, Statistics]:
    """Each occupied side of one scenario, with its own users and the full power."""
    parts = {side: users_on(statistics, side) for side in (0, 1)}
    return {side: part for side, part in parts.items() if part is not None}


def time_shares(rates: Tensor) -> Tensor:
    """The slots' shares of time [slots, ...] for their `rates` [slots, ...]."""
    return rates.clamp_min(torch.finfo(rates.dtype).tiny).log().neg().softmax(0)


def shared_sinr(sinrs: Tensor) -> Tensor:
    """The SINR [...] whose rate is R_t·R_r/(R_t + R_r), from the slots' `sinrs` [slots, ...]."""
    return sinrs.log1p().reciprocal().sum(0).reciprocal().expm1()
