"""C candidates in each of B instances, and how the best of them are picked."""

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchstar.objectives.mean import Point
from torchstar.search.multipliers import Multipliers
from torchstar.tensors import map_tensors

T = TypeVar("T")


@dataclass(frozen=True)
class Candidates:
    """All that a candidate takes from one round to the next. Each tensor is [C, B, ...]."""

    point: Point
    multipliers: Multipliers | None = None  # None for a rate, which needs no scale


def ranked(values: Tensor) -> Tensor:
    """The order [C, B] of candidates with these `values` [C, B], best first and NaN last."""
    return values.nan_to_num(-torch.inf).argsort(dim=0, descending=True, stable=True)


def picked(record: T, order: Tensor) -> T:
    """Each instance's candidates `order` [C', B], of a record whose tensors are [C, B, ...]."""
    instance = torch.arange(order.shape[1], device=order.device)
    return map_tensors(lambda values: values[order, instance], record)


def best_of(record: T, values: Tensor, count: int = 1) -> T:
    """Each instance's `count` candidates with the highest `values` [C, B], in order."""
    return picked(record, ranked(values)[:count])


def beside(first: T, second: T) -> T:
    """The candidates of both records."""
    return map_tensors(lambda ours, theirs: torch.cat([ours, theirs]), first, second)


def where(chosen: Tensor, first: T, second: T) -> T:
    """The `first` record in the instances that are `chosen` [B], and the `second` in the rest."""

    def either(ours: Tensor, theirs: Tensor) -> Tensor:
        return ours.where(chosen.view(-1, *[1] * (ours.dim() - 2)), theirs)

    return map_tensors(either, first, second)
