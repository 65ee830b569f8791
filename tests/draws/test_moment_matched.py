"""The moment-matched channels, against true draws and finite differences."""

import pytest
import torch

import torchstar
from benchmarks.scenes import scene
from tests.helpers import load, random_surface
from torchstar.draws.fading import fading_of
from torchstar.draws.moment_matched import GaussianChannel, _bartlett_vectors

SIZES = {"surface__rows": 12, "surface__columns": 20}
SOURCES = {
    "street": lambda: load("street", **SIZES),
    "phase noise": lambda: load("street", impairments__phase_concentration=2, **SIZES),
    "mostly sight": lambda: load("street", base_station__rician_db=25, **SIZES),
    "rayleigh": lambda: load("storefront", base_station__antennas=12, **SIZES),
}


def rng():
    return torch.Generator().manual_seed(0)


def moments(channels):
    """The mean [MK] and the covariance [MK, MK] of all users' antennas."""
    flat = channels.flatten(1).to(torch.complex128)
    return flat.mean(0), flat.T.cov()


@pytest.mark.parametrize("name", SOURCES)
def test_it_has_the_moments_of_true_draws(name):
    source = SOURCES[name]()
    # A designed surface has beams, whose directions a wrong conjugate would mirror.
    with pytest.warns(torchstar.ConvergenceWarning):
        surface = torchstar.solve(source, starts=1, max_iterations=8, samples=2).coefficients
    true = torch.cat([each.channels(surface) for each in fading_of(source).pieces(6000, rng())])
    ours = (
        GaussianChannel.of(source)
        .draw(30_000, rng())
        .channels_and_vjp(surface.to(torch.complex64))[0]
    )
    scale = true.std(0).square().mean(0).sqrt()
    (mean, covariance), (our_mean, our_covariance) = moments(true / scale), moments(ours / scale)
    assert (mean - our_mean).abs().max() < 0.06
    assert (covariance - our_covariance).abs().max() < 0.1


@pytest.mark.parametrize("directions", [8, 20, 500])
def test_scattering_fluctuates_as_a_wishart_matrix(directions):
    vectors = _bartlett_vectors(torch.tensor(float(directions)), 3, 40_000, rng())
    gram, everywhere = vectors.mH @ vectors, torch.ones(3, 3)
    torch.testing.assert_close(gram.mean(0), torch.eye(3) + 0j, rtol=0, atol=0.01)
    torch.testing.assert_close(directions * gram.var(0), everywhere, rtol=0.08, atol=0)
    torch.testing.assert_close(directions * vectors[:, :3].var(0), everywhere, rtol=0.04, atol=0)


def test_it_has_the_rate_of_true_draws_in_narrow_scattering():
    # Five users in 33 directions. Channels that are quite Gaussian give 0.2 too much.
    source = scene(2, (32, 32)).to(torch.float32)
    with pytest.warns(torchstar.ConvergenceWarning):
        surface = torchstar.solve(source, starts=1, max_iterations=16, samples=2).coefficients
    channels = GaussianChannel.of(source).draw(4000, rng()).channels_and_vjp(surface)[0]
    impairments = {"kappa_bs": source.kappa_bs, "kappa_ue": source.kappa_ue}
    ours = torchstar.optimal_precoder(channels, source.power, **impairments).rate.mean()
    true = torchstar.evaluate(source, surface, samples=3000).rate
    assert abs(ours - true) < 0.09


@pytest.mark.parametrize("name", SOURCES)
def test_its_vjp_is_the_derivative(name):
    draws = GaussianChannel.of(SOURCES[name]()).draw(3, rng())
    surfaces, way = (random_surface(2, 1, 240, seed=seed).to(torch.complex64) for seed in (0, 1))
    channels, vjp = draws.channels_and_vjp(surfaces)
    weights = torch.randn(channels.shape, dtype=channels.dtype, generator=rng())
    change = (
        draws.channels_and_vjp(surfaces + 0.01 * way)[0]
        - draws.channels_and_vjp(surfaces - 0.01 * way)[0]
    ) / 0.02
    expected = (weights.conj() * change).real.flatten(1).sum(1)
    found = (vjp(weights).conj() * way).real.flatten(1).sum(1)
    torch.testing.assert_close(found, expected, rtol=5e-3, atol=0)


def test_a_batch_has_each_scenarios_own_moments():
    pair = [SOURCES[name]() for name in ("phase noise", "mostly sight")]
    surface = random_surface(240).to(torch.complex64)
    both = (
        GaussianChannel.of(torchstar.Statistics.stack(pair))
        .draw(8000, rng())
        .channels_and_vjp(surface)[0]
    )
    for source, channels in zip(pair, both, strict=True):
        true = torch.cat(
            [each.channels(surface.cdouble()) for each in fading_of(source).pieces(3000, rng())]
        )
        powers = (each.abs().square().mean((0, 1)).double() for each in (channels, true))
        torch.testing.assert_close(*powers, rtol=0.06, atol=0)


@pytest.mark.parametrize("names", [["rayleigh"], ["street"], ["street", "mostly sight"]], ids=str)
def test_candidates_get_draws_of_their_own(names):
    sources = [SOURCES[name]() for name in names]
    source = torchstar.Statistics.stack(sources) if sources[1:] else sources[0]
    draws = GaussianChannel.of(source).draw(12, rng())
    surfaces = random_surface(3, len(names), 240).to(torch.complex64)
    shared, divided = (each.channels_and_vjp(surfaces)[0] for each in (draws, draws.divided(3)))
    for candidate in range(3):
        own = shared[candidate, :, 4 * candidate : 4 * candidate + 4]
        torch.testing.assert_close(
            divided[candidate], own, rtol=0, atol=1e-5 * own.abs().max().item()
        )


def test_explicit_matrices_and_a_near_array_have_none():
    matrices = torchstar.Statistics.stack(
        [load("paper", surface__rows=n, surface__columns=6 // n) for n in (2, 3)]
    )
    near = load(
        "street",
        base_station__position=[0.4, 0.4, 4],
        base_station__antennas=32,
        surface__rows=8,
        surface__columns=64,
    )
    assert GaussianChannel.of(matrices) is None
    assert GaussianChannel.of(near) is None


def test_it_counts_the_directions_that_the_incident_correlation_has():
    source = SOURCES["street"]()
    matrix = source.correlation.dense().incident
    exact = matrix.trace().abs().square() / matrix.abs().square().sum()
    assert GaussianChannel.of(source).incident_directions.item() == pytest.approx(
        exact.item(), rel=0.2
    )
