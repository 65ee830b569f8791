import cvxpy as cp
import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import PAPER_VALUES, isotropic_optimum, load, low_rank, random_surface, small

DISTORTED = {"kappa_bs": 0.1, "kappa_ue": 0.15}
UNEQUAL = {"priority": [1, 2, 0.5], "weight": [1, 0.5, 2]}


def reference_channels():
    m, k = torch.arange(1, 5).double()[:, None], torch.arange(1, 4).double()
    return torch.exp(0.3j * m**2 * k) / k.sqrt()


def random_channels(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(1))


def sinrs_by_definition(channels, result, transmit, receive):
    h, f, p = channels.numpy(), result.precoders.numpy(), result.powers.numpy()
    received = np.abs(h.conj().T @ f) ** 2 * p
    signal, spill = received.diagonal(), np.abs(h.T) ** 2 @ np.abs(f) ** 2 @ p
    others = (received * (1 - np.eye(len(p)))).sum(1)
    return signal / (others + receive * received.sum(1) + transmit * spill + 1)


@pytest.mark.parametrize(
    ("power", "options", "expected"),
    [
        (1, {}, 0.6504159050192683),
        (10, {}, 6.327940966929204),
        (10, DISTORTED, 5.307801697075725),
        (10, DISTORTED | UNEQUAL, 5.172538689987945),
    ],
)
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-6), (torch.complex64, 1e-5)]
)
def test_reference_values(power, options, expected, dtype, tolerance):
    result = torchstar.optimal_precoder(reference_channels().to(dtype), power, **options)
    assert result.sinr.item() == pytest.approx(expected, rel=tolerance)
    assert (result.precoders.dtype, result.powers.dtype) == (dtype, dtype.to_real())


@pytest.mark.parametrize("shape", [(8, 3), (3, 3), (2, 5), (1, 1), (1, 4), (6, 1)])
@pytest.mark.parametrize("power", [1e-6, 3.0, 1e9])
@pytest.mark.parametrize(
    ("distortion", "transmit", "receive"),
    [("per_antenna", 0.01, 0.0225), ("aggregate", 0, 0.0325), (None, 0, 0)],
)
def test_it_equalises_and_spends_the_budget(shape, power, distortion, transmit, receive):
    channels = random_channels(*shape)
    priority, weight = np.linspace(0.5, 2, shape[1]), np.linspace(3, 1, shape[1])
    hardware = DISTORTED | {"distortion": distortion} if distortion else {}
    result = torchstar.optimal_precoder(
        channels, power, priority=priority, weight=weight, **hardware
    )
    weighted = sinrs_by_definition(channels, result, transmit, receive) / priority
    assert weighted == pytest.approx(result.sinr.item(), rel=1e-7)
    assert weight @ result.powers.numpy() == pytest.approx(power)
    assert result.precoders.norm(dim=0).numpy() == pytest.approx(1)


def test_a_cone_program_needs_the_whole_budget_for_that_sinr():
    channels = random_channels(5, 3)
    sinr = torchstar.optimal_precoder(channels, 10, **DISTORTED, **UNEQUAL).sinr.item()
    h, beams = channels.numpy(), cp.Variable((5, 3), complex=True)
    cones = []
    for k, priority in enumerate(UNEQUAL["priority"]):
        received = h[:, k].conj() @ beams
        spill = 0.1 * cp.vec(np.diag(np.abs(h[:, k])) @ beams, order="F")
        interference = cp.hstack([np.sqrt(1 + 0.15**2) * received, spill, np.ones(1)])
        cones.append(
            cp.norm(interference) <= np.sqrt(1 + 1 / (priority * sinr)) * cp.real(received[k])
        )
    spent = cp.sum_squares(beams @ np.diag(np.sqrt(UNEQUAL["weight"])))
    assert cp.Problem(cp.Minimize(spent), cones).solve(cp.CLARABEL) == pytest.approx(10, rel=1e-6)


def test_a_batch_equals_its_entries():
    channels, powers = random_channels(2, 3, 6, 3), torch.tensor([0.1, 1.0, 100.0])
    together = torchstar.optimal_precoder(channels, powers, **UNEQUAL).sinr
    alone = torchstar.optimal_precoder(channels[1, 2], 100.0, **UNEQUAL).sinr
    assert together[1, 2].item() == pytest.approx(alone.item(), rel=1e-9)


def test_gradcheck():
    inputs = (random_channels(4, 3), torch.tensor(5.0).double(), torch.tensor(0.1).double())
    assert torch.autograd.gradcheck(
        lambda h, power, kappa: (
            torchstar.optimal_precoder(h, power, kappa_bs=kappa, **UNEQUAL).sinr
        ),
        [each.requires_grad_() for each in inputs],
    )


def test_a_user_without_a_channel_is_named():
    with pytest.raises(torchstar.InputError, match=r"user 2 \(index 1\) has zero gain"):
        torchstar.optimal_precoder(reference_channels() * torch.tensor([1, 0, 1]), 1)


@pytest.mark.parametrize(("overrides", "mean", "error"), [(v[0], *v[3:]) for v in PAPER_VALUES])
def test_simulation_matches_the_reference(overrides, mean, error):
    statistics = torchstar.load("paper", overrides=overrides)
    result = torchstar.evaluate(statistics, isotropic_optimum(statistics), samples=1000)
    assert abs(result.simulated_rate - mean) < 3 * np.hypot(
        error, result.simulated_rate_error.item()
    )
    assert result.simulated_rate_error.item() == pytest.approx(error, abs=0.0015)
    # The rates are close to normal, whose 5th percentile lies 1.645 deviations below the mean.
    deviation = result.simulated_rate_error * 1000**0.5
    assert 1.4 < (result.simulated_rate - result.simulated_rate_p5) / deviation < 2


def test_storefront_simulations_match_the_reference():
    statistics = load("storefront")
    best = torchstar.solve(statistics, samples=1000)
    assert best.simulated_rate.item() == pytest.approx(6.524, abs=3 * 0.017)
    flat = torchstar.evaluate(statistics, torch.full((2, 120), 0.5**0.5), samples=1000)
    assert flat.simulated_rate.item() == pytest.approx(5.883, abs=3 * 0.023)


@pytest.mark.parametrize("power", [1e10, 1e18, 1e25])
def test_twice_as_many_users_as_antennas_saturate_at_an_sinr_of_one(power):
    assert torchstar.optimal_precoder(random_channels(2, 4), power).sinr.item() == pytest.approx(
        1, rel=1e-5
    )


@low_rank
def test_float32_resolves_narrow_scattering_or_says_that_it_cannot():
    def rate(power_dbm, dtype):
        statistics = small(
            rows=4, impairments={}, base_station__scattering__spread_deg=1, power_dbm=power_dbm
        )
        return torchstar.evaluate(
            statistics.to(dtype), random_surface(16), samples=50
        ).simulated_rate.item()

    assert rate(35, torch.float32) == pytest.approx(rate(35, torch.float64), abs=0.005)
    with pytest.warns(UserWarning, match="use float64"):
        rate(70, torch.float32)
