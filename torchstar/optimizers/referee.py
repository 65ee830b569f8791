"""Ends PGAM's runs once they no longer matter: starts that cannot win, and the leader's crawl.

A run's hope is a multiple of what its last steps gained. It ends when that would not lift the best
SINR of its scenario by a margin. PGAM often rests on a plateau early on, so nothing ends before
then. `benchmarks/defaults.py` measures what this costs and saves.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.objectives.base import Landscape

_FIRST_STEP, _EVERY = 168, 8
_WINDOW = 0.15  # the last steps, as a share of all
_LEADERS_HOPE, _FOLLOWERS_HOPE = 30, 5
_MARGIN = 5e-4  # of the SINR: 0.002 dB
_FLATTEST = 0.05  # However flat distortion makes the SINR, the surface stays this near its best.


@dataclass
class Referee:
    landscape: Landscape  # of all entries, which are [rivals, scenarios]
    rivals: int  # starts of each scenario that race; with 1, each start is its own leader
    _margin: Tensor | None = None

    def due(self, step: int) -> bool:
        return step >= _FIRST_STEP and step % _EVERY == 0

    def spent(self, scores: Tensor) -> Tensor:
        """Which entries [E] should end, from their `scores` [steps, E] so far."""
        now, then = scores[-1], scores[int((1 - _WINDOW) * len(scores))]
        best = now.view(self.rivals, -1).amax(0).repeat(self.rivals)
        if self._margin is None:
            above, below = self.landscape.sinr(torch.stack([best + 0.01, best - 0.01])).log()
            self._margin = _MARGIN / ((above - below) / 0.02).nan_to_num(1).clamp(_FLATTEST, 1)
        hope = torch.where(now == best, _LEADERS_HOPE, _FOLLOWERS_HOPE) * (now - then)
        return now + hope < best + self._margin
