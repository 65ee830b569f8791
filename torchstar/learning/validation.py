"""The yardstick for starts: the best of several long runs."""

import math

import torch
from torch import Tensor

from torchstar.objectives.gaussian import GaussianObjective
from torchstar.progress import Monitor
from torchstar.search.computed import optimise
from torchstar.search.lbfgs import Lbfgs
from torchstar.search.spectral_start import spectral_start
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.charts import Sphere
from torchstar.surfaces.uniform import random_starts


@torch.no_grad()
def best_known_sinr(statistics: Statistics, starts: int, iterations: int = 2000) -> Tensor:
    """The best SINR [B] of a batch under L-BFGS, from the spectral start and random ones."""
    objective = GaussianObjective.of(statistics)
    spectral = spectral_start(statistics, objective)
    # A seed of its own, so that no run under test is among these.
    drawn = random_starts(statistics, starts - 1, seed=7_654_321)
    scores = [
        optimise(
            Lbfgs(1e-8),
            objective,
            Sphere(),
            start.expand_as(spectral).contiguous(),
            iterations,
            Monitor(),
        ).score
        for start in (spectral, *drawn)
    ]
    return objective.sinr(torch.stack(scores).amax(0))


def gap_db(best: Tensor, sinr: Tensor) -> Tensor:
    """How far `sinr` lies below `best`, in dB."""
    return 10 / math.log(10) * (best / sinr).log()
