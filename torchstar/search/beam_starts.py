"""Starts for a large surface that has a line of sight to the base station.

Each strong eigenmode of that line of sight can serve one user, and the other users are served
through the scattering around it. Each assignment of users to modes is a local optimum, and random
starts reach only a few of them.
"""

import math
from dataclasses import replace
from itertools import islice, permutations

import torch
from torch import Tensor

from torchstar.draws.moment_matched import GaussianChannel
from torchstar.objectives.mean import Mean, Point
from torchstar.objectives.samplers import Surrogate
from torchstar.propagation.scattering import phasor
from torchstar.search.candidates import best_of
from torchstar.surfaces.base import FeasibleSet

_MODES, _ASSIGNMENTS, _DRAWS = 2, 64, 64
_OVERLAPPING = 5  # The second mode lies in so many of the directions nearest to the first.
_RANDOM_PART = 1.0  # its amplitude, beside that of one beam


def _tilts(grid: list[int], count: int, device: torch.device) -> Tensor:
    """Phase ramps [count, N] to the nearest DFT directions of the grid that miss the modes."""
    places = torch.cartesian_prod(*(torch.arange(n, device=device) for n in grid)).float()
    slopes = torch.cartesian_prod(*(torch.fft.fftfreq(n, device=device) for n in grid)).float()
    nearest = slopes[slopes.norm(dim=-1).argsort(stable=True)[_OVERLAPPING:][:count]]
    return phasor(2 * math.pi * nearest @ places.mT)


def _sums_of_beams(model: GaussianChannel) -> Tensor:
    """[assignments, ..., 2, N], with one beam for each user that has a line of sight."""
    links, modes = (each.sgn() for each in model.lines_of_sight)
    users = links.shape[-2]
    scattered, sums = modes[..., :1, :] * _tilts(model.grid, users, links.device), []
    count = min(_MODES, modes.shape[-2], users)
    for served in islice(permutations(range(users), count), _ASSIGNMENTS):
        waves = scattered.clone()
        waves[..., list(served), :] = modes[..., :count, :]
        sums.append(model.mask.mT @ (links * waves).conj())
    return torch.stack(sums)


def with_beams(
    starts: Point, objective: Mean, surrogate: Surrogate, feasible: FeasibleSet
) -> Point:
    """Adds the most promising beams to the last three quarters of `starts` [C, B, ...]."""
    surfaces = starts.surfaces.clone()
    sums = _sums_of_beams(surrogate.model).view(-1, *surfaces.shape[1:])
    tried = feasible.relaxed().project(sums + _RANDOM_PART * surfaces[-1])
    point = Point(tried, starts.parameters[:1].expand(len(tried), -1, -1))
    values = replace(objective, sampler=surrogate).values(point, _DRAWS)[..., 0].mean(-1)
    best = best_of(sums, values, len(surfaces) - max(1, len(surfaces) // 4))
    surfaces[-len(best) :] = best + _RANDOM_PART * surfaces[-len(best) :]
    return replace(starts, surfaces=surfaces)
