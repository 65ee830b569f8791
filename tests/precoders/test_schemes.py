import itertools

import numpy as np
import pytest
import torch

import torchstar
from benchmarks import wmmse
from tests.helpers import random_surface, small_street, user_rates_by_hand
from torchstar.precoders import sumrate
from torchstar.problem.parts import UTILITIES
from torchstar.tensors import complex_normal

PRECODERS = ["optimal", "rzf", "zf", "mrt"]
SCHEMES = [{"utility": u, "precoder": p} for u in UTILITIES for p in PRECODERS]
every_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=lambda each: "-".join(each.values()))
UNEQUAL = {"priority": [1, 2, 0.5], "weight": [1, 0.5, 2]}


def random_channels(*shape):
    return complex_normal(np.random.default_rng(1), *shape)


def reference(**options):
    m, k = torch.arange(1, 7).double()[:, None], torch.arange(1, 4).double()
    channels = torch.exp(0.4j * k * m**2) / k.sqrt()
    return torchstar.optimal_precoder(channels, 10, kappa_bs=0.1, kappa_ue=0.05, **options)


def test_reference_values():
    """From an independent NumPy program."""
    sinrs = {"rzf": 7.5122542, "zf": 7.3097596, "mrt": 3.4694588, "optimal": 7.5479978}
    assert {name: reference(precoder=name).sinr.item() for name in sinrs} == pytest.approx(sinrs)
    assert reference(utility="sum_rate").rate.item() == pytest.approx(9.645934, abs=1e-6)
    assert reference(utility="sum_rate", priority=[1, 2, 0.5]).rate.item() == pytest.approx(
        12.488686, abs=1e-6
    )


@every_scheme
@pytest.mark.parametrize("power", [1e-9, 3.0, 1e7])
def test_the_rate_is_what_the_beams_and_powers_give(scheme, power):
    channels = random_channels(20, 4, 3)
    result = torchstar.optimal_precoder(
        channels, power, kappa_bs=0.1, kappa_ue=0.05, **UNEQUAL, **scheme
    )
    rates = user_rates_by_hand(channels, result.precoders, result.powers, 0.01, 0.0025)
    worst = np.log2(1 + ((2**rates - 1) / UNEQUAL["priority"]).min(-1))
    utility = rates @ UNEQUAL["priority"] if scheme["utility"] == "sum_rate" else worst
    assert result.rate.numpy() == pytest.approx(utility, rel=1e-5)
    assert result.user_rates.numpy() == pytest.approx(rates, rel=1e-5)
    assert result.powers.numpy() @ UNEQUAL["weight"] == pytest.approx(power)


@pytest.mark.parametrize("precoder", ["rzf", "zf", "mrt"])
def test_no_powers_on_a_grid_beat_the_sum_rates(precoder):
    channels = random_channels(10, 3, 3)
    result = torchstar.optimal_precoder(
        channels, 30, kappa_ue=0.1, utility="sum_rate", precoder=precoder, **UNEQUAL
    )
    shares = np.array(
        [(a, b, 40 - a - b) for a, b in itertools.product(range(41), repeat=2) if a + b <= 40]
    )
    powers = 30 * shares[:, None] / 40 / UNEQUAL["weight"]
    best = (
        user_rates_by_hand(channels, result.precoders, powers, 0, 0.01) @ UNEQUAL["priority"]
    ).max(0)
    assert (result.rate.numpy() >= best - 1e-9).all()


def test_at_high_snr_and_full_load_it_matches_wmmse_on_every_subset():
    channels = random_channels(60, 4, 4)
    ours = torchstar.optimal_precoder(channels, 1000, utility="sum_rate").rate.mean().item()
    assert ours > wmmse.best_over_subsets(channels.numpy(), 1000, 300).mean() - 0.05


@every_scheme
def test_the_surfaces_gradient_matches_finite_differences(scheme):
    street = small_street(rows=2, columns=2).replace(priority=[1, 2, 0.5, 1], weight=[1, 1, 2, 0.5])
    surface, direction = random_surface(4).requires_grad_(), random_surface(4, seed=1)

    def rate(point):
        return torchstar.DeliveredRate(street, 6, **scheme)(point)

    (gradient,) = torch.autograd.grad(rate(surface), surface)
    slope = (rate(surface + 1e-5 * direction) - rate(surface - 1e-5 * direction)) / 2e-5
    assert (gradient.conj() * direction).real.sum().item() == pytest.approx(slope.item(), rel=1e-4)


@pytest.mark.parametrize("precoder", PRECODERS)
def test_a_user_without_a_channel_is_left_unserved(precoder):
    channels, options = random_channels(4, 3), {"utility": "sum_rate", "precoder": precoder}
    result = torchstar.optimal_precoder(channels * torch.tensor([1, 0, 1]), 1e3, **options)
    assert result.powers[1] == result.user_rates[1] == 0
    without = torchstar.optimal_precoder(channels[:, [0, 2]], 1e3, **options)
    assert result.rate.item() == pytest.approx(without.rate.item(), rel=1e-4)


def test_zero_forcing_refuses_more_users_than_antennas():
    with pytest.raises(torchstar.InputError, match="zf does not work .*use precoder optimal, rzf"):
        torchstar.optimal_precoder(random_channels(2, 3), 1, precoder="zf")


def test_a_sum_rate_that_has_not_converged_is_reported(monkeypatch):
    monkeypatch.setattr(sumrate, "_MAX_STEPS", 1)
    with pytest.warns(torchstar.ConvergenceWarning, match="did not converge on"):
        torchstar.optimal_precoder(random_channels(9, 4, 4), 10, utility="sum_rate")
