"""Coarse-to-fine initialisation: a start for a large grid, enlarged from a smaller grid's design.

A large surface's optimum consists of patches, each with the phase gradient of one beam. Gradient
steps move their borders one element at a time, which takes hundreds of steps and often ends in a
poor layout. On a small grid the borders are short and the steps are cheap, so several starts can
run to convergence.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.objectives.gaussian import GaussianObjective
from torchstar.progress import Monitor
from torchstar.propagation.correlation import GridCorrelation
from torchstar.propagation.scattering import phasor
from torchstar.search.candidates import best_of
from torchstar.search.computed import optimise
from torchstar.search.lbfgs import Lbfgs
from torchstar.search.spectral_start import dithered
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.charts import Sphere
from torchstar.surfaces.uniform import random_starts

ELEMENTS = 1024  # of the smallest grid, at most
_SHORT_EDGE = 16  # Half of such an edge would have no room for patches.
_CANDIDATES = 8  # on the smallest grid. The better half goes on to each larger one.
_STEPS = 200  # on the smallest grid. A larger grid takes a quarter as many.
_TOLERANCE = 1e-7  # about float32's resolution


def _halved(statistics: Statistics) -> Statistics:
    """A corner of the surface, with path gains that make up for the missing elements."""
    whole = statistics.correlation
    assert isinstance(whole, GridCorrelation)
    rows, columns = ((edge + 1) // 2 if edge > _SHORT_EDGE else edge for edge in whole.grid)
    path_gain = statistics.path_gain * (whole.elements / (rows * columns))
    return replace(statistics, correlation=whole.corner(rows, columns), path_gain=path_gain)


def enlarged(surfaces: Tensor, small: tuple[int, int], large: tuple[int, int]) -> Tensor:
    """`surfaces` [..., 2, N] on a grid whose edges are the same or doubled.

    Patches grow and keep their phase gradients: each element gets the sum of two neighbours'
    phases, which doubles a phase without unwrapping it.
    """
    below, above = [], []
    for few, many in zip(small, large, strict=True):
        index = torch.arange(many, device=surfaces.device)
        kept = few == many
        below.append(index if kept else index // 2)
        above.append(torch.full_like(index, few // 2) if kept else (index + 1) // 2)
        above[-1].clamp_max_(few - 1)
    field = surfaces.unflatten(-1, small)
    first, second = (field[..., rows.unsqueeze(-1), columns] for rows, columns in (below, above))
    return (first * phasor(second.angle())).flatten(-2)


def _candidates(statistics: Statistics, seed: int, limit: int, monitor: Monitor) -> Tensor:
    """Starts [C, B, 2, N] for these statistics, best first."""
    if statistics.elements <= ELEMENTS:
        starts = random_starts(statistics, _CANDIDATES, seed).unsqueeze(1)
        return starts.expand(-1, statistics.batch_shape.numel(), -1, -1)
    small = _halved(statistics)
    starts = _candidates(small, seed, limit, monitor)
    count, scenarios = starts.shape[:2]
    entries = torch.arange(scenarios, device=small.device).repeat(count)
    steps = min(limit, _STEPS if small.elements <= ELEMENTS else _STEPS // 4)
    objective = GaussianObjective.of(small).select(entries)
    run = optimise(Lbfgs(_TOLERANCE), objective, Sphere(), starts.flatten(0, 1), steps, monitor)
    best = best_of(run.surface.view(starts.shape), run.score.view(count, -1), -(-count // 2))
    assert small.grid is not None
    assert statistics.grid is not None
    return dithered(enlarged(best, small.grid, statistics.grid))


def coarse_to_fine_start(statistics: Statistics, seed: int, limit: int, monitor: Monitor) -> Tensor:
    """A start [B, 2, N] for a grid of over `ELEMENTS`. No grid gets over `limit` iterations."""
    best = _candidates(statistics.to(torch.float32), seed, limit, monitor)[0]
    return Sphere().project(best.to(statistics.dtype.to_complex()))
