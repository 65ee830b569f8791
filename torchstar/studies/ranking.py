"""The one figure that methods are compared by, its paired differences, and the time to the best."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstar.precoders.sinr import rate_of, sinr_of
from torchstar.problem.option_table import OPTIONS, Group
from torchstar.problem.options import Options
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.solution import Solution

_NEAR_DB, _NEAR_SHARE = 0.05, 0.01  # of a rate's SINR or of a power; of an own utility's value
_NEAR_ERRORS = 2
# A curve's keys that only say how its problem is solved, or that its settled options show.
_SETTLED = {name for name, option in OPTIONS.items() if option.group == Group.SEARCH}
_SETTLED |= {"method", "optimizer", "protocol", "instantaneous"}


@dataclass(frozen=True)
class Estimate:
    """A method's figure.

    Attributes:
        error: its standard error; None for a prediction, or if there is no estimate of it.
        draws: [S], a value for each draw or drop, whose fluctuation causes that error.
    """

    value: float
    error: float | None = None
    draws: Tensor | None = None


@dataclass(frozen=True)
class Measure:
    """What the table reports first, and the curves show."""

    key: str  # in a row
    attribute: str  # of a `Solution`
    scale: float  # a rate over log₂(1 + SINR)

    @property
    def sign(self) -> int:
        """Of a change for the better."""
        return -1 if self.attribute == "power_dbm" else 1

    def of(self, solution: Solution) -> Estimate:
        value, error = (
            getattr(solution, self.attribute),
            getattr(solution, f"{self.attribute}_error", None),
        )
        draws = solution.draw_rates if solution.value is None else solution.snapshot_values
        if solution.snapshot_power_dbm is not None:
            draws = 10 ** (solution.snapshot_power_dbm / 10)
        return Estimate(float(value), None if error is None else float(error), draws)

    def margin(self, best: float) -> float:
        """How far from the `best` value counts as having reached it."""
        if self.attribute == "power_dbm":
            return _NEAR_DB
        if self.attribute == "value":
            return _NEAR_SHARE * abs(best)
        sinr = sinr_of(torch.tensor(best / self.scale, dtype=torch.float64, device="cpu"))
        return best - self.scale * float(rate_of(sinr * 10 ** (-_NEAR_DB / 10)))


def paired_error(one: Estimate, other: Estimate) -> float | None:
    """The standard error of the difference, from the two errors and their draws' correlation.

    For two means over the same draws, that is the standard error of the paired differences.
    """
    if one.error is None or other.error is None:
        return None
    if one.draws is other.draws is not None:
        return 0.0
    if one.draws is None or other.draws is None or one.draws.shape != other.draws.shape:
        return math.hypot(one.error, other.error)
    pairs = torch.stack([one.draws, other.draws]).double()
    correlation = float(torch.corrcoef(pairs[:, pairs.isfinite().all(0)])[0, 1].nan_to_num(0))
    variance = (one.error - other.error) ** 2 + 2 * (1 - correlation) * one.error * other.error
    return math.sqrt(variance)


def problem_of(options: Options, curve: Mapping[str, Any]) -> str:
    """Methods that agree in this maximise the same objective over the same surfaces."""
    drawn = OBJECTIVES[options.objective].drawn
    own = sorted((key, repr(value)) for key, value in curve.items() if key not in _SETTLED)
    return repr((options.protocol, options.instantaneous, drawn or options.objective, own))


def goals(
    estimates: Mapping[str, Estimate], problems: Mapping[str, str], measure: Measure
) -> dict[str, float]:
    """For each method, the value from which it is as good as the best that solves its problem.

    That is within the measure's margin, or two standard errors of their difference if that is more.
    """
    found = {}
    for name, own in estimates.items():
        peers = [each for key, each in estimates.items() if problems[key] == problems[name]]
        best = max(peers, key=lambda each: measure.sign * each.value)
        margin = max(measure.margin(best.value), _NEAR_ERRORS * (paired_error(own, best) or 0))
        found[name] = best.value - measure.sign * margin
    return found
