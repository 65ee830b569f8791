"""Adam for a metric's parameters, with a measured size for each of them.

A parameter's value does not show its scale, since logits start at 0 and powers in watts do not. Its
size is that of its first values, or 1, unless a move of that size has an effect that is far off.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.objectives.mean import Mean, Point, perturbed
from torchstar.objectives.smoothing import distance
from torchstar.tensors import white

_LOGARITHM = 2.0  # the size of the library's own parameters, which are logarithms of powers
_FAINT = 0.1  # A smaller effect lets a size grow.
_MOST_DOUBLINGS = 40


@dataclass(frozen=True)
class Adam:
    """Each tensor is [..., P]. It has no ε, which would tie it to one scale of the gradient.

    Its memories are short, because the surface moves too.
    """

    parameters: Tensor
    last: Tensor  # the parameters before
    velocity: Tensor
    square: Tensor
    steps: int = 0
    momentum = 0.5
    square_memory = 0.95

    @classmethod
    def at(cls, parameters: Tensor) -> Self:
        return cls(parameters, parameters, *[torch.zeros_like(parameters)] * 2)  # type: ignore[arg-type]

    def stepped(self, parameters: Tensor, gradient: Tensor, length: Tensor, lost: Tensor) -> Self:
        """One step of ascent. The `parameters` that are `lost` [..., 1] return to the last."""
        velocity = self.velocity.lerp(gradient, 1 - self.momentum).masked_fill(lost, 0)
        square = self.square.lerp(gradient.square(), 1 - self.square_memory)
        weight = 1 - self.square_memory ** (self.steps + 1)
        direction = (velocity * (square / weight).rsqrt()).nan_to_num(0, 0, 0)
        last = self.last.where(lost, parameters)
        return type(self)(last + length * direction, last, velocity, square, self.steps + 1)


def _parts(counts: list[int]) -> list[slice]:
    return [slice(end - count, end) for count, end in zip(counts, accumulate(counts), strict=True)]


def sizes_of(objective: Mean, point: Point, first: Tensor) -> Tensor:
    """[B, P], at the first candidate of `point`, for parameters that began at `first` [C, B, P].

    The numbers of a tensor share its size. Buffers, which take no steps, have 0.
    """
    sizes, parts = torch.zeros_like(first[0]), _parts(objective.metric.counts)
    if objective.metric.is_rate or not parts:
        return sizes + _LOGARITHM
    probe = _Probe(objective, point)
    for part in parts:
        begun, now = (each[0, :, part].square().mean(-1) for each in (first, point.parameters))
        guess = begun.where(begun > 0, 1).fmax(now / 4).sqrt()
        sizes[:, part] = _corrected(guess, partial(probe.effect, part)).unsqueeze(-1)
    return sizes


def _corrected(guess: Tensor, effect_of: Callable[[Tensor], Tensor]) -> Tensor:
    """The `guess` [B], halved until its effect is proportional, or doubled while that is faint."""

    @cache
    def effect(doublings: int) -> Tensor:
        return effect_of(guess * 2.0**doublings)

    def proportional(doublings: int) -> Tensor:
        now, half = effect(doublings), effect(doublings - 1)
        return (1.5 * half < now) & (now < (2.5 * half).clamp_min(1))

    saturates = (effect(-4) > 0.75 * effect(0)) & (effect(0) > 0)
    shrinking = saturates | ((effect(0) > 10) & ~proportional(0))
    sizes, growing = guess, ~shrinking
    for count in range(1, _MOST_DOUBLINGS):
        if shrinking.any():
            found = shrinking & proportional(-count)
            sizes, shrinking = sizes.where(~found, guess / 2**count), shrinking & ~found
        if growing.any() and (growing := growing & (effect(count - 1) <= _FAINT)).any():
            growing &= proportional(count)
            sizes = sizes.where(~growing, guess * 2**count)
    return sizes


class _Probe:
    """The effect of random moves of each instance's parameters, on a few draws."""

    copies, draws = 8, 8

    def __init__(self, objective: Mean, point: Point) -> None:
        self.metric, self.training = objective.metric, not objective.exact
        pairs = -(-self.copies // (2 * point.surfaces.shape[1]))
        channels, self.estimation = objective.sample(point.surfaces[:1], self.draws)
        self.channels = channels[:, :, : self.draws].expand(2 * pairs, -1, -1, -1, -1)
        self.parameters = point.parameters[:1].expand(2 * pairs, -1, -1)
        signs = white(objective.rng, torch.complex128, pairs, *self.parameters.shape[1:]).real.sgn()
        self.moves, self.usual = torch.cat([signs, -signs]), self._results(self.channels)
        # Effects count against that of other channels. An outage responds only to a fade, and some
        # results to no channel at all.
        others = [
            self._results(h) for h in (perturbed(self.channels, objective.rng), self.channels / 2)
        ]
        changes = [distance(self.usual, each) for each in (*others, 0.7 * self.usual)]
        self.unit = torch.stack(changes).amax(0)

    def _results(self, channels: Tensor, parameters: Tensor | None = None) -> Tensor:
        """The terms and the outputs of all copies and draws, [B, copies·draws, J + 1 + C]."""
        parameters = self.parameters if parameters is None else parameters
        with self.metric.seeded(0, 3):  # Other dropout masks would hide a move's effect.
            terms, _ = self.metric.search_terms(
                channels, parameters, self.estimation, self.training
            )
        results = torch.cat([terms, self.metric.outputs(terms, parameters)], -1)
        return results.transpose(0, 1).flatten(1, 2)

    def effect(self, part: slice, size: Tensor) -> Tensor:
        """[B], of moves of this `part` by `size` [B]. It is infinite outside the domain."""
        parameters = self.parameters.clone()
        parameters[..., part] += size.unsqueeze(-1) * self.moves[..., part]
        try:
            results = self._results(self.channels, parameters)
        except InputError:  # Such as a matrix that has become singular.
            return torch.full_like(size, math.inf)
        lost = results[..., 0].isnan() & ~self.usual[..., 0].isnan()
        outside = lost.unflatten(1, (len(parameters), -1)).double().mean(-1).amax(-1) > 0.5
        effects = (distance(self.usual, results) / self.unit).nan_to_num(0, 0, 0).amax(-1)
        return effects.masked_fill(outside, math.inf)
