"""Whose each column of the channels [..., M, A] is, and which users are served."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.sources.arrays import per_user, vector
from torchstar.tensors import constant


@constant
def indices(values: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.long, device=device)


class Receivers:
    """K users, each with a number of `antennas` whose columns follow each other.

    Any number of served users with one antenna each are `plain`, and both tuples are then empty.
    It is no dataclass, so that `map_tensors` passes it by.
    """

    def __init__(self, antennas: Sequence[int] = (), served: Sequence[bool] = ()) -> None:
        self.several, self.all_served = any(each > 1 for each in antennas), all(served)
        self.plain = self.all_served and not self.several
        self.antennas = () if self.plain else tuple(antennas)
        self.served = () if self.plain else tuple(served)
        self.owner = tuple(k for k, count in enumerate(self.antennas) for _ in range(count))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Receivers) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.antennas, self.served))

    def count(self, columns: int) -> int:
        """K."""
        return len(self.antennas) or columns

    def owners(self, columns: int, device: torch.device) -> Tensor:
        """Each column's user, [A]. Do not modify it."""
        return indices(self.owner or tuple(range(columns)), device)

    def is_served(self, columns: int, device: torch.device) -> Tensor:
        """Boolean [K]."""
        return indices(self.served or (1,) * columns, device).bool()

    def served_columns(self, columns: int) -> list[int]:
        return [a for a in range(columns) if self.plain or self.served[self.owner[a]]]

    def first_columns(self, device: torch.device) -> Tensor:
        """Of each user, [K], unless they are `plain`."""
        return indices(tuple(map(self.owner.index, range(len(self.antennas)))), device)

    def of_users(self, values: Tensor, dim: int = -1) -> Tensor:
        """[..., K], from `values` [..., A] that a user's antennas share."""
        if not self.several:
            return values
        return values.index_select(dim, self.first_columns(values.device))

    def of_served(self, values: Tensor) -> Tensor:
        """The served users' part of `values` [..., K]."""
        if self.all_served:
            return values
        users = tuple(k for k, served in enumerate(self.served) if served)
        return values.index_select(-1, indices(users, values.device))

    def summed(self, values: Tensor) -> Tensor:
        """Each user's sum [..., K] of `values` [..., A]."""
        if not self.several:
            return values
        return torch.stack([each.sum(-1) for each in values.split(self.antennas, -1)], -1)

    def picked(self, columns: Sequence[int]) -> "Receivers":
        """The users who have these `columns`."""
        if self.plain:
            return self
        users = [user for user, _ in groupby(self.owner[a] for a in columns)]
        return Receivers([self.antennas[k] for k in users], [self.served[k] for k in users])

    def repeated(self, values: Tensor) -> Tensor:
        """[..., A], from each user's `values` [..., K]."""
        if not self.several:
            return values
        return values.index_select(-1, indices(self.owner, values.device))


PLAIN = Receivers()


def antennas_of(owner: Any) -> list[int]:
    """Each user's number of antennas, from the key `owner`."""
    values = vector("owner", owner)
    if values[0] != 0 or not np.isin(np.diff(values), (0, 1)).all():
        raise InputError(
            "owner: give each antenna's user, counted from 0 and in order, as in [0, 0, 1]"
        )
    return np.bincount(values.astype(int)).tolist()


def receivers_of(antennas: Sequence[int], served: Any) -> Receivers:
    """From the key `served`; by default all are."""
    words = {"true": 1, "yes": 1, "false": 0, "no": 0}
    if isinstance(served, list | tuple | str):
        entries = [served] if isinstance(served, str) else served
        served = [words.get(x.strip().lower(), x) if isinstance(x, str) else x for x in entries]
    flags = per_user("served", served, len(antennas)).tolist()
    if set(flags) - {0, 1}:
        raise InputError("served: give true or false, or 1 or 0, for each user")
    return Receivers(antennas, [bool(each) for each in flags])
