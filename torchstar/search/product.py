"""A surface's chart times the space of the parameters, so that L-BFGS moves both as one vector.

Beams that must keep their nulls while the surface moves make the problem ill-conditioned, and steps
of a fixed size then converge slowly.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.objectives.frozen import Frozen
from torchstar.objectives.mean import Point
from torchstar.surfaces.charts import Chart


@dataclass(frozen=True)
class Product:
    """Its coordinates [E, 1, ·] are the chart's, and then each parameter's move over its size.

    It has the methods of a `Chart` that an optimiser calls.
    """

    chart: Chart | None  # None if the surfaces stay
    origin: Point  # [E, ...]
    sizes: Tensor  # [E, P]

    def first(self) -> Tensor:
        surfaces, moves = self.origin.surfaces, torch.zeros_like(self.origin.parameters)
        return self._joined(self.chart.point(surfaces) if self.chart else surfaces[:, :0], moves)

    def _joined(self, on_chart: Tensor, moves: Tensor) -> Tensor:
        return torch.cat([on_chart.flatten(1), moves.to(on_chart.dtype)], -1).unsqueeze(1)

    def _parts(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        count = coordinates.shape[-1] - self.sizes.shape[-1]
        on_chart, moves = coordinates[:, 0].tensor_split([count], 1)
        elements = self.origin.surfaces.shape[-1]
        return on_chart.unflatten(1, (on_chart.shape[1] // elements, elements)), moves.real

    def surface(self, coordinates: Tensor) -> Point:
        on_chart, moves = self._parts(coordinates)
        surfaces = self.chart.surface(on_chart) if self.chart else self.origin.surfaces
        return Point(surfaces, self.origin.parameters + self.sizes * moves)

    def vjp(self, coordinates: Tensor, gradient: Point) -> Tensor:
        on_chart = self._parts(coordinates)[0]
        on_chart = self.chart.vjp(on_chart, gradient.surfaces) if self.chart else on_chart
        return self._joined(on_chart, self.sizes * gradient.parameters)

    def project(self, coordinates: Tensor) -> Tensor:
        on_chart, moves = self._parts(coordinates)
        return self._joined(self.chart.project(on_chart), moves) if self.chart else coordinates

    def tangent(self, coordinates: Tensor, vector: Tensor) -> Tensor:
        (on_chart, _), (along, moves) = self._parts(coordinates), self._parts(vector)
        return self._joined(self.chart.tangent(on_chart, along), moves) if self.chart else vector


@dataclass(frozen=True)
class OnProduct:
    """A frozen objective as an optimiser calls it on a `Product`."""

    frozen: Frozen

    def ascent(self, point: Point) -> tuple[Tensor, Point]:
        return self.frozen.differentiated(point)
