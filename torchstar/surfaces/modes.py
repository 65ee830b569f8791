"""The protocols in which an ideal element serves one side at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.propagation.gain import side_mask
from torchstar.propagation.scattering import phasor
from torchstar.surfaces.base import Family, FeasibleSet
from torchstar.surfaces.charts import Chart, Phases, Sphere
from torchstar.surfaces.choices import Choices
from torchstar.surfaces.feasible import EnergySplitting, Lossless
from torchstar.tensors import power_of


def with_modes(surface: Tensor, transmits: Tensor) -> Tensor:
    """The surface's phases at modulus 1, on the side that `transmits` [..., N] selects."""
    return phasor(surface.angle()) * torch.stack([transmits, ~transmits], -2)


@dataclass(frozen=True)
class _OneSided(Lossless):
    """Only the phases move continuously."""

    def chart(self, surface: Tensor, polar: bool) -> Chart | None:
        return Phases(surface.abs().round()) if self.bits is None else None


@dataclass(frozen=True)
class FixedModes(_OneSided):
    """The first `transmitting` elements only transmit, and the rest only reflect."""

    transmitting: int

    def _transmits(self, like: Tensor) -> Tensor:
        return torch.arange(like.shape[-1], device=like.device) < self.transmitting

    def unquantised(self, surface: Tensor) -> Tensor:
        return with_modes(surface, self._transmits(surface))

    def choices(self, like: Tensor) -> Choices | None:
        if self._fine:
            return None
        values = self._one_sided(like)
        return Choices(values, self._transmits(like).unsqueeze(-1) == (values[:, 0] != 0))


@dataclass(frozen=True)
class ModeSwitching(_OneSided):
    """Each element either transmits or reflects."""

    occupied: Tensor  # [E, 2], whether each side has users

    def looser(self) -> FeasibleSet:
        return super().looser() or EnergySplitting(None)

    def top(self, preference: Tensor, count: Tensor) -> Tensor:
        """The `count` [..., E] elements of highest `preference` [..., E, N]. No side is empty."""
        elements = preference.shape[-1]
        count = count.clamp(self.occupied[:, 0].long(), elements - self.occupied[:, 1].long())
        rank = preference.argsort(dim=-1, descending=True, stable=True).argsort(-1)
        return rank < count.unsqueeze(-1)

    def unquantised(self, surface: Tensor) -> Tensor:
        # Keeping the sides' total energies, unlike rounding each element, cannot empty a side.
        share = power_of(Sphere().project(surface))[..., 0, :]
        return with_modes(surface, self.top(share, share.sum(-1).round().long()))

    def violation(self, surface: Tensor) -> Tensor:
        """Leaving a side without elements is allowed, although `project` never does."""
        return RoundedModes(self.bits).violation(surface)

    def choices(self, like: Tensor) -> Choices | None:
        if self.bits is not None and self._fine:  # Local moves would reach such phases slowly.
            return None
        return Choices(self._one_sided(like), fine=self._fine)

    def roundings(
        self, surface: Tensor, gradient: Tensor, grid: tuple[int, int] | None, cheap: bool
    ) -> Iterator[Family]:
        """Every threshold on the elements' shares, and on their places, which gives blocks."""
        if self.bits is not None:
            yield from super().roundings(surface, gradient, grid, cheap)
            return
        elements = surface.shape[-1]
        index = torch.arange(elements, dtype=surface.real.dtype, device=surface.device)
        blocks = [index] if grid is None else [index, index.view(grid[::-1]).mT.flatten()]
        thresholds = min(elements, 64 if cheap else 8) + 1
        counts = torch.linspace(0, elements, thresholds, device=surface.device).round().long()
        for preference in (power_of(surface)[:, 0], *(s * b for b in blocks for s in (-1, 1))):
            modes = self.top(preference, counts[:, None].expand(-1, len(surface)))
            yield (with_modes(surface, part) for part in modes.split(8))

    def moves(self, surface: Tensor, gradient: Tensor) -> list[Tensor]:
        best, transmits = self.rounded_phases(gradient), surface[..., :1, :].abs() > 0.5
        sides = torch.eye(2, dtype=torch.bool, device=surface.device).unsqueeze(-1)
        return [
            torch.where(transmits, surface, best * sides[0]),
            torch.where(transmits, best * sides[1], surface),
            *super().moves(surface, gradient),
        ]


@dataclass(frozen=True)
class RoundedModes(_OneSided):
    """Mode switching by the paper's plain rounding, which may leave a side without elements."""

    attracts = False

    def looser(self) -> FeasibleSet:
        return EnergySplitting(None)

    def unquantised(self, surface: Tensor) -> Tensor:
        energy = power_of(surface)
        return with_modes(surface, energy[..., 0, :] >= energy[..., 1, :])


# Each protocol's set, with the arguments of `FeasibleSet.of`.


def one_slot(sides: Tensor, elements: int, bits: int | None, coupled: bool) -> FeasibleSet:
    """A slot of time switching, whose users share a side."""
    return FixedModes(bits, 0 if sides.any() else elements)


def reflecting(sides: Tensor, elements: int, bits: int | None, coupled: bool) -> FeasibleSet:
    return FixedModes(bits, 0)


def two_halves(sides: Tensor, elements: int, bits: int | None, coupled: bool) -> FeasibleSet:
    _require_enough(elements, (sides == 0).any(-1))
    return FixedModes(bits, elements // 2)


def mode_switching(sides: Tensor, elements: int, bits: int | None, coupled: bool) -> FeasibleSet:
    occupied = side_mask(sides).any(-2)
    _require_enough(elements, occupied.all(-1))
    return ModeSwitching(bits, occupied)


def rounded_modes(sides: Tensor, elements: int, bits: int | None, coupled: bool) -> FeasibleSet:
    _require_enough(elements, side_mask(sides).any(-2).all(-1))
    return RoundedModes(bits)


def _require_enough(elements: int, needs_two: Tensor) -> None:
    if elements == 1 and needs_two.any():
        raise InputError("protocol: under it one element cannot serve these users; use es or ts")
