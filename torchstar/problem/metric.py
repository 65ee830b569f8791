"""What is measured on channels: a rate under a precoder, or a user's own utility."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, PilotNoise
from torchstar.objectives.batched_utility import BatchedUtility
from torchstar.precoders.scheme import Scheme
from torchstar.precoders.sinr import sinr_of
from torchstar.problem.design import Design
from torchstar.sources.source import Source

if TYPE_CHECKING:
    from torchstar.problem.problem import Problem


@dataclass(frozen=True)
class Estimates:
    """What the base station knows of channels [E, S, M, K] from pilots."""

    channels: Tensor
    estimator: Estimator
    noise: PilotNoise


@dataclass(frozen=True)
class Outcome:
    """What S draws deliver to each of E instances. A metric fills in what it has."""

    terms: Tensor  # [E, S, J], whose means make up the metric's value
    user_rates: Tensor | None = None  # [E, S, K], in bit/s/Hz
    power_shares: Tensor | None = None  # each user's share of the budget, [E, S, K]
    undefined: Tensor | None = None  # [E, S], how many subcarriers have no value
    budget_use: Tensor | None = None  # of an active surface, [E, S, 4]; see `precoders.budgets`
    # The power of each estimate's error, and that of its channel, [E, S, 2, K].
    estimation: Tensor | None = None
    # These are kept for a surface for each channel, and have its F subcarriers in place of S.
    precoders: Tensor | None = None  # of unit norm, [E, F, M, K]
    powers: Tensor | None = None  # in watts, [E, F, K]
    # The scorer adds these, when it has joined the time slots.
    values: Tensor | None = None  # [E, S], whose mean is the value and whose spread gives its error
    each_draw: Tensor | None = None  # [E, S], the utility in each draw, for its percentiles
    time_share: Tensor | None = None  # [E], of transmission

    @classmethod
    def joined(cls, parts: Sequence["Outcome"], dim: int) -> Self:
        """The instances (`dim` 0) or the draws (1) of all parts, one after another."""
        names = [each.name for each in fields(cls) if getattr(parts[0], each.name) is not None]
        return cls(**{k: torch.cat([getattr(part, k) for part in parts], dim) for k in names})

    def over_subcarriers(self, count: int) -> Self:
        """With the mean over each snapshot's `count` subcarriers, which follow each other."""
        if count == 1:
            return self

        def grouped(values: Tensor) -> Tensor:
            return values.unflatten(1, (-1, count))

        changes: dict[str, Any] = {
            name: grouped(values).mean(2)
            for name in ("terms", "user_rates", "power_shares", "estimation", "budget_use")
            if (values := getattr(self, name)) is not None
        }
        if self.undefined is not None:
            changes["terms"] = grouped(self.terms).nanmean(2)
            changes["undefined"] = grouped(self.undefined).sum(2)
        return replace(self, **changes)


AtPower = Callable[[Tensor], Tensor]
"""A number [B] for each of the budgets [B], in watts."""

Measure = Callable[[Tensor, Estimates | None], Outcome]
"""Precodes and measures true channels [E, S, M, K], given what the base station knows of them."""


@dataclass(frozen=True)
class Metric(ABC):
    """All that the scorer and the wrappers of methods know of a utility and its precoder."""

    scheme: Scheme  # If this is not what is measured, it only guides the search.

    @abstractmethod
    def measure(self, problem: "Problem", design: Design) -> Measure:
        """For one time slot's users."""

    @abstractmethod
    def values(self, problem: "Problem", design: Design, terms: Tensor) -> Tensor:
        """Values [E, S] whose mean is the value of `terms` [E, S, J], and show its error."""

    @abstractmethod
    def objective(self, problem: "Problem", surfaces: Tensor, samples: int) -> Tensor:
        """The value [..., B] of `surfaces` [..., B, 2, N] on training draws, differentiably."""

    @abstractmethod
    def evaluation(
        self, problem: "Problem", design: Design, outcome: Outcome, error: Tensor | None
    ) -> dict[str, Any]:
        """The fields of an `Evaluation`, each with the axis E. `error` [E] is the value's."""

    def training_objective(self, problem: "Problem", surfaces: Tensor, samples: int) -> Tensor:
        """What a network is trained to maximise. It has the shape of `objective`."""
        return self.objective(problem, surfaces, samples)

    def parameters(self, problem: "Problem", design: Design) -> Mapping[str, Tensor]:
        """The design's own for one slot, or else those that suit its surfaces. Each is [B, ...]."""
        return {}

    def trained(self, problem: "Problem", design: Design, many: bool) -> dict[str, Any]:
        """Further fields of a `Solution`, for `many` instances or for one."""
        return {}

    def batched_utility(self, problem: "Problem") -> BatchedUtility | None:
        """The metric as a utility with parameters, if it is one."""
        return None

    def scale(self, source: Source) -> Tensor:
        """The value [...] over what the optimisers maximise, which for a rate is log₂(1 + δ)."""
        return self.scheme.utility.scale(source.priority)

    def needed_sinr(self, problem: "Problem", slots: int = 1) -> Tensor:
        """About the SINR [B] at which the value is `target_rate`, if so many `slots` share time."""
        return sinr_of(slots * (problem.options.target_rate or 0) / problem.scale)

    def excess(self, problem: "Problem", value: AtPower, power: Tensor) -> AtPower:
        """By how much a `value` exceeds `target_rate`, in about nepers of power near `power`."""
        wanted = self.needed_sinr(problem).log()
        return lambda at: sinr_of(value(at) / problem.scale).log() - wanted

    def at_budget(self, problem: "Problem", design: Design) -> Design:
        """The design for this problem's budget, when it was made for another."""
        return design

    def seeded(self, problem: "Problem") -> AbstractContextManager[None]:
        """The context in which it measures."""
        return nullcontext()
