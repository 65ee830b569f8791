"""The precoder for users with several antennas: a search over their combiners.

For given combiners the criterion finds the beams and the powers, as `combined.py` explains. The
combiners then take two kinds of step:

- Each user's become the eigenvectors of its channel, whitened at both ends by the other users'
  interference. For one user with ideal hardware that is the SVD, and so the capacity.
- L-BFGS finishes. Alternating with MMSE combiners, as weighted MMSE does, would take a number of
  steps that grows with the SNR.
"""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchstar.precoders.combined import Combined
from torchstar.precoders.criterion import Criterion, Uplink
from torchstar.precoders.directions import Optimal, unit
from torchstar.precoders.sets import POOL, promising_sets
from torchstar.precoders.sinr import SinrParameters, arrivals
from torchstar.precoders.sumrate import SumRate
from torchstar.sources.receivers import PLAIN, Receivers
from torchstar.tensors import autograd_vjp, constant, holds_data, map_tensors, real_dot

_ALIGNMENTS = 2
_SETS, _CROWDED_SETS = 2, 8  # of streams, that are tried
_MAX_STEPS, _MEMORY = 200, 8  # of L-BFGS
_TOLERANCE = 1e-6  # the predicted gain in the logarithm of δ


class _Group(NamedTuple):
    """The users who have R antennas, and so S streams."""

    columns: Tensor  # [users, R]
    streams: Tensor  # [users, S]


class _Layout(NamedTuple):
    groups: list[_Group]
    columns: Tensor  # [J]: the column of the beams [M, A] that each stream takes
    firsts: Tensor  # [K]: each user's first stream
    own: Tensor  # [A, J]: whether an antenna is that of a stream's user


@constant
def _layout(receivers: Receivers, one_stream: bool, device: torch.device) -> _Layout:
    sizes, groups = receivers.antennas, []
    firsts = [0, *accumulate(sizes)]
    for size in sorted(set(sizes)):
        users = [k for k, each in enumerate(sizes) if each == size]
        columns = torch.tensor([range(firsts[k], firsts[k + 1]) for k in users], device=device)
        streams = torch.tensor(users, device=device).unsqueeze(-1) if one_stream else columns
        groups.append(_Group(columns, streams))
    columns = torch.tensor(firsts[:-1] if one_stream else range(firsts[-1]), device=device)
    owner = receivers.owners(firsts[-1], device)
    first = torch.tensor(range(len(sizes)) if one_stream else firsts[:-1], device=device)
    return _Layout(groups, columns, first, owner.unsqueeze(-1) == owner[columns])


@dataclass(frozen=True)
class Point:
    combiners: Tensor  # [E, A, J]
    uplink: Uplink
    score: Tensor  # ln δ, [E]


def _where(condition: Tensor, new: Point, old: Point) -> Point:
    def chosen(first: Tensor, second: Tensor) -> Tensor:
        return first.where(condition.view(-1, *[1] * (first.dim() - 1)), second)

    return map_tensors(chosen, new, old)


def _better(new: Point, old: Point) -> Point:
    return _where(new.score > old.score, new, old)


@dataclass(frozen=True)
class Combining:
    """The search on a flat batch of E channel matrices."""

    criterion: Criterion  # of the streams
    channels: Tensor  # [E, M, A]
    params: SinrParameters  # of the columns
    of_streams: SinrParameters
    one_stream: bool

    @classmethod
    def of(cls, utility: Criterion, channels: Tensor, params: SinrParameters) -> Self:
        """Under `max_min` several users get a stream each. A lone user gets its capacity."""
        one_stream = utility.serves_all and params.receivers.count(params.columns) > 1
        columns = _layout(params.receivers, one_stream, channels.device).columns
        shares = {name: getattr(params, name)[:, columns] for name in ("priority", "weight")}
        of_streams = replace(params, **shares, receivers=PLAIN)
        criterion = utility if one_stream else SumRate()
        return cls(criterion, channels.to(torch.complex128), params, of_streams, one_stream)

    @property
    def layout(self) -> _Layout:
        return _layout(self.params.receivers, self.one_stream, self.channels.device)

    def directions(self, combiners: Tensor) -> Combined:
        return Combined.of(self.channels, combiners, self.of_streams)

    def sinr(self, combiners: Tensor, uplink: Uplink) -> Tensor:
        """The streams' δ [E]. Its gradient holds the beams, which are optimal, fixed."""
        beams = self.directions(combiners).along(uplink.beams.precoders)
        return self.criterion.sinr(beams, uplink, self.of_streams)

    def beams(self, uplink: Uplink) -> tuple[Tensor, Tensor]:
        """The precoders [E, M, A] and their powers [E, A]; 0 for a column without a stream."""
        columns, powers = self.layout.columns, self.criterion.powers(uplink, self.of_streams)
        return (
            torch.zeros_like(self.channels).index_copy(-1, columns, uplink.beams.precoders),
            torch.zeros_like(self.params.weight).index_copy(-1, columns, powers),
        )

    def _point(self, combiners: Tensor, uplink: Uplink) -> Point:
        sinr = self.criterion.sinr(uplink.beams, uplink, self.of_streams)
        return Point(combiners, uplink, sinr.clamp_min(1e-300).log().nan_to_num(-torch.inf))

    def _solved(self, combiners: Tensor, duals: Tensor | None) -> Point:
        uplink = self.criterion.solve(self.directions(combiners), True, duals)
        return self._point(combiners, uplink)

    def _refined(self, combiners: Tensor, inexact: bool, duals: Tensor) -> Point:
        uplink = self.criterion.refine(self.directions(combiners), inexact, duals)
        return self._point(combiners, uplink)

    def _eigenvectors(self, now: Combined, duals: Tensor, noise: Tensor | None = None) -> Tensor:
        """Combiners for the uplink under `duals`, and the downlink's `noise` [E, A, A] if any."""
        gains, sent = self.channels.mH.unsqueeze(-3) @ now.filters(duals), now.sent(duals)
        combiners = torch.zeros_like(now.combiners)
        for columns, streams in self.layout.groups:
            block = columns.unsqueeze(-1), columns.unsqueeze(-2)
            system = streams[:, :1, None] * (gains.shape[-3] > 1)
            gain = gains[:, system, *block]
            identity = torch.eye(gain.shape[-1], dtype=gain.dtype, device=gain.device)
            # A user's own streams do not count as its interference.
            gain = torch.linalg.solve_ex(identity - gain @ sent[:, *block], gain)[0]
            root = identity if noise is None else torch.linalg.cholesky_ex(noise[:, *block])[0]
            inverse = torch.linalg.solve_triangular(root, identity, upper=False)
            vectors = torch.linalg.eigh((inverse @ gain @ inverse.mH).nan_to_num(0, 0, 0))[1]
            strongest = (inverse.mH @ vectors).flip(-1)[..., : streams.shape[-1]]
            combiners[:, block[0], streams.unsqueeze(-2)] = unit(strongest)
        return combiners

    def _aligned(self, point: Point) -> Point:
        precoders, powers = self.beams(point.uplink)
        noise = arrivals(self.channels, precoders * powers.sqrt().unsqueeze(-2), self.params)[1]
        duals = point.uplink.duals
        combiners = self._eigenvectors(self.directions(point.combiners), duals, noise)
        return _better(self._refined(combiners, True, duals), point)

    def _single(self) -> Combined:
        """Each stream has an antenna to itself."""
        own = self.layout.own
        identity = torch.eye(len(own), dtype=self.channels.dtype, device=own.device)
        return self.directions(identity[:, self.layout.columns].expand(len(self.channels), -1, -1))

    def _avoiding(self, share: float = 1.0) -> Tensor:
        """Combiners that avoid the other users, if all streams have equal parts of this `share`."""
        power, streams = self.params.power, len(self.layout.columns)
        return self._eigenvectors(self._single(), (share * power / streams).expand(-1, streams))

    def _starts(self, sets: int) -> list[tuple[Tensor, Tensor]]:
        """Combiners and uplink powers. The local optima differ in which streams are sent."""
        single, avoiding, ignoring = self._single(), self._avoiding(), self._avoiding(0)
        streams, params = len(self.layout.columns), self.of_streams
        # The optimum for each user's first antenna, so that further ones never lower the rate.
        first = self.layout.firsts
        shares = {name: getattr(params, name)[:, first] for name in ("priority", "weight")}
        alone = Optimal.of(single.channels[..., first], replace(params, **shares))
        duals = self.criterion.solve(alone, False, None).duals
        starts = [(single.combiners, torch.zeros_like(params.weight).index_copy(-1, first, duals))]
        for combiners, count in ((avoiding, sets), (ignoring, 1)):
            directions = self.directions(combiners)
            if self.one_stream or streams > POOL or len(first) == 1:
                starts.append((combiners, self.criterion.solve(directions, False, None).duals))
            else:
                pool = torch.arange(streams, device=first.device).expand(len(duals), -1)
                starts += [(combiners, each) for each in promising_sets(directions, pool, count)]
        return starts

    def _copies(self, count: int) -> Self:
        return map_tensors(lambda each: each.repeat(count, *[1] * (each.dim() - 1)), self)

    def _best(self, point: Point, count: int) -> Point:
        """Of a `point` of `_copies`, the best so many for each channel."""
        entry = torch.arange(entries := len(self.channels), device=point.score.device)
        index = (point.score.view(-1, entries).topk(count, 0)[1] * entries + entry).flatten()
        return map_tensors(lambda each: each[index], point)

    def _gradient(self, point: Point) -> Tensor:
        """Of the score in the combiners."""

        def score(given: tuple[Combining, Uplink], combiners: Tensor) -> Tensor:
            return given[0].sinr(unit(combiners), given[1]).log()

        scores, vjp = autograd_vjp(score, (self, point.uplink), point.combiners)
        return vjp(torch.ones_like(scores)).nan_to_num(0, 0, 0) * self.layout.own

    def _finished(self, point: Point) -> Point:
        """L-BFGS, with one trial in each step. Channels that have converged leave the batch."""
        result, search, gradient = point, self, self._gradient(point)
        live = torch.arange(len(gradient), device=gradient.device)
        pairs: tuple[tuple[Tensor, Tensor], ...] = ()
        size = torch.ones_like(point.score)
        for _ in range(_MAX_STEPS if holds_data(live) else 0):
            move = size.view(-1, 1, 1) * _quasi_newton(gradient, pairs)
            going = real_dot(gradient, move) > _TOLERANCE
            result = map_tensors(lambda old, new: old.index_put((live,), new), result, point)  # noqa: B023
            if not going.all():
                state = search, point, gradient, pairs, size, move, live
                state = map_tensors(lambda values: values[going], state)  # noqa: B023
                search, point, gradient, pairs, size, move, live = state
            if not len(live):
                return result
            trial = search._refined(unit(point.combiners + move), False, point.uplink.duals)
            slope, better = search._gradient(trial), trial.score > point.score
            pairs = (*pairs[1 - _MEMORY :], (trial.combiners - point.combiners, gradient - slope))
            point, size = _where(better, trial, point), (size / 4).masked_fill(better, 1)
            gradient = slope.where(better.view(-1, 1, 1), gradient)
        converged = result.uplink.converged.index_fill(0, live, False)
        return replace(result, uplink=replace(result.uplink, converged=converged))

    @torch.no_grad()
    def roughly(self, guess: Tensor | None) -> Point:
        """A point that will do for a gradient, near any `guess` from `guess_of`."""
        if guess is None:
            return self._solved(self._avoiding(), None)
        duals, flat = guess.tensor_split([len(self.layout.columns)], -1)
        combiners = torch.complex(*flat.chunk(2, -1)).view(-1, *self.layout.own.shape)
        return self._aligned(self._solved(combiners, duals))

    @torch.no_grad()
    def solve(self) -> Point:
        """The best local optimum that is found."""
        antennas, columns = self.channels.shape[-2:]
        # Where streams compete for few dimensions, only a finished start shows how good it is.
        crowded = 2 * columns > antennas and len(self.layout.firsts) > 1 and not self.one_stream
        starts = self._starts(_CROWDED_SETS if crowded else _SETS)
        kept = len(starts) if crowded else 1
        search, (combiners, duals) = self._copies(len(starts)), zip(*starts, strict=True)
        point = search._refined(torch.cat(combiners), True, torch.cat(duals))
        for _ in range(_ALIGNMENTS):
            point = search._aligned(point)
        search, point = self._copies(kept), self._best(point, kept)
        point = search._finished(search._refined(point.combiners, False, point.uplink.duals))
        return self._best(point, 1)


def guess_of(point: Point) -> Tensor:
    """The uplink powers and the combiners, as real numbers [E, ·]."""
    combiners = point.combiners.flatten(1)
    return torch.cat([point.uplink.duals, combiners.real, combiners.imag], -1)


def _quasi_newton(gradient: Tensor, pairs: tuple[tuple[Tensor, Tensor], ...]) -> Tensor:
    """The two-loop recursion, over `pairs` of a step and of the gradient's fall along it."""
    # Without any, this is one power iteration for each of the streams that share the score.
    scale = gradient.real.new_full((len(gradient), 1, 1), gradient.shape[-1] / 2)
    move = gradient
    weights: list[tuple[Tensor, Tensor]] = []
    for step, fall in reversed(pairs):
        curvature = real_dot(step, fall).view(-1, 1, 1)
        inverse = curvature.reciprocal().where(curvature > 1e-30, 0)
        if not weights:
            scale = (curvature / real_dot(fall, fall).view(-1, 1, 1)).where(inverse > 0, scale)
        weights.append((inverse, inverse * real_dot(step, move).view(-1, 1, 1)))
        move = move - weights[-1][1] * fall
    move = scale * move
    for (step, fall), (inverse, weight) in zip(pairs, reversed(weights), strict=True):
        move = move + (weight - inverse * real_dot(fall, move).view(-1, 1, 1)) * step
    return move
