"""Ideal elements, and energy splitting."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.propagation.scattering import phasor
from torchstar.surfaces.base import Family, FeasibleSet, Projected
from torchstar.surfaces.charts import Amplitudes, Chart, Coupled, Polar, Sphere
from torchstar.surfaces.choices import Choices
from torchstar.tensors import power_of

_TURNS = 8  # common phases within one step, at which a surface is rounded
_COARSE_BITS = 2  # With more, rounding and moves do as well as annealing.
_SPLITS = (math.pi / 8, math.pi / 4, 3 * math.pi / 8)  # listed between the sides, as atan |r/t|


@dataclass(frozen=True)
class Lossless(FeasibleSet):
    """Ideal elements; with `bits`, their phases are multiples of 2π/2^bits.

    A set whose phases are free needs only `unquantised`, and gets all that concerns `bits` here.
    """

    bits: int | None

    @classmethod
    def of(cls, sides: Tensor, elements: int, bits: int | None, coupled: bool) -> FeasibleSet:
        return cls(bits)

    @abstractmethod
    def unquantised(self, surface: Tensor) -> Tensor:
        """A nearby surface with feasible amplitudes, its phases not yet rounded."""

    def looser(self) -> FeasibleSet | None:
        return None if self.bits is None else replace(self, bits=None)

    def chart(self, surface: Tensor, polar: bool) -> Chart | None:
        if self.bits is None:
            return super().chart(surface, polar)
        return Projected(Amplitudes(self.rounded_phases(surface)), self)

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


def energy_splitting(sides: Tensor, elements: int, bits: int | None, coupled: bool) -> FeasibleSet:
    """With the arguments of `FeasibleSet.of`."""
    return CoupledSplitting(bits) if coupled else EnergySplitting(bits)
