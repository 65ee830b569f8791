"""A user's function that makes snapshots of the links, as a source."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.sources.asked import ASKED, Asked
from torchstar.sources.drops import WithExample, drop_key
from torchstar.sources.links import LinkSet
from torchstar.sources.source import common_fields
from torchstar.tensors import CPU, cast, entries, map_tensors
from torchstar.user_code import place_of

FIRST_SNAPSHOTS = 17  # Few arrays have another axis of this length.
_BLOCK, _BLOCK_BYTES = 100, 2**24  # the most that a call makes of the snapshots that are scored
_SIZES = ("antennas", "elements", "columns", "subcarriers")
_DRAWN = ("first_hop", "second_hop", "direct_hop", "extent", "other_layout", "origin")

Seed = Sequence[int]


class Hops(NamedTuple):
    """The links [..., S or 1, F or 1, ·, ·] of a `LinkSet`."""

    first_hop: Tensor
    second_hop: Tensor
    direct_hop: Tensor | None

    def each(self, change: Callable[..., Tensor], *others: "Hops") -> "Hops":
        """`change` gets each link, and the same link of any `others`."""
        return Hops._make(map_tensors(change, self, *others))


def _joined(parts: Sequence[Hops], counts: Sequence[int]) -> Hops:
    """One after another. A link that is the same in all of them stays one snapshot."""

    def join(*links: Tensor) -> Tensor:
        if len(links) == 1 or all(len(x) == 1 and torch.equal(x, links[0]) for x in links):
            return links[0]
        band = max(each.shape[1] for each in links)
        return torch.cat([x.expand(n, band, -1, -1) for x, n in zip(links, counts, strict=True)])

    return parts[0].each(join, *parts[1:])


def _same(first: Any, other: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(other, Tensor):
        return torch.equal(first, other)
    if is_dataclass(first) and is_dataclass(other):
        return all(map(_same, vars(first).values(), vars(other).values()))
    return type(first) is type(other) and first == other


def _drop_generator(drop: Seed) -> np.random.Generator:
    return np.random.default_rng([1, *drop])


class ChannelFunction:
    """`code(rng, samples, **keys)`, of which every call is checked against the first."""

    def __init__(
        self, name: str, code: Callable[..., Any], keys: Mapping[str, Any], takes_drop: bool
    ) -> None:
        self.name, self.code, self.keys, self.takes_drop = name, code, dict(keys), takes_drop
        self.first = self._called(Asked(FIRST_SNAPSHOTS, again=False), [0], _drop_generator([0]))
        self.sizes = {name: getattr(self.first, name) for name in _SIZES}
        self.columns: list[int] | None = None  # of the users that are kept, if not all are
        self.direct = self.first.has_direct_links  # whether the direct links are kept

    def _called(self, asked: Asked, seed: Seed, drop: np.random.Generator) -> LinkSet:
        keys = self.keys | ({"drop": drop} if self.takes_drop else {})
        token = ASKED.set(asked)
        try:
            with torch.no_grad():
                links = self.code(np.random.default_rng([2, *seed]), asked.snapshots, **keys)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"{self.name} raised {type(error).__name__}{place_of(error)}: {error}"
            ) from error
        finally:
            ASKED.reset(token)
        if not isinstance(links, LinkSet):
            raise InputError(
                f"{self.name} returned {type(links).__name__}; return "
                "torchstar.links_from_arrays(bs_link, user_link, side=, noise_dbm=, power_dbm=)"
            )
        if links.snapshots != asked.snapshots:
            raise InputError(
                f"{self.name} returned {links.snapshots} snapshots when samples was "
                f"{asked.snapshots}; give the links a first axis of the length samples"
            )
        return links if links.device == CPU else links.to(CPU)

    def _require_like_first(self, links: LinkSet) -> None:
        for name in ("users", *_SIZES, "has_direct_links"):
            if (now := getattr(links, name)) != (before := getattr(self.first, name)):
                raise InputError(
                    f"{self.name} changed {name} from {before} to {now} between calls; only the "
                    "links' values may be random"
                )
        for name in (each.name for each in fields(links) if each.name not in _DRAWN):
            if not _same(getattr(self.first, name), getattr(links, name)):
                raise InputError(
                    f"{self.name} changed {name} between calls; only the links' values may be "
                    "random, and each user keeps its side"
                )

    def _unambiguous(self, count: int) -> int:
        """So many snapshots, or a few more if they could be taken for another axis."""
        lengths = {*self.sizes.values(), self.first.users, *self.first.receivers.antennas}
        while count in lengths and count not in (1, FIRST_SNAPSHOTS):
            count += 1
        return count

    def __call__(self, count: int, seed: Seed, drop: Seed) -> Hops:
        """`count` snapshots of one `drop` from one call, on the CPU."""
        asked = Asked(self._unambiguous(count), again=True)
        links = self._called(asked, seed, _drop_generator(drop))
        self._require_like_first(links)
        second, direct = links.second_hop, links.direct_hop if self.direct else None
        if self.columns is not None:
            second, direct = map_tensors(lambda x: x[:, :, self.columns], (second, direct))
        return Hops(links.first_hop, second, direct).each(lambda link: link[:count].detach())

    def draws_snapshots_from_drop(self) -> bool:
        """Whether it takes more numbers from `drop` when it is asked for more snapshots."""
        few, many = _drop_generator([0]), _drop_generator([0])
        self._called(Asked(self._unambiguous(2), again=True), [0], few)
        self._called(Asked(FIRST_SNAPSHOTS, again=True), [0], many)
        return few.bit_generator.state != many.bit_generator.state

    @property
    def snapshot_bytes(self) -> int:
        antennas, elements, columns, band = self.sizes.values()
        return 16 * band * (elements * (antennas + columns) + antennas * columns)

    @property
    def block(self) -> int:
        """The snapshots of each call. It is fixed, so more samples only add to the earlier ones."""
        return max(1, min(_BLOCK, _BLOCK_BYTES // self.snapshot_bytes))

    def of_drop(self, seed: Seed, drop: Seed, first: int, count: int) -> Hops:
        """`count` snapshots of a `seed`'s sequence from the `first`, which begins a block."""
        starts = range(first, first + count, self.block)
        counts = [min(self.block, first + count - start) for start in starts]
        blocks = [self(self.block, [*seed, *drop, start], drop) for start in starts]
        blocks[-1] = blocks[-1].each(lambda link: link[: counts[-1]])
        return _joined(blocks, counts)

    def of_new_drops(self, seed: Seed, key: int, first: int, count: int) -> Hops:
        """One snapshot of each of `count` drops of the `key`, from the `first`."""
        each = [self(1, [*seed, drop], [key, drop]) for drop in range(first, first + count)]
        return _joined(each, [1] * count)

    def of_users(self, index: Sequence[int]) -> Self:
        """For some of the users that it has now."""
        some = copy.copy(self)
        some.columns = [each if self.columns is None else self.columns[each] for each in index]
        return some


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionSource(WithExample):
    """A channel function's distribution, or that of one drop or a batch [D] of its random users."""

    function: ChannelFunction
    example: LinkSet  # a few snapshots that nothing is scored on
    drop: Tensor | None = None  # [..., 2], the key and the number of each drop, if they are fixed

    @property
    def kind(self) -> str:
        return "function"

    @property
    def random_users(self) -> bool:
        return self.function.takes_drop and self.drop is None

    @property
    def subcarriers(self) -> int:
        return self.example.subcarriers

    def drops(
        self, count: int, seed: int, first: int = 0, training: bool = False
    ) -> tuple[Self, None]:
        pairs = [[drop_key(seed, training), first + each] for each in range(count)]
        drop = torch.tensor(pairs, device=self.device)
        return replace(self, drop=drop, **self._for_drops(count)), None

    def __getitem__(self, index: int | slice | Tensor) -> Self:
        """Drops of a batch."""
        batched = common_fields(self) | {"drop": self.drop}
        picked: Any = {k: map_tensors(lambda x: entries(x, index), v) for k, v in batched.items()}
        return replace(self, **picked)

    def link_set(self, count: int, seed: int) -> LinkSet:
        """`count` snapshots, each of a new drop if the users are random."""
        if self.random_users:
            hops = self.function.of_new_drops([seed], seed, 0, count)
        else:
            drop = [0] if self.drop is None else self.drop.tolist()
            hops = self.function.of_drop([seed], drop, 0, count)
        links = hops.each(lambda link: cast(link, self.device, self.dtype))._asdict()
        return replace(
            self.example, **links, **common_fields(self), extent=(count, self.subcarriers)
        )
