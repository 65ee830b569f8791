"""Monte Carlo: the rate that the cascaded channel delivers under the optimal precoder."""

import torch
from torch import Tensor

from torchstar.channels.draws import draw_fading
from torchstar.channels.statistics import Statistics
from torchstar.precoders.maxmin import Link, precode
from torchstar.progress import Monitor


@torch.no_grad()
def simulate_rates(
    statistics: Statistics, surfaces: Tensor, samples: int, seed: int, monitor: Monitor
) -> Tensor:
    """Rates [C, samples] in bit/s/Hz of one scenario's `surfaces` [C, 2, N], on the same draws.

    There are fewer draws if the monitor asks to stop.
    """
    link, pieces, done = Link.of(statistics), [], 0
    for draws in draw_fading(statistics, samples, seed, "scoring"):
        pieces.append(torch.stack([precode(draws.channels(each), link).rate for each in surfaces]))
        done += pieces[-1].shape[-1]
        monitor.tell("simulating", done, samples)
        if monitor.stopped:
            break
    return torch.cat(pieces, -1)


def standard_error(rates: Tensor) -> Tensor:
    """The standard error [...] of the mean of `rates` [..., samples]."""
    return rates.std(-1) / rates.shape[-1] ** 0.5
