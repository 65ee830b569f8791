"""A utility's value on ever fresh draws, with its parameters climbed along the way.

A step's few draws would bias `overall`. So it is differentiated at running means, and that slope
weighs the gradient of `forward`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Fading, fading_of
from torchstar.draws.pilots import Estimator, Moments, PilotNoise
from torchstar.objectives.base import NoisyLandscape, State
from torchstar.objectives.bound import Bound, Heard, gradients
from torchstar.tensors import cast, device_generator, map_tensors, power_of

_FIRST_DRAWS = 32
_MEMORY = 0.7  # of the running means; a longer one lags, and a minimum then swings between terms
_WOBBLES = 8  # the last steps' deviations from those means, over which a kink is rounded
_WILDEST = 3.0  # times the median slope: near a pole of `overall` one would drown the rest
_STRIDE = 0.3  # a parameter's longest step
_MOMENTUM, _SQUARE_MEMORY = 0.7, 0.95  # Adam's, short because the surface moves too
_MOMENT_DRAWS = 512  # for the pilots' estimator, and fewer while long steps soon outdate it
_STALE = 1.0  # the steps' summed pace after which it is renewed
_PATIENCE = 3.0  # Gains count against the run's whole gain, which is worth more than one neper.


class _Memory(NamedTuple):
    """The state of each surface, [C, B, ...]."""

    point: Tensor  # its parameters, [P]
    velocity: Tensor  # Adam's moments, [P] each
    square: Tensor
    weight: Tensor  # of `square`, which starts from nothing, [1]
    means: Tensor  # [J]
    wobbles: Tensor  # [_WOBBLES, J]


@dataclass
class MeanUtility(NoisyLandscape):
    """For one scenario's fading, or for B snapshots that are `known`."""

    bound: Bound
    rng: torch.Generator
    first: Tensor  # the parameters to begin with, [P] or [B, P]
    fading: Fading | None = None
    known: Draws | None = None  # a batch [B], each with its subcarriers as draws
    gained: float = 0.0  # by the starts before this ascent
    spoilt: bool = False  # whether any draw has had no value
    # What holds for the surfaces of one round.
    _estimator: Estimator | None = field(default=None, init=False)
    _unit: Tensor | None = field(default=None, init=False)
    _drift: float = field(default=0.0, init=False)

    @classmethod
    def of(cls, bound: Bound, first: Tensor, seed: int, known: Draws | None = None) -> Self:
        rng = device_generator(bound.source.device, seed, "utility")
        if known is not None:
            return cls(bound, rng, first, known=known)
        fading = fading_of(bound.source, coarse=True)
        return cls(bound, rng, first, map_tensors(lambda t: cast(t, None, torch.float32), fading))

    def _pieces(self, surfaces: Tensor, count: int, paired: bool) -> Iterator[tuple[Draws, Tensor]]:
        """Draws, with the surfaces in their precision."""
        if self.fading is None:
            assert self.known is not None
            yield self.known, surfaces
            return
        fading = self.fading.paired() if paired else self.fading
        for piece in fading.pieces(count, self.rng, len(surfaces)):
            yield piece, surfaces.to(torch.complex64)

    def _renew(self, surfaces: Tensor, count: int) -> None:
        self._drift = 0.0
        if (sounding := self.bound.sounding) is not None:
            pieces = self._pieces(surfaces, max(count, 2 * self.bound.source.antennas), True)
            moments = Moments.of(draws.traced(own)[0].flatten(0, 1) for draws, own in pieces)
            self._estimator = Estimator.of(moments, sounding)

    def _flat(self, channels: Tensor) -> tuple[Tensor, Heard | None]:
        """Channels [C, B, S, M, K] as the utility takes them."""
        flat = channels.flatten(0, 1).to(
            self.bound.source.dtype.to_complex(), copy=True, memory_format=torch.contiguous_format
        )
        if self._estimator is None:
            return flat, None
        return flat, (self._estimator, PilotNoise.like(flat, self.rng))

    def begin(self, surfaces: Tensor) -> State:
        """It also refuses a utility that cannot be climbed."""
        lead, bound = surfaces.shape[:2], self.bound
        point = self.first.expand(*lead, -1).flatten(0, 1).clone()
        self._renew(surfaces, _MOMENT_DRAWS // 4)
        draws, own = next(self._pieces(surfaces, _FIRST_DRAWS, False))
        channels, heard = self._flat(draws.traced(own)[0])
        with torch.enable_grad():
            terms = bound.terms(point, channels.requires_grad_(), heard)
            valid = terms.isfinite().all(-1, keepdim=True)
            means = terms.where(valid, 0).sum(-2, keepdim=True) / valid.sum(-2, keepdim=True)
            value = bound.overall(point, means)
            (slope,) = gradients(value.where(value.isfinite(), 0).sum(), channels)
        _require_climbable(bound, valid, value, slope)
        self.spoilt, self._unit = not bool(valid.all() & slope.isfinite().all()), None
        means, zeros = means.detach().nan_to_num(0), torch.zeros_like(point)
        weight, wobbles = zeros.new_zeros(len(point), 1), torch.zeros_like(means)
        memory = point, zeros, zeros, weight, means[:, 0], wobbles.repeat(1, _WOBBLES, 1)
        return tuple(each.unflatten(0, lead) for each in memory)

    def _slopes(self, memory: _Memory) -> tuple[Tensor, Tensor]:
        """Of `overall`, in the means [E, J] and in the parameters [E, P].

        It is averaged over points as far from the running means as these move and err. That
        leaves a smooth function alone, and shares a minimum among the terms that nearly attain it.
        """
        if not self.bound.combines:
            return torch.ones_like(memory.means), torch.zeros_like(memory.point)
        around = memory.means.unsqueeze(1) + torch.cat([memory.wobbles, -memory.wobbles], 1)
        with torch.enable_grad():
            point = memory.point.clone().requires_grad_()
            values = self.bound.overall(point, around.requires_grad_())
            slopes, pull = gradients(values.sum(), around, point)
        slopes = slopes.where(values.isfinite().unsqueeze(-1), 0).nan_to_num(0, 0, 0)
        sizes = slopes.abs().sum(-1, keepdim=True)
        usual = sizes.where(sizes > 0, torch.nan).nanmedian(1, keepdim=True).values
        slopes = slopes * (_WILDEST * usual / sizes).nan_to_num(1, 1).clamp_max(1)
        return slopes.mean(1), pull.nan_to_num(0, 0, 0) / around.shape[1]

    def _differentiated(
        self, point: Tensor, channels: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`forward` [E, S, J], and its weighted sum's gradient in the channels and the point."""
        channels, heard = self._flat(channels)

        def attempt(own: Tensor, counted: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
            with torch.enable_grad():
                at = point.clone().requires_grad_()
                terms = self.bound.terms(at, own.requires_grad_(), heard)
                slope, pull = gradients((terms * weights.unsqueeze(1) * counted).sum(), own, at)
            return terms.detach(), slope, pull

        terms, slope, pull = attempt(channels, 1.0)
        valid = terms.isfinite().all(-1) & slope.sum((-2, -1)).isfinite()
        if self.spoilt and point.shape[-1]:  # One draw's NaN would spoil the sum over all of them.
            sound = valid.to(torch.uint8).argmax(-1).view(-1, 1, 1, 1)
            mended = channels.where(valid[..., None, None], channels.take_along_dim(sound, 1))
            pull = attempt(mended.detach(), valid.unsqueeze(-1))[2]
        return terms, slope.where(valid[..., None, None], 0), pull.nan_to_num(0, 0, 0)

    def gradient(
        self, surfaces: Tensor, state: State, draws: int, pace: float
    ) -> tuple[Tensor, State]:
        lead, memory = surfaces.shape[:2], _Memory(*(each.flatten(0, 1) for each in state))
        fresh = self._unit is None or len(self._unit) != lead.numel()
        if fresh or self._drift >= _STALE:
            self._renew(surfaces, _MOMENT_DRAWS // (4 if pace > 0.25 else 1))
        self._drift += pace
        weights, pull = self._slopes(memory)
        total, pulls, seen = torch.zeros_like(surfaces), [], []
        for piece, own in self._pieces(surfaces, draws, True):
            channels, pull_back = piece.traced(own)
            terms, slope, by_point = self._differentiated(memory.point, channels, weights)
            if fresh or self._unit is None:  # Whatever the values' scale, float32 must hold this.
                unit = (slope.abs() * channels.flatten(0, 1).abs()).sum((-2, -1)).mean(-1)
                self._unit, fresh = unit.where(unit > 0, unit.amax().clamp_min(1e-30)), False
            total += pull_back((slope / self._unit.view(-1, 1, 1, 1)).unflatten(0, lead))
            pulls.append(by_point)
            seen.append(terms)
        terms = torch.cat(seen, 1)
        count, latest = terms.shape[1], terms.where(terms.isfinite(), torch.nan).nanmean(1)
        wobble = (latest - memory.means).nan_to_num(0)
        memory = _stepped(memory, pull + sum(pulls) / count, pace)._replace(
            means=memory.means + wobble * (1 - _MEMORY * (self.known is None)),
            wobbles=torch.cat([memory.wobbles[:, 1:], wobble.unsqueeze(1)], 1),
        )
        return total / count, tuple(each.unflatten(0, lead) for each in memory)

    def judged(self, surfaces: Tensor, state: State, draws: int) -> Tensor:
        self._renew(surfaces, _MOMENT_DRAWS)
        point, self._unit = state[0].flatten(0, 1), None
        pieces = self._pieces(surfaces, draws, False)
        terms = torch.cat(
            [self.bound.terms(point, *self._flat(each.traced(own)[0])) for each, own in pieces], 1
        )
        valid = terms.isfinite().all(-1, keepdim=True)
        self.spoilt |= not bool(valid.all())
        usual = terms.where(valid, torch.nan).nanmean(1, keepdim=True)
        values = self.bound.linearised(point, terms.where(valid, usual))
        # A surface must not win by leaving its bad draws without a value.
        worst = values.nan_to_num(math.inf).amin(-1, keepdim=True)
        values = values.where(valid.squeeze(-1) | ~worst.isfinite(), worst)
        return values.unflatten(0, surfaces.shape[:2])

    def rise(self, old: Tensor, new: Tensor, total: Tensor) -> Tensor:
        return _PATIENCE * (new - old) / (total.abs() + self.gained)

    def select(self, index: Tensor) -> Self:
        return self if self.known is None else replace(self, known=self.known.select(index))


def _stepped(memory: _Memory, gradient: Tensor, pace: float) -> _Memory:
    """Adam's step, without the small constant that would tie it to one scale."""
    if not gradient.shape[-1]:
        return memory
    velocity = memory.velocity.lerp(gradient, 1 - _MOMENTUM)
    square = memory.square.lerp(gradient.square(), 1 - _SQUARE_MEMORY)
    weight = 1 - _SQUARE_MEMORY * (1 - memory.weight)
    direction = (velocity * (square / weight).rsqrt()).nan_to_num(0, 0, 0)
    point = memory.point + _STRIDE * pace * direction
    return memory._replace(point=point, velocity=velocity, square=square, weight=weight)


def _require_climbable(bound: Bound, valid: Tensor, value: Tensor, slope: Tensor) -> None:
    def most(faults: Tensor) -> str:
        count = int(faults.sum())
        return f"{count} of its first {faults.numel()} draws" * (2 * count > faults.numel())

    domain = "keep what goes into a logarithm, a root or a division above 0"
    if share := most(~valid):
        raise bound.fault(f"gave NaN or infinity on {share}", domain)
    if not value.isfinite().any():
        raise bound.fault("gave NaN or infinity from overall", domain)
    if share := most(~slope.sum((-2, -1)).isfinite() & value.isfinite()):
        raise bound.fault(f"has a gradient of NaN on {share}", domain)
    if not (power_of(slope.to(torch.complex128)) > 0).any():
        raise bound.fault(
            "has no gradient in the channels",
            "avoid detach, item and NumPy, and smooth a step or a clamp with sigmoid or softplus",
        )
