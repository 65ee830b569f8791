"""Coordinates in which optimisers move over a smooth feasible set.

A point is a complex tensor [..., R, N] on a product of spheres. In the polar charts each entry
lies on the unit circle, and an element's amplitudes are one such entry, β_t + jβ_r. They may
turn negative on the way; the sign ends up in the coefficient's phase.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.propagation.scattering import phasor
from torchstar.tensors import power_of


def _amplitude_gradient(phases: Tensor, gradient: Tensor) -> Tensor:
    along = (phases.conj() * gradient).real
    return torch.complex(along[..., :1, :], along[..., 1:, :])


def _amplitudes(pair: Tensor) -> Tensor:
    """[..., 1, N] complex -> the real amplitudes [..., 2, N]."""
    return torch.cat([pair.real, pair.imag], -2)


def _pair(amplitudes: Tensor) -> Tensor:
    return torch.complex(amplitudes[..., :1, :], amplitudes[..., 1:, :])


def _quarter_turn(phase: Tensor) -> Tensor:
    return torch.cat([phase, 1j * phase], -2)


class Chart(ABC):
    """By default every entry of a point has modulus 1."""

    phase_rows = 0  # how many leading rows are phases θ; the rest are amplitudes

    @abstractmethod
    def point(self, surface: Tensor) -> Tensor:
        """The point of a feasible surface [..., 2, N]."""

    @abstractmethod
    def surface(self, point: Tensor) -> Tensor:
        """The surface [..., 2, N] at a point."""

    @abstractmethod
    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        """The gradient in the point, from the gradient in the surface."""

    def project(self, point: Tensor) -> Tensor:
        """The nearest point of the set."""
        return point * power_of(point).rsqrt()

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        """The part of `vector` that runs along the set."""
        return vector - point * (point.conj() * vector).real

    def mean_square(self, vector: Tensor) -> Tensor:
        """What a stochastic step is normalised by: the mean [..., 1, 1] over the elements."""
        return power_of(vector).sum((-2, -1), keepdim=True) / vector.shape[-1]

    def moved(self, point: Tensor, move: Tensor) -> Tensor:
        """The point after a stochastic step, whose `move` is about a radian for each element."""
        return self.project(point + self.tangent(point, move))


class IdentityChart(Chart):
    """The point is the surface itself."""

    def point(self, surface: Tensor) -> Tensor:
        return surface

    def surface(self, point: Tensor) -> Tensor:
        return point

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        return gradient


class Sphere(IdentityChart):
    """Energy splitting in the coefficients themselves, which stay regular where β is 0."""

    def project(self, point: Tensor) -> Tensor:
        return point * power_of(point).sum(-2, keepdim=True).rsqrt()

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector.addcmul(point, (point.conj() * vector).real.sum(-2, keepdim=True), value=-1)


class Polar(Chart):
    """Energy splitting in the paper's variables: rows θ_t, θ_r and the amplitudes."""

    phase_rows = 2

    def point(self, surface: Tensor) -> Tensor:
        return torch.cat([phasor(surface.angle()), _pair(surface.abs())], -2)

    def surface(self, point: Tensor) -> Tensor:
        return point[..., :2, :] * _amplitudes(point[..., 2:, :])

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        by_phase = gradient * _amplitudes(point[..., 2:, :])
        return torch.cat([by_phase, _amplitude_gradient(point[..., :2, :], gradient)], -2)


class Coupled(Chart):
    """φ = θ·(β_t, jβ_r): rows θ and the amplitudes. `point` also projects onto this set."""

    phase_rows = 1

    def point(self, surface: Tensor) -> Tensor:
        squares = surface[..., :1, :].square() - surface[..., 1:, :].square()
        phase = phasor(squares.angle() / 2)
        pair = _amplitude_gradient(_quarter_turn(phase), surface)
        return torch.cat([phase, self.project(pair)], -2)

    def surface(self, point: Tensor) -> Tensor:
        return _quarter_turn(point[..., :1, :]) * _amplitudes(point[..., 1:, :])

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        by_phase = (gradient * point[..., 1:, :].real)[..., :1, :]
        by_phase = by_phase - 1j * gradient[..., 1:, :] * point[..., 1:, :].imag
        by_amplitude = _amplitude_gradient(_quarter_turn(point[..., :1, :]), gradient)
        return torch.cat([by_phase, by_amplitude], -2)


@dataclass(frozen=True)
class Phases(Chart):
    """Free phases under fixed amplitudes."""

    amplitudes: Tensor  # [E, 2, N]
    phase_rows = 2

    def point(self, surface: Tensor) -> Tensor:
        return phasor(surface.angle())

    def surface(self, point: Tensor) -> Tensor:
        return point * self.amplitudes

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        return gradient * self.amplitudes


@dataclass(frozen=True)
class Amplitudes(Chart):
    """Free amplitudes under fixed phases."""

    phases: Tensor  # [E, 2, N], modulus 1

    def point(self, surface: Tensor) -> Tensor:
        return _amplitude_gradient(self.phases, surface)

    def surface(self, point: Tensor) -> Tensor:
        return self.phases * _amplitudes(point)

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        return _amplitude_gradient(self.phases, gradient)
