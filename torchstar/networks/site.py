"""A site: one base station with its surface, and the users that a network for it was trained on."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from pydantic import Field, InstanceOf
from torch import Tensor

from torchstar.errors import InputError, warn
from torchstar.limits import MAX_USERS
from torchstar.problem.options import DROPS, Options
from torchstar.propagation.scattering import DIRECTIONAL
from torchstar.scenario.geometry import Array
from torchstar.scenario.layout import Layout
from torchstar.scenario.population import Population
from torchstar.scenario.quantities import within
from torchstar.scenario.regions import Region
from torchstar.scenario.schema import Departure, Direct, Direction, Scenario, User
from torchstar.scenario.section import Intervals
from torchstar.sources.drops import RandomUsers, example_of
from torchstar.sources.from_scenario import Scene
from torchstar.sources.source import Source, user_name
from torchstar.sources.statistics import Statistics
from torchstar.sources.units import watts

_FIXED = ("wavelength_m", "carrier_ghz", "surface", "base_station")
_SLACK = 0.05  # of a range's width, by which a user may lie outside it without a warning
_ELEVATION = "elevation_deg, from its distance and height,"
_RANGE_DROPS = 4096  # that show the ranges of a site's random users


class Sector(Region):
    """The ground on one side of a surface, ignoring its tilt: uniform in distance and azimuth."""

    surface: InstanceOf[Array]
    front: int  # 1 for the side that it faces
    distance_m: tuple[float, float]
    azimuth_deg: tuple[float, float]
    height_m: tuple[float, float]

    def points(self, quantiles: np.ndarray) -> np.ndarray:
        distance = within(self.distance_m, quantiles[..., 0])
        azimuth = np.radians(within(self.azimuth_deg, quantiles[..., 1]))
        height = within(self.height_m, quantiles[..., 2])
        return places_at(self.surface, distance, azimuth, height, np.array(self.front))


class UserRanges(Intervals):
    """Where a site's users come from. Each pair is [low, high], drawn uniformly."""

    count: tuple[int, int] = (2, 6)
    distance_m: tuple[float, float] = (6, 25)  # from the surface, along the ground
    azimuth_deg: tuple[float, float] = (
        -60,
        60,
    )  # on the ground, from the facing on the user's side
    height_m: tuple[float, float] = (1.5, 1.5)
    transmission_share: float = Field(default=0.5, ge=0, le=1)
    path_gain_db: tuple[float, float] = (-70, -60)
    rician_db: tuple[float, float] = (0, 10)
    spread_deg: tuple[float, float] = (5, 25)
    direct_share: float = Field(default=0.5, ge=0, le=1)  # of users, with a Rayleigh direct link
    direct_gain_db: tuple[float, float] = (-130, -115)
    direct_spread_deg: tuple[float, float] = (5, 20)

    bounds: ClassVar = {
        "count": (1, MAX_USERS),
        "distance_m": (0.1, 1e5),
        "azimuth_deg": (-89, 89),
        "height_m": (-1e4, 1e4),
        "path_gain_db": (-200, 0),
        "rician_db": (-100, 100),
        "spread_deg": (0, 180),
        "direct_gain_db": (-250, 0),
        "direct_spread_deg": (0, 180),
    }

    def population(self, layout: Layout, users: int) -> Population:
        """So many `users`, each on either side, with a direct link or without."""
        direct = Direct(
            path_gain_db=self.direct_gain_db, departure=Departure(spread_deg=self.direct_spread_deg)
        )
        ground = {name: getattr(self, name) for name in ("distance_m", "azimuth_deg", "height_m")}
        entries = [
            User(
                position=Sector(surface=layout.surface, front=front, **ground),
                path_gain_db=self.path_gain_db,
                rician_db=self.rician_db,
                scattering=Direction(spread_deg=self.spread_deg),
                direct=link,
            )
            for front in (0, 1)
            for link in (direct, None)
        ]
        sides, links = (
            [share, 1 - share] for share in (self.transmission_share, self.direct_share)
        )
        shares = np.tile(np.outer(sides, links).ravel(), (users, 1))
        return Population(layout, entries, shares, np.arange(users))

    def seen_from(self, surface: Array) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest azimuth and elevation in degrees, with a margin in distance."""
        distance, azimuth, height, front = np.meshgrid(
            np.geomspace(0.9 * self.distance_m[0], 1.1 * self.distance_m[1], 17),
            np.radians(np.linspace(*self.azimuth_deg, 33)),
            np.linspace(*self.height_m, 5),
            [0, 1],
        )
        angles = np.degrees(surface.direction(places_at(surface, distance, azimuth, height, front)))
        return angles.reshape(-1, 2).min(0), angles.reshape(-1, 2).max(0)


def places_at(
    surface: Array, distance: np.ndarray, azimuth: np.ndarray, height: np.ndarray, front: np.ndarray
) -> np.ndarray:
    """Positions [..., 3] on the ground: in `front` of the surface or behind, ignoring tilt."""
    depth = distance * np.cos(azimuth) * (2 * front - 1)
    local = np.stack([distance * np.sin(azimuth), height - surface.centre[2], depth], -1)
    return surface.centre + local @ replace(surface, tilt_deg=0).axes


def fingerprint(statistics: Statistics) -> Tensor:
    """Real numbers [..., F] that the first hop's geometry, scattering and gain fix.

    Checkpoints store them, so F is fixed. The spacing of the rows is compared beside them.
    """
    factor, los = statistics.bs_factor, statistics.los
    steady = factor.new_zeros(*statistics.batch_shape, statistics.antennas + statistics.elements)
    if los is not None:
        steady = torch.cat([los.bs_mean[..., 0, :], los.bs_mean[..., :, 0]], -1)
    departure = (factor * factor[..., :1, :].conj()).sum(-1)
    scattering = statistics.correlation.scattering[..., 0, :5]  # type: ignore[union-attr]
    waves = torch.view_as_real(torch.cat([steady, departure], -1)).flatten(-2)
    return torch.cat([waves, scattering, statistics.levels_db[..., :1]], -1).float()


def _differences(ours: Any, theirs: Any, key: str) -> Iterator[str]:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        for name in ours | theirs:
            yield from _differences(ours.get(name), theirs.get(name), f"{key}.{name}")
    elif ours != theirs:
        here, there = ("unset" if each is None else each for each in (theirs, ours))
        yield f"{key} is {here} here, and {there} at the network's"


def other_goals(recipe: Mapping[str, Any], options: Options) -> Iterator[str]:
    """Where the utility and the precoder are not those of a network's `recipe`, in words."""
    for name, value in (("utility", options.utility_name), ("precoder", options.precoder)):
        # The file of a user's own utility does not count.
        if value.rpartition(":")[2] != recipe.get(name, "").rpartition(":")[2]:
            yield f"the {name} is {value}, not {recipe.get(name)}"


class Site:
    """What a checkpoint says of its site, as `torchstar train` wrote it."""

    def __init__(self, about: Mapping[str, Any]) -> None:
        self.keys, self.recipe = about["site"], about["recipe"]
        self.scenario = Scenario.parse(self.keys)
        # Without them, the users were the scenario's own random ones.
        self.ranges = UserRanges.parse(self.recipe["users"]) if "users" in self.recipe else None

    def require_same(self, source: Source, known: Tensor) -> None:
        """Refuse a source at another site; `known` is this one's `fingerprint`."""
        surface, fix = self.scenario.surface, "train a network for it, or leave checkpoint out"
        origin, source = source.origin, example_of(source)
        if not isinstance(source, Statistics) or source.grid is None:
            raise InputError(f"it is for one placed site, which this source is not; {fix}")
        sizes = (surface.rows, surface.columns), self.scenario.base_station.antennas
        place = 0
        if (source.grid, source.antennas) == sizes:
            rows_apart = source.correlation.scattering[..., 0, 5:] - surface.spacings[1]  # type: ignore[union-attr]
            differences = torch.cat([fingerprint(source) - known, rows_apart], -1)
            other = (differences.abs() > 1e-3).any(-1).view(-1)
            if not other.any():
                return
            place = int(other.nonzero()[0])
        origin = origin[place] if isinstance(origin, list) else origin
        theirs = (origin or {}).get("scenario", self.keys)
        found = (each for key in _FIXED for each in _differences(self.keys[key], theirs[key], key))
        reason = next(found, "its surface or base_station differs")
        raise InputError(f"this is another site: {reason}; {fix}")

    def _user_values(self, statistics: Statistics) -> dict[str, Tensor]:
        """Each user's values [..., K]."""
        los = statistics.los
        kind, *angles = statistics.correlation.scattering[..., 1:, :4].unbind(-1)  # type: ignore[union-attr]
        azimuth, elevation, spread = (each.rad2deg() for each in angles)
        first_db, noise_dbm = statistics.levels_db.unsqueeze(-1).unbind(-2)
        scattered = torch.ones_like(kind) if los is None else los.user_scatter.square()
        direct = torch.zeros_like(kind) if los is None else los.direct_power()
        direct_db = torch.where(direct > 0, 10 * direct.log10() + noise_dbm - 30, torch.nan)
        pattern = (angles[0].cos() * angles[1].cos()).abs() ** (
            self.scenario.surface.pattern_exponent or 0
        )
        gain_db = 10 * (statistics.path_gain / pattern).log10() + noise_dbm - 30 - first_db
        return {
            "spread_deg": spread.where(kind == DIRECTIONAL, torch.inf),
            "azimuth_deg": azimuth,
            _ELEVATION: elevation,
            "path_gain_db": gain_db,
            "rician_db": 10 * (1 / scattered - 1).log10(),
            "direct.path_gain_db": direct_db,
            "priority": statistics.priority,
            "weight": statistics.weight,
        }

    @cached_property
    def _limits(self) -> dict[str, tuple[float, float]]:
        """Of the `_user_values` in training."""
        scenario, ranges = self.scenario, self.ranges
        if ranges is None:  # These values do not depend on the arrays' sizes.
            small = {
                "surface": scenario.surface.model_copy(update={"rows": 1, "columns": 1}),
                "base_station": scenario.base_station.model_copy(update={"antennas": 1}),
            }
            scene = Scene(scenario.model_copy(update=small))
            drops = scene.statistics(scene.population.drops(0, 0, _RANGE_DROPS), deferred=True)
            given = {k: v[~v.isnan()] for k, v in self._user_values(drops).items()}
            return {k: (v.min().item(), v.max().item()) for k, v in given.items() if len(v)}
        lowest, highest = ranges.seen_from(Layout(scenario).surface)
        return {
            "spread_deg": ranges.spread_deg,
            "azimuth_deg": (lowest[0], highest[0]),
            _ELEVATION: (lowest[1], highest[1]),
            "path_gain_db": ranges.path_gain_db,
            "rician_db": ranges.rician_db,
            "direct.path_gain_db": ranges.direct_gain_db,
            "priority": (1, 1),
            "weight": (1, 1),
        }

    def _novelties(self, statistics: Statistics, options: Options) -> Iterator[str]:
        scenario, given = self.scenario, self._user_values(statistics)
        own = sum(user.count for user in scenario.users)
        fewest, most = self.ranges.count if self.ranges else (own, own)
        if not fewest <= statistics.users <= most:
            counts = f"{fewest} to {most}" if fewest < most else fewest
            yield f"there are {statistics.users} users, not {counts}"
        for name, (low, high) in self._limits.items():
            slack = _SLACK * (high - low) + 1e-3
            if (outside := (given[name] < low - slack) | (given[name] > high + slack)).any():
                place = tuple(outside.nonzero()[0].tolist())
                value = f"{given[name][place]:.3g}, not {low:.3g} to {high:.3g}"
                yield f"the {name} of {user_name(place[-1])} is {value}"
        yield from other_goals(self.recipe, options)
        hardware = scenario.impairments
        concentration = (
            math.inf if hardware.phase_concentration is None else hardware.phase_concentration
        )
        for name, values, trained in (
            ("power_dbm", statistics.power, watts(scenario.power_dbm)),
            ("noise_dbm", statistics.levels_db[..., 1], scenario.noise_level),
            ("impairments.kappa_bs", statistics.kappa_bs, hardware.kappa_bs),
            ("impairments.kappa_ue", statistics.kappa_ue, hardware.kappa_ue),
            ("impairments.phase_concentration", statistics.phase_concentration, concentration),
        ):
            if not values.isclose(values.new_tensor(trained)).all():
                yield f"{name} differs"

    def warn_of_novelty(self, source: Source, options: Options) -> None:
        """For a source at this site."""
        if isinstance(source, RandomUsers):
            source = source.drops(DROPS, options.seed, training=True)[0]
        assert isinstance(source, Statistics)
        if novelties := list(self._novelties(source, options)):
            warn(
                f"this lies outside the ranges that the network was trained on, so its start "
                f"may be poor: {'; '.join(novelties)}"
            )
