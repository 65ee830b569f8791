"""Arrays and directions in a placed scenario. Lengths are in metres, and z is up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


def point(position: Sequence[float]) -> np.ndarray:
    """[x, y] or [x, y, z] as three coordinates."""
    return np.array([*position, 0.0][:3], dtype=np.float64)


@dataclass(frozen=True)
class Array:
    """A grid of elements or antennas, centred on a point."""

    centre: np.ndarray
    facing_deg: float
    rows: int
    columns: int
    pitch: tuple[float, float]  # between columns, and between rows
    tilt_deg: float = 0  # of the normal, upwards

    @property
    def axes(self) -> np.ndarray:
        """Rows: the level axis along which columns count, that of the rows, and the normal."""
        cos, sin = (f(math.radians(self.facing_deg)) for f in (math.cos, math.sin))
        level, up = (f(math.radians(self.tilt_deg)) for f in (math.cos, math.sin))
        return np.array(
            [[-sin, cos, 0], [-up * cos, -up * sin, level], [level * cos, level * sin, up]]
        )

    def local(self, places: np.ndarray) -> np.ndarray:
        """`places` [..., 3] along `axes`."""
        return (places - self.centre) @ self.axes.T

    def points(self) -> np.ndarray:
        """Where the elements are, [rows·columns, 3], row by row."""
        row, column = np.divmod(np.arange(self.rows * self.columns), self.columns)
        offsets = np.stack([column - (self.columns - 1) / 2, row - (self.rows - 1) / 2], -1)
        return self.centre + (offsets * self.pitch) @ self.axes[:2]

    def direction(self, places: np.ndarray) -> np.ndarray:
        """Azimuth and elevation [..., 2] in radians, from the normal on each place's own side."""
        x, y, n = np.moveaxis(self.local(places), -1, 0)
        return np.stack([np.arctan2(x, np.abs(n)), np.arctan2(y, np.hypot(x, n))], -1)

    def cosine(self, places: np.ndarray) -> np.ndarray:
        """Of the angle [...] between the normal, on either side, and each of `places` [..., 3]."""
        local = self.local(places)
        return np.abs(local[..., 2]) / np.linalg.norm(local, axis=-1)

    def departure(self, places: np.ndarray) -> np.ndarray:
        """The angle [...] in radians at which a single row sees `places` [..., 3]."""
        x, y, n = np.moveaxis(self.local(places), -1, 0)
        return np.arctan2(x, np.hypot(y, n))
