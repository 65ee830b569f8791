"""Early stopping of the starts of a solve whose tolerance is tight.

A start's remaining gain is extrapolated as a multiple of what its last steps gained. The start ends
when that gain would not raise the best SINR of its scenario by a margin. `benchmarks/defaults.py`
measures what this costs.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchstar.objectives.base import ObjectiveFunction


@dataclass
class EarlyStopping:
    """The defaults are for PGAM, which often rests on a plateau early on.

    Attributes:
        objective: of all entries, which are [starts, scenarios].
        starts: of each scenario that are compared. With 1, no start ends because of another.
        first_check, every: the step of the first check, and the steps between checks.
        window: the last steps, as a share of all.
        best_factor, others_factor: the multiples, for a scenario's best start and for the others.
        margin: of the SINR, which is 0.002 dB. The others' is `others_margin` times that.
        flattest: limits the margin in the score where distortion saturates the SINR.
    """

    objective: ObjectiveFunction
    starts: int
    first_check: int = 168
    window: float = 0.15
    best_factor: float = 30
    others_factor: float = 5
    others_margin: float = 1
    every, margin, flattest = 8, 5e-4, 0.05
    _score_margin: Tensor | None = None

    @classmethod
    def of_lbfgs(cls, objective: ObjectiveFunction, starts: int) -> Self:
        """On a large surface, whose steps are costly. A longer window gets past short plateaus."""
        return cls(objective, starts, 40, 0.3, best_factor=8, others_factor=2.5, others_margin=4)

    def finished(self, step: int, scores: Tensor) -> Tensor | None:
        """Which entries [E] should end, given their `scores` [steps, E]. None means none."""
        if step < self.first_check or step % self.every:
            return None
        now, then = scores[-1], scores[int((1 - self.window) * len(scores))]
        best = now.view(self.starts, -1).amax(0).repeat(self.starts)
        if self._score_margin is None:
            above, below = self.objective.sinr(torch.stack([best + 0.01, best - 0.01])).log()
            slope = ((above - below) / 0.02).nan_to_num(1).clamp(self.flattest, 1)
            self._score_margin = self.margin / slope
        leads = now == best
        factor = torch.where(leads, self.best_factor, self.others_factor)
        margin = self._score_margin * torch.where(leads, 1, self.others_margin)
        return now + factor * (now - then) < best + margin
