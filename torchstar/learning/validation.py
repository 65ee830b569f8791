"""The yardstick for starts: the best of several long runs."""

import math

import torch
from torch import Tensor

from torchstar.objectives.gaussian import GaussianLandscape
from torchstar.optimizers.driver import optimise
from torchstar.optimizers.lbfgs import Lbfgs
from torchstar.progress import Monitor
from torchstar.protocols.charts import Sphere
from torchstar.protocols.uniform import random_starts
from torchstar.sources.statistics import Statistics
from torchstar.warmstart.starts import spectral_start


@torch.no_grad()
def best_known_sinr(statistics: Statistics, starts: int, iterations: int = 2000) -> Tensor:
    """The best SINR [B] of a batch under L-BFGS, from the spectral start and random ones."""
    landscape = GaussianLandscape.of(statistics)
    spectral = spectral_start(statistics, landscape)
    # A seed of its own, so that no run under test is among these.
    drawn = random_starts(statistics, starts - 1, seed=7_654_321)
    scores = [
        optimise(
            Lbfgs(1e-8),
            landscape,
            Sphere(),
            start.expand_as(spectral).contiguous(),
            iterations,
            Monitor(),
        ).score
        for start in (spectral, *drawn)
    ]
    return landscape.sinr(torch.stack(scores).amax(0))


def gap_db(best: Tensor, sinr: Tensor) -> Tensor:
    """How far `sinr` lies below `best`, in dB."""
    return 10 / math.log(10) * (best / sinr).log()
