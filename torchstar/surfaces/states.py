"""The surfaces whose every element takes one row of a table."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.propagation.scattering import phasor
from torchstar.scenario.schema import SIDES
from torchstar.surfaces.base import Family, FeasibleSet
from torchstar.surfaces.charts import Chart
from torchstar.surfaces.choices import Choices, towards
from torchstar.surfaces.table import StateTable
from torchstar.tensors import power_of

_TURNS = 24
_SHARPNESS = 1.0  # the logits' standard deviation in the softmax that gives `project` a gradient
_PENALTIES = (0.0, 1.0, 4.0)  # weights of a move's squared length against its first-order gain
_LEAST_SHARE = 2 / 3  # of a state's energy that goes to a side, over that of the side's best state


@dataclass(frozen=True)
class AngleCode(Chart):
    """Encodes each element's choice as an angle, for the genetic algorithm. It has no gradient."""

    choices: Choices

    def point(self, surface: Tensor) -> Tensor:
        index = self.choices.ranked(towards(surface, 1))[0].unsqueeze(-2)
        return phasor((index + 0.5).to(surface.real.dtype) * (math.tau / len(self.choices.values)))

    def surface(self, point: Tensor) -> Tensor:
        count = len(self.choices.values)
        index = (point[..., 0, :].angle() * (count / math.tau)).floor().long() % count
        return self.choices.picked(index, point)

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        raise TypeError("a discrete set has no gradient")


@dataclass(frozen=True)
class States(FeasibleSet):
    """The feasible set of a table. It has no continuous coordinates and no useful relaxation."""

    table: Choices
    serving: tuple[Choices, ...]  # for each side, the states that send their energy there
    discrete = True

    def choices(self, like: Tensor) -> Choices:
        return self.table

    def project(self, surface: Tensor) -> Tensor:
        return self.table.likeliest(towards(surface, 1))

    def straight_through(self, values: Tensor) -> Tensor:
        """With the gradient of a softmax over the states, which has only moves that they allow."""
        if not values.requires_grad:
            return self.project(values)
        soft = self.table.mixture(_SHARPNESS * self.table.scaled(towards(values, 1)))
        return self.project(values.detach()) + (soft - soft.detach())

    def random(self, surface: Tensor) -> Tensor:
        return AngleCode(self.table).surface(surface)

    def random_surface(self, uniform: Tensor, occupied: Tensor) -> Tensor:
        surface = self.random(uniform)
        for states, other_side in zip(self.serving, occupied.flip(-1).unbind(-1), strict=True):
            surface = surface.where(other_side.view(-1, 1, 1), AngleCode(states).surface(uniform))
        return surface

    def chart(self, surface: Tensor, polar: bool) -> None:
        return None

    def genome(self, surface: Tensor) -> Chart:
        return AngleCode(self.table)

    def roundings(
        self, surface: Tensor, gradient: Tensor, grid: tuple[int, int] | None, cheap: bool
    ) -> Iterator[Family]:
        """The states that maximise Re⟨e^{jα}·gradient, state⟩, for angles α around the circle.

        For one antenna and one user, the optimum is among them.
        """
        angles = torch.arange(_TURNS, dtype=surface.real.dtype, device=surface.device)
        for turns in phasor(angles * (math.tau / _TURNS)).view(-1, 3, 1, 1, 1):
            yield [self.table.likeliest(towards(gradient * turns))]

    def moves(self, surface: Tensor, gradient: Tensor) -> list[Tensor]:
        """Moves to the state of the largest first-order gain, and to good ones that are nearer."""
        count, moved = len(self.table.values), []
        size = power_of(gradient).sum(-2, keepdim=True).sqrt().clamp_min(1e-30)
        for penalty in _PENALTIES[: max(1, count - 1)]:
            logit_weights = towards(gradient / size + penalty * surface, penalty)
            best = self.table.picked(self.table.ranked(logit_weights, min(2, count)), surface)
            moved.append(best[0].where((best[0] != surface).any(-2, keepdim=True), best[-1]))
        return moved


def on_table(table: StateTable, sides: Tensor, slotted: bool, transmits: bool) -> States:
    """For users on `sides` [E, K]. A time slot has one side's users, and sees only that side.

    If the protocol `transmits` nothing, the table need not serve the users behind the surface.
    """
    values = table.coefficients.to(sides.device)
    used = torch.stack([(sides == 0).any() & transmits, (sides == 1).any()])
    for side in (used & ~values.any(0)).nonzero()[:1, 0].tolist():
        raise InputError(
            f"{table.name or 'states'}: there are users on the {SIDES[side]} side, and every row's "
            f"{SIDES[side]} is 0; add states that serve that side, or remove its users"
        )
    shown = values * used if slotted else values
    return States(Choices(shown), tuple(Choices(shown[_serves(values, side)]) for side in (0, 1)))


def _serves(values: Tensor, side: int) -> Tensor:
    """Which states [S, 2] favour this side about as much as its strongest state does."""
    own, total = power_of(values[:, side]), power_of(values).sum(-1)
    best = own.argmax()
    return own * total[best] >= _LEAST_SHARE * own[best] * total
