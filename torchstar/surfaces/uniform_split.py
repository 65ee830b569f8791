"""Energy splitting with one split for all elements."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.propagation.scattering import phasor
from torchstar.surfaces.charts import Amplitudes, Chart, Polar, Sphere
from torchstar.surfaces.feasible import Lossless


def _shared(values: Tensor) -> Tensor:
    """`values` [..., R, N] with the last row replaced by its mean."""
    last = values[..., -1:, :]
    return torch.cat([values[..., :-1, :], last.mean(-1, keepdim=True).expand_as(last)], -2)


@dataclass(frozen=True)
class SharedAmplitudes(Chart):
    """Another chart, whose last row is the amplitudes and here is the same for every element.

    The row keeps its N entries, so that a step moves the split about as far as it moves a phase.
    """

    chart: Chart

    @property
    def phase_rows(self) -> int:  # type: ignore[override]
        return self.chart.phase_rows

    def point(self, surface: Tensor) -> Tensor:
        return self.chart.point(surface)

    def surface(self, point: Tensor) -> Tensor:
        # The genetic algorithm changes each entry by itself.
        return self.chart.surface(self.project(point))

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        return _shared(self.chart.vjp(point, gradient))

    def project(self, point: Tensor) -> Tensor:
        return self.chart.project(_shared(point))

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        return self.chart.tangent(point, _shared(vector))


@dataclass(frozen=True)
class UniformSplit(Lossless):
    """φ_t = β_t·θ_t and φ_r = β_r·θ_r, where the phases are each element's and β is shared."""

    def unquantised(self, surface: Tensor) -> Tensor:
        amplitudes = surface.abs().mean(-1, keepdim=True).to(surface.dtype)
        return Sphere().project(amplitudes) * phasor(surface.angle())

    def chart(self, surface: Tensor, polar: bool) -> Chart:
        if self.bits is None:
            return SharedAmplitudes(Polar())
        return SharedAmplitudes(Amplitudes(self.rounded_phases(surface)))
