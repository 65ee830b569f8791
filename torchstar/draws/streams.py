"""Random numbers that stay with their link, for the draws that results are reported on.

With one generator, a link's numbers depend on how many the other links took before it, and on the
size of the pieces that the draws are made in. Here each link of each user reads a sequence of its
own, one draw after another. So it has the same draws whatever the rest of the scenario is.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchstar.tensors import device_generator, white

_FIRST_BLOCK, _LARGEST_BLOCK = 2**10, 2**16

Sampler = Callable[[torch.Generator, Sequence[int]], Tensor]
"""Independent numbers of one distribution, in a shape."""


class _Sequence:
    """A generator's numbers depend on the sizes of its calls, so these are made in fixed blocks."""

    def __init__(self, rng: torch.Generator, sampler: Sampler) -> None:
        self._rng, self._sampler, self._block = rng, sampler, _FIRST_BLOCK
        self._left = sampler(rng, [_FIRST_BLOCK])

    def take(self, count: int) -> Tensor:
        parts, missing = [self._left], count - len(self._left)
        while missing > 0:
            self._block = min(2 * self._block, _LARGEST_BLOCK)
            parts.append(self._sampler(self._rng, [self._block]))
            missing -= self._block
        numbers = torch.cat(parts) if len(parts) > 1 else self._left
        self._left = numbers[count:]
        return numbers[:count]


@dataclass(frozen=True)
class Streams:
    """It stands in for a generator. Its copies go on with the same sequences."""

    rng: torch.Generator  # for what belongs to no link
    key: tuple[int, str, tuple[int, ...]]  # the arguments of `device_generator`
    link: str = ""
    first_user: int = 0
    sequences: dict[tuple[str, int], _Sequence] = field(default_factory=dict)

    @classmethod
    def of(cls, device: torch.device, seed: int, stream: str, *more: int) -> Self:
        return cls(device_generator(device, seed, stream, *more), (seed, stream, more))

    @property
    def device(self) -> torch.device:
        return self.rng.device

    def take(self, sampler: Sampler, user: int, count: int) -> Tensor:
        (seed, stream, more), user = self.key, self.first_user + user
        if (self.link, user) not in self.sequences:
            link = zlib.crc32(self.link.encode())
            rng = device_generator(self.device, seed, stream, *more, link, user)
            self.sequences[self.link, user] = _Sequence(rng, sampler)
        return self.sequences[self.link, user].take(count)


Random = torch.Generator | Streams
"""A plain generator is cheaper, and will do for the draws of a search."""


def plain(rng: Random) -> torch.Generator:
    return rng.rng if isinstance(rng, Streams) else rng


def for_link(rng: Random, link: str, first_user: int = 0) -> Random:
    """The numbers of this `link`, for the users from `first_user` on."""
    if not isinstance(rng, Streams):
        return rng
    return replace(rng, link=f"{rng.link}/{link}", first_user=first_user)


def sampled(rng: Random, sampler: Sampler, shape: Sequence[int], draws: int, users: int) -> Tensor:
    """Numbers of this `shape`, whose axes `draws` and `users`, from the end, count those."""
    if not isinstance(rng, Streams):
        return sampler(rng, shape)
    rest = [size for axis, size in enumerate(shape, -len(shape)) if axis not in (draws, users)]
    own = shape[draws], *rest
    each = [rng.take(sampler, user, math.prod(own)).view(own) for user in range(shape[users])]
    return torch.stack(each).movedim((0, 1), (users, draws)).contiguous()


def normals(rng: Random, dtype: torch.dtype, *shape: int, draws: int, users: int) -> Tensor:
    """`sampled` standard complex normal numbers, the same in both precisions."""
    numbers = sampled(rng, lambda g, size: white(g, torch.complex64, *size), shape, draws, users)
    return numbers.to(dtype)
