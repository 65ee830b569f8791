"""The loss of a batch, with one multiplier λ for each constraint c ≥ 0 that all instances share.

    loss = mean(Σ λ·max(0, −c) − value) / (1 + Σλ)

The divisor keeps the gradient's size near 1. Otherwise its clipping would undo a large λ.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Multipliers:
    """A multiplier grows geometrically while its constraint fails too often, and else shrinks.

    Attributes:
        values: λ, [C]. Before the first step it is one number for all.
        allowed: the share of instances that may fail, of which each constraint gets an equal part.
        growth: the most that log λ changes in a step.
        limit: of λ and of 1/λ. It is reached where too many instances have no solution.
        rounding: the violation that counts as none.
    """

    values: Tensor
    allowed, growth, limit, rounding = 0.005, 0.05, 100.0, 1e-6

    def loss(self, outputs: Tensor) -> Tensor:
        """For each instance's value and constraints [B, 1 + C], all of about unit size."""
        violations = (-outputs[:, 1:]).relu().mean(0)
        weights = self.values.to(outputs).expand_as(violations)
        return ((weights * violations).sum() - outputs[:, 0].mean()) / (1 + weights.sum())

    def failing(self, outputs: Tensor) -> Tensor:
        """Whether each instance fails each constraint, [B, C]."""
        return outputs[:, 1:] < -self.rounding

    def stepped(self, failing: Tensor) -> Self:
        """After a step in which the instances of all processes were `failing` [B, C].

        The change is in proportion to the failures in excess, since a batch may be too small to
        show a share as low as the allowed one.
        """
        instances, constraints = failing.shape
        excess = (failing.sum(0) - instances * self.allowed / constraints).clamp(-1, 1)
        values = self.values.to(excess) * torch.exp(self.growth * excess)
        return type(self)(values.clamp(1 / self.limit, self.limit))
