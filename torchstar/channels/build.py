"""Statistics from a scenario. All is float64 on the CPU until the noise is normalised."""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from torchstar.channels import scattering
from torchstar.channels.correlation import Correlation, GridCorrelation
from torchstar.channels.statistics import Statistics, require_valid, user_name, with_origin
from torchstar.errors import InputError
from torchstar.limits import require_memory
from torchstar.scenario.schema import SIDES, Direction, Impairments, Scenario
from torchstar.tensors import CPU

# Beyond this P·ρ, in either direction, a unit is wrong, and float32 could not hold the result.
_SNR_RANGE_DB = 200


def watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)


def real(values: float | Sequence[float] | Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device=CPU)


def assemble(
    correlation: Correlation,
    base_station: tuple[Tensor, Tensor],
    path_gain: Tensor,
    side: Sequence[int],
    power_dbm: float,
    priority: Tensor,
    weight: Tensor,
    impairments: Impairments,
) -> Statistics:
    """Checked statistics. `path_gain` [K] is ρ, already divided by the noise in watts."""
    for name, values in (("priority", priority), ("weight", weight)):
        require_valid(name, values)
    for index, snr in enumerate((10 * path_gain.log10() + power_dbm - 30).tolist()):
        if not abs(snr) <= _SNR_RANGE_DB:
            raise InputError(
                f"{user_name(index)} has {'zero gain: ' * (snr < 0)}an SNR of {snr:.0f} dB per "
                "element; check its path gain or position, and the units of power and noise"
            )
    concentration = impairments.phase_concentration
    return Statistics(
        correlation,
        base_station[0].clone(),
        base_station[1].clone(),
        path_gain=path_gain,
        side=torch.tensor(side, dtype=torch.long, device=CPU),
        power=real(watts(power_dbm)),
        priority=priority,
        weight=weight,
        kappa_bs=real(impairments.kappa_bs),
        kappa_ue=real(impairments.kappa_ue),
        phase_concentration=real(math.inf if concentration is None else concentration),
        aggregate=torch.tensor(impairments.distortion == "aggregate", device=CPU),
    )


def statistics_from_scenario(scenario: Scenario) -> Statistics:
    """The statistics of a scenario, on its grid."""
    surface, station, users = scenario.surface, scenario.base_station, scenario.users
    rows, columns, spacing = surface.rows, surface.columns, real(surface.spacing)
    require_memory(
        400 * (len(users) + 1) * rows * columns, "surface: this grid", "use fewer elements or users"
    )

    @cache
    def kernel(kind: Direction | str) -> Tensor:
        if isinstance(kind, Direction):
            angles = real([kind.azimuth_deg, kind.elevation_deg, kind.spread_deg]).deg2rad()
            return scattering.directional_kernel(rows, columns, spacing, *angles)
        if kind == "isotropic":
            return scattering.isotropic_kernel(rows, columns, spacing)
        return scattering.uncorrelated_kernel(rows, columns)

    def link(position: tuple[float, float], exponent: float) -> float:
        area = (surface.spacing * scenario.wavelength) ** 2
        return area * math.dist(position, surface.position) ** -exponent

    incident = kernel(station.scattering).conj().resolve_conj()
    kernels = torch.stack([kernel(user.scattering) for user in users])
    first = link(station.position, station.path_loss_exponent) / watts(scenario.noise_dbm)
    statistics = assemble(
        GridCorrelation.from_kernels(incident, kernels),
        scattering.base_station_array(station.antennas),
        real([first * link(user.position, user.exponent) for user in users]),
        [SIDES.index(user.side) for user in users],
        scenario.power_dbm,
        real([user.priority for user in users]),
        real([user.weight for user in users]),
        scenario.impairments,
    )
    return with_origin(statistics, {"scenario": scenario.model_dump(mode="json")})
