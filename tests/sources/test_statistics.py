import math

import numpy as np
import pytest
import torch
from scipy.special import roots_legendre

import torchstar
from tests.helpers import as_matrices, gain_matrices, load, probe, random_surface, small
from torchstar.propagation.scattering import directional_kernel
from torchstar.sources.from_scenario import real
from torchstar.sources.statistics import gain_operator


def test_paper_statistics_match_the_reference():
    statistics = load("paper")
    rho = [9.342613025137766] * 2 + [35.13385943984231] * 2
    assert statistics.path_gain.tolist() == pytest.approx(rho, rel=1e-9)
    assert statistics.bs_eigenvalues.max().item() == pytest.approx(6.065245030659474, rel=1e-9)
    assert statistics.gains(torch.ones(2, 64))[0].item() == pytest.approx(
        224.531290772148, rel=1e-9
    )


def test_storefront_gains_match_the_reference():
    gains = [36.837847609248655, 176.21721803450853, 48.436072986245485, 7.122509501838166,
             13.442226598877244, 74.23632040374471]  # fmt: skip
    assert load("storefront").gains(probe()).tolist() == pytest.approx(gains, rel=1e-6)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (1, 7), (5, 3), (7, 13), (12, 10)])
def test_fft_and_dense_forms_agree_with_the_definition(rows, columns):
    grid = small(rows=rows, columns=columns)
    surface, weights = random_surface(rows * columns), torch.linspace(0.5, 2, 6).double()
    products = torch.einsum("klm,km->kl", gain_matrices(grid), surface[grid.side])
    field = torch.stack([(weights[:, None] * products)[grid.side == w].sum(0) for w in (0, 1)])
    for statistics in (grid, torchstar.statistics_from_matrices(**as_matrices(grid))):
        gains, spread = gain_operator(statistics)(surface)
        torch.testing.assert_close(gains, (surface[grid.side].conj() * products).sum(-1).real)
        torch.testing.assert_close(spread(weights), field)


def test_a_flat_surface_is_a_mirror():
    def narrow(azimuth, elevation):
        return {"azimuth_deg": azimuth, "elevation_deg": elevation, "spread_deg": 0}

    statistics = small(
        "paper", 5, 6, base_station__scattering=narrow(25, 10),
        users__0__scattering=narrow(-25, -10), users__1__scattering=narrow(25, 10),
    )  # fmt: skip
    gains = statistics.gains(torch.ones(2, 30))
    assert gains[0].item() == pytest.approx(30**2)
    assert gains[1] < 0.2 * 30**2


@pytest.mark.parametrize(
    ("size", "spacing", "spread"), [(4, 0.125, 3), (16, 0.5, 40), (128, 0.5, 25)]
)
def test_quadrature_holds_at_the_farthest_offsets(size, spacing, spread):
    azimuth, elevation, sigma = np.radians([50, -20, spread])
    kernel = directional_kernel(size, size, real([spacing] * 2), *real([azimuth, elevation, sigma]))
    nodes, weights = roots_legendre(2000)
    weights = 7 * weights * np.exp(-((7 * nodes) ** 2) / 2) / math.sqrt(2 * math.pi)
    az, el = azimuth + 7 * sigma * nodes[:, None], elevation + 7 * sigma * nodes
    for dy, dx in [(size - 1, size - 1), (0, 1 - size), (1 - size, 1), (1, 0)]:
        phase = 2 * math.pi * spacing * (dx * np.sin(az) * np.cos(el) + dy * np.sin(el))
        assert (
            abs(kernel[dy + size - 1, dx + size - 1] - weights @ np.exp(1j * phase) @ weights)
            < 1e-6
        )


def test_a_large_grid_builds_no_square_matrix():
    with torch.profiler.profile(profile_memory=True) as profile:
        torchstar.solve(load("storefront", surface__rows=64, surface__columns=64), max_iterations=0)
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) < 4096**2


def test_stack_mixes_grids_and_matrices():
    parts = [small(rows=3, columns=4), small(rows=2, columns=6, users__0__side="r")]
    parts.append(torchstar.statistics_from_matrices(**as_matrices(parts[0])))
    surface = random_surface(12)
    together = torchstar.DeterministicEquivalent(torchstar.Statistics.stack(parts))(surface)
    alone = torch.stack([torchstar.DeterministicEquivalent(part)(surface) for part in parts])
    torch.testing.assert_close(together, alone)
    with pytest.raises(torchstar.InputError, match="must agree"):
        torchstar.Statistics.stack([parts[0], small(rows=4)])


def test_statistics_from_samples_recover_the_system():
    truth = small(rows=2, columns=3, base_station__antennas=8, impairments={})
    rng, dense, count = np.random.default_rng(0), truth.correlation.dense(), 20_000

    def root(matrix):
        values, vectors = np.linalg.eigh(matrix.numpy())
        return vectors * np.sqrt(values.clip(0))[..., None, :]

    def white(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / math.sqrt(2)

    first = 1e-4 * truth.bs_factor.numpy() @ white(count, 4, 6) @ root(dense.incident).conj().T
    second = np.einsum("kln,skn->skl", root(dense.users), white(count, 6, 6))
    second *= 1e-2 * truth.path_gain.sqrt().numpy()[:, None]
    estimated = torchstar.statistics_from_samples(
        first, second, side="tttrrr", noise_dbm=-90, power_dbm=10
    )
    surface = random_surface(6)
    received = np.einsum("smn,kn,skn->smk", first, surface[truth.side].numpy(), second)
    powers = (estimated.path_gain * estimated.gains(surface)).numpy()
    assert powers == pytest.approx(np.mean(np.abs(received) ** 2, (0, 1)) / 1e-12, rel=0.04)
    sinrs = [torchstar.DeterministicEquivalent(each)(surface).item() for each in (estimated, truth)]
    assert sinrs[0] == pytest.approx(sinrs[1], rel=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"path_gain": [1, 0, 1, 1]}, r"user 2 \(index 1\)"),
        ({"power": math.nan}, "power"),
        ({"kappa_bs": 10}, "percentage"),
        ({"weight": [1, 2]}, "shape"),
        ({"powr": 1}, "did you mean 'power'"),
    ],
)
def test_replace_checks_its_values(change, message):
    with pytest.raises(torchstar.InputError, match=message):
        load("paper").replace(**change)


def test_a_long_row_agrees_with_the_product_of_two_single_integrals():
    # sin az·cos el is the mean of sin(az + el) and sin(az − el), whose angles are independent.
    azimuth, elevation, spread = 0.6, -0.2, np.deg2rad(20)
    angles = real([[azimuth], [elevation], [spread]])
    (kernel,) = directional_kernel(1, 1024, real([[0.5, 0.5]]), *angles)
    offsets, nodes = np.array([0, 1, 2, 7, 100, 511, 1023]), np.linspace(-7, 7, 8001)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    first, second = (
        np.exp(0.5j * np.pi * np.outer(offsets, np.sin(mean + 2**0.5 * spread * nodes))) @ weights
        for mean in (azimuth + elevation, azimuth - elevation)
    )
    np.testing.assert_allclose(kernel[0, 1023 + offsets], first * second, atol=1e-7)
