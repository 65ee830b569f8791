"""The least power at which a fixed design reaches a rate.

The rate need not rise with the power. On estimates it can peak and then fall, so a search that does
not find the target on a rising slope scans the whole range.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchstar.errors import ConvergenceWarning

Excess = Callable[[Tensor], Tensor]
"""From the powers' logarithms [B] to how far the target is exceeded, in the SINR's logarithm."""

NEPERS_PER_DB = math.log(10) / 10
# In decibels over what noise alone would ask. The scan covers the first two, and goes on towards
# the last while the rate still rises.
_LOWEST, _USUAL, _HIGHEST = -30, 60, 120
_SCAN_STEP = 6
_PEAK_HALVINGS = 4
_FLAT = 1e-4  # A step of the scan that gains less than this has reached the ceiling.
_LONGEST_STEP = 30 * NEPERS_PER_DB
_MOST_STEPS = 60


class Found(NamedTuple):
    """Each is [B]."""

    level: Tensor  # the logarithm of the least power; if there is none, of the best one
    reached: Tensor
    still_rising: Tensor  # whether the rate had no ceiling within the range


def secants(
    excess: Excess, level: Tensor, most: Tensor, tolerance: float, low: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Safeguarded secant steps from `level` up to `most`: the roots, and which were found."""
    high, slope, last = torch.full_like(level, math.inf), torch.ones_like(level), None
    low = -high if low is None else low
    for _ in range(_MOST_STEPS):
        value = excess(level)
        low, high = level.where(value < 0, low), level.where(value >= 0, high)
        reached = (value.abs() < tolerance) | (high - low < tolerance)
        if (done := reached | (low >= most)).all():
            break
        if last is not None:
            slope = ((value - last[1]) / (level - last[0])).nan_to_num(1).clamp(1e-6, 2)
        last, step = (level, value), (value / slope).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        trial = (level - step).minimum(most)
        level = level.where(done, trial.where((low < trial) & (trial < high), (low + high) / 2))
    return level, reached


def _scan(excess: Excess, floor: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first level [B] that reaches the target, or else the best; its excess; whether it rose
    to the end. Only the `wanted` entries keep the scan going."""
    level = floor + _LOWEST * NEPERS_PER_DB
    best = last = excess(level)
    rise, going = torch.zeros_like(best), wanted & (best < 0)
    for decibels in range(_LOWEST + _SCAN_STEP, _HIGHEST + 1, _SCAN_STEP):
        if not going.any():
            break
        trial = floor + decibels * NEPERS_PER_DB
        value = excess(trial.where(going, level))
        better = going & (value > best + _FLAT)
        level, best = trial.where(better, level), value.where(better, best)
        # Users who are hard to tell apart have a plateau first, from which the gains grow.
        rising = (value - last > _FLAT) | (value - last > 2 * rise.clamp_min(1e-9))
        going &= (best < 0) & (rising | (decibels < _USUAL))
        last, rise = value, value - last
    for halving in range(1, _PEAK_HALVINGS + 1):  # The peak may lie between two levels.
        for sign in (-1, 1):
            if (seeking := wanted & (best < 0) & ~going).any():
                trial = level + seeking * (sign * _SCAN_STEP * NEPERS_PER_DB / 2**halving)
                better = seeking & ((value := excess(trial)) > best + _FLAT)
                level, best = trial.where(better, level), value.where(better, best)
    return level, best, going


def least_level(
    excess: Excess, level: Tensor, floor: Tensor, tolerance: float, coarse: Excess | None = None
) -> Found:
    """From the guess `level` [B]. `floor` [B] is about what noise alone would ask.

    `coarse` is a cheaper `excess`, which is good enough to show whether the rate rises.
    """
    level, reached = secants(excess, level, floor + _USUAL * NEPERS_PER_DB, tolerance)
    coarse = coarse or excess
    # Beyond a peak the rate meets the target a second time, and that power is not the least.
    reached &= coarse(level - NEPERS_PER_DB) < coarse(level)
    if reached.all():
        return Found(level, reached, ~reached)
    with warnings.catch_warnings():  # The result is not at the extreme powers that this tries.
        warnings.simplefilter("ignore", ConvergenceWarning)
        top, best, still_rising = _scan(excess, floor, ~reached)
    level, crossed = level.where(reached, top), ~reached & (best >= 0)
    if crossed.any():
        below = (level - _SCAN_STEP * NEPERS_PER_DB).where(crossed, -math.inf)
        level, reached = secants(excess, level, level, tolerance, below)
    return Found(level, reached, still_rising)
