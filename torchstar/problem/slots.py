"""Time switching, as an ordinary problem for each side. Any other protocol has one slot.

Nodes that are not served are in no slot of a built-in utility.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.effective import in_slot
from torchstar.problem.design import Design
from torchstar.problem.problem import Problem
from torchstar.sources.receivers import indices
from torchstar.sources.subsets import columns_on, with_columns


def restricted(problem: Problem, columns: Sequence[int]) -> Problem:
    """For the users who have these `columns` of the channels."""
    source = problem.training
    if len(columns) == source.columns:
        return problem
    part, index = with_columns(source, columns), indices(tuple(columns), source.device)
    return replace(problem, instances=problem.instances.of_users(part, index))


def spread(values: Sequence[Tensor], places: Sequence[Tensor], count: int) -> Tensor:
    """[..., count], with each of the `values` at its `places`, and 0 at all others."""
    if len(places[0]) == count:
        return values[0]
    joined = torch.cat(list(values), -1)
    whole = joined.new_zeros(*joined.shape[:-1], count)
    return whole.index_copy(-1, torch.cat(list(places)), joined)


@dataclass(frozen=True)
class Slots:
    """The slots of instances that share their sides, each with its own users and the full power."""

    whole: Problem
    problems: list[Problem]
    columns: list[Tensor]  # each one's places among all columns of the channels
    sides: list[int]  # the side that each serves; empty without time switching

    @classmethod
    def of(cls, problem: Problem, every_node: bool = False) -> Self:
        """A built-in utility's slots have only the served users, unless `every_node` is wanted."""
        source, options = problem.training, problem.options
        nodes = list(range(source.columns))
        served = nodes if options.own else source.receivers.served_columns(source.columns)
        groups, sides = [nodes], []
        if options.slotted:
            on = [columns_on(source, side) for side in (0, 1)]
            sides = [side for side in (0, 1) if set(on[side]) & set(served)]
            groups = [on[side] for side in sides]
        if not every_node:
            groups = [[column for column in group if column in served] for group in groups]
        problems = [restricted(problem, group) for group in groups]
        return cls(problem, problems, [indices(tuple(x), source.device) for x in groups], sides)

    def channels(self, index: int, whole: Tensor) -> Tensor:
        """One slot's effective channels, from those of all users that `channels_of` gives."""
        if self.problems[index] is self.whole and not self.sides:
            return whole
        side = self.sides[index] if self.sides else None
        return in_slot(whole, self.whole.training.columns, self.columns[index], side)

    def each_column(self, values: Sequence[Tensor]) -> Tensor:
        """All columns' values [..., A] from each slot's; 0 for those in no slot."""
        return spread(values, self.columns, self.whole.training.columns)

    def each_user(self, values: Sequence[Tensor]) -> Tensor:
        """The same for values [..., K] of users."""
        source = self.whole.training
        pairs = zip(self.problems, self.columns, strict=True)
        users = [slot.training.receivers.of_users(source.owner[own]) for slot, own in pairs]
        return spread(values, users, source.users)

    def surfaces(self, each: Sequence[Tensor]) -> Tensor:
        """The surfaces [..., 2, N] that hold each slot's side. A side without users has 1."""
        if not self.sides:
            return each[0]
        rows = [torch.ones_like(each[0][..., 0, :])] * 2
        for side, own in zip(self.sides, each, strict=True):
            rows[side] = own[..., side, :]
        return torch.stack(rows, -2)

    def designs(self, design: Design) -> list[Design]:
        """Each slot's part of a design, whose parameters have a number for each user."""
        if self.problems[0] is self.whole:
            return [design]
        parameters, beams = design.parameters, design.beams
        return [
            replace(
                design,
                parameters=parameters and {k: v[..., users] for k, v in parameters.items()},
                beams=None if beams is None else beams[..., users],
            )
            for users in self.columns
        ]

    def shares(self, rates: Tensor, time_share: Tensor | None = None) -> Tensor:
        """Of the time, [slots, ...]: by transmission's `time_share`, or the best for `rates`."""
        if len(self.problems) == 1:
            return torch.ones_like(rates)
        if time_share is None:
            return self.whole.metric.scheme.utility.time_shares(rates)
        return torch.stack([time_share, 1 - time_share]).to(rates).view_as(rates)

    def time_share(self, shares: Tensor) -> Tensor | None:
        """Transmission's [...]; None without time switching."""
        return shares[0] * (0 in self.sides) if self.sides else None

    def rate(self, rates: Tensor, shares: Tensor | None = None) -> Tensor:
        """The utility [...] of slots with their own `rates` [slots, ...]; by default the best."""
        shares = self.shares(rates) if shares is None else shares
        return self.whole.metric.scheme.utility.joined(shares * rates)
