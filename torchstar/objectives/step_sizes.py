"""Adam for a utility's parameters, with a measured step size for each parameter.

A parameter's value does not show its scale, since logits start at 0 and powers in watts do not. So
its size is measured, as the longest move that changes the utility about in proportion. Unless that
change is nearly linear, it must also be less than the change from perturbing the channels.
"""

from collections.abc import Callable
from functools import cache
from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.objectives.batched_utility import BatchedUtility, PilotData
from torchstar.objectives.seeding import seeded_globally
from torchstar.objectives.smoothing import distance, perturbed
from torchstar.tensors import white

_LONGEST_STEP = 0.8  # the longest step, in sizes
_MOMENTUM, _SQUARE_MEMORY = 0.7, 0.95  # Adam's, short because the surface moves too
_PROPORTIONAL = 1.5  # A move of twice the size must have at least so many times the effect.
_STRAIGHT = 0.03  # A move whose effect bends less than this may have any effect.
_DOMINANT = 1e4  # An effect so many times the channels' is not limited by theirs.
_DOUBLINGS = 40, 8  # by which a size may be off: at first, and after a round
_FAINT = 1e-3  # An effect below this may be rounding.


class Adam(NamedTuple):
    """E copies of the parameters, each field [E, P]."""

    point: Tensor
    last: Tensor  # the point before
    velocity: Tensor
    square: Tensor
    weight: Tensor  # of `square`, which starts from nothing

    @classmethod
    def at(cls, point: Tensor) -> Self:
        return cls(point, point, *[torch.zeros_like(point)] * 3)

    def stepped(self, gradient: Tensor, length: Tensor | float, lost: Tensor) -> Self:
        """One step of ascent, without Adam's ε, which would tie it to one scale of the gradient.

        Copies that are `lost` [E], outside the utility's domain, return to their last point.
        """
        if not gradient.shape[-1]:
            return self
        lost = lost.unsqueeze(-1)
        velocity = self.velocity.lerp(gradient, 1 - _MOMENTUM).masked_fill(lost, 0)
        square = self.square.lerp(gradient.square(), 1 - _SQUARE_MEMORY)
        weight = 1 - _SQUARE_MEMORY * (1 - self.weight)
        direction = (velocity * (square / weight).rsqrt()).nan_to_num(0, 0, 0)
        last = self.last.where(lost, self.point)
        return type(self)(last + _LONGEST_STEP * length * direction, last, velocity, square, weight)


def _size(short: Callable[[float], bool], guess: float, doublings: int) -> float | None:
    """The longest move that is `short`; None if it is further than so many doublings away."""
    size, growing = guess, short(guess)
    for _ in range(doublings):
        size *= 2 if growing else 0.5
        if short(size) != growing:
            return size / 2 if growing else size
    return None


class Probe:
    """Measures the effect of moves from `point` [E, P], on `channels` [E, S, M, K]."""

    def __init__(
        self,
        utility: BatchedUtility,
        point: Tensor,
        channels: Tensor,
        pilot_data: PilotData | None,
        rng: torch.Generator,
        training: bool,
    ) -> None:
        self.training = training
        self.utility, self.point, self.channels, self.pilot_data = (
            utility,
            point,
            channels,
            pilot_data,
        )
        self.usual = self._outcome(point, channels)
        unit = distance(self.usual, self._outcome(point, perturbed(channels, rng)))
        # A term may not depend on the channels.
        sizes = distance(self.usual, 0 * self.usual)
        self.unit = unit.where(unit > 0, sizes)
        # A constraint's own size is no unit, since it ends at 0. But no move should overshoot it.
        constraints = slice(self.terms + 1, None)
        self.unit[constraints] = unit[constraints].where(unit[constraints] > 0, torch.inf)
        self.largest = self.unit.maximum(sizes)
        self.largest[: self.terms + 1] = torch.inf
        self.moves = white(rng, torch.complex128, *point.shape).real * 2**0.5

    def _outcome(self, point: Tensor, channels: Tensor) -> Tensor:
        with seeded_globally(point.device, 0, 3):  # Other dropout masks would hide a move's effect.
            terms, _ = self.utility.search_terms(self.training, point, channels, self.pilot_data)
        self.terms = terms.shape[-1]
        return torch.cat([terms, self.utility.outputs(point, terms)], -1)

    def _moved(self, move: Tensor) -> Tensor | None:
        """The terms and the outputs after `move`, or None outside the utility's domain."""
        try:
            moved = self._outcome(self.point + move, self.channels)
        except InputError:  # Such as a matrix that has become singular.
            return None
        lost = (self.usual.isfinite() & ~moved.isfinite())[..., : self.terms].any(-1)
        return None if lost.float().mean(1).max() > 0.5 else moved

    def _apart(self, one: Tensor, other: Tensor) -> float:
        return float((distance(one, other) / self.unit).nan_to_num(0, 0, 0).max())

    def size(self, part: slice, guess: float, doublings: int) -> float | None:
        """The size of the parameter whose numbers are this `part` of the point."""
        move = torch.zeros_like(self.point)
        move[:, part] = self.moves[:, part]
        moved = cache(lambda size: self._moved(size * move))

        def short(size: float) -> bool:
            if (once := moved(size)) is None or (distance(self.usual, once) > self.largest).any():
                return False
            near, twice = self._apart(self.usual, once), moved(2 * size)
            if near < _FAINT or twice is None:
                return near < 1
            if not 1 <= near < _DOMINANT:
                return self._apart(self.usual, twice) >= _PROPORTIONAL * near
            return self._apart((self.usual + twice) / 2, once) < _STRAIGHT * near

        return _size(short, guess, doublings)


def measured_sizes(probe: Probe, before: list[float] | None, first: Tensor) -> list[float]:
    """Each parameter's size, searched from its size `before` or else from its `first` values [P].

    A parameter that has no effect at present keeps that first guess.
    """
    counts = probe.utility.sizes
    parts = first[: sum(counts)].split(counts) if counts else ()
    guesses = before or [float(part.square().mean().sqrt()) or 1.0 for part in parts]
    return [
        probe.size(slice(end - count, end), guess, _DOUBLINGS[bool(before)]) or guess
        for end, count, guess in zip(accumulate(counts), counts, guesses, strict=True)
    ]
