"""Seeded random users of a site, for training and for validation."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchstar.draws.fading import Fading, RandomFading, fading_of
from torchstar.propagation.gain import side_mask
from torchstar.propagation.line_of_sight import Sight, no_sight
from torchstar.propagation.scattering import DIRECTIONAL, departure_factor, phasor
from torchstar.scenario.layout import Layout
from torchstar.scenario.schema import Scenario
from torchstar.sources.from_scenario import (
    line_of_sight,
    real,
    rician_amplitudes,
    statistics_from_scenario,
)
from torchstar.sources.statistics import Statistics
from torchstar.sources.units import watts
from torchstar.tensors import cast, map_tensors, white
from torchstar.warmstart.site import UserRanges, places_at
from torchstar.warmstart.site_network import Users

_RAYS = 24
_DRAWN = ("path_gain_db", "rician_db", "spread_deg", "direct_gain_db", "direct_spread_deg")


@dataclass(frozen=True)
class _Rays:
    """Scattering as a few plane waves whose directions are drawn too.

    Its correlation is exact and it is nearly Gaussian. It needs no quadrature, which would cost
    more than the few draws that training takes of each user.
    """

    scattering: Tensor  # [B, K, 6]
    rows: int
    columns: int
    inputs = _RAYS

    def draw(self, count: int, rng: torch.Generator) -> Tensor:
        _, azimuth, elevation, spread, dx, dy = self.scattering[:, None, :, None].unbind(-1)
        shape = (len(spread), count, spread.shape[2], _RAYS)
        gains, offsets = white(rng, torch.complex64, 2, *shape)
        azimuth = azimuth + 2**0.5 * spread * offsets.real
        elevation = elevation + 2**0.5 * spread * offsets.imag
        down, across = (
            phasor(
                (2 * math.pi * spacing * sine).unsqueeze(-1) * torch.arange(size, device=rng.device)
            )
            for spacing, sine, size in (
                (dy, elevation.sin(), self.rows),
                (dx, azimuth.sin() * elevation.cos(), self.columns),
            )
        )
        return ((down * (gains / _RAYS**0.5).unsqueeze(-1)).mT @ across).flatten(-2)


class Visitors:
    def __init__(self, site: Scenario, ranges: UserRanges) -> None:
        self.site, self.ranges, self.layout = site, ranges, Layout(site)
        self.statistics = statistics_from_scenario(site)
        self._fading = fading_of(self.statistics)

    def _drawn(
        self, size: int, rng: np.random.Generator, count: int | None
    ) -> dict[str, np.ndarray]:
        """`size` sets of users, as arrays [B, K, ...]."""
        ranges, surface = self.ranges, self.layout.surface
        shape = size, count or int(rng.integers(ranges.count[0], ranges.count[1] + 1))
        bounds: dict[str, tuple[float, float]] = {name: getattr(ranges, name) for name in _DRAWN}
        values: dict[str, np.ndarray] = {
            name: rng.uniform(low, high, shape) for name, (low, high) in bounds.items()
        }
        front = rng.random(shape) >= ranges.transmission_share
        values["direct"] = rng.random(shape) < ranges.direct_share
        distance, azimuth = (
            rng.uniform(*ranges.distance_m, shape),
            np.radians(rng.uniform(*ranges.azimuth_deg, shape)),
        )
        position = places_at(
            surface, distance, azimuth, rng.uniform(*ranges.height_m, shape), front
        )
        side = (surface.local(position)[..., 2] > 0).astype(np.int64)
        return values | {"position": position, "side": side}

    def scenarios(
        self, size: int, rng: np.random.Generator, count: int | None = None
    ) -> Statistics:
        """A batch of whole scenarios, with `count` users each or a random number."""
        values = {name: each.tolist() for name, each in self._drawn(size, rng, count).items()}

        def user(entry: int, index: int) -> dict[str, object]:
            own = {name: each[entry][index] for name, each in values.items()}
            departure = {"spread_deg": own["direct_spread_deg"]}
            direct = {"path_gain_db": own["direct_gain_db"], "departure": departure}
            return {
                **{name: own[name] for name in ("position", "path_gain_db", "rician_db")},
                "scattering": {"spread_deg": own["spread_deg"]},
                "direct": direct if own["direct"] else None,
            }

        keys, users = self.site.described(), range(len(values["side"][0]))
        sets = ({**keys, "users": [user(entry, index) for index in users]} for entry in range(size))
        return Statistics.stack([statistics_from_scenario(Scenario.parse(each)) for each in sets])

    def batch(
        self, size: int, rng: np.random.Generator, device: torch.device
    ) -> tuple[Users, Fading]:
        """The same users as in `scenarios`, in float32, without what only other objectives need."""
        drawn, layout, site = self._drawn(size, rng, None), self.layout, self.statistics
        values, places = (
            {name: torch.from_numpy(each) for name, each in drawn.items()},
            drawn["position"],
        )
        noise, spread = watts(self.site.noise_level), values["spread_deg"].deg2rad()
        path_gain = 10 ** ((site.levels_db[0] + values["path_gain_db"]) / 10) / noise
        path_gain = path_gain * real(layout.pattern(places))
        angles = real(layout.surface.direction(places)).unbind(-1)
        constants = (
            torch.full_like(spread, each) for each in (DIRECTIONAL, *self.site.surface.spacings)
        )
        scattering = torch.stack([next(constants), *angles, spread, *constants], -1)
        departure = real(layout.station.departure(places)), values["direct_spread_deg"].deg2rad()
        direct = (values["direct"] * 10 ** (values["direct_gain_db"] / 10) / noise).sqrt()
        direct = direct[..., None, None] * departure_factor(
            site.antennas, layout.station_spacing, *departure
        )
        steady, scattered = rician_amplitudes(values["rician_db"])
        hop = site.sight or no_sight(site.antennas, site.elements, 1, site.bs_factor)
        mean = steady.unsqueeze(-1) * line_of_sight(places, layout.surface, self.site.wavelength)
        sight = Sight(
            hop.bs_mean, hop.bs_scatter, mean, scattered, torch.zeros_like(direct[..., 0]), direct
        )

        shared = self._fading
        assert isinstance(shared, RandomFading)
        fading = replace(
            shared,
            mask=side_mask(values["side"]).to(mean.dtype),
            amplitude=path_gain.sqrt(),
            users=(_Rays(scattering, layout.surface.rows, layout.surface.columns),),  # type: ignore[arg-type]
            sight=sight,
        )
        users = Users.of(values["side"], site.power.expand(size), path_gain, scattering, sight)
        return map_tensors(lambda each: cast(each, device, torch.float32), (users, fading))
