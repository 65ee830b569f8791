"""Where draws come from: a scenario's distributions, a link set's snapshots, or a function."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.draws.draws import Draws, Scatter, load_bytes
from torchstar.draws.effective import Amplification
from torchstar.draws.factors import (
    Factor,
    Rays,
    Roots,
    drop_factor,
    first_hop_factor,
    table_bytes,
    user_factors,
)
from torchstar.draws.streams import Random, Streams, for_link, normals, plain, sampled
from torchstar.propagation.correlation import GridCorrelation
from torchstar.propagation.gain import side_mask
from torchstar.propagation.line_of_sight import LineOfSight
from torchstar.scenario.population import Population
from torchstar.sources.drops import RandomUsers, example_of
from torchstar.sources.from_scenario import Scene, UserLinks
from torchstar.sources.function import ChannelFunction, FunctionSource, Hops
from torchstar.sources.links import LinkSet, at_pairs
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.response import Response
from torchstar.tensors import CPU, cast, constant, entries, map_tensors, surely

_PHASES = 4096
_SLIDING_ELEMENTS = 256  # From here on, the mean of a draw's phase errors hardly varies.
_PIECE_BYTES = 2**27
_PIECE_DRAWS = 512
_SHUFFLED = 4096  # Up to so many snapshots, shuffling them all costs next to nothing.


@constant
def _phase_table(concentration: float) -> Tensor:
    """e^{jε} at evenly spaced quantiles: picking one needs no rejection, so it suits any device."""
    if math.isinf(concentration):
        return torch.ones(_PHASES, dtype=torch.complex128, device=CPU)
    edges = np.linspace(-1, 1, 8 * _PHASES + 1) * min(math.pi, 8 / max(concentration, 1) ** 0.5)
    mass = np.exp(-2 * concentration * np.sin((edges[1:] + edges[:-1]) / 4) ** 2).cumsum()
    errors = np.interp((np.arange(_PHASES) + 0.5) / _PHASES, np.r_[0, mass / mass[-1]], edges)
    return torch.from_numpy(np.exp(1j * errors))


def _phase_picks(rng: torch.Generator, shape: Sequence[int]) -> Tensor:
    return torch.randint(_PHASES, shape, generator=rng, device=rng.device)


def phase_errors(source: Source) -> Tensor | None:
    """Equally likely values [..., T] of the phase noise; None without it."""
    concentration = source.phase_concentration.detach()
    if surely(concentration.isinf()):
        return None
    tables = torch.stack([_phase_table(each) for each in concentration.flatten().tolist()])
    return cast(tables.view(*concentration.shape, -1), source.device, source.dtype)


@dataclass(frozen=True)
class Fading(ABC):
    """Draws for one scenario, or for a batch [...] of them."""

    mask: Tensor  # complex [..., K, 2]
    amplitude: Tensor  # [..., K]
    errors: Tensor | None  # from `phase_errors`
    amplification: Amplification | None = field(default=None, kw_only=True)
    response: Response | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def draw_bytes(self) -> int:
        """Working memory for one draw of one scenario, its precoder included."""

    @abstractmethod
    def draw(self, count: int, rng: Random) -> Draws:
        """`count` draws, made on the generator's device; fewer if there are no more snapshots."""

    @abstractmethod
    def pieces(self, count: int, rng: Random, surfaces: int = 1) -> Iterator[Draws]:
        """`draw`, in pieces that leave room to try so many surfaces at once."""

    def paired(self) -> "Fading":
        """The same fading, with draws that may depend on each other where that is cheaper."""
        return self

    def with_first_hop(self, draws: Draws, rng: Random) -> Draws:
        """One scenario's `draws` with the whole G, for a design that may know it."""
        return draws

    def known_channels(self, count: int, rng: Random) -> Draws:
        """One scenario's draws as a batch [count] of channels, each with its subcarriers."""
        return self.with_first_hop(self.draw(count, rng), rng).apart()

    @property
    def piece_size(self) -> int:
        scenarios = self.amplitude.shape[:-1].numel()
        return max(1, min(_PIECE_DRAWS, _PIECE_BYTES // (scenarios * self.draw_bytes)))

    def select(self, index: Tensor) -> "Fading":
        """The scenarios `index` of a batch. One scenario stands for all its entries."""
        return self if self.amplitude.dim() == 1 else map_tensors(lambda t: entries(t, index), self)

    def _on(self, draws: Draws, subcarrier: Tensor, band: int) -> Draws:
        """With the surface's response, and each draw's `subcarrier` [..., S] of so many."""
        return replace(draws, response=self.response, subcarrier=subcarrier if band > 1 else None)

    def _disturbed(self, user_links: Tensor, rng: Random, sliding: bool = False) -> Tensor:
        """`user_links` [..., S, K, N] under phase noise, which the users of a side share.

        If `sliding`, a draw has the last one's errors, moved on by one element.
        """
        if self.errors is None:
            return user_links
        *batch, count, _, elements = user_links.shape
        shape = (1, 2, elements + count - 1) if sliding else (count, 2, elements)
        picks = sampled(for_link(rng, "phase noise"), _phase_picks, (*batch, *shape), -3, -2)
        errors = self.errors.expand(*batch, -1).gather(-1, picks.flatten(-3)).view_as(picks)
        errors = self.mask.unsqueeze(-3) @ errors
        if sliding:
            errors = errors.squeeze(-3).unfold(-1, elements, 1).transpose(-3, -2)
        return user_links * errors


def direct_links(los: LineOfSight, count: int, rng: Random) -> Tensor:
    """d_k [..., S, M, K] at unit noise."""
    *lead, antennas, paths = los.direct_factor.shape
    # `paths` is the most that any user has, so one user's numbers must not depend on it.
    shape = *lead, max(antennas, paths) if isinstance(rng, Streams) else paths, count
    weights = normals(for_link(rng, "direct"), los.direct_factor.dtype, *shape, draws=-1, users=-3)
    spread = los.direct_factor @ weights[..., :paths, :]
    return (los.direct_mean.unsqueeze(-1) + spread).transpose(-1, -3)


def seed_from(rng: Random) -> int:
    """For numbers that NumPy draws."""
    return int(torch.randint(2**62, (), generator=plain(rng), device=rng.device))


def precoder_bytes(antennas: int, users: int) -> int:
    return 64 * users * (antennas + users) * (users + 2)


@dataclass(frozen=True)
class RandomFading(Fading):
    users: tuple[Factor | Rays, ...]
    bs_factor: Tensor  # [..., M, paths]
    incidence: Factor
    los: LineOfSight | None
    elements: int
    mirrored: bool = False

    def paired(self) -> "RandomFading":
        return replace(self, mirrored=not isinstance(self.users[0], Roots))

    @property
    def draw_bytes(self) -> int:
        users, inputs = self.mask.shape[-2], max(each.inputs for each in self.users)
        fields = users * (64 * self.elements + 48 * self.incidence.inputs)
        if self.amplification is not None:
            antennas, paths = self.bs_factor.shape[-2:]
            fields += load_bytes(antennas, self.elements) + 16 * paths * self.incidence.inputs
        return fields + 32 * inputs + precoder_bytes(self.bs_factor.shape[-2], users)

    def user_links(self, count: int, rng: Random) -> tuple[Tensor, Tensor | None]:
        """q_k [..., S, K, N] of unit power, and d_k [..., S, M, K] at unit noise."""
        spared = count // 2 * self.mirrored
        # Several factors have one user each.
        drawn = [
            each.draw(count - spared, for_link(rng, "user", user))
            for user, each in enumerate(self.users)
        ]
        user_links, los = drawn[0] if len(drawn) == 1 else torch.cat(drawn, -2), self.los
        if spared:  # On a grid, a draw's conjugate mirror image is as likely as the draw.
            user_links = torch.cat(
                [user_links, user_links.narrow(-3, 0, spared).flip(-1).conj_physical_()], -3
            )
        if los is None:
            return user_links, None
        scale = los.user_scatter[..., None, :, None].to(user_links.dtype)
        direct = direct_links(los, count, rng)
        return torch.addcmul(los.user_mean.unsqueeze(-3), scale, user_links), direct

    def draw(self, count: int, rng: Random) -> Draws:
        user_links, direct = self.user_links(count, rng)
        sliding = self.mirrored and self.elements >= _SLIDING_ELEMENTS
        if self.amplification is not None:  # The surface's output depends on the whole G.
            hop, user_links = self.first_hops(count, rng), self._disturbed(user_links, rng, sliding)
            return Draws(
                user_links, self.mask, self.amplitude, hop, None, direct, self.amplification
            )
        batch, paths = user_links.shape[:-3], self.bs_factor.shape[-1]
        factor, mean, users = self.bs_factor, None, user_links.shape[-2]
        if self.los is not None:
            factor = factor * self.los.bs_scatter[..., None, None]
            mean = self.los.bs_mean.unsqueeze(-3)
        shape = *batch, paths, count, users
        weights = normals(for_link(rng, "mixing"), user_links.dtype, *shape, draws=-2, users=-1)
        mixing = factor @ weights.flatten(-2)
        scatter = Scatter(mixing.unflatten(-1, (count, users)).movedim(-2, -3), self.incidence)
        user_links = self._disturbed(user_links, rng, sliding)
        return Draws(
            user_links, self.mask, self.amplitude, mean, scatter, direct, response=self.response
        )

    def parts(self, count: int, size: int, rng: Random) -> Iterator[tuple["RandomFading", int]]:
        """`count` draws in pieces of `size`: what each piece is drawn from, and its count."""
        return ((self, min(size, count - first)) for first in range(0, count, size))

    def pieces(self, count: int, rng: Random, surfaces: int = 1) -> Iterator[Draws]:
        for fading, size in self.parts(count, max(1, self.piece_size // surfaces), rng):
            yield fading.draw(size, rng)

    def with_users(self, links: UserLinks, grid: tuple[int, int], coarse: bool) -> "RandomFading":
        """A batch [D] of drops at this single scenario's base station, for a few draws of each."""
        links = map_tensors(lambda t: cast(t, self.mask.device, self.amplitude.dtype), links)
        return RandomFading(
            mask=side_mask(links.side).to(self.mask.dtype),
            amplitude=links.path_gain.sqrt(),
            errors=self.errors,
            users=(drop_factor(links.scattering, grid, coarse),),
            bs_factor=self.bs_factor,
            incidence=self.incidence,
            los=links.los,
            elements=self.elements,
            amplification=map_tensors(
                lambda each: each.expand(len(links.side)), self.amplification
            ),
            response=self.response,
        )

    def first_hops(self, count: int, rng: Random) -> Tensor:
        """The whole G [..., S, M, N], of unit power."""
        paths, hops, spared = self.bs_factor.shape[-1], [], count // 2 * self.mirrored
        count -= spared
        step = max(1, _PIECE_BYTES // (32 * paths * (self.incidence.inputs + self.elements)))
        for first in range(0, count, step):
            rows = self.incidence.draw(min(step, count - first) * paths, for_link(rng, "first hop"))
            hops.append(self.bs_factor.unsqueeze(-3) @ rows.squeeze(-2).unflatten(-2, (-1, paths)))
        hop, los = torch.cat(hops, -3), self.los
        if spared:  # The scattered part is as likely with the other sign.
            hop = torch.cat([hop, -hop.narrow(-3, 0, spared)], -3)
        if los is None:
            return hop
        return hop.mul_(los.bs_scatter[..., None, None, None]).add_(los.bs_mean.unsqueeze(-3))

    def with_first_hop(self, draws: Draws, rng: Random) -> Draws:
        if draws.scatter is None:
            return draws
        return replace(draws, first_hop=self.first_hops(draws.count, rng), scatter=None)


@dataclass(frozen=True, kw_only=True)
class DropFading(RandomFading):
    """Random users, of whom every draw is a new drop. The other fields are one example drop's.

    A drop's gain over the example's is part of its `user_links`, whose power is therefore not 1.
    """

    scene: Scene
    population: Population
    example_amplitude: Tensor  # [K]
    factor_bytes: int  # for making one drop's factors
    coarse: bool
    key: int | None = None  # of the drops; without one, each call takes a new one from `rng`
    first: int = 0  # the first draw's drop

    def paired(self) -> "DropFading":
        return self

    @property
    def draw_bytes(self) -> int:
        return super().draw_bytes + self.factor_bytes

    def _key(self, rng: Random) -> int:
        return seed_from(rng) if self.key is None else self.key

    def parts(self, count: int, size: int, rng: Random) -> Iterator[tuple[RandomFading, int]]:
        # With one key for all pieces, the drops do not depend on the pieces' size, and so on N.
        key = self._key(rng)
        for first in range(0, count, size):
            yield replace(self, key=key, first=self.first + first), min(size, count - first)

    def user_links(self, count: int, rng: Random) -> tuple[Tensor, Tensor | None]:
        links = self.scene.links(self.population.drops(self._key(rng), self.first, count))
        batch = self.with_users(links, self.scene.grid, self.coarse)
        user_links, direct = batch.user_links(1, rng)
        relative = (batch.amplitude / self.example_amplitude).unsqueeze(-1)
        return user_links.squeeze(1) * relative, None if direct is None else direct.squeeze(1)


@dataclass(frozen=True)
class Snapshots(Fading):
    """A link set. Each pair of a snapshot and a subcarrier is one draw.

    Fewer draws than S·F are random pairs. Otherwise they are all pairs, in the order s·F + f, and
    they are repeated as often as they fit if noise makes each repetition different.
    """

    first_hop: Tensor  # [S or 1, F or 1, M, N]
    user_links: Tensor  # [S or 1, F or 1, K, N]
    direct: Tensor | None  # at unit noise, [S or 1, F or 1, M, K]
    extent: tuple[int, int]  # S and F
    noisy: bool  # whether phase noise or pilots make each repetition different

    @property
    def draw_bytes(self) -> int:
        (*hops, antennas, elements), users = self.first_hop.shape, self.user_links.shape[-2]
        arrays = 64 * users * elements + 32 * antennas * elements * (hops != [1, 1])
        arrays += load_bytes(antennas, elements) * bool(self.amplification)
        return arrays + precoder_bytes(antennas, users)

    def known(self, part: slice) -> Draws:
        """These snapshots as they are: a batch [s], with a draw for each subcarrier."""

        def cut(link: Tensor, subcarriers: int) -> Tensor:
            return link.expand(self.extent[0], subcarriers, -1, -1)[part]

        user_links, hop = cut(self.user_links, self.extent[1]), cut(self.first_hop, -1)
        direct = None if self.direct is None else cut(self.direct, self.extent[1])
        mask, amplitude = (
            self.mask.expand(len(user_links), -1, -1),
            self.amplitude.expand(len(user_links), -1),
        )
        amplification = map_tensors(lambda each: each.expand(len(mask)), self.amplification)
        draws = Draws(user_links, mask, amplitude, hop, None, direct, amplification)
        band = torch.arange(self.extent[1], device=mask.device).expand(len(mask), -1)
        return self._on(draws, band, self.extent[1])

    def _picked(self, index: Tensor) -> Draws:
        """The pairs at s·F + f, without phase noise."""
        pairs = index // self.extent[1] % self.extent[0], index % self.extent[1]
        user_links, direct = (
            at_pairs(self.user_links, *pairs).expand(len(index), -1, -1),
            self.direct,
        )
        if direct is not None:
            direct = at_pairs(direct, *pairs).expand(len(index), -1, -1)
        hop = at_pairs(self.first_hop, *pairs)
        draws = Draws(user_links, self.mask, self.amplitude, hop, None, direct, self.amplification)
        return self._on(draws, pairs[1], self.extent[1])

    def _at_random(self, count: int, rng: Random, size: int) -> Iterator[Draws]:
        total = math.prod(self.extent)
        if total <= max(_SHUFFLED, 16 * count):
            picks = torch.randperm(total, generator=plain(rng), device=rng.device)[:count]
        else:  # Repeats are rare, and do not matter.
            picks = torch.randint(total, (count,), generator=plain(rng), device=rng.device)
        for draws in map(self._picked, picks.split(size)):
            yield replace(draws, user_links=self._disturbed(draws.user_links, rng))

    def _in_order(self, count: int, rng: Random, size: int) -> Iterator[Draws]:
        snapshots, band = self.extent
        looks, step = snapshots * (count // (snapshots * band) if self.noisy else 1), size // band
        for first in range(0, looks, max(1, step)):
            group = min(max(1, step), looks - first)
            errors = None
            if self.errors is not None:  # They are the elements', so subcarriers share them.
                errors = self._disturbed(
                    self.user_links.new_ones(group, *self.user_links.shape[-2:]), rng
                )
            for index in torch.arange(group * band, device=rng.device).split(size):
                draws = self._picked(first * band + index)
                yield (
                    draws
                    if errors is None
                    else replace(draws, user_links=draws.user_links * errors[index // band])
                )

    def _split(self, count: int, rng: Random, size: int) -> Iterator[Draws]:
        order = self._at_random if count < math.prod(self.extent) else self._in_order
        return order(count, rng, size)

    def draw(self, count: int, rng: Random) -> Draws:
        return next(self._split(count, rng, count))

    def pieces(self, count: int, rng: Random, surfaces: int = 1) -> Iterator[Draws]:
        return self._split(count, rng, max(1, self.piece_size // surfaces))


class _Spare:
    """Snapshots that a function has made, of which the first `left` have not been used."""

    hops: Hops | None = None
    left = 0
    taken = 0  # in all


@dataclass(frozen=True)
class FunctionFading(Fading):
    """A user's function, which gives new snapshots at every call.

    Draws that are `in_order` are whole snapshots, in the order s·F + f, from calls of a fixed size.
    The others are for a search: random subcarriers, from a call of the size that is needed.
    """

    function: ChannelFunction
    drop: Tensor | None  # [..., 2], as in `FunctionSource`
    in_order: bool
    key: int | None = None  # of random users' drops, as in `DropFading`
    spare: _Spare = field(default_factory=_Spare)

    @property
    def draw_bytes(self) -> int:
        antennas, elements, _, band = self.function.sizes.values()
        users, spread = self.mask.shape[-2], band if self.in_order else math.isqrt(band)
        arrays = 64 * users * elements + 3 * self.function.snapshot_bytes // spread
        arrays += load_bytes(antennas, elements) * bool(self.amplification)
        return arrays + precoder_bytes(antennas, users)

    @property
    def _band(self) -> int:
        return self.function.sizes["subcarriers"]

    def select(self, index: Tensor) -> "FunctionFading":
        return replace(super().select(index), spare=_Spare())  # type: ignore[call-arg,return-value]

    def _of_each_drop(self, make: Callable[[list[int]], Hops]) -> Hops:
        """On the device, and stacked if this is a batch."""

        def stacked(*links: Tensor) -> Tensor:
            links = tuple(cast(link, None, self.amplitude.dtype) for link in links)
            if self.amplitude.dim() == 1:
                return links[0].to(self.mask.device)
            return torch.stack(torch.broadcast_tensors(*links)).to(self.mask.device)

        drops = [[0]] if self.drop is None else self.drop.reshape(-1, 2).tolist()
        first, *others = map(make, drops)
        return first.each(stacked, *others)

    def _for_search(self, count: int, seed: list[int]) -> Hops:
        """A batch needs a call for each drop, so it asks for more as the search goes on."""
        function, spare, drops = self.function, self.spare, self.amplitude.shape[:-1].numel()
        if spare.hops is None or spare.left < count:
            room = _PIECE_BYTES // (drops * function.snapshot_bytes) * (drops > 1)
            size = max(count, min(spare.taken, function.block, room))
            spare.hops = self._of_each_drop(lambda drop: function(size, seed + drop, drop))
            spare.left = size
        spare.left, spare.taken = spare.left - count, spare.taken + count
        return spare.hops.each(lambda x: x.narrow(-4, spare.left, count) if x.shape[-4] > 1 else x)

    def _hops(self, seed: int, first: int, count: int) -> Hops:
        function = self.function
        if function.takes_drop and self.drop is None:
            key = seed if self.key is None else self.key
            return self._of_each_drop(lambda _: function.of_new_drops([seed], key, first, count))
        if self.in_order:
            return self._of_each_drop(lambda drop: function.of_drop([seed], drop, first, count))
        return self._for_search(count, [seed, first])

    def _snapshots(self, count: int, size: int, rng: Random) -> Iterator[Draws]:
        """Pieces of `size` snapshots. The links have the axes [..., S or 1, F or 1, ·, ·]."""
        seed = seed_from(rng)
        for first in range(0, count, size):
            some = min(size, count - first)
            yield self._as_draws(self._hops(seed, first, some), some, rng)

    def _as_draws(self, hops: Hops, count: int, rng: Random) -> Draws:
        (hop, user_links, direct), batch = hops, self.amplitude.shape[:-1]
        user_links = user_links.expand(*batch, count, self._band, -1, -1)
        if self.errors is not None:  # They are the elements', so subcarriers share them.
            errors = self._disturbed(torch.ones_like(user_links.select(-3, 0)), rng)
            user_links = user_links * errors.unsqueeze(-3)
        if direct is not None:
            direct = direct.mT * self.amplitude[..., None, None, None, :]
            direct = direct.expand(*batch, count, self._band, -1, -1)
        return Draws(user_links, self.mask, self.amplitude, hop, None, direct, self.amplification)

    def _pairs(self, snapshots: Draws, count: int, rng: Random) -> Draws:
        """`count` pairs of a snapshot and a subcarrier."""
        extent = snapshots.user_links.shape[-4:-2]
        index = torch.arange(count, device=rng.device)
        if not self.in_order and self._band > 1:
            picks = torch.randint(self._band, (count,), generator=plain(rng), device=rng.device)
            index = index % extent[0] * self._band + picks

        def pairs(link: Tensor) -> Tensor:
            if link.shape[-4:-2] == (1, 1) or self._band == 1:
                return link.squeeze(-3)
            whole = link.expand(*link.shape[:-4], *extent, -1, -1)
            return whole[..., index // self._band, index % self._band, :, :]

        links = snapshots.user_links, snapshots.first_hop, snapshots.direct
        user_links, hop, direct = map_tensors(pairs, links)
        draws = replace(snapshots, user_links=user_links, first_hop=hop, direct=direct)
        return self._on(draws, (index % self._band).expand(user_links.shape[:-2]), self._band)

    def _whole_blocks(self, snapshots: int) -> int:
        block = self.function.block if self.in_order else 1
        return max(1, snapshots // block) * block

    def _split(self, count: int, rng: Random, size: int) -> Iterator[Draws]:
        each = self._band if self.in_order else math.isqrt(self._band)  # pairs of a snapshot
        size = self._whole_blocks(-(-size // each))
        for number, snapshots in enumerate(self._snapshots(-(-count // each), size, rng)):
            yield self._pairs(snapshots, min(size * each, count - number * size * each), rng)

    def draw(self, count: int, rng: Random) -> Draws:
        return next(replace(self, in_order=False)._split(count, rng, count))

    def pieces(self, count: int, rng: Random, surfaces: int = 1) -> Iterator[Draws]:
        size = max(1, self.piece_size // surfaces)
        for draws in self._split(count, rng, size):  # A block may be larger than a piece.
            yield from draws.split(size) if self.amplitude.dim() == 1 else [draws]

    def channel_batches(self, count: int, size: int, rng: Random) -> Iterator[Draws]:
        """`known_channels`, in batches of at most `size`."""
        for draws in self._snapshots(count, self._whole_blocks(size), rng):
            assert draws.first_hop is not None
            snapshots = Snapshots(
                self.mask,
                self.amplitude,
                None,
                draws.first_hop,
                draws.user_links,
                draws.direct,
                (len(draws.user_links), self._band),
                noisy=False,
                amplification=self.amplification,
                response=self.response,
            )
            for first in range(0, len(draws.user_links), size):
                yield snapshots.known(slice(first, first + size))

    def known_channels(self, count: int, rng: Random) -> Draws:
        return next(replace(self, in_order=False).channel_batches(count, count, rng))


def amplitude_of(source: Source) -> Tensor:
    """`Draws.amplitude` [..., K] for a source. It is differentiable in the path gains."""
    if isinstance(source, RandomUsers):
        return amplitude_of(source.example)
    if isinstance(source, Statistics):
        return source.path_gain.sqrt()
    return torch.full_like(source.priority, example_of(source).noise_watts ** -0.5)


def _drop_fading(source: RandomUsers, coarse: bool) -> DropFading:
    example = fading_of(source.example, coarse)
    assert isinstance(source.example.correlation, GridCorrelation)
    widest = source.example.correlation.scattering[1:].clone()
    widest[:, 3] = source.population.widest_spread
    return DropFading(
        **vars(replace(example, errors=phase_errors(source), response=source.response)),
        scene=source.scene,
        population=source.population,
        example_amplitude=example.amplitude,
        factor_bytes=table_bytes(widest, source.grid),
        coarse=coarse,
    )


def fading_of(source: Source, coarse: bool = False, apart: bool = False) -> Fading:
    """The fading of a source. `coarse` draws are cheaper, and only for gradients.

    `apart` is for `Streams`: no user's link then depends on another user's scattering.
    """
    if isinstance(source, RandomUsers):
        return _drop_fading(source, coarse)
    mask = side_mask(source.side).to(source.dtype.to_complex())
    shared = mask, amplitude_of(source).detach(), phase_errors(source)
    surface: dict[str, Any] = {
        "amplification": Amplification.of(source),
        "response": source.response,
    }
    if isinstance(source, Statistics):
        users = user_factors(source.correlation, coarse, apart)
        incidence = first_hop_factor(source, coarse)
        return RandomFading(
            *shared,
            users,
            source.bs_factor,
            incidence,
            source.los,
            source.elements,
            **surface,
        )
    if isinstance(source, FunctionSource):
        function = source.function, source.drop
        return FunctionFading(*shared, *function, in_order=apart, **surface)
    assert isinstance(source, LinkSet)
    direct = None if source.direct_hop is None else source.direct_hop.mT * source.noise_watts**-0.5
    noisy = shared[2] is not None or source.pilots is not None
    hops = source.first_hop, source.second_hop, direct
    return Snapshots(*shared, *hops, source.extent, noisy, **surface)
