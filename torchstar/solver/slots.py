"""Time switching, as an ordinary problem for each side. Any other protocol has one slot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchstar.optimizers.run import Run, padded_traces
from torchstar.solver.problem import Problem
from torchstar.sources.subsets import users_on


@dataclass(frozen=True)
class Slots:
    """One scenario's slots, each with its own users and the full power."""

    whole: Problem
    problems: list[Problem]
    users: list[Tensor]  # each one's places among all users
    sides: list[int]  # the side that each serves; empty without time switching

    @classmethod
    def of(cls, problem: Problem) -> Self:
        source = problem.source
        if not problem.switching:
            return cls(problem, [problem], [torch.arange(source.users, device=source.device)], [])
        parts = {side: part for side in (0, 1) if (part := users_on(source, side)) is not None}
        problems = [
            replace(problem, source=part, past=problem.past and users_on(problem.past, side))
            for side, part in parts.items()
        ]
        return cls(problem, problems, [(source.side == w).nonzero()[:, 0] for w in parts], [*parts])

    def __iter__(self) -> Iterator[tuple[Problem, Tensor]]:
        return zip(self.problems, self.users, strict=True)

    def each_user(self, values: Sequence[Tensor], dim: int = -1) -> Tensor:
        """All users' values from each slot's, which lie along `dim`."""
        return torch.cat(list(values), dim).index_select(dim, torch.cat(self.users).argsort())

    def shares(self, rates: Tensor, time_share: Tensor | None = None) -> Tensor:
        """Of the time, [slots, ...]: by transmission's `time_share`, or the best for `rates`."""
        if time_share is None or len(self.problems) == 1:
            return self.whole.scheme.utility.time_shares(rates)
        return torch.stack([time_share, 1 - time_share]).to(rates)

    def time_share(self, shares: Tensor) -> Tensor | None:
        """Transmission's [...]; None without time switching."""
        return shares[0] * (0 in self.sides) if self.sides else None

    def rate(self, rates: Tensor, shares: Tensor | None = None) -> Tensor:
        """The utility [...] of slots with their own `rates` [slots, ...]; by default the best."""
        return self.whole.scheme.utility.joined(
            (self.shares(rates) if shares is None else shares) * rates
        )

    def run(self, runs: Sequence[Run]) -> Run:
        """One run from those of each slot. Their states are of each user, [E, K]."""
        if not self.sides:
            return runs[0]
        traces = padded_traces(list(runs)).unflatten(0, (len(runs), -1))
        scales = torch.stack([each.scale for each in self.problems]).view(-1, 1, 1)
        trace = traces.amax(0)
        trace[..., 0] = self.rate(scales * traces[..., 0]) / self.whole.scale
        # A side without users has no slot; it keeps plain phases.
        rows = [torch.ones_like(runs[0].surface[:, 0])] * 2
        for side, run in zip(self.sides, runs, strict=True):
            rows[side] = run.surface[:, side]
        iterations = torch.stack([run.iterations for run in runs]).amax(0)
        status = torch.stack([run.status for run in runs]).amax(0)
        state = tuple(map(self.each_user, zip(*(run.state for run in runs), strict=True)))
        return Run(torch.stack(rows, 1), iterations, status, trace, state)
