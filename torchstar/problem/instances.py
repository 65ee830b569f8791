"""B instances, which differ only in how they draw their links.

A scenario, a drop, a link set and a function give new draws at every call. A known channel has one
draw, or one for each subcarrier. A channel that is known only from pilots gives others, as a prior.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Fading, FunctionFading, Snapshots, fading_of
from torchstar.draws.receiver import PilotReceiver, SomePilots
from torchstar.draws.streams import Streams
from torchstar.errors import InputError
from torchstar.limits import require_memory
from torchstar.objectives.samplers import Fresh, Known, Sampler
from torchstar.objectives.setting import Setting
from torchstar.sources.source import Source
from torchstar.sources.subsets import singles
from torchstar.surfaces.response import Response, through
from torchstar.tensors import CPU, cast, looks_freely, map_tensors


class Links(NamedTuple):
    """The channel is h_k = d_k + G·(φ ∘ q_k), at unit noise."""

    bs_link: Tensor  # G, [B, S, M, N]
    user_link: Tensor  # q_k over the root of the noise, with any phase noise, [B, S, K, N]
    direct_link: Tensor  # d_k over the root of the noise, [B, S, K, M]; 0 where there is none

    @classmethod
    def of(cls, draws: Draws, source: Source) -> Self:
        """From draws with their whole G."""
        assert draws.first_hop is not None
        user_links = draws.user_links
        level = torch.as_tensor(
            source.first_hop_amplitude, dtype=source.dtype, device=source.device
        )
        level = level[..., None, None, None]
        first = draws.first_hop.expand(*user_links.shape[:-2], -1, -1) * level
        second = user_links * (draws.amplitude[..., None, :, None] / level)
        if draws.direct is None:
            return cls(first, second, user_links.new_zeros(*user_links.shape[:-1], source.antennas))
        return cls(first, second, draws.direct.mT.clone(memory_format=torch.contiguous_format))


@dataclass(frozen=True, eq=False)
class Instances:
    """The scenarios or drops of a `source`, or a link set as one instance."""

    source: Source
    inexact: bool = False  # whether cheaper draws and precoders will do, as they do for training
    # A source and its copy on the CPU, where setting up its draws waits for no accelerator.
    on_host: list[Source] | None = None

    exact: ClassVar[bool] = False  # whether its draws are always the same, and all that there are

    @property
    def count(self) -> int:
        return self.source.batch_shape.numel()

    @property
    def setting(self) -> Setting:
        return Setting.of(self.source).batched()

    @cached_property
    def fading(self) -> Fading:
        return fading_of(self.source, coarse=self.inexact)

    @cached_property
    def _fading_by_link(self) -> Fading:
        if self.on_host is None or self.on_host[0] is not self.source:
            return fading_of(self.source, apart=True)
        fading = fading_of(self.on_host[1], apart=True)
        return map_tensors(lambda values: values.to(self.source.device), fading)

    def draws(self, count: int, rng: torch.Generator, surfaces: int = 1) -> Iterable[Draws]:
        """Up to `count` of each instance, in pieces that leave room for so many `surfaces`."""
        return self.fading.pieces(count, rng, surfaces)

    def repeatable_draws(
        self, count: int, rng: Streams, varied: bool, rounded: bool
    ) -> Iterable[Draws]:
        """`draws` of one scenario for a finished design, in which each link has its own numbers.

        If each look at a snapshot is `varied`, snapshots are repeated. A scenario's `rounded` draws
        are in float32, whose rounding is far below their noise.
        """
        fading = self._fading_by_link
        if isinstance(fading, Snapshots):
            fading = replace(fading, noisy=fading.noisy or varied)
        elif rounded:
            if isinstance(fading, FunctionFading):  # They need not be whole snapshots.
                fading = self.fading
            fading = map_tensors(lambda values: cast(values, None, torch.float32), fading)
        return fading.pieces(count, rng)

    def sampler(self) -> Sampler:
        """Of the draws for a search."""
        return Fresh.of(self.source)

    def links(self, samples: int, rng: torch.Generator) -> Links:
        source = self.source
        size = 48 * self.count * samples * source.elements * (source.antennas + source.columns)
        require_memory(size, "samples: these links", "draw fewer", source.device)

        def drawn() -> Links:
            return Links.of(self.fading.with_first_hop(self.fading.draw(samples, rng), rng), source)

        if source.batch_shape:
            return drawn()
        return Links(*map(torch.stack, zip(*(drawn() for _ in range(self.count)), strict=True)))

    def as_known(self) -> "KnownChannels | None":
        """The same instances, if nothing in them is random. A lone snapshot can be such."""
        if self.source.snapshots != 1 or not isinstance(fading := self.fading, Snapshots):
            return None
        return None if fading.noisy else KnownChannels(self.source, known=fading.known(slice(1)))

    def receiver(self) -> PilotReceiver:
        raise InputError(
            "received_pilots: it needs instantaneous and a source with pilot_dbm, and only a "
            "method may call it; a start gets icsi's estimates from problem.links"
        )

    def require_open(self, name: str) -> None:
        """Refuses a member of `Problem` that would show what a method may not know."""

    def at(self, power: Tensor) -> Self:
        """With other budgets [B], in watts."""
        power = power.to(self.source.power).view(self.source.batch_shape)
        return replace(self, source=replace(self.source, power=power))

    def of_users(self, source: Source, users: Tensor) -> Self:
        """For the `users` [K'] alone, whose `source` that is."""
        return replace(self, source=source)

    def through(self, response: Response) -> Self:
        """With a surface of another `response`."""
        return replace(self, source=through(self.source, response))

    def picked(self, index: Tensor | slice) -> Self:
        """The scenarios `index` of a batch. One scenario stands for itself."""
        if not self.source.batch_shape:
            return self
        return replace(self, source=self.source[index])  # type: ignore[index]

    @cached_property
    def singles(self) -> list[Self]:
        """Those of each scenario of a batch. The channels of one scenario stay together."""
        if not self.source.batch_shape:
            return [self]
        sources = singles(self.source)
        if looks_freely(self.source.power):
            return [replace(self, source=each) for each in sources]
        pairs = zip(sources, singles(self.source.to(CPU)), strict=True)
        return [replace(self, source=each, on_host=[each, copy]) for each, copy in pairs]


@dataclass(frozen=True, eq=False, kw_only=True)
class KnownChannels(Instances):
    """B channels of one scenario, which the base station knows exactly."""

    known: Draws  # a batch [B] with the whole G, and the subcarriers as draws
    budgets: Tensor | None = None  # [B], in watts, if `at` has scaled the channels

    exact: ClassVar[bool] = True

    @property
    def count(self) -> int:
        return len(self.known.user_links)

    @property
    def setting(self) -> Setting:
        budgets = None if self.budgets is None else self.budgets.to(self.source.dtype)
        return replace(super().setting, budget=budgets)

    def draws(self, count: int, rng: torch.Generator, surfaces: int = 1) -> Iterable[Draws]:
        return [self.known]

    def repeatable_draws(
        self, count: int, rng: Streams, varied: bool, rounded: bool
    ) -> Iterable[Draws]:
        return [self.known]

    def sampler(self) -> Sampler:
        return Known(self.known)

    def links(self, samples: int, rng: torch.Generator) -> Links:
        return Links.of(self.known, self.source)

    def as_known(self) -> Self:
        return self

    def at(self, power: Tensor) -> Self:
        """The channels are scaled instead, and have 1 W. That changes no rate."""
        unit = replace(self.source, power=torch.ones_like(self.source.power))
        return replace(self, source=unit, known=self.known.scaled(power), budgets=power)

    def of_users(self, source: Source, users: Tensor) -> Self:
        return replace(self, source=source, known=self.known.of_users(users))

    def through(self, response: Response) -> Self:
        return replace(super().through(response), known=replace(self.known, response=response))


@dataclass(frozen=True, eq=False, kw_only=True)
class SoundedChannels(Instances):
    """B channels of one scenario, of which the base station has only pilots."""

    pilots: PilotReceiver

    @property
    def count(self) -> int:
        return self.pilots.count

    def receiver(self) -> PilotReceiver:
        return self.pilots

    def of_users(self, source: Source, users: Tensor) -> Self:
        return replace(self, source=source, pilots=SomePilots(self.pilots, users))

    def require_open(self, name: str) -> None:
        raise InputError(
            f"{name}: it is withheld, since the channels are known only from pilots; use "
            "problem.received_pilots, and problem.links for a prior"
        )
