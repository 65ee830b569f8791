"""Early stopping of PGAM's starts, and the switch to L-BFGS on large surfaces.

A start's remaining gain is extrapolated as a multiple of what its last steps gained. The start ends
when that gain would not raise the best SINR of its scenario by a margin. `benchmarks/defaults.py`
measures what this costs, and `benchmarks/heuristics.py` what it saves.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstar.objectives.base import ObjectiveFunction
from torchstar.optimizers.driver import Optimizer, Supervisor
from torchstar.optimizers.lbfgs import Lbfgs

_EVERY = 8  # steps between checks
_MARGIN = 5e-4  # of the SINR: 0.002 dB
_FLATTEST = 0.05  # This limits the margin in the score where distortion saturates the SINR.


@dataclass(frozen=True)
class _Rules:
    first_check: int
    window: float  # the last steps, as a share of all
    best_gain_factor: float
    others_gain_factor: float
    others_margin: float  # as a multiple of the best start's
    switch_step: int | None  # the step after which L-BFGS goes on


# PGAM often rests on a plateau early on, so nothing ends before then.
_SMALL = _Rules(
    first_check=168,
    window=0.15,
    best_gain_factor=30,
    others_gain_factor=5,
    others_margin=1,
    switch_step=None,
)
# On a large surface, slowly varying phase changes hardly affect the gains. The problem is then
# ill-conditioned, and PGAM matches L-BFGS only in its first steps. Checks begin sooner, since steps
# are costly, and use a longer window to get past short plateaus. A start other than the best ends
# if it cannot gain 0.008 dB.
_LARGE = _Rules(
    first_check=40,
    window=0.3,
    best_gain_factor=8,
    others_gain_factor=2.5,
    others_margin=4,
    switch_step=4,
)
_LARGE_ELEMENTS = 1024


@dataclass
class EarlyStopping(Supervisor):
    objective: ObjectiveFunction  # of all entries, which are [starts, scenarios]
    starts: int  # of each scenario that are compared; with 1, no start ends because of another
    may_switch: bool = True  # to L-BFGS
    _margin: Tensor | None = None

    def _rules(self, elements: int) -> _Rules:
        return _LARGE if elements > _LARGE_ELEMENTS and self.may_switch else _SMALL

    def next_optimizer(self, step: int, elements: int, tolerance: float) -> Optimizer[Any] | None:
        return Lbfgs(tolerance) if step == self._rules(elements).switch_step else None

    def finished(self, step: int, elements: int, scores: Tensor) -> Tensor | None:
        rules = self._rules(elements)
        if step < rules.first_check or step % _EVERY:
            return None
        now, then = scores[-1], scores[int((1 - rules.window) * len(scores))]
        best = now.view(self.starts, -1).amax(0).repeat(self.starts)
        if self._margin is None:
            above, below = self.objective.sinr(torch.stack([best + 0.01, best - 0.01])).log()
            self._margin = _MARGIN / ((above - below) / 0.02).nan_to_num(1).clamp(_FLATTEST, 1)
        leads = now == best
        factor = torch.where(leads, rules.best_gain_factor, rules.others_gain_factor)
        margin = self._margin * torch.where(leads, 1, rules.others_margin)
        extrapolated_gain = factor * (now - then)
        return now + extrapolated_gain < best + margin
