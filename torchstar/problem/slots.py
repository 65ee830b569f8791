"""Time switching, as an ordinary problem for each side. Any other protocol has one slot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.effective import in_slot
from torchstar.problem.design import Design
from torchstar.problem.problem import Problem
from torchstar.sources.subsets import users_on


@dataclass(frozen=True)
class Slots:
    """The slots of instances that share their sides, each with its own users and the full power."""

    whole: Problem
    problems: list[Problem]
    users: list[Tensor]  # each one's places among all users
    sides: list[int]  # the side that each serves; empty without time switching

    @classmethod
    def of(cls, problem: Problem) -> Self:
        source, instances = problem.training, problem.instances
        if not problem.options.slotted:
            return cls(problem, [problem], [torch.arange(source.users, device=source.device)], [])
        parts = {side: part for side in (0, 1) if (part := users_on(source, side)) is not None}
        sides = source.side.reshape(-1, source.users)[0]
        users = [(sides == side).nonzero()[:, 0] for side in parts]
        problems = [
            replace(problem, instances=instances.of_users(part, own))
            for part, own in zip(parts.values(), users, strict=True)
        ]
        return cls(problem, problems, users, [*parts])

    def __iter__(self) -> Iterator[tuple[Problem, Tensor]]:
        return zip(self.problems, self.users, strict=True)

    def channels(self, index: int, whole: Tensor) -> Tensor:
        """One slot's effective channels, from those of all users that `channels_of` gives."""
        if not self.sides:
            return whole
        return in_slot(whole, self.whole.training.users, self.users[index], self.sides[index])

    def each_user(self, values: Sequence[Tensor]) -> Tensor:
        """All users' values [..., K] from each slot's."""
        if len(values) == 1:
            return values[0]
        return torch.cat(list(values), -1).index_select(-1, torch.cat(self.users).argsort())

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
        if not self.sides:
            return [design]
        parameters, beams = design.parameters, design.beams
        return [
            replace(
                design,
                parameters=parameters and {k: v[..., users] for k, v in parameters.items()},
                beams=None if beams is None else beams[..., users],
            )
            for users in self.users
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
