"""Regions in which a user is placed at random. Lengths are in metres, and z is up."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny, TypeAdapter

from torchstar.scenario.geometry import point
from torchstar.scenario.quantities import Metres, Position, ends, or_range, within
from torchstar.scenario.section import Section, lowered

Coordinate = Annotated[float | tuple[float, float], or_range(Metres)]
Radius = Annotated[float | tuple[float, float], or_range(Annotated[Metres, Field(ge=0)])]


class Region(Section):
    @abstractmethod
    def points(self, quantiles: np.ndarray) -> np.ndarray:
        """The positions [..., 3] that uniform numbers [..., 3] from 0 to 1 stand for."""


class Box(Region):
    """Uniform in each coordinate's range. A single number is fixed."""

    x: Coordinate
    y: Coordinate
    z: Coordinate | None = None

    @property
    def has_height(self) -> bool:
        return self.z is not None

    @property
    def _corners(self) -> np.ndarray:
        """The lowest and the highest, [2, 3]."""
        return np.transpose([ends(each) for each in (self.x, self.y, self.z or 0.0)])

    def points(self, quantiles: np.ndarray) -> np.ndarray:
        low, high = self._corners
        return low + (high - low) * quantiles

    def extent(self, direction: np.ndarray) -> tuple[float, float]:
        """The least and the greatest product of its points with `direction` [3]."""
        products = self._corners * direction
        return products.min(0).sum(), products.max(0).sum()

    def distance(self, place: np.ndarray) -> float:
        """From `place` [3] to its nearest point."""
        return math.dist(place, place.clip(*self._corners))


class Ring(Region):
    """Uniform by area in a level ring. A single radius is a disc."""

    around: Position
    radius_m: Radius

    @property
    def has_height(self) -> bool:
        return len(self.around) == 3

    @property
    def radii(self) -> tuple[float, float]:
        return self.radius_m if isinstance(self.radius_m, tuple) else (0, self.radius_m)

    def points(self, quantiles: np.ndarray) -> np.ndarray:
        inner, outer = self.radii
        radius = np.sqrt(within((inner**2, outer**2), quantiles[..., :1]))
        angle = 2 * math.pi * quantiles[..., 1]
        return point(self.around) + radius * np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1)

    def extent(self, direction: np.ndarray) -> tuple[float, float]:
        middle, half = point(self.around) @ direction, self.radii[1] * math.hypot(*direction[:2])
        return float(middle - half), float(middle + half)

    def distance(self, place: np.ndarray) -> float:
        x, y, z = place - point(self.around)
        radius, (inner, outer) = math.hypot(x, y), self.radii
        return math.hypot(max(inner - radius, radius - outer, 0), z)


def region_of(position: tuple[float, ...] | Region) -> Region:
    """A fixed position as a box without extent."""
    if isinstance(position, Region):
        return position
    return Box(**dict(zip("xyz", position, strict=False)))


_POSITION: TypeAdapter[tuple[float, ...]] = TypeAdapter(Position, config={"allow_inf_nan": False})


def _position_or_region(value: Any) -> Any:
    if isinstance(value, Region):
        return value
    if not isinstance(value, Mapping):
        return _POSITION.validate_python(value)
    keys = {lowered(key) for key in value}
    if keys.isdisjoint(Box.model_fields) == keys.isdisjoint(Ring.model_fields):
        raise ValueError(
            "give a point [x, y, z], a box such as {x: [5, 35], y: [-10, 10], z: 1.5}, or a ring "
            "such as {around: [0, 50, 0], radius_m: [2, 6]}"
        )
    return (Ring if keys.isdisjoint(Box.model_fields) else Box).model_validate(value)


Place = Annotated[tuple[float, ...] | SerializeAsAny[Region], BeforeValidator(_position_or_region)]
