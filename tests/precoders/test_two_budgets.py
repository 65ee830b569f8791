"""The precoder and the effective channels of an active surface, against their definitions."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchstar
from tests.helpers import link_arrays, random_surface, small_street, user_rates_by_hand
from torchstar.draws.fading import fading_of

KEYS = {"amplifier_dbm": -6.0, "amplifier_noise_dbm": -62.0}
HARDWARE = {"kappa_bs": 0.05, "kappa_ue": 0.03, "weight": [1, 2, 0.5], "priority": [1, 1, 2]}
BUDGET, NOISE, AMPLIFIER_NOISE = (10 ** (dbm / 10 - 3) for dbm in (-6, -90, -62))


def by_hand(arrays, surface, transmit=0.0):
    """One snapshot's channels at unit noise, B, and the amplified noise in watts."""
    hop, gains = arrays["bs_link"][0], (np.abs(surface) ** 2).sum(0)
    leaving = surface[arrays["side"]] * arrays["user_link"][0]
    noise = NOISE + AMPLIFIER_NOISE * (np.abs(leaving) ** 2).sum(-1)
    matrix = (hop * gains) @ hop.conj().T
    channels = (hop @ leaving.T + arrays["direct_link"][0].T) / np.sqrt(noise)
    return channels, matrix + transmit * np.diag(matrix.diagonal()), AMPLIFIER_NOISE * gains.sum()


def precoded(arrays, amplitude, **options):
    """The result for a random surface of that amplitude, and the surface."""
    surface = amplitude * random_surface(1, 6)
    links = torchstar.links_from_arrays(**arrays, **KEYS)
    return torchstar.evaluate(links, surface, **options), surface[0].numpy()


def beams_of(result):
    return (result.precoders[0] * result.powers[0].sqrt()).numpy()


@pytest.mark.parametrize(("amplitude", "binding"), [(2, [1, 0]), (7.5, [1, 1]), (200, [0, 1])])
def test_max_min_is_the_optimum_of_a_cone_program_with_two_power_constraints(amplitude, binding):
    arrays = link_arrays(1) | HARDWARE
    result, surface = precoded(arrays, amplitude)
    transmit, receive = HARDWARE["kappa_bs"] ** 2, HARDWARE["kappa_ue"] ** 2
    channels, matrix, own = by_hand(arrays, surface, transmit)
    unit = np.linalg.norm(beams_of(result))  # The solver needs numbers near 1.

    def least_share(sinr):
        beams, share = cp.Variable((4, 3), complex=True), cp.Variable()
        root = np.linalg.cholesky(matrix / (BUDGET - own)).conj().T
        limits = [
            unit * cp.norm(beams @ np.diag(np.sqrt(HARDWARE["weight"])), "fro") <= share,
            unit * cp.norm(root @ beams, "fro") <= share,
        ]
        for user, priority in enumerate(HARDWARE["priority"]):
            channel = unit * channels[:, user]
            received = channel.conj() @ beams
            factors = np.sqrt(receive + (np.arange(3) != user))
            distortion = cp.vec(np.diag(np.abs(channel) * transmit**0.5) @ beams, order="C")
            disturbance = cp.hstack([cp.multiply(factors, received), distortion, 1])
            limits.append(
                cp.norm(disturbance) * (sinr * priority) ** 0.5 <= cp.real(received[user])
            )
        return cp.Problem(cp.Minimize(share), limits).solve(cp.CLARABEL)

    assert least_share(float(result.sinr)) == pytest.approx(1, abs=2e-5)
    assert result.binding_shares.tolist() == binding


@pytest.mark.parametrize("utility", ["max_min", "sum_rate"])
@pytest.mark.parametrize("precoder", ["optimal", "rzf", "zf", "mrt"])
@pytest.mark.parametrize("amplitude", [2, 7.5, 200])
def test_both_budgets_hold_and_the_rates_are_those_of_the_beams(utility, precoder, amplitude):
    arrays = link_arrays(1) | HARDWARE
    result, surface = precoded(arrays, amplitude, utility=utility, precoder=precoder)
    transmit, receive = HARDWARE["kappa_bs"] ** 2, HARDWARE["kappa_ue"] ** 2
    channels, matrix, own = by_hand(arrays, surface, transmit)
    beams = beams_of(result)
    output = np.trace(beams.conj().T @ matrix @ beams).real + own
    station = result.powers[0].numpy() @ HARDWARE["weight"]
    assert max(station, output / BUDGET) == pytest.approx(1, abs=1e-9)
    assert float(result.surface_power_dbm) == pytest.approx(10 * np.log10(output) + 30)
    assert float(result.gain_db) == pytest.approx(20 * np.log10(amplitude))
    rates = user_rates_by_hand(channels, result.precoders[0], result.powers[0], transmit, receive)
    np.testing.assert_allclose(result.user_rates, rates, atol=1e-5)


def test_no_local_search_under_both_budgets_finds_a_higher_sum_rate():
    arrays = link_arrays(1)
    result, surface = precoded(arrays, 7.5, utility="sum_rate")
    channels, matrix, own = by_hand(arrays, surface)

    def beams(point):
        return point.view(complex).reshape(4, 3)

    def loss(point):
        return -user_rates_by_hand(channels, beams(point), np.ones(3)).sum()

    def slack(point):
        output = np.trace(beams(point).conj().T @ matrix @ beams(point)).real + own
        return [1 - point @ point, 1 - output / BUDGET]

    starts = np.random.default_rng(0).normal(size=(2, 24)) / 8
    limits = {"type": "ineq", "fun": slack}
    best = max(-minimize(loss, start, constraints=limits).fun for start in starts)
    assert float(result.rate) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("precoder", ["optimal", "rzf"])
@pytest.mark.parametrize("utility", ["max_min", "sum_rate"])
def test_the_gradient_passes_through_both_budgets(utility, precoder):
    links = torchstar.links_from_arrays(**link_arrays(6), **KEYS, **HARDWARE)
    objective = torchstar.SampledObjective(links, 6, utility=utility, precoder=precoder)
    surface, step = (7.5 * random_surface(6)).requires_grad_(), 1e-3 * random_surface(6, seed=1)
    objective(surface).backward()
    with torch.no_grad():
        difference = (objective(surface + step) - objective(surface - step)) / 2
    assert float((surface.grad.conj() * step).real.sum()) == pytest.approx(
        float(difference), rel=5e-3
    )


def test_the_closed_form_gradient_of_effective_channels_is_that_of_autograd():
    source = small_street(amplifier_dbm=0, amplifier_noise_dbm=-50)
    draws = fading_of(source).draw(3, torch.Generator().manual_seed(0))
    surfaces = (30 * random_surface(2, 12)).requires_grad_()
    channels = draws.channels(surfaces)
    weights = torch.randn(channels.shape, dtype=channels.dtype, generator=torch.Generator())
    again, vjp = draws.channels_and_vjp(surfaces.detach())
    torch.testing.assert_close(again, channels)
    torch.testing.assert_close(vjp(weights), torch.autograd.grad(channels, surfaces, weights)[0])
