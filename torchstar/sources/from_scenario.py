"""Statistics from a scenario. All is float64 on the CPU until the noise is normalised."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import require_memory
from torchstar.propagation import scattering
from torchstar.propagation.correlation import eigenpairs, hermitian_root
from torchstar.propagation.deferred import DeferredCorrelation
from torchstar.propagation.line_of_sight import LineOfSight
from torchstar.scenario.geometry import Array
from torchstar.scenario.layout import DIRECT_EXPONENT, EXPONENTS, Layout
from torchstar.scenario.population import Drops, Population
from torchstar.scenario.quantities import within
from torchstar.scenario.schema import (
    BaseStation,
    Departure,
    Direct,
    Direction,
    Impairments,
    Link,
    PilotKeys,
    Scenario,
    User,
)
from torchstar.sources.amplifier import amplifier_of
from torchstar.sources.receivers import PLAIN, Receivers
from torchstar.sources.source import Pilots, require_valid, user_name, with_origin
from torchstar.sources.statistics import Statistics
from torchstar.sources.units import check_snr, watts
from torchstar.tensors import CPU, map_tensors

_NO_PATH = 1e-20  # P·ρ that stands for a blocked path through the surface
_GAIN, _RICIAN, _SPREAD = range(3)  # the order of a link's quantiles
_KINDS = {"isotropic": scattering.ISOTROPIC, "uncorrelated": scattering.UNCORRELATED}


def real(values: float | Sequence[Any] | np.ndarray | Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device=CPU)


def _pilots(keys: PilotKeys, users: int) -> Pilots | None:
    symbols, coherence = keys.pilot_symbols or users, keys.coherence_symbols or math.inf
    if symbols < users:
        raise InputError(
            f"pilot_symbols: {symbols} cannot hold orthogonal pilots for {users} users; give at "
            f"least {users}"
        )
    if symbols > coherence:
        raise InputError(
            f"coherence_symbols: a block of {coherence} cannot hold the {symbols} pilot_symbols"
            f"{', one for each user' * (symbols == users)}; give at least {symbols}"
        )
    if keys.pilot_dbm is not None:
        return Pilots(real(watts(keys.pilot_dbm)), real(symbols), real(coherence))
    for name in PilotKeys.model_fields:
        if getattr(keys, name) is not None:
            warnings.warn(f"{name} has no effect, since pilot_dbm is not given", stacklevel=2)
    return None


def shared_fields(
    side: Sequence[int],
    power_dbm: float,
    priority: Tensor,
    weight: Tensor,
    hardware: Impairments,
    pilots: PilotKeys,
    receivers: Receivers = PLAIN,
) -> dict[str, Any]:
    """The checked fields of any `Source`, from a side, a priority and a weight for each user."""
    for name, values in (("priority", priority), ("weight", weight)):
        require_valid(name, values)
    concentration = hardware.phase_concentration
    sides = receivers.repeated(torch.tensor(side, dtype=torch.long, device=CPU))
    return {
        "side": sides,
        "power": real(watts(power_dbm)),
        "priority": receivers.repeated(priority),
        "weight": receivers.repeated(weight),
        "kappa_bs": real(hardware.kappa_bs),
        "kappa_ue": real(hardware.kappa_ue),
        "phase_concentration": real(math.inf if concentration is None else concentration),
        "aggregate": torch.tensor(hardware.distortion == "aggregate", device=CPU),
        "pilots": _pilots(pilots, len(sides)),
        "receivers": receivers,
    }


def rician_amplitudes(factor_db: Tensor) -> tuple[Tensor, Tensor]:
    """√(κ/(1+κ)) and √(1/(1+κ)), for κ from −inf to inf dB."""
    log = factor_db * (math.log(10) / 10)
    return log.sigmoid().sqrt(), (-log).sigmoid().sqrt()


def line_of_sight(ends: np.ndarray, array: Array, wavelength: float) -> Tensor:
    """exp(−j2π·distance/λ) [..., elements] from `ends` [..., 3], by exact distances."""
    pairs = real(ends).reshape(-1, 3), real(array.points())
    distances = torch.cdist(*pairs, compute_mode="donot_use_mm_for_euclid_dist")
    return scattering.phasor(distances.view(*ends.shape[:-1], -1) * (-2 * math.pi / wavelength))


def _amplitudes(link: Link, quantile: np.ndarray) -> tuple[Tensor, Tensor]:
    factor_db = -math.inf if link.rician_db is None else link.rician_db
    return rician_amplitudes(real(within(factor_db, quantile)))


def _has_los(link: Link) -> bool:
    return link.rician_db not in (None, -math.inf)


def _hermitian(factor: Tensor) -> tuple[Tensor, Tensor]:
    """The square root [..., M, M] of factor·factorᴴ, and its falling eigenvalues [..., M]."""
    values, vectors = eigenpairs(factor @ factor.mH)
    return hermitian_root(values, vectors), values.flip(-1)


@dataclass(frozen=True)
class UserLinks:
    """What differs among D drops of K users, short of their correlations."""

    side: Tensor  # [D, K]
    path_gain: Tensor  # [D, K], as in `Statistics`, but 0 for a blocked path
    scattering: Tensor  # [D, K, 6]
    los: LineOfSight | None  # Its base station's part is that of all drops, with no batch axis.


class Scene:
    """A scenario's base station and surface, which give any drops of users their statistics."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.layout = scenario, Layout(scenario)
        self.population = Population.of(self.layout)
        surface, station = scenario.surface, scenario.base_station
        self.grid, self.elements = (surface.rows, surface.columns), surface.rows * surface.columns
        counts = [user.count for user in scenario.users]
        require_memory(
            400 * (sum(scenario.user_antennas) + 1) * self.elements,
            "surface: this grid",
            "use fewer elements or users",
        )
        shares = np.repeat([[user.priority, user.weight] for user in scenario.users], counts, 0)
        sides = np.repeat(self.layout.sides, counts).tolist()
        priority, weight = real(shares).T.contiguous()
        served = np.repeat([user.served for user in scenario.users], counts).tolist()
        receivers = Receivers(scenario.user_antennas, served)
        self.common = shared_fields(
            sides, scenario.power_dbm, priority, weight, scenario.impairments, scenario, receivers
        )
        place, fixed = self.layout.station.centre, np.zeros(())
        self.first_gain = float(self._gain(station, place, np.array(1), fixed))
        self.common["amplifier"] = amplifier_of(scenario, scenario.noise_level, self.elements)
        if scenario.active and not self.first_gain:
            raise InputError(
                "base_station: it has no path to the surface, so there is nothing to amplify; "
                "give it a finite path_gain_db, or leave the amplifier keys out"
            )
        self._incident = self._scattering(station, place, fixed)

    def _gain(
        self, link: Link, places: np.ndarray, side: np.ndarray, quantile: np.ndarray
    ) -> np.ndarray:
        surface = self.layout.surface
        distance, area = np.linalg.norm(places - surface.centre, axis=-1), math.prod(surface.pitch)
        gain = link.gain(distance, area, np.take(EXPONENTS, side), quantile)
        return gain * self.layout.pattern(places)

    def _scattering(
        self, node: BaseStation | User, places: np.ndarray, quantile: np.ndarray
    ) -> Tensor:
        """The six numbers [..., 6] of `scattering.py`."""
        numbers, kind = np.zeros((*quantile.shape, 6)), node.scattering
        numbers[..., 1:3] = self.layout.direction(kind, places)
        numbers[..., 4:] = self.scenario.surface.spacings
        if isinstance(kind, Direction):
            numbers[..., 0] = scattering.DIRECTIONAL
            numbers[..., 3] = np.radians(within(kind.spread_deg, quantile))
        else:
            numbers[..., 0] = _KINDS[kind]
        return real(numbers)

    def _departure(
        self, kind: Departure | str, towards: np.ndarray, quantile: np.ndarray
    ) -> Tensor:
        """A factor [..., M, paths] of a correlation at the base station."""
        layout, antennas = self.layout, self.scenario.base_station.antennas
        if isinstance(kind, Departure):
            angles = layout.departure(kind, towards), np.radians(within(kind.spread_deg, quantile))
            return scattering.departure_factor(antennas, layout.station_spacing, *map(real, angles))
        if kind == "uncorrelated":
            return torch.eye(antennas, dtype=torch.complex128, device=CPU)
        return scattering.base_station_array(antennas)[0].clone()

    @cached_property
    def _kernel(self) -> Tensor:
        """Of R_in."""
        return scattering.kernels(self._incident[None], self.grid)[0].conj().resolve_conj()

    @cached_property
    def _station_array(self) -> tuple[Tensor, Tensor]:
        """A factor [M, paths] of R_BS, and its eigenvalues [M]."""
        kind = self.scenario.base_station.departure or "paper"
        factor = self._departure(kind, self.layout.surface.centre, np.zeros(()))
        if isinstance(kind, Departure):
            return _hermitian(factor)
        if kind == "uncorrelated":
            return factor, real([1] * len(factor))
        return factor, scattering.base_station_array(len(factor))[1].clone()

    @cached_property
    def _station_los(self) -> tuple[Tensor, Tensor]:
        """G's mean [M, N], and the amplitude of its scattering."""
        steady, scattered = _amplitudes(self.scenario.base_station, np.zeros(()))
        ends = self.layout.station.points(), self.layout.surface
        return steady * line_of_sight(*ends, self.scenario.wavelength), scattered

    def _direct(
        self,
        link: Direct,
        places: np.ndarray,
        antennas: np.ndarray,
        quantiles: np.ndarray,
        square: bool,
    ) -> tuple[Tensor, Tensor]:
        """The mean [n, M] and a factor [n, M, paths] of direct links, over the noise."""
        station, wavelength = self.layout.station, self.scenario.wavelength
        distance = np.linalg.norm(places - station.centre, axis=-1)
        free_space = (wavelength / (4 * math.pi)) ** 2
        gain = link.gain(distance, free_space, DIRECT_EXPONENT, quantiles[:, _GAIN])
        level = real(gain / watts(self.scenario.noise_level)).sqrt()
        steady, scattered = (level * each for each in _amplitudes(link, quantiles[:, _RICIAN]))
        factor = self._departure(link.departure, places, quantiles[:, _SPREAD])
        if square and isinstance(link.departure, Departure):
            factor = _hermitian(factor)[0]
        mean = steady[:, None] * line_of_sight(antennas, station, wavelength)
        return mean, scattered[:, None, None] * factor

    def _los(self, drops: Drops, square: bool) -> LineOfSight | None:
        station, shape = self.scenario.base_station, drops.entry.shape
        direct = any(user.direct for user in drops.entries)
        if not direct and not any(map(_has_los, (station, *drops.entries))):
            return None
        antennas, users = station.antennas, drops.entry.size
        size = 64 * ((antennas + users) * self.elements + direct * users * antennas**2)
        require_memory(size, "the lines of sight", "use fewer antennas or elements")
        steady, scattered = real(np.zeros((2, *shape)))
        directs = []
        for user, own in _by_entry(drops):
            steady[own], scattered[own] = _amplitudes(user, drops.quantiles[own][:, 0, _RICIAN])
            if user.direct is not None:
                where = drops.position[own], drops.antenna[own], drops.quantiles[own][:, 1]
                directs.append((own, *self._direct(user.direct, *where, square)))
        user_links = line_of_sight(drops.antenna, self.layout.surface, self.scenario.wavelength)
        paths = max((factor.shape[-1] for *_, factor in directs), default=1)
        paths = antennas if square and direct else paths
        means, factors = (
            user_links.new_zeros(*shape, antennas),
            user_links.new_zeros(*shape, antennas, paths),
        )
        for own, mean, factor in directs:
            means[own] = mean
            factors[own] = torch.nn.functional.pad(factor, (0, paths - factor.shape[-1]))
        return LineOfSight(
            *self._station_los, steady[..., None] * user_links, scattered, means, factors
        )

    def links(self, drops: Drops, square: bool = False) -> UserLinks:
        """All that drawing the channels needs. `square` makes the direct links' factors M×M."""
        second, numbers = np.zeros(drops.entry.shape), real(np.zeros((*drops.entry.shape, 6)))
        for user, own in _by_entry(drops):
            places, quantiles = drops.position[own], drops.quantiles[own][:, 0]
            second[own] = self._gain(user, places, drops.side[own], quantiles[:, _GAIN])
            numbers[own] = self._scattering(user, places, quantiles[:, _SPREAD])
        path_gain = self.first_gain / watts(self.scenario.noise_level) * real(second)
        los = self._los(drops, square)
        return UserLinks(torch.as_tensor(drops.side, device=CPU), path_gain, numbers, los)

    def statistics(self, drops: Drops, deferred: bool = False) -> Statistics:
        """The batch [D] of `drops`. A `deferred` one is quicker, for a few draws of each."""
        return self._assembled(drops, self.links(drops, square=not deferred), deferred)

    def _assembled(self, drops: Drops, links: UserLinks, deferred: bool = False) -> Statistics:
        def shared(values: Tensor) -> Tensor:
            return values.expand(len(drops.entry), *values.shape)

        described = torch.cat([shared(self._incident[None]), links.scattering], 1)
        correlation: Any = DeferredCorrelation(shared(self._kernel), described, self.grid)
        factor, eigenvalues = map(shared, self._station_array)
        los = links.los
        if los is not None:
            los = replace(los, bs_mean=shared(los.bs_mean), bs_scatter=shared(los.bs_scatter))
        own: dict[str, Any] = {"side": links.side} | {
            name: real(np.take([getattr(user, name) for user in drops.entries], drops.entry))
            for name in ("priority", "weight")
        }
        levels = [10 * math.log10(self.first_gain or 1), self.scenario.noise_level]
        return Statistics(
            correlation=correlation if deferred else correlation.whole,
            bs_factor=factor,
            bs_eigenvalues=eigenvalues,
            path_gain=links.path_gain.clamp_min(_NO_PATH / watts(self.scenario.power_dbm)),
            levels_db=shared(real(levels)),
            classic=shared(torch.tensor(self.scenario.classic, device=CPU)),
            los=los,
            **{name: map_tensors(shared, value) for name, value in self.common.items()} | own,
        )

    def example(self) -> Statistics:
        """One drop of the scenario's users, with its levels checked: fixed users' only one."""
        scenario, drops = self.scenario, self.population.drops(0, 0, 1)
        links, antennas = self.links(drops, square=True), scenario.base_station.antennas
        total_gain = links.path_gain[0]
        if links.los is not None:
            total_gain = total_gain + links.los.direct_power()[0] / self.elements
        total_gain = self.common["receivers"].of_users(total_gain)
        if not total_gain.all():
            raise InputError(
                f"{user_name(int(total_gain.argmin()))} has no path at all; give it a finite "
                "path_gain_db or a direct link, or remove it"
            )
        check_snr(total_gain, scenario.noise_level, scenario.power_dbm, antennas, self.elements)
        statistics = self._assembled(drops, links)[0]
        return replace(statistics, los=statistics.los and statistics.los.widened(antennas))


def _by_entry(drops: Drops) -> Iterator[tuple[User, np.ndarray]]:
    """Each entry that occurs, with a mask [D, K] of its users."""
    for index in np.unique(drops.entry).tolist():
        yield drops.entries[index], drops.entry == index


def statistics_from_scenario(scenario: Scenario) -> Statistics:
    """The statistics of a scenario with fixed users, on its grid."""
    assert not scenario.random
    return with_origin(Scene(scenario).example(), {"scenario": scenario.described()})
