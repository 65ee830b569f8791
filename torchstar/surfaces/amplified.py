"""Active elements: a protocol's passive surface, times an amplitude for each element.

An element's gain |φ_t|² + |φ_r|² may reach a cap. The mean gain must stay below the one at which
the amplified noise alone takes the surface's whole budget. The precoder keeps the budget itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.surfaces.base import Family, FeasibleSet
from torchstar.surfaces.charts import Chart
from torchstar.tensors import power_of

_MOST_NOISE = 1 - 1e-5  # the share of the budget that the amplified noise may take
_AT_CAP = 1 - 1e-5
_TINY = 1e-30


def _amplitudes(surface: Tensor) -> Tensor:
    """[..., 1, N], smooth at zero."""
    return power_of(surface).sum(-2, keepdim=True).clamp_min(_TINY).sqrt()


def _passive(surface: Tensor) -> Tensor:
    """The elements at a gain of 1. One that is switched off splits evenly."""
    amplitudes = _amplitudes(surface)
    return (surface / amplitudes).where(amplitudes.square() > 2 * _TINY, 0.5**0.5)


@dataclass(frozen=True)
class Gains(Chart):
    """A passive chart with one more row, which keeps the overall gain apart from its distribution.

    The row's real parts are the amplitudes over their root mean square. Its imaginary parts all
    hold half the logit of the mean gain over `most`. Far below that limit this is the logarithm of
    the overall amplitude.
    """

    chart: Chart
    cap: float  # of an amplitude
    most: float  # of the mean gain

    def _row(self, amplitudes: Tensor) -> Tensor:
        mean = amplitudes.square().mean(-1, keepdim=True)
        level = (mean.log() - (self.most - mean).clamp_min((1 - _MOST_NOISE) * self.most).log()) / 2
        return torch.complex(amplitudes * mean.rsqrt(), level.expand_as(amplitudes))

    def _overall(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The overall amplitude [..., 1, 1], and the derivative of its logarithm."""
        logit = 2 * point[..., -1:, :1].imag
        return (self.most * logit.sigmoid()).sqrt(), (-logit).sigmoid()

    def _amplitudes(self, point: Tensor) -> Tensor:
        return self._overall(point)[0] * point[..., -1:, :].real

    def point(self, surface: Tensor) -> Tensor:
        return torch.cat([self.chart.point(_passive(surface)), self._row(_amplitudes(surface))], -2)

    def surface(self, point: Tensor) -> Tensor:
        return self.chart.surface(point[..., :-1, :]) * self._amplitudes(point)

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        """It leaves out what would push an element beyond the cap."""
        own, shares = point[..., :-1, :], point[..., -1:, :].real
        overall, derivative = self._overall(point)
        amplitudes = overall * shares
        along = overall * (self.chart.surface(own).conj() * gradient).real.sum(-2, keepdim=True)
        along = along.masked_fill((amplitudes.abs() > _AT_CAP * self.cap) & (along * shares > 0), 0)
        level = derivative * (along * shares).mean(-1, keepdim=True)
        row = torch.complex(along, level.expand_as(along))
        return torch.cat([self.chart.vjp(own, gradient * amplitudes), row], -2)

    def project(self, point: Tensor) -> Tensor:
        size = point[..., -1:, :].real.square().mean(-1, keepdim=True).sqrt()
        amplitudes = (self._amplitudes(point) / size).clamp(-self.cap, self.cap)
        return torch.cat([self.chart.project(point[..., :-1, :]), self._row(amplitudes)], -2)

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        shares, move = point[..., -1:, :].real, vector[..., -1:, :]
        across = move.real - shares * (shares * move.real).mean(-1, keepdim=True)
        row = torch.complex(across, move.imag.mean(-1, keepdim=True).expand_as(across))
        return torch.cat([self.chart.tangent(point[..., :-1, :], vector[..., :-1, :]), row], -2)


@dataclass(frozen=True)
class Amplified(FeasibleSet):
    """The three gains are ratios of powers."""

    passive: FeasibleSet
    cap: float  # of an element; infinite for none
    most: float  # the mean gain at which the amplified noise takes the whole budget
    usual: Tensor  # the common gain that about fills the budget, [E, 1, 1]
    quick = False

    def _limited(self, amplitudes: Tensor) -> Tensor:
        amplitudes = amplitudes.clamp(0, self.cap**0.5)
        noise = amplitudes.square().mean(-1, keepdim=True) / (_MOST_NOISE * self.most)
        return amplitudes * noise.clamp_min(1).rsqrt()

    def _nearest(self, passive: Tensor, surface: Tensor) -> Tensor:
        return passive * self._limited((passive.conj() * surface).real.sum(-2, keepdim=True))

    def project(self, surface: Tensor) -> Tensor:
        return self._nearest(self.passive.project(_passive(surface)), surface)

    def straight_through(self, values: Tensor) -> Tensor:
        return self._nearest(self.passive.straight_through(_passive(values)), values)

    def violation(self, surface: Tensor) -> Tensor:
        """Over the amplitudes' root mean square."""
        allowed = self._limited(given := _amplitudes(surface))
        apart = (given - allowed).squeeze(-2)
        apart = apart + allowed.squeeze(-2) * self.passive.violation(_passive(surface))
        return apart * given.square().mean(-1).clamp_min(1).rsqrt()

    def chart(self, surface: Tensor, polar: bool) -> Chart | None:
        chart = self.passive.chart(_passive(surface), polar)
        return chart and Gains(chart, self.cap**0.5, self.most)

    def looser(self) -> FeasibleSet | None:
        looser = self.passive.looser()
        return looser and replace(self, passive=looser)

    @property
    def attracts(self) -> bool:
        return self.passive.attracts

    def roundings(
        self, surface: Tensor, gradient: Tensor, grid: tuple[int, int] | None, cheap: bool
    ) -> Iterator[Family]:
        amplitudes = _amplitudes(surface)
        for family in self.passive.roundings(_passive(surface), gradient * amplitudes, grid, cheap):
            yield (piece * amplitudes for piece in family)

    def moves(self, surface: Tensor, gradient: Tensor) -> list[Tensor]:
        amplitudes = _amplitudes(surface)
        moved = self.passive.moves(_passive(surface), gradient * amplitudes)
        # An element that has not moved must keep its coefficients to the last bit.
        return [(each * amplitudes).where(each != _passive(surface), surface) for each in moved]

    def random(self, surface: Tensor) -> Tensor:
        return self.passive.random(surface)

    def at_usual_gain(self, surface: Tensor) -> Tensor:
        return self.passive.relaxed().project(_passive(surface)) * self.usual.sqrt()

    def carried(self, surface: Tensor, before: FeasibleSet) -> Tensor:
        assert isinstance(before, Amplified)
        return self.project(surface * (self.usual / before.usual).sqrt())
