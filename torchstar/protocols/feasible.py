"""The protocols' sets of ideal elements."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.propagation.gain import side_mask
from torchstar.propagation.scattering import phasor
from torchstar.protocols.base import Family, FeasibleSet
from torchstar.protocols.charts import Amplitudes, Chart, Coupled, Phases, Polar, Sphere
from torchstar.protocols.choices import Choices
from torchstar.tensors import power_of

_TURNS = 8  # common phases within one step, at which a surface is rounded
_COARSE_BITS = 2  # With more, rounding and moves do as well as annealing.
_SPLITS = (math.pi / 8, math.pi / 4, 3 * math.pi / 8)  # listed between the sides, as atan |r/t|


def with_modes(surface: Tensor, transmits: Tensor) -> Tensor:
    """The surface's phases at modulus 1, on the side that `transmits` [..., N] selects."""
    return phasor(surface.angle()) * torch.stack([transmits, ~transmits], -2)


@dataclass(frozen=True)
class Lossless(FeasibleSet):
    """Ideal elements; with `bits`, their phases are multiples of 2π/2^bits."""

    bits: int | None

    @abstractmethod
    def unquantised(self, surface: Tensor) -> Tensor:
        """A nearby surface with feasible amplitudes, its phases not yet rounded."""

    def looser(self) -> FeasibleSet | None:
        return None if self.bits is None else replace(self, bits=None)

    def chart(self, surface: Tensor, polar: bool) -> Chart | None:
        return Phases(surface.abs().round()) if self.bits is None else None

    def rounded_phases(self, values: Tensor) -> Tensor:
        """The nearest allowed phases, at modulus 1."""
        if self.bits is None:
            return phasor(values.angle())
        step = 2 * math.pi / 2**self.bits
        return phasor((values.angle() / step).round() * step)

    def project(self, surface: Tensor) -> Tensor:
        surface = self.unquantised(surface)
        return surface if self.bits is None else surface.abs() * self.rounded_phases(surface)

    @property
    def _fine(self) -> bool:
        return self.bits is None or self.bits > _COARSE_BITS

    def _phases(self, like: Tensor) -> Tensor:
        """All that are allowed, or a sample of fine ones."""
        levels = 2 ** min(self.bits or _COARSE_BITS + 1, _COARSE_BITS + 1)
        steps = torch.arange(levels, dtype=torch.float64, device=like.device)
        return phasor(steps * (math.tau / levels))

    def _one_sided(self, like: Tensor) -> Tensor:
        """The choices [2L, 2] that serve one side, transmission first."""
        return torch.block_diag(*[self._phases(like).unsqueeze(-1)] * 2)

    def _offset(self, surface: Tensor, levels: int) -> Tensor:
        """[E, 2, 1]: its angle is `levels` times the phases' common offset from the levels."""
        return (power_of(surface) * phasor(levels * surface.angle())).sum(-1, keepdim=True)

    def roundings(
        self, surface: Tensor, gradient: Tensor, grid: tuple[int, int] | None, cheap: bool
    ) -> Iterator[Family]:
        """At several common phases, beginning with the one that needs the least rounding."""
        levels = 2 ** (self.bits or 0)
        aligned = surface * phasor(-self._offset(surface, levels).angle() / levels)
        for turn in phasor(surface.real.new_tensor(range(_TURNS)) * (math.tau / levels / _TURNS)):
            yield [self.project(aligned * turn).unsqueeze(0)]

    def moves(self, surface: Tensor, gradient: Tensor) -> list[Tensor]:
        return [surface * turn for turn in self._turns(surface, ((1, 0), (0, 1), (-1, 0), (0, -1)))]

    def _turns(self, surface: Tensor, steps: tuple[tuple[int, int], ...]) -> list[Tensor]:
        if self.bits is None:
            return []
        angles = surface.real.new_tensor(steps) * (2 * math.pi / 2**self.bits)
        return list(phasor(angles).unsqueeze(-1))


@dataclass(frozen=True)
class EnergySplitting(Lossless):
    """|φ_t|² + |φ_r|² = 1 for each element."""

    def unquantised(self, surface: Tensor) -> Tensor:
        return Sphere().project(surface)

    def chart(self, surface: Tensor, polar: bool) -> Chart:
        if self.bits is not None:
            return Amplitudes(self.rounded_phases(surface))
        return Polar() if polar else Sphere()

    def choices(self, like: Tensor) -> Choices | None:
        if self._fine:
            return None
        both = torch.cartesian_prod(*[self._phases(like)] * 2)
        splits = [both * both.new_tensor([math.cos(a), math.sin(a)]) for a in _SPLITS]
        return Choices(torch.cat([self._one_sided(like), *splits]))


@dataclass(frozen=True)
class CoupledSplitting(Lossless):
    """Energy splitting with the two phases a quarter turn apart."""

    def unquantised(self, surface: Tensor) -> Tensor:
        return Coupled().surface(Coupled().point(surface))

    def chart(self, surface: Tensor, polar: bool) -> Chart:
        if self.bits is None:
            return Coupled()
        phase = self.rounded_phases(Coupled().point(surface)[..., :1, :])
        return Amplitudes(torch.cat([phase, 1j * phase], -2))

    def project(self, surface: Tensor) -> Tensor:
        point = Coupled().point(surface)
        phase = self.rounded_phases(point[..., :1, :])
        return Coupled().surface(torch.cat([phase, point[..., 1:, :]], -2))

    def choices(self, like: Tensor) -> Choices | None:
        if self._fine:
            return None
        phases = self._phases(like).unsqueeze(-1)
        angles = [sign * a for a in _SPLITS for sign in (1, -1)]
        splits = [phases * phases.new_tensor([math.cos(a), 1j * math.sin(a)]) for a in angles]
        return Choices(torch.cat([self._one_sided(like), *splits]))

    def _offset(self, surface: Tensor, levels: int) -> Tensor:
        return super()._offset(surface, levels).sum(-2, keepdim=True)

    def moves(self, surface: Tensor, gradient: Tensor) -> list[Tensor]:
        return [surface * turn for turn in self._turns(surface, ((1, 1), (-1, -1)))]


@dataclass(frozen=True)
class FixedModes(Lossless):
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
class ModeSwitching(Lossless):
    """Each element either transmits or reflects."""

    occupied: Tensor  # [E, 2], whether each side has users

    def looser(self) -> FeasibleSet:
        return super().looser() or EnergySplitting(None)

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

    def choices(self, like: Tensor) -> Choices:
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
class RoundedModes(Lossless):
    """Mode switching by the paper's plain rounding, which may leave a side without elements."""

    attracts = False

    def looser(self) -> FeasibleSet:
        return EnergySplitting(None)

    def unquantised(self, surface: Tensor) -> Tensor:
        energy = power_of(surface)
        return with_modes(surface, energy[..., 0, :] >= energy[..., 1, :])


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
