"""Inputs and independent references that several test files share."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import torch

import torchstar
from torchstar.api.entrance import case_of
from torchstar.io.sources import PRESETS
from torchstar.io.text import read_text
from torchstar.learning.stream import Ranges, draw_batch
from torchstar.problem.options import Options
from torchstar.progress import Monitor
from torchstar.tensors import generator

ROOT = Path(__file__).parents[1]
FIXTURES = Path(__file__).parent / "fixtures"
# For systems that are meant to have more users than dimensions.
low_rank = pytest.mark.filterwarnings("ignore:more power cannot")
UNEQUAL = {"priority": [1, 2, 0.5, 1, 1, 3], "weight": [1, 1, 2, 0.5, 1, 1]}

# On `paper` at its optimum: overrides, Gaussian SINR, cascaded SINR, simulated rate and its error.
# The values are from an independent NumPy implementation.
DISTORTED = {"impairments.kappa_bs": 0.1, "impairments.kappa_ue": 0.1}
PAPER_VALUES = [
    ({}, 2437.7830362024356, 1765.3225774644393, 10.836, 0.01),
    ({"power_dbm": 0}, 24.559178814629743, 18.163173209243055, 4.296, 0.009),
    (DISTORTED, 89.61216435187822, 86.20618883784266, 6.463, 0.001),
    (
        DISTORTED | {"impairments.distortion": "aggregate"},
        48.99508769788837,
        48.62282605454981,
        5.633,
        0.0005,
    ),
    ({"impairments.phase_concentration": 2}, 1543.5418887722087, 1145.2851552341563, 10.177, 0.01),
    ({"impairments.phase_concentration": 0}, 694.99826511591, 547.1977495815013, 9.013, 0.011),
]


def load(source, **overrides):
    """`surface__rows=4` sets surface.rows."""
    return torchstar.load(source, overrides={k.replace("__", "."): v for k, v in overrides.items()})


def small(source="storefront", rows=3, columns=4, **overrides):
    sizes = {"surface__rows": rows, "surface__columns": columns, "base_station__antennas": 16}
    return load(source, **sizes | overrides)


def random_batch(size, seed, plain=True, **ranges):
    ranges = Ranges(**ranges)
    return draw_batch(ranges.plain() if plain else ranges, size, generator(seed, "scenarios", 99))


def random_surface(*shape, seed=0):
    """Feasible, [..., 2, N] for a shape [..., N]."""
    rng = torch.Generator().manual_seed(seed)
    values = torch.randn(*shape[:-1], 2, shape[-1], dtype=torch.complex128, generator=rng)
    return values / torch.linalg.vector_norm(values, dim=-2, keepdim=True)


def problem_of(source, **options):
    return case_of(source, Options(**options), Monitor()).problem


def probe():
    n = torch.arange(120, dtype=torch.float64)
    return torch.stack([0.8 * torch.exp(0.4j * n), 0.6 * torch.exp(-0.01j * n**2)])


def isotropic_optimum(statistics):
    """The closed form: equal phases, and one split for all elements."""
    roots = torch.stack(
        [(1 / statistics.path_gain)[statistics.side == w].sum().sqrt() for w in (0, 1)]
    )
    return (roots / roots.sum()).sqrt()[:, None].repeat(1, statistics.elements).to(torch.complex128)


def gain_matrices(statistics):
    """B_k [K, N, N], straight from the definition."""
    dense = statistics.correlation.dense()
    kappa = statistics.phase_concentration.item()
    m = 1 if np.isinf(kappa) else scipy.special.iv(1, kappa) / scipy.special.iv(0, kappa)
    users = m**2 * dense.users + (1 - m**2) * torch.eye(statistics.elements) * dense.users
    return dense.incident * users.mT


def as_matrices(statistics):
    """The arguments of `statistics_from_matrices` for the same system."""
    dense = statistics.correlation.dense()
    names = (
        "path_gain",
        "side",
        "priority",
        "weight",
        "kappa_bs",
        "kappa_ue",
        "phase_concentration",
    )
    return {
        "bs_correlation": statistics.bs_factor @ statistics.bs_factor.mH,
        "incident_correlation": dense.incident,
        "user_correlation": list(dense.users),
        "noise_dbm": 30,
        "power_dbm": 30 + 10 * statistics.power.log10().item(),
        **{name: getattr(statistics, name) for name in names},
    }


def small_arrays():
    """A statistics file's contents, with M = 4, N = 6 and K = 3."""

    def toeplitz(decay, turn, size):
        return scipy.linalg.toeplitz((decay * np.exp(-1j * turn)) ** np.arange(size))

    return {
        "bs_correlation": toeplitz(0.5, 0.3, 4),
        "incident_correlation": scipy.linalg.toeplitz([1, 0.4, 0, 0, 0, 0]),
        "user_correlation": np.stack([toeplitz(0.8, 0.7 * k, 6) for k in (1, 2, 3)]),
        "path_gain": np.array([1e-12, 2e-12, 4e-12]),
        "side": np.array([0, 1, 1]),
        "noise_dbm": -110.0,
        "power_dbm": 20.0,
        "priority": np.array([1.0, 2, 3]),
        "kappa_ue": 0.05,
        "distortion": "aggregate",
    }


def decibels(ratio):
    return 10 * torch.as_tensor(ratio).log10()


def events(folder):
    """The TensorBoard events of one run, read back."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def street_keys():
    return read_text(PRESETS["street"])


def small_street(**overrides):
    return small("street", **{"base_station__antennas": 6, "power_dbm": 40} | overrides)


def street_probe():
    n = torch.arange(120, dtype=torch.float64)
    return torch.stack([0.6 * torch.exp(0.05j * n**2), 0.8 * torch.exp(-0.7j * n)])


def link_arrays(snapshots=40, antennas=4, elements=6, users=3, seed=0):
    """A link file's contents, with lines of sight and direct links."""
    rng = np.random.default_rng(seed)

    def link(amplitude, *shape):
        fading = rng.normal(size=(snapshots, *shape, 2)) @ [1, 1j]
        return amplitude * (np.exp(2j * np.pi * rng.random(shape)) + 0.3 * fading)

    return {
        "bs_link": link(1e-3, antennas, elements),
        "user_link": link(1e-3, users, elements),
        "direct_link": link(5e-7, users, antennas),
        "side": np.resize([0, 1], users),
        "noise_dbm": -90.0,
        "power_dbm": 30.0,
    }


def band_arrays(snapshots, subcarriers, letters=("SFMN", "SFKN", "SFKM"), **sizes):
    """`link_arrays` with these axes named, and the same with all four axes in every link."""
    arrays = link_arrays(snapshots * subcarriers, **sizes)
    whole = dict(arrays)
    for name, own in zip(("bs_link", "user_link", "direct_link"), letters, strict=True):
        link = arrays[name].reshape(snapshots, subcarriers, *arrays[name].shape[1:])
        kept = link[: snapshots if "S" in own else 1, : subcarriers if "F" in own else 1]
        whole[name] = np.broadcast_to(kept, link.shape).copy()
        arrays[name] = kept[tuple(slice(None) if each in own else 0 for each in "SF")]
        arrays[f"{name}_axes"] = own
    return arrays, whole


def channels_by_hand(arrays, surface):
    """[S, M, K] at unit noise, for one surface [2, N] or one for each snapshot."""
    own = np.asarray(surface)[..., arrays["side"], :] * arrays["user_link"]
    channels = own @ arrays["bs_link"].swapaxes(-1, -2) + arrays.get("direct_link", 0)
    return channels.swapaxes(-1, -2) / 10 ** ((arrays["noise_dbm"] - 30) / 20)


def user_rates_by_hand(channels, precoders, powers, transmit=0, receive=0):
    """[..., K], from the SINR's definition."""
    h, f, p = (np.asarray(each) for each in (channels, precoders, powers))
    received = np.abs(h.conj().swapaxes(-1, -2) @ f) ** 2 * p[..., None, :]
    spill = (np.abs(h.swapaxes(-1, -2)) ** 2 @ np.abs(f) ** 2 * p[..., None, :]).sum(-1)
    others = (received * (1 - np.eye(p.shape[-1]))).sum(-1)
    interference = others + receive * received.sum(-1) + transmit * spill + 1
    return np.log2(1 + np.einsum("...kk->...k", received) / interference)


def assert_feasible(surface, protocol="es", phase_bits=None, coupled=False, **_):
    energy = surface.abs().square().double()
    ones = torch.ones_like(energy[..., 0, :])
    torch.testing.assert_close(
        energy.amin(-2) if protocol == "ts" else energy.sum(-2), ones, atol=1e-5, rtol=0
    )
    if protocol in ("ms", "ms_rounded", "conventional"):
        assert energy.prod(-2).max() == 0
    if protocol == "conventional":
        assert energy[..., 1, : surface.shape[-1] // 2].max() == 0
    if protocol == "uniform_split":
        assert (energy - energy[..., :1]).abs().max() < 1e-5
    if coupled:
        assert (surface[..., 0, :] * surface[..., 1, :].conj()).real.abs().max() < 1e-5
    if phase_bits:
        assert (surface ** (2**phase_bits) - surface.abs() ** (2**phase_bits)).abs().max() < 1e-4
