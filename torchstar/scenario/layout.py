"""What follows from a scenario's positions: sides, directions and the two arrays."""

import math
import warnings
from typing import Any

import numpy as np

from torchstar.errors import InputError
from torchstar.scenario.geometry import Array, point
from torchstar.scenario.regions import Box, Region, Ring
from torchstar.scenario.schema import (
    LIGHT_SPEED,
    SIDES,
    BaseStation,
    Departure,
    Direct,
    Direction,
    Scenario,
    User,
)

PAPER_SPACING = 0.3  # of the base station's antennas, in wavelengths
EXPONENTS, DIRECT_EXPONENT = (3.0, 2.5), 3.5  # of the path loss, by side and on a direct link
_PLACEHOLDERS = {
    "phase_concentration": "no phase noise",
    "rician_db": "Rayleigh fading",
    "direct": "no direct link",
    "path_gain_db": "the gain of the distance",
    "gain_at_1m_db": "the default gain at 1 m",
    "tilt_deg": "an upright surface",
    "pattern_exponent": "an even pattern",
    "pilot_dbm": "exact knowledge of the channels",
    "amplifier_dbm": "no limit on the surface's output",
    "amplifier_gain_db": "no limit on an active element's gain",
    "amplifier_noise_dbm": "the users' noise, if the surface is active,",
    "pilot_symbols": "a symbol for each user",
    "coherence_symbols": "no coherence block",
    "spacing": str(PAPER_SPACING),
    "departure": "paper",
    "antennas": "one antenna",
    "z": "0",
    "side": "the side of the position",
    "azimuth_deg": "the node's direction",
    "elevation_deg": "the node's direction (0 if it is not placed)",
}
_LEAST_SHARE = 0.01  # of a region, that `side` must leave
_PLACE = "add surface.facing_deg, which places the scenario"


class Layout:
    """A scenario whose geometry has been checked. Without `placed`, the facings mean nothing."""

    def __init__(self, scenario: Scenario) -> None:
        surface, station, wavelength = scenario.surface, scenario.base_station, scenario.wavelength
        self.scenario, self.placed = scenario, surface.facing_deg is not None
        across, down = surface.spacings
        self.surface = Array(
            centre=point(surface.position),
            facing_deg=surface.facing_deg or 0,
            rows=surface.rows,
            columns=surface.columns,
            pitch=(across * wavelength, down * wavelength),
            tilt_deg=surface.tilt_deg or 0,
        )
        x, y, _ = self.surface.centre - point(station.position)
        facing = (
            math.degrees(math.atan2(y, x)) if station.facing_deg is None else station.facing_deg
        )
        self.station_spacing = station.spacing or PAPER_SPACING
        pitch = self.station_spacing * wavelength, 0
        self.station = Array(point(station.position), facing, 1, station.antennas, pitch)
        if not self.placed:
            self._require_stated()
        _, *self.sides = (self._side(key, node) for key, node in scenario.nodes().items())

    def _require_stated(self) -> None:
        for name in ("tilt_deg", "pattern_exponent"):
            if getattr(self.scenario.surface, name) is not None:
                raise InputError(f"surface.{name}: it needs the geometry; {_PLACE}")
        for key, link in self.scenario.links().items():
            for name in ("rician_db", "direct", "facing_deg"):
                if getattr(link, name, None) is not None:
                    raise InputError(f"{key}.{name}: it needs the geometry; {_PLACE}")
            if isinstance(link, User) and (link.antennas or 1) > 1:
                raise InputError(f"{key}.antennas: they need the geometry; {_PLACE}")
            for name in ("scattering", "departure"):
                if getattr(getattr(link, name, None), "azimuth_deg", 0) is None:
                    missing = f"{key}.{name}.azimuth_deg: this key is missing"
                    raise InputError(f"{missing}; add it, or {_PLACE}")
            if getattr(link, "side", "") is None:
                raise InputError(f"{key}.side: this key is missing; add it, or {_PLACE}")

    def _side(self, key: str, node: BaseStation | User) -> int:
        if isinstance(node.position, Region):
            assert isinstance(node, User)
            return self._region_side(key, node)
        place, where = point(node.position), f"{key}.position: {list(node.position)}"
        distance, wavelength = math.dist(place, self.surface.centre), self.scenario.wavelength
        if distance < wavelength:
            raise InputError(
                f"{where} is on top of the surface; move it at least one wavelength away"
            )
        stated = SIDES.index(node.side) if isinstance(node, User) and node.side else None
        if not self.placed:
            return stated or 0
        depth = self.surface.local(place)[2]
        tilt = self.surface.tilt_deg
        if abs(depth) <= 1e-9 * distance:
            raise InputError(
                f"{where} lies in the surface's plane; move it to one side, or change "
                f"surface.facing_deg{' or tilt_deg' * bool(tilt)}"
            )
        side = int(depth > 0)
        if isinstance(node, BaseStation) and not side:
            turned = f"{(self.surface.facing_deg + 180) % 360:g}"
            turned += f" and tilt_deg to {-tilt:g}" * bool(tilt)
            raise InputError(
                f"{where} is behind the surface, which must face the base station; move it, or "
                f"set surface.facing_deg to {turned}"
            )
        if stated not in (None, side):
            raise InputError(
                f"{key}.side: it says {SIDES[1 - side]}, but the position is on the {SIDES[side]} "
                "side; remove side, or move the user"
            )
        if getattr(node, "direct", None) and math.dist(place, self.station.centre) < wavelength:
            raise InputError(f"{where} is on top of the base station; move it away")
        return side

    def _region_side(self, key: str, user: User) -> int:
        region, wavelength = user.position, self.scenario.wavelength
        assert isinstance(region, Box | Ring)
        side = SIDES.index(user.side) if user.side else 0
        if self.placed:
            side = self._placed_side(key, region, side if user.side else None)
        nodes = {"surface": self.surface}
        if side or not self.placed:  # The base station is on the reflection side.
            nodes["base station"] = self.station
        for name, node in nodes.items():
            if region.distance(node.centre) < wavelength:
                fix = "give radius_m as [inner, outer]" if isinstance(region, Ring) else "shrink it"
                raise InputError(
                    f"{key}.position: the region comes within a wavelength of the {name}; {fix}, "
                    f"or move it, so that it stays {wavelength:.3g} m away"
                )
        return side

    def _placed_side(self, key: str, region: Box | Ring, stated: int | None) -> int:
        normal = self.surface.axes[2]
        least, most = np.array(region.extent(normal)) - self.surface.centre @ normal
        slack = 1e-9 * max(most - least, region.distance(self.surface.centre))
        reached = [side for side, depth in enumerate((-least, most)) if depth > slack]
        if not reached:
            raise InputError(
                f"{key}.position: the region lies in the surface's plane; move it to one side, or "
                f"change surface.facing_deg{' or tilt_deg' * bool(self.surface.tilt_deg)}"
            )
        if stated is None:
            if len(reached) == 2:
                raise InputError(
                    f"{key}.position: the region crosses the surface's plane; add {key}.side, "
                    "which cuts it to that half, or keep it on one side"
                )
            return reached[0]
        if stated not in reached:
            raise InputError(
                f"{key}.side: it says {SIDES[stated]}, but the region is on the "
                f"{SIDES[1 - stated]} side, which leaves it empty; remove side, or move the region"
            )
        places = region.points(np.random.default_rng(0).random((4096, 3)))
        if ((self.surface.local(places)[:, 2] > 0) == stated).mean() < _LEAST_SHARE:
            raise InputError(
                f"{key}.position: less than {_LEAST_SHARE:.0%} of the region is on the "
                f"{SIDES[stated]} side; shrink it to about that part"
            )
        return stated

    def side_at(self, places: np.ndarray, user: User) -> np.ndarray:
        """The side [...] of a `user` at `places` [..., 3]."""
        if self.placed:
            return (self.surface.local(places)[..., 2] > 0).astype(np.int64)
        return np.full(places.shape[:-1], SIDES.index(user.side))

    def antenna_at(self, places: np.ndarray, user: User, offset: float) -> np.ndarray:
        """Where [..., 3] the antenna is that lies `offset` wavelengths from a user's centre."""
        x, y, _ = np.moveaxis(self.surface.centre - places, -1, 0)
        facing = np.arctan2(y, x) if user.facing_deg is None else math.radians(user.facing_deg)
        axis = np.stack([-np.sin(facing), np.cos(facing), np.zeros_like(facing)], -1)
        return places + offset * self.scenario.wavelength * axis

    def direction(self, kind: Direction | str, places: np.ndarray) -> np.ndarray:
        """Azimuth and elevation [..., 2] in radians of the scattering of nodes at `places`."""
        angles = self.surface.direction(places) if self.placed else np.zeros_like(places[..., :2])
        if isinstance(kind, Direction):
            for axis, stated in enumerate((kind.azimuth_deg, kind.elevation_deg)):
                if stated is not None:
                    angles[..., axis] = math.radians(stated)
        return angles

    def pattern(self, places: np.ndarray) -> np.ndarray:
        """An element's power gain [...] towards `places` [..., 3], over that along its normal."""
        return self.surface.cosine(places) ** (self.scenario.surface.pattern_exponent or 0)

    def departure(self, kind: Departure, towards: np.ndarray) -> np.ndarray:
        """The centre [...] of a scattering at the base station, in radians."""
        if kind.azimuth_deg is None:
            return self.station.departure(towards)
        return np.full(towards.shape[:-1], math.radians(kind.azimuth_deg))


def warn_of_unused_keys(scenario: Scenario) -> None:
    """Name the keys that others leave without effect."""
    unused = {
        f"{key}.{name}": "path_gain_db is given"
        for key, link in scenario.links().items()
        for name in ("path_loss_exponent", "gain_at_1m_db")
        if link.path_gain_db is not None and getattr(link, name) is not None
    }
    if scenario.noise_dbm is not None and "bandwidth_hz" in scenario.model_fields_set:
        unused["bandwidth_hz"] = "noise_dbm is given"
    for index, user in enumerate(scenario.users):
        if user.facing_deg is not None and user.antennas is None:
            unused[f"users.{index}.facing_deg"] = "that user has one antenna"
    station = scenario.base_station
    if station.spacing not in (None, PAPER_SPACING) and not any(
        link.rician_db is not None or isinstance(getattr(link, "departure", None), Departure)
        for link in scenario.links().values()
    ):
        unused["base_station.spacing"] = "no link has a rician_db or a departure with spread_deg"
    for key, reason in unused.items():
        warnings.warn(f"{key} has no effect, since {reason}", stacklevel=2)


def value_in_use(scenario: Scenario, key: str) -> str:
    """What stands in for a dotted `key` that was given no value."""
    *path, name = key.split(".")
    owner: Any = scenario
    for part in path:
        owner = owner[int(part)] if part.isdecimal() else getattr(owner, part.strip())
    if name in ("wavelength_m", "carrier_ghz"):
        metres = scenario.wavelength
        return f"a wavelength of {metres:.4g} m ({LIGHT_SPEED / 1e9 / metres:.4g} GHz)"
    if name in ("noise_dbm", "noise_figure_db"):
        return f"a noise of {scenario.noise_level:.1f} dBm"
    if name == "path_loss_exponent":
        side = Layout(scenario).sides[int(path[1])] if isinstance(owner, User) else 1
        return f"{DIRECT_EXPONENT if isinstance(owner, Direct) else EXPONENTS[side]:g}"
    value = getattr(owner, name.strip())
    if isinstance(value, int | float):
        return f"{value:g}"
    return _PLACEHOLDERS.get(name) or (
        str(value.model_dump(exclude_none=True)) if value else "none"
    )
