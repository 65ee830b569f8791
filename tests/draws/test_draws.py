import numpy as np
import pytest
import scipy.special
import torch

import torchstar
from tests.helpers import channels_by_hand, load, random_surface, small, small_street, street_keys
from torchstar.draws.factors import first_hop_factor, plane_waves, user_factors
from torchstar.draws.fading import fading_of, phase_errors
from torchstar.tensors import CPU, device_generator

SCATTERINGS = ["isotropic", "uncorrelated"]
SCATTERINGS += [{"azimuth_deg": 50, "elevation_deg": -20, "spread_deg": x} for x in (0, 3, 15, 60)]


@pytest.mark.parametrize("scattering", SCATTERINGS, ids=str)
@pytest.mark.parametrize(
    ("rows", "columns", "spacing"), [(6, 7, 0.5), (1, 9, 0.25), (3, 40, 0.5), (20, 20, 0.5)]
)
def test_plane_waves_are_a_factor_of_the_correlation(scattering, rows, columns, spacing):
    correlation = small(
        rows=rows, columns=columns, surface__spacing=spacing, users__0__scattering=scattering
    ).correlation
    factor = plane_waves(correlation.scattering[1:2], correlation.grid)
    rows_of_factor = factor.project(torch.eye(rows * columns, dtype=torch.complex128))
    assert (rows_of_factor @ rows_of_factor.mH - correlation.dense().users[0]).abs().max() < 1e-4


@pytest.mark.parametrize("concentration", [0, 0.5, 20, 1e5])
def test_phase_noise_is_von_mises(concentration):
    errors = phase_errors(small().replace(phase_concentration=concentration))
    for order in (1, 2):
        moment = scipy.special.ive(order, concentration) / scipy.special.ive(0, concentration)
        assert 1 - (errors**order).mean().item() == pytest.approx(1 - moment, rel=2e-3)


@pytest.mark.parametrize("size", [(3, 4), (18, 19)], ids=["dense", "plane waves"])
def test_drawn_channels_have_the_exact_mean_power(size):
    street = small_street(rows=size[0], columns=size[1], users__3__direct__rician_db="-inf")
    surface = random_surface(street.elements)
    channels = fading_of(street).draw(1500, device_generator(CPU, 0, "test")).channels(surface)
    exact = street.path_gain * street.gains(surface) + street.los.direct_power()
    torch.testing.assert_close(channels.abs().square().mean((0, 1)), exact, rtol=0.06, atol=0)


def test_draws_without_d_deliver_what_whole_links_do():
    street = small_street(impairments={}, base_station__scattering__spread_deg=4)
    surface, links = random_surface(12), torchstar.draw(street, 3000)
    arrays = {
        name: getattr(links, name).numpy()
        for name in ("bs_link", "user_link", "direct_link", "side")
    }
    channels = channels_by_hand(arrays | {"noise_dbm": -95}, surface)
    by_hand = torchstar.optimal_precoder(channels, 10.0).rate.mean()
    result = torchstar.evaluate(street, surface, samples=3000)
    assert abs(result.rate - by_hand) < 3 * 2**0.5 * result.simulated_rate_error
    assert np.mean(np.abs(arrays["bs_link"]) ** 2) == pytest.approx(10**-7.4, rel=0.03)


def test_simulation_goes_beyond_4096_elements_without_a_square_matrix():
    statistics = load("storefront", surface__rows=70, surface__columns=70)
    with torch.profiler.profile(profile_memory=True) as profile:
        result = torchstar.solve(statistics, max_iterations=0, samples=10)
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) < 2 * 4900**2
    assert result.simulated_rate.item() == pytest.approx(result.rate.item(), abs=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bs_link": lambda x: x[:1].repeat(len(x), 0)}, "bs_link is constant"),
        ({"user_link": lambda x: x + 2e-3}, "user_link has .* in its mean"),
        ({"user_link": lambda x: x[:9]}, "user_link has too few samples"),
    ],
)
def test_statistics_from_samples_say_when_they_fit_badly(change, message):
    rng = np.random.default_rng(0)
    links = {
        name: 1e-3 * rng.normal(size=(100, 2, 8, 2)) @ [1, 1j] for name in ("bs_link", "user_link")
    }
    links |= {name: spoil(links[name]) for name, spoil in change.items()}
    with pytest.warns(UserWarning, match=f"{message}.*link file"):
        torchstar.statistics_from_samples(**links, side="tr", noise_dbm=-90, power_dbm=30)


def test_turning_a_sides_phases_changes_no_rayleigh_draws_rate():
    turns = torch.tensor([[0.6 + 0.8j], [-1j]], dtype=torch.complex128)
    rates = [
        torchstar.evaluate(small(), random_surface(12) * each, samples=5).simulated_rate
        for each in (1, turns)
    ]
    torch.testing.assert_close(*rates)


def test_one_long_row_is_drawn_with_its_correlations_in_little_memory():
    # Its plane waves would take up to 4 GB for each link.
    street = small_street(rows=1, columns=340, users=street_keys()["users"][:1])
    first, (second,) = first_hop_factor(street, False), user_factors(street.correlation, False)
    dense = street.correlation.dense()
    for factor, matrix in ((first, dense.incident.conj()), (second, dense.users[0])):
        assert factor.inputs <= 340
        rows_of_factor = factor.project(torch.eye(340, dtype=torch.complex128))
        assert (rows_of_factor @ rows_of_factor.mH - matrix).abs().max() < 1e-4


@pytest.mark.parametrize("source", ["street", "half_circles"])
def test_drawn_links_keep_the_carrier_that_picks_a_tables_rows(source, cli, tmp_path):
    rows = ["3,0.6,0.8,0,0", "3,0.6,0.8,0,90", "6,0.8,0.6,0,0", "6,0.8,0.6,0,90"]
    header = "ghz,transmission_amplitude,reflection_amplitude,transmission_deg,reflection_deg"
    (tmp_path / "table.csv").write_text("\n".join([header, *rows]))
    sizes = "--set surface.rows=3 --set surface.columns=3"
    assert cli(f"draw {source} {sizes} --set carrier_ghz=6 --samples 8 --out links.mat").code == 0
    with pytest.warns(UserWarning, match="at 6 GHz"):
        solution = torchstar.solve("links.mat", states="table.csv", method="random")
    assert solution.coefficients[0].tolist() == pytest.approx([0.8] * 9)
