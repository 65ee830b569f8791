"""What a metric measures on each draw."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Outcome:
    """What S draws deliver to each of B instances. A metric fills in what it has."""

    terms: Tensor  # [B, S, J], whose means make up the value; NaN where a draw has none
    user_rates: Tensor | None = None  # [B, S, K], in bit/s/Hz
    power_shares: Tensor | None = None  # each user's share of the budget, [B, S, K]
    undefined: Tensor | None = None  # [B, S], how many subcarriers have no value
    budget_use: Tensor | None = None  # of an active surface, [B, S, 4]; see `precoders.budgets`
    # These are kept for a surface for each channel, and have its F subcarriers in place of S.
    precoders: Tensor | None = None  # of unit norm, [B, F, M, K]
    powers: Tensor | None = None  # in watts, [B, F, K]
    # The scorer adds the rest.
    estimation: Tensor | None = None  # the power of each error, and of its channel, [B, S, 2, K]
    values: Tensor | None = None  # [B, S], whose mean is the value and whose spread gives its error
    each_draw: Tensor | None = None  # [B, S], the utility in each draw, for its percentiles
    constraints: Tensor | None = None  # [B, S, C], like `values`
    rounding: Tensor | None = None  # [B, 1, C], by how much rounding alone may break a constraint
    time_share: Tensor | None = None  # [B], of transmission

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
