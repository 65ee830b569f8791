"""Statistics from users' own correlation matrices."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import require_memory, require_sizes
from torchstar.propagation.correlation import DenseCorrelation
from torchstar.scenario.schema import Impairments, Levels, PilotKeys
from torchstar.sources.arrays import (
    device_of,
    numeric,
    per_user,
    scalar,
    sides,
    vector,
    warn_of_cut_gradients,
)
from torchstar.sources.from_scenario import real, shared_fields
from torchstar.sources.source import user_name
from torchstar.sources.statistics import Statistics
from torchstar.sources.units import check_snr, watts
from torchstar.tensors import CPU

# The share of the largest entry that counts as rounding: enough for four printed decimals.
_ROUNDING = 2e-4
# A gain above 1 that leads to such an SNR per element was given as a loss in dB.
_IMPLAUSIBLE_SNR = 1e8
_LOSSES_DB = (40, 300)


def _square(name: str, value: Any) -> np.ndarray:
    matrix = np.atleast_2d(numeric(name, value))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name}: got shape {matrix.shape}; give a square matrix")
    return matrix


def _normalised(name: str, values: np.ndarray) -> tuple[Tensor, float]:
    """A correlation matrix over its mean diagonal, and that scale."""
    matrix = torch.from_numpy(np.array(values, dtype=np.complex128, order="C"))
    largest = float(matrix.abs().max())
    if largest == 0:
        raise InputError(f"{name} is all zero, which means zero gain; give a correlation matrix")
    matrix = matrix / largest
    skew = float((matrix - matrix.mH).abs().max())
    if skew > _ROUNDING:
        raise InputError(
            f"{name} is not Hermitian: it differs from its conjugate transpose by {skew:.2g} of "
            "its largest entry; build it as E[x·xᴴ], with a conjugate transpose"
        )
    matrix = (matrix + matrix.mH) / 2
    slack = torch.full_like(matrix[0], _ROUNDING * math.sqrt(len(matrix))).diag()
    scale = float(matrix.diagonal().real.mean())
    negative = scale <= 0 or matrix.diagonal().real.min() < -1e-7  # Rounding keeps signs.
    if negative or torch.linalg.cholesky_ex(matrix + slack).info:
        lowest = float(torch.linalg.eigvalsh(matrix)[0]) * largest
        raise InputError(
            f"{name} is not positive semidefinite: it has an eigenvalue of {lowest:.3g}; "
            "build it as E[x·xᴴ]"
        )
    return matrix / scale, scale * largest


def _user_matrices(value: Any, users: int, elements: int) -> list[np.ndarray]:
    """One matrix for all users, or one for each."""
    name = "user_correlation"
    if isinstance(value, list | tuple) and value and np.ndim(value[0]) == 2:
        matrices = [numeric(name, each) for each in value]
    else:
        cube = np.atleast_2d(numeric(name, value))
        if cube.shape == (elements,) * 3 and users == elements > 1:
            raise InputError(
                f"{name}: with K = N = {users}, the users' axis of this cube is ambiguous; give a "
                "cell array or list of K matrices (MATLAB: squeeze(num2cell(R, [1 2])) if users "
                "come last; .npz: one array each, user_correlation_1 to user_correlation_K)"
            )
        if cube.shape == (elements, elements, users):
            cube = np.moveaxis(cube, -1, 0)
        elif elements == 1 and cube.size == users:  # MATLAB drops trailing axes of length 1.
            cube = cube.reshape(-1, 1, 1)
        matrices = list(cube) if cube.ndim == 3 else [cube]
    if len(matrices) not in (1, users) or any(m.shape != (elements,) * 2 for m in matrices):
        raise InputError(
            f"{name}: got {len(matrices)} of shape {matrices[0].shape} with N = {elements} and "
            f"K = {users}; give shape (N, N), (K, N, N) or (N, N, K)"
        )
    return matrices


def _require_linear(gains: np.ndarray, snr: np.ndarray) -> None:
    losses = ((gains >= _LOSSES_DB[0]) & (gains <= _LOSSES_DB[1])).all()
    for index, gain in enumerate(gains):
        if losses or gain < 0 or (gain > 1 and snr[index] > _IMPLAUSIBLE_SNR):
            raise InputError(
                f"path_gain: {gain:g} for {user_name(index)} looks like dB; "
                f"give the linear gain, such as 10^({-abs(gain):g}/10); "
                "if it is linear, divide it and the noise by 1,000"
            )
    if not gains.all():
        who = user_name(int(np.argmin(gains)))
        raise InputError(f"path_gain: {who} has zero gain and cannot be served; remove that user")


def parse_levels(noise_dbm: Any, power_dbm: Any) -> Levels:
    given = {"noise_dbm": noise_dbm, "power_dbm": power_dbm}
    return Levels.parse({name: scalar(name, value) for name, value in given.items()})


def parse_pilots(*values: Any) -> PilotKeys:
    """From `pilot_dbm`, `pilot_symbols` and `coherence_symbols`."""
    given = zip(PilotKeys.model_fields, values, strict=True)
    return PilotKeys.parse({name: scalar(name, value) for name, value in given})


def parse_impairments(given: dict[str, Any]) -> Impairments:
    return Impairments.parse({name: scalar(name, value) for name, value in given.items()})


def statistics_from_matrices(
    *,
    bs_correlation: Any,
    incident_correlation: Any,
    user_correlation: Any,
    path_gain: Any,
    side: Any,
    noise_dbm: float,
    power_dbm: float,
    priority: Any = None,
    weight: Any = None,
    pilot_dbm: float | None = None,
    pilot_symbols: int | None = None,
    coherence_symbols: int | None = None,
    **impairments: Any,
) -> Statistics:
    """Statistics from arrays or tensors, as in a statistics file; float64 on the tensors' device.

    Gradients do not flow back to the arguments.

    Args:
        bs_correlation: [M, M]. The scale of every matrix multiplies the channel's power.
        incident_correlation: [N, N].
        user_correlation: [N, N], [K, N, N], [N, N, K] or a list of K matrices.
        path_gain: [K], linear, of both links together.
        side: [K], or one for all: 0 or `t` for transmission and 1 or `r` for reflection.
        priority, weight: [K]; 1 by default.
        pilot_dbm: each user's pilot power, if the base station must estimate the channels.
        pilot_symbols, coherence_symbols: the pilots' length, K by default, and their block's.
        impairments: `kappa_bs`, `kappa_ue`, `phase_concentration` and `distortion`.
    """
    arguments = locals() | impairments
    device = device_of(arguments)
    warn_of_cut_gradients(arguments, "put gains, powers and impairments in with Statistics.replace")
    gains, levels = vector("path_gain", path_gain), parse_levels(noise_dbm, power_dbm)
    at_station = _square("bs_correlation", bs_correlation)
    at_surface = _square("incident_correlation", incident_correlation)
    users, elements = len(gains), len(at_surface)
    try:
        require_sizes(elements, len(at_station), users)
    except InputError as error:
        raise InputError(f"bs_correlation, incident_correlation, path_gain: {error}") from None
    require_memory(64 * (users + 1) * elements**2, "user_correlation", "use fewer elements")
    user_sides, hardware = sides(side, users), parse_impairments(impairments)
    pilots = parse_pilots(pilot_dbm, pilot_symbols, coherence_symbols)
    matrices = _user_matrices(user_correlation, users, elements)

    station, station_scale = _normalised("bs_correlation", at_station)
    incident, incident_scale = _normalised("incident_correlation", at_surface)
    names = [f"user_correlation of {user_name(index)}" for index in range(users)]
    parts = [
        _normalised(names[index] if len(matrices) > 1 else "user_correlation", matrix)
        for index, matrix in enumerate(matrices)
    ]
    for index, (matrix, _) in enumerate(parts):
        if (matrix.diagonal() * incident.diagonal()).real.max() <= 0:
            raise InputError(
                f"{names[index]} and incident_correlation share no element, which means zero "
                "gain; check that they number the elements alike"
            )
    scales = np.array([scale for _, scale in parts]) * station_scale * incident_scale
    rho = gains * scales / watts(levels.noise_dbm)
    _require_linear(gains, rho * watts(levels.power_dbm))

    values, vectors = torch.linalg.eigh(station)
    # Eigenvalues no larger than the negative ones are rounding too.
    values = torch.where(values > max(-2 * values[0].item(), 1e-13 * values[-1].item()), values, 0)
    check_snr(torch.from_numpy(rho), levels.noise_dbm, levels.power_dbm, len(station), elements)
    shares = per_user("priority", priority, users), per_user("weight", weight, users)
    matrices_of_users = torch.stack([matrix for matrix, _ in parts]).expand(users, -1, -1)
    return Statistics(
        correlation=DenseCorrelation(incident, matrices_of_users),
        bs_factor=(vectors * values.sqrt()) @ vectors.mH,
        bs_eigenvalues=values.flip(0),
        path_gain=torch.from_numpy(rho),
        # Only the product of the two hops' gains is known, so they share it.
        levels_db=real([5 * math.log10((gains * scales).max()), levels.noise_dbm]),
        classic=torch.tensor(True, device=CPU),
        **shared_fields(user_sides, levels.power_dbm, *shares, hardware, pilots),
    ).to(device)
