"""The protocols' feasible sets, for a flat batch of E entries with surfaces [..., E, 2, N]."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.propagation.gain import side_mask
from torchstar.propagation.scattering import phasor
from torchstar.protocols.charts import Amplitudes, Chart, Coupled, Phases, Polar, Sphere
from torchstar.tensors import power_of


def with_modes(surface: Tensor, transmits: Tensor) -> Tensor:
    """The surface's phases at modulus 1, on the side that `transmits` [..., N] selects."""
    return phasor(surface.angle()) * torch.stack([transmits, ~transmits], -2)


@dataclass(frozen=True)
class FeasibleSet(ABC):
    """A set of surfaces; with `bits`, those whose phases are multiples of 2π/2^bits."""

    bits: int | None

    @abstractmethod
    def unquantised(self, surface: Tensor) -> Tensor:
        """A nearby surface with feasible amplitudes, its phases not yet rounded."""

    @property
    def attracts(self) -> bool:
        """Whether an ascent in `relaxed` should be drawn towards this set."""
        return self.bits is not None

    def relaxed(self) -> "FeasibleSet":
        """A smooth set that contains this one."""
        return replace(self, bits=None)

    def smooth_chart(self, surface: Tensor, polar: bool) -> Chart:
        """What can move continuously around a surface [E, 2, N] if phases are not quantised."""
        return Phases(surface.abs().round())

    def quantised_chart(self, surface: Tensor) -> Chart | None:
        """What can still move continuously once they are."""
        return None

    def rounded_phases(self, values: Tensor) -> Tensor:
        """The nearest allowed phases, at modulus 1."""
        if self.bits is None:
            return phasor(values.angle())
        step = 2 * math.pi / 2**self.bits
        return phasor((values.angle() / step).round() * step)

    def project(self, surface: Tensor) -> Tensor:
        """A feasible surface near `surface`."""
        surface = self.unquantised(surface)
        return surface if self.bits is None else surface.abs() * self.rounded_phases(surface)

    def moves(self, surface: Tensor, gradient: Tensor) -> list[Tensor]:
        """Surfaces in which every element has made one kind of discrete move."""
        return [surface * turn for turn in self._turns(surface, ((1, 0), (0, 1), (-1, 0), (0, -1)))]

    def _turns(self, surface: Tensor, steps: tuple[tuple[int, int], ...]) -> list[Tensor]:
        if self.bits is None:
            return []
        angles = surface.real.new_tensor(steps) * (2 * math.pi / 2**self.bits)
        return list(phasor(angles).unsqueeze(-1))


@dataclass(frozen=True)
class EnergySplitting(FeasibleSet):
    """|φ_t|² + |φ_r|² = 1 for each element."""

    def unquantised(self, surface: Tensor) -> Tensor:
        return Sphere().project(surface)

    def smooth_chart(self, surface: Tensor, polar: bool) -> Chart:
        return Polar() if polar else Sphere()

    def quantised_chart(self, surface: Tensor) -> Chart:
        return Amplitudes(self.rounded_phases(surface))


@dataclass(frozen=True)
class CoupledSplitting(FeasibleSet):
    """Energy splitting with the two phases a quarter turn apart."""

    def unquantised(self, surface: Tensor) -> Tensor:
        return Coupled().surface(Coupled().point(surface))

    def smooth_chart(self, surface: Tensor, polar: bool) -> Chart:
        return Coupled()

    def quantised_chart(self, surface: Tensor) -> Chart:
        phase = self.rounded_phases(Coupled().point(surface)[..., :1, :])
        return Amplitudes(torch.cat([phase, 1j * phase], -2))

    def project(self, surface: Tensor) -> Tensor:
        point = Coupled().point(surface)
        phase = self.rounded_phases(point[..., :1, :])
        return Coupled().surface(torch.cat([phase, point[..., 1:, :]], -2))

    def moves(self, surface: Tensor, gradient: Tensor) -> list[Tensor]:
        return [surface * turn for turn in self._turns(surface, ((1, 1), (-1, -1)))]


@dataclass(frozen=True)
class FixedModes(FeasibleSet):
    """The first `transmitting` elements only transmit, and the rest only reflect."""

    transmitting: int

    def unquantised(self, surface: Tensor) -> Tensor:
        index = torch.arange(surface.shape[-1], device=surface.device)
        return with_modes(surface, index < self.transmitting)


@dataclass(frozen=True)
class ModeSwitching(FeasibleSet):
    """Each element either transmits or reflects."""

    occupied: Tensor  # [E, 2], whether each side has users
    attracts = True

    def relaxed(self) -> FeasibleSet:
        return EnergySplitting(None)

    def top(self, preference: Tensor, count: Tensor) -> Tensor:
        """The `count` [..., E] elements of highest `preference` [..., E, N], starving no side."""
        elements = preference.shape[-1]
        count = count.clamp(self.occupied[:, 0].long(), elements - self.occupied[:, 1].long())
        rank = preference.argsort(dim=-1, descending=True, stable=True).argsort(-1)
        return rank < count.unsqueeze(-1)

    def unquantised(self, surface: Tensor) -> Tensor:
        # Keeping the sides' total energies, unlike rounding each element, cannot empty a side.
        share = power_of(Sphere().project(surface))[..., 0, :]
        return with_modes(surface, self.top(share, share.sum(-1).round().long()))

    def moves(self, surface: Tensor, gradient: Tensor) -> list[Tensor]:
        best, transmits = self.rounded_phases(gradient), surface[..., :1, :].abs() > 0.5
        sides = torch.eye(2, dtype=torch.bool, device=surface.device).unsqueeze(-1)
        return [
            torch.where(transmits, surface, best * sides[0]),
            torch.where(transmits, best * sides[1], surface),
            *super().moves(surface, gradient),
        ]


@dataclass(frozen=True)
class RoundedModes(FeasibleSet):
    """Mode switching by the paper's plain rounding, which may leave a side without elements."""

    attracts = False

    def relaxed(self) -> FeasibleSet:
        return EnergySplitting(None)

    def unquantised(self, surface: Tensor) -> Tensor:
        energy = power_of(surface)
        return with_modes(surface, energy[..., 0, :] >= energy[..., 1, :])


@dataclass(frozen=True)
class Snapped(Chart):
    """A chart whose surfaces are projected onto a discrete set. It has no gradient."""

    chart: Chart
    feasible: FeasibleSet

    def point(self, surface: Tensor) -> Tensor:
        return self.chart.point(surface)

    def surface(self, point: Tensor) -> Tensor:
        return self.feasible.project(self.chart.surface(point))

    def pull_back(self, point: Tensor, gradient: Tensor) -> Tensor:
        raise TypeError("a discrete set has no gradient")


# A protocol's set, from the users' `sides` [E, K], N, the phases' bits and whether they couple.


def energy_splitting(sides: Tensor, elements: int, bits: int | None, coupled: bool) -> FeasibleSet:
    return CoupledSplitting(bits) if coupled else EnergySplitting(bits)


def one_slot(sides: Tensor, elements: int, bits: int | None, coupled: bool) -> FeasibleSet:
    """A slot of time switching, whose users share a side."""
    return FixedModes(bits, 0 if sides.any() else elements)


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
