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


def _tilts(grid: list[int], count: int, device: torch.device) -> Tensor:
    """Phase ramps [count, N] to the nearest DFT directions of the grid that miss the modes."""
    places = torch.cartesian_prod(*(torch.arange(n, device=device) for n in grid)).float()
    slopes = torch.cartesian_prod(*(torch.fft.fftfreq(n, device=device) for n in grid)).float()
    nearest = slopes[slopes.norm(dim=-1).argsort(stable=True)[_OVERLAPPING:][:count]]
    return phasor(2 * math.pi * nearest @ places.mT)


def _beams(model: GaussianChannel, served: Tensor) -> Tensor:
    """[C, B, 2, N]: a beam for each user, through the modes for those in `served` [C, B, modes]."""
    links, modes = (each.sgn() for each in model.lines_of_sight)
    scattered = modes[..., :1, :] * _tilts(model.grid, links.shape[-2], links.device)
    index = served.unsqueeze(-1).expand(-1, -1, -1, links.shape[-1])
    waves = scattered.expand(*served.shape[:2], -1, -1)
    waves = waves.scatter(-2, index, modes[..., : served.shape[-1], :].expand(index.shape))
    return model.mask.mT @ (links * waves).conj_physical()


def with_beams(
    starts: Point, objective: Mean, surrogate: Surrogate, feasible: FeasibleSet
) -> Point:
    """Adds the most promising beams to the last three quarters of `starts` [C, B, ...]."""
    model, surfaces = surrogate.model, starts.surfaces.clone()
    (count, instances), users = surfaces.shape[:2], model.mask.shape[-2]
    modes = min(_MODES, model.mode_vectors.shape[-1], users)
    assignments = list(islice(permutations(range(users), modes), _ASSIGNMENTS))
    served = torch.tensor(assignments, device=surfaces.device)[:, None].expand(-1, instances, -1)
    state, values = objective.rng.get_state(), []
    for part in served.split(count):  # More candidates at once than starts may not fit the memory.
        objective.rng.set_state(state)  # All are compared on the same draws.
        tried = feasible.relaxed().project(surfaces[-1] + _beams(model, part))
        point = Point(tried, starts.parameters[:1].expand(len(part), -1, -1))
        values.append(replace(objective, sampler=surrogate).values(point, _DRAWS)[..., 0].mean(-1))
    best = best_of(served, torch.cat(values), count - max(1, count // 4))
    surfaces[-len(best) :] += _beams(model, best)
    return replace(starts, surfaces=surfaces)
