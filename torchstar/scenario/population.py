"""The one generator of users: seeded drops of a scenario's regions and ranges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count as counting
from typing import Self

import numpy as np

from torchstar.scenario.layout import Layout
from torchstar.scenario.quantities import ends
from torchstar.scenario.regions import region_of
from torchstar.scenario.schema import SIDES, Direction, User

# A user's uniform numbers in one drop: one for its entry, three for its position, and for each of
# its two links one for the gain, the Rician factor and the spread.
_NUMBERS = 10


@dataclass(frozen=True)
class Drops:
    """D drops of K users. A user with several antennas is there once for each."""

    entries: Sequence[User]
    entry: np.ndarray  # [D, K]: which of the `entries` describes each user
    side: np.ndarray  # [D, K]
    position: np.ndarray  # [D, K, 3]
    quantiles: np.ndarray  # [D, K, 2, 3], in the ranges of the user's link and of its direct link
    antenna: np.ndarray  # [D, K, 3], where the antenna is; `position` is the user's centre


@dataclass(frozen=True)
class Population:
    """K users, each described by one of E `entries` of a scenario's list of users."""

    layout: Layout
    entries: Sequence[User]
    shares: np.ndarray  # [K, E]: the probability of each entry. A scenario's are 0 or 1.
    streams: np.ndarray  # [K]: each user has random numbers of its own, which its antennas share
    offsets: np.ndarray | None = None  # [K], of each antenna from its user's centre, in wavelengths

    @classmethod
    def of(cls, layout: Layout) -> Self:
        """The scenario's own users."""
        entries, antennas = layout.scenario.users, layout.scenario.user_antennas
        shares = np.eye(len(entries)).repeat([each.count for each in entries], 0)
        offsets = np.concatenate([np.arange(each) - (each - 1) / 2 for each in antennas]) / 2
        streams = np.arange(len(shares)).repeat(antennas)
        return cls(layout, entries, shares[streams], streams, offsets)

    @property
    def widest_spread(self) -> float:
        """Of any user's scattering at the surface, in radians."""
        kinds = (user.scattering for user in self.entries)
        spreads = (ends(kind.spread_deg)[1] for kind in kinds if isinstance(kind, Direction))
        return math.radians(max(spreads, default=0))

    def pick_users(self, index: Sequence[int]) -> Self:
        """Some of the users, whose drops stay as they were."""
        offsets = None if self.offsets is None else self.offsets[index]
        return replace(
            self, shares=self.shares[index], streams=self.streams[index], offsets=offsets
        )

    def drops(self, key: int, first: int, count: int) -> Drops:
        """Drops `first` to `first + count` of the endless sequence that `key` seeds."""
        users = zip(self.shares, self.streams.tolist(), strict=True)
        columns = zip(*(self._user(*each, key, first, count) for each in users), strict=True)
        entry, side, position, quantiles = (np.stack(each, 1) for each in columns)
        antenna = position.copy()
        for column, offset in enumerate(() if self.offsets is None else self.offsets):
            if offset:
                user = self.entries[entry[0, column]]
                antenna[:, column] = self.layout.antenna_at(position[:, column], user, offset)
        return Drops(self.entries, entry, side, position, quantiles, antenna)

    def _user(
        self, shares: np.ndarray, stream: int, key: int, first: int, count: int
    ) -> tuple[np.ndarray, ...]:
        def uniform(attempt: int) -> np.ndarray:
            bits = np.random.PCG64(np.random.SeedSequence(key, spawn_key=(stream, attempt)))
            return np.random.Generator(bits.advance(first * _NUMBERS)).random((count, _NUMBERS))

        numbers = uniform(0)
        entry = np.searchsorted(shares.cumsum() / shares.sum(), numbers[:, 0], "right")
        entry = entry.clip(max=len(shares) - 1)
        position, side = np.empty((count, 3)), np.empty(count, np.int64)
        for index in np.flatnonzero(shares).tolist():
            user, pending = self.entries[index], np.flatnonzero(entry == index)
            region = region_of(user.position)
            # `side` cuts a region: a user that falls on the other side is placed again.
            for attempt in counting():
                quantiles = (uniform(attempt) if attempt else numbers)[pending, 1:4]
                position[pending] = places = region.points(quantiles)
                side[pending] = sides = self.layout.side_at(places, user)
                if user.side is None or not len(
                    pending := pending[sides != SIDES.index(user.side)]
                ):
                    break
        return entry, side, position, numbers[:, 4:].reshape(count, 2, 3)
