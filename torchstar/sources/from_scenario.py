"""Statistics from a scenario. All is float64 on the CPU until the noise is normalised."""

import math
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import require_memory
from torchstar.propagation import scattering
from torchstar.propagation.correlation import GridCorrelation, eigenpairs, hermitian_root
from torchstar.propagation.line_of_sight import Sight
from torchstar.scenario.geometry import Array, point
from torchstar.scenario.layout import DIRECT_EXPONENT, EXPONENTS, Layout
from torchstar.scenario.schema import (
    BaseStation,
    Departure,
    Direction,
    Impairments,
    Link,
    PilotKeys,
    Scenario,
    User,
)
from torchstar.sources.source import Pilots, require_valid, user_name, with_origin
from torchstar.sources.statistics import Statistics
from torchstar.sources.units import check_snr, watts
from torchstar.tensors import CPU

_NO_PATH = 1e-20  # P·ρ that stands for a blocked path through the surface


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
) -> dict[str, Any]:
    """The checked fields of any `Source`."""
    for name, values in (("priority", priority), ("weight", weight)):
        require_valid(name, values)
    concentration = hardware.phase_concentration
    return {
        "side": torch.tensor(side, dtype=torch.long, device=CPU),
        "power": real(watts(power_dbm)),
        "priority": priority,
        "weight": weight,
        "kappa_bs": real(hardware.kappa_bs),
        "kappa_ue": real(hardware.kappa_ue),
        "phase_concentration": real(math.inf if concentration is None else concentration),
        "aggregate": torch.tensor(hardware.distortion == "aggregate", device=CPU),
        "pilots": _pilots(pilots, len(side)),
    }


def rician_amplitudes(factor_db: Tensor) -> tuple[Tensor, Tensor]:
    """√(κ/(1+κ)) and √(1/(1+κ)), for κ from −inf to inf dB."""
    log = factor_db * (math.log(10) / 10)
    return log.sigmoid().sqrt(), (-log).sigmoid().sqrt()


def line_of_sight(ends: np.ndarray, array: Array, wavelength: float) -> Tensor:
    """exp(−j2π·distance/λ) [..., elements] from `ends` [..., 3], by exact distances."""
    distances = np.linalg.norm(ends[..., None, :] - array.points(), axis=-1)
    return scattering.phasor(torch.from_numpy(distances) * (-2 * math.pi / wavelength))


def _at_station(
    layout: Layout, kind: Departure | str, towards: np.ndarray
) -> tuple[Tensor, Tensor]:
    """A factor [M, paths] of a correlation at the base station, and its eigenvalues [M]."""
    antennas = layout.station.columns
    if isinstance(kind, Departure):
        angles = real([layout.departure(kind, towards), math.radians(kind.spread_deg)])
        waves = scattering.departure_factor(antennas, layout.station_spacing, *angles)
        values, vectors = eigenpairs(waves @ waves.mH)
        return hermitian_root(values, vectors), values.flip(0)
    if kind == "uncorrelated":
        return torch.eye(antennas, dtype=torch.complex128, device=CPU), real([1] * antennas)
    factor, values = scattering.base_station_array(antennas)
    return factor.clone(), values.clone()


def _correlation(layout: Layout) -> GridCorrelation:
    surface, links = layout.scenario.surface, []
    for node in layout.scenario.nodes().values():
        if isinstance(node.scattering, Direction):
            spread = math.radians(node.scattering.spread_deg)
            links.append(
                (scattering.DIRECTIONAL, *layout.direction(node), spread, *surface.spacings)
            )
        else:
            kind = (
                scattering.ISOTROPIC if node.scattering == "isotropic" else scattering.UNCORRELATED
            )
            links.append((kind, *layout.direction(node), 0, *surface.spacings))

    @cache
    def kernel(kind: int, *numbers: float) -> Tensor:
        angles, spacing = real(numbers).split([3, 2])
        if kind == scattering.DIRECTIONAL:
            return scattering.directional_kernel(surface.rows, surface.columns, spacing, *angles)
        if kind == scattering.ISOTROPIC:
            return scattering.isotropic_kernel(surface.rows, surface.columns, spacing)
        return scattering.uncorrelated_kernel(surface.rows, surface.columns)

    station, *users = (kernel(*link) for link in links)
    described = torch.stack([real(link) for link in links])
    return GridCorrelation.from_kernels(
        station.conj().resolve_conj(), torch.stack(users), described
    )


def _sight(layout: Layout) -> Sight | None:
    scenario, wavelength = layout.scenario, layout.scenario.wavelength
    (users, _), antennas = layout.users.shape, layout.station.columns

    def amplitudes(*links: Link) -> tuple[Tensor, Tensor]:
        factors = [-math.inf if link.rician_db is None else link.rician_db for link in links]
        return rician_amplitudes(real(factors))

    steady, scattered = amplitudes(*scenario.nodes().values())
    if not steady.any() and not any(user.direct for user in scenario.users):
        return None
    size = 64 * antennas * (scenario.surface.rows * scenario.surface.columns + users * antennas)
    require_memory(size, "the lines of sight", "use fewer antennas or elements")
    means = line_of_sight(layout.users, layout.station, wavelength)
    factors = means.new_zeros(users, antennas, antennas)
    for index, (user, place) in enumerate(zip(scenario.users, layout.users, strict=True)):
        if user.direct is None:
            means[index] = 0
            continue
        distance = math.dist(place, layout.station.centre)
        gain = user.direct.gain(distance, (wavelength / (4 * math.pi)) ** 2, DIRECT_EXPONENT)
        fixed, random = (
            (gain / watts(scenario.noise_level)) ** 0.5 * each for each in amplitudes(user.direct)
        )
        factor = _at_station(layout, user.direct.departure, place)[0]
        means[index] *= fixed
        factors[index, :, : factor.shape[1]] = random * factor
    return Sight(
        steady[0] * line_of_sight(layout.station.points(), layout.surface, wavelength),
        scattered[0],
        steady[1:, None] * line_of_sight(layout.users, layout.surface, wavelength),
        scattered[1:],
        means,
        factors,
    )


def statistics_from_scenario(scenario: Scenario) -> Statistics:
    """The statistics of a scenario, on its grid."""
    layout, station, users = Layout(scenario), scenario.base_station, scenario.users
    elements = scenario.surface.rows * scenario.surface.columns
    require_memory(
        400 * (len(users) + 1) * elements, "surface: this grid", "use fewer elements or users"
    )

    def gain(node: BaseStation | User, side: int) -> float:
        place, area = point(node.position), math.prod(layout.surface.pitch)
        distance = math.dist(place, layout.surface.centre)
        return node.gain(distance, area, EXPONENTS[side]) * float(layout.pattern(place))

    first, sight = gain(station, 1), _sight(layout)
    second = real([gain(*pair) for pair in zip(users, layout.sides, strict=True)])
    path_gain = first / watts(scenario.noise_level) * second
    reach = path_gain if sight is None else path_gain + sight.direct_power() / elements
    if not reach.all():
        raise InputError(
            f"{user_name(int(reach.argmin()))} has no path at all; give it a finite path_gain_db "
            "or a direct link, or remove it"
        )
    check_snr(reach, scenario.noise_level, scenario.power_dbm, station.antennas, elements)
    factor, eigenvalues = _at_station(layout, station.departure or "paper", layout.surface.centre)
    priority, weight = real([[user.priority, user.weight] for user in users]).T.contiguous()
    statistics = Statistics(
        correlation=_correlation(layout),
        bs_factor=factor,
        bs_eigenvalues=eigenvalues,
        path_gain=path_gain.clamp_min(_NO_PATH / watts(scenario.power_dbm)),
        levels_db=real([10 * math.log10(first or 1), scenario.noise_level]),
        classic=torch.tensor(scenario.classic, device=CPU),
        sight=sight,
        **shared_fields(
            layout.sides, scenario.power_dbm, priority, weight, scenario.impairments, scenario
        ),
    )
    return with_origin(statistics, {"scenario": scenario.described()})
