"""The cheaper draws and closed-form gradients of the ascent, against the exact ones."""

import pytest
import scipy.special
import torch

import torchstar
from tests.helpers import link_arrays, random_surface, small, small_street
from torchstar.draws.factors import plane_waves
from torchstar.draws.fading import fading_of
from torchstar.draws.periodic import Periodic, periodic
from torchstar.tensors import CPU, device_generator, white

WIDE = {"azimuth_deg": 30, "elevation_deg": -10, "spread_deg": 25}


def rng():
    return device_generator(CPU, 0, "test")


def correlation_of(scattering, rows=12, columns=14):
    overrides = {"surface__spacing": 0.5, "users__0__scattering": scattering}
    return small(rows=rows, columns=columns, **overrides).correlation


def distance(factor, matrix):
    rows = factor.project(torch.eye(len(matrix), dtype=torch.complex128))
    return (rows @ rows.mH - matrix).norm() / matrix.norm()


@pytest.mark.parametrize("spread", [0, 3, 10, 30])
def test_coarse_plane_waves_are_near_the_correlation(spread):
    correlation = correlation_of(WIDE | {"spread_deg": spread})
    coarse, fine = (
        plane_waves(correlation.scattering[1:2], correlation.grid, each) for each in (True, False)
    )
    assert distance(coarse, correlation.dense().users[0]) < 0.03
    assert coarse.inputs <= fine.inputs


def test_a_periodic_factor_is_near_the_correlation_or_declines():
    correlation = correlation_of(WIDE)
    assert distance(periodic(correlation.users[:1]), correlation.dense().users[0]) < 0.03
    assert periodic(correlation_of(WIDE | {"spread_deg": 1}).users[:1]) is None


@pytest.mark.parametrize("kind", ["plane waves", "periodic"])
def test_a_factor_lifts_and_draws_with_the_matrix_that_it_projects_with(kind):
    correlation = correlation_of(WIDE, 8, 9)
    waves = plane_waves(correlation.scattering[1:2], correlation.grid)
    factor = periodic(correlation.users[:1]) if kind == "periodic" else waves
    matrix = factor.project(torch.eye(72, dtype=torch.complex128))
    weights = white(rng(), torch.complex128, 3, factor.inputs)
    torch.testing.assert_close(factor.lift(weights), weights @ matrix.mT)
    drawn = factor.draw(5000, rng())[:, 0]
    assert (drawn.mT @ drawn.conj() / 5000 - matrix @ matrix.mH).abs().max() < 0.06


def test_mirrored_draws_have_the_users_correlation():
    statistics = small(users__0__scattering=WIDE)
    user_links = fading_of(statistics).paired().user_links(10001, rng())[0]
    assert len(user_links) == 10001
    mirrored = user_links[5001:, 0]
    assert (mirrored - user_links[:5000, 0]).abs().mean() > 0.1
    covariance = mirrored.mT @ mirrored.conj() / 5000
    assert (covariance - statistics.correlation.dense().users[0]).abs().max() < 0.06


def wide_street():
    spreads = {f"{node}__scattering__spread_deg": 20 for node in ("base_station", "users__0")}
    return small_street(rows=32, columns=34, **spreads)


def test_coarse_draws_have_the_mean_power_of_a_designed_surface():
    street = wide_street()
    surface = torchstar.solve(street, max_iterations=0, samples=2).coefficients
    fading = fading_of(street, coarse=True).paired()
    assert isinstance(fading.incidence, Periodic)
    powers = fading.draw(500, rng()).channels(surface).abs().square().mean((0, 1))
    exact = street.path_gain * street.gains(surface) + street.los.direct_power()
    torch.testing.assert_close(powers, exact, rtol=0.1, atol=0)


def test_the_periodic_factor_of_a_row_of_g_has_the_conjugate_of_r_in():
    street = wide_street()
    factor = fading_of(street, coarse=True).incidence
    assert isinstance(factor, Periodic)
    assert distance(factor, street.correlation.dense().incident.conj()) < 0.03


SOURCES = {
    "rayleigh": small,
    "single rays": lambda: small(base_station__scattering={"azimuth_deg": 0, "spread_deg": 0}),
    "street": small_street,
    "plane waves": lambda: small_street(rows=13, columns=13),
    "periodic": wide_street,
    "batch": lambda: torchstar.Statistics.stack([small_street(), small_street(power_dbm=20)]),
    "links": lambda: torchstar.links_from_arrays(**link_arrays()),
}


@pytest.mark.parametrize("name", SOURCES)
def test_the_closed_form_gradient_is_autograds(name):
    source = SOURCES[name]()
    draws = fading_of(source, coarse=True).draw(5, rng())
    surface = random_surface(2, source.batch_shape.numel(), source.elements).requires_grad_()
    wanted = draws.channels(surface)
    channels, vjp = draws.channels_and_vjp(surface.detach())
    torch.testing.assert_close(channels, wanted.detach())
    weights = torch.arange(1, source.users + 1)
    (gradient,) = torch.autograd.grad((weights * wanted.abs().square()).sum(), surface)
    assert (vjp(2 * weights * channels) - gradient).norm() < 1e-5 * gradient.norm()


def test_sliding_phase_errors_keep_each_draws_distribution():
    statistics = small(rows=16, columns=16, impairments__phase_concentration=1)
    fading = fading_of(statistics).paired()
    ones = torch.ones(4000, statistics.users, 256, dtype=torch.complex128)
    errors = fading._disturbed(ones, rng(), sliding=True)
    mean = scipy.special.iv(1, 1) / scipy.special.iv(0, 1)
    for user, side in enumerate(statistics.side):
        products = (errors[:, 0, 5] * errors[:, user, 5:7].conj().T).mean(-1).real
        same = 1 if side == statistics.side[0] else mean**2
        assert products.tolist() == pytest.approx([same, mean**2], abs=0.04)
