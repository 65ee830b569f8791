import pytest
import torch

import torchstar
from tests.helpers import (
    PAPER_VALUES,
    UNEQUAL,
    isotropic_optimum,
    load,
    probe,
    random_batch,
    random_surface,
    small,
)


@pytest.mark.parametrize(("overrides", "expected"), [(v[0], v[2]) for v in PAPER_VALUES])
def test_paper_reference(overrides, expected):
    statistics = torchstar.load("paper", overrides=overrides)
    sinr = torchstar.CascadedEquivalent(statistics)(isotropic_optimum(statistics))
    assert sinr.item() == pytest.approx(expected, rel=1e-6)


def test_storefront_reference():
    statistics = load("storefront")
    assert torchstar.CascadedEquivalent(statistics)(probe()).item() == pytest.approx(
        16.399577791405452, rel=1e-6
    )
    best = torchstar.solve(statistics, optimizer="lbfgs").coefficients
    rate = torchstar.evaluate(statistics, best, objective="cascaded").rate
    assert rate.item() == pytest.approx(6.465992997825039, rel=1e-4)


@pytest.mark.parametrize("power_dbm", [-15, 10])
def test_unequal_weights_follow_the_simulation(power_dbm):
    statistics = load(
        "paper", power_dbm=power_dbm, impairments={"kappa_bs": 0.05, "kappa_ue": 0.05}
    )
    surface = isotropic_optimum(statistics)
    unequal = statistics.replace(weight=[8, 1, 0.25, 3], priority=[1, 2, 1, 0.5])
    result = torchstar.evaluate(unequal, surface, objective="cascaded", samples=1000)
    assert (
        abs(result.rate - result.simulated_rate)
        < 0.03 * result.rate + 2 * result.simulated_rate_error
    )
    ignoring = torchstar.evaluate(unequal.replace(weight=1), surface, objective="cascaded")
    assert ignoring.rate > 1.1 * result.rate


def test_one_subsystem_for_each_user_reduces_to_the_shared_one():
    nearly = small().replace(weight=torch.linspace(1, 1 + 1e-9, 6, dtype=torch.float64))
    sinrs = [torchstar.CascadedEquivalent(each)(random_surface(12)) for each in (small(), nearly)]
    torch.testing.assert_close(*sinrs)


def test_it_delivers_more_on_the_storefront():
    assert torchstar.solve("storefront", objective="cascaded", samples=1000).simulated_rate >= 6.85


def test_the_correction_lowers_the_error_where_few_directions_scatter_at_high_snr():
    sizes = {"rows": (6, 6), "columns": (6, 6), "users": (3, 3)}
    batch = random_batch(12, 0, spread_deg=(4, 15), snr_db=(15, 30), gain_range_db=10, **sizes)
    solution = torchstar.solve(batch, optimizer="lbfgs", starts=1, samples=500)
    plain, corrected = (
        torchstar.evaluate(batch, solution.coefficients, objective=name).rate
        - solution.simulated_rate
        for name in ("cascaded", "cascaded_corrected")
    )
    assert plain.mean() < -0.3
    assert corrected.abs().mean() < 0.5 * plain.abs().mean()


def test_it_refuses_large_surfaces():
    with pytest.raises(torchstar.InputError, match="at most 1,024 elements"):
        torchstar.CascadedEquivalent(load("paper", surface__rows=33, surface__columns=32))


def test_the_sampled_objective_is_reported_on_fresh_draws():
    statistics = small().replace(**UNEQUAL)
    solution = torchstar.solve(statistics, objective="sampled", optimizer="lbfgs", samples=300)
    frozen = torchstar.SampledObjective(statistics)(solution.coefficients)
    torch.testing.assert_close(solution.history[-1], frozen)
    torch.testing.assert_close(solution.rate, solution.simulated_rate)
    assert 1e-6 < abs(solution.sinr / frozen - 1) < 0.1
