import math

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import (
    band_arrays,
    channels_by_hand,
    isotropic_optimum,
    link_arrays,
    load,
    random_surface,
    small,
    small_street,
    user_rates_by_hand,
)
from torchstar.objectives import frozen
from torchstar.problem import fitting

QUICK = {"starts": 1, "max_iterations": 20, "samples": 400}
pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")


def test_street():
    solution = torchstar.solve("street", target_rate=2)
    assert solution.status == "converged"
    assert solution.power_dbm.item() == pytest.approx(25.25, abs=0.15)
    assert abs(solution.rate - 2) < 3 * solution.simulated_rate_error


def test_the_papers_closed_form():
    """At the exact optimum δ = Σ λ/(K·λ/(1 + δ) + η), with η = Σ 1/(P·ρ·g)."""
    source = load("paper")
    level = torchstar.solve(source, target_rate=7).power_dbm
    eta = (
        1 / (10 ** (level / 10 - 3) * source.path_gain * source.gains(isotropic_optimum(source)))
    ).sum()
    values = source.bs_eigenvalues
    assert (values / (4 * values / 128 + eta)).sum().item() == pytest.approx(127, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (small, {"protocol": "ts"}),
        (small, {"objective": "cascaded", "optimizer": "lbfgs"}),
        (small, {"protocol": "ms", "optimizer": "lbfgs", "phase_bits": 2}),
        (small_street, {"objective": "sampled", "optimizer": "lbfgs", "max_iterations": 3}),
        (small_street, {"protocol": "ts", "precoder": "zf"}),
        (small_street, {"utility": "sum_rate", "precoder": "rzf", "protocol": "conventional"}),
        (lambda **keys: small_street(pilot_dbm=45, **keys), {}),
    ],
    ids=lambda each: "-".join(map(str, each.values())) if isinstance(each, dict) else "",
)
def test_every_part_meets_the_target_whatever_the_sources_power(make, options, monkeypatch):
    monkeypatch.setattr(frozen, "FROZEN_SAMPLES", 16)
    monkeypatch.setattr(fitting, "_SETTLING_DRAWS", 1024)
    first, second = (
        torchstar.solve(make(power_dbm=level), target_rate=1.5, **QUICK | options)
        for level in (10, 40)
    )
    assert first.power_dbm.item() == pytest.approx(second.power_dbm.item(), abs=1e-6)
    assert abs(first.rate - 1.5) < 4 * first.simulated_rate_error
    again = torchstar.evaluate(make(), first, samples=400)
    assert again.rate.item() == pytest.approx(first.rate.item(), rel=1e-6)


def test_the_powers_error_is_its_scatter_over_seeds():
    source, surface = small_street(impairments={}), random_surface(12)
    runs = [
        torchstar.solve(
            source, start=surface, max_iterations=0, target_rate=1, samples=2, seed=seed
        )
        for seed in range(10)
    ]
    scatter = torch.stack([each.power_dbm for each in runs]).std()
    assert 0.5 < scatter / runs[0].power_dbm_error < 2


def test_a_batch():
    batch = torchstar.Statistics.stack([small(), small().replace(path_gain=10 * small().path_gain)])
    levels = torchstar.solve(batch, target_rate=2).power_dbm
    assert (levels[0] - levels[1]).item() == pytest.approx(10, abs=1e-2)


def test_known_channels_meet_each_users_target():
    arrays, priority = link_arrays(5), np.array([1, 2, 0.5])
    links = torchstar.links_from_arrays(**arrays, priority=priority, weight=[1, 1, 2], kappa_bs=0.1)
    solution = torchstar.solve(links, instantaneous=True, target_rate=3)
    channels = channels_by_hand(arrays, solution.coefficients)
    sinrs = 2 ** user_rates_by_hand(channels, solution.precoders, solution.powers, 0.01) - 1
    np.testing.assert_allclose(sinrs, np.tile(7 * priority, (5, 1)), rtol=1e-3)
    watts = solution.powers @ links.weight
    torch.testing.assert_close(10 * watts.log10() + 30, solution.snapshot_power_dbm)
    assert solution.power_dbm.item() == pytest.approx(10 * math.log10(watts.mean()) + 30)
    assert solution.unreachable == 0


@pytest.mark.parametrize("protocol", ["es", "ts"])
def test_one_antenna_and_one_user_have_a_closed_form(protocol):
    arrays = link_arrays(4, antennas=1, users=1)
    links = torchstar.links_from_arrays(**arrays, snapshot_axis="first")
    solution = torchstar.solve(links, instantaneous=True, target_rate=2, protocol=protocol)
    reach = np.abs(arrays["bs_link"] * arrays["user_link"]).sum((1, 2))
    least = 3e-12 / (reach + np.abs(arrays["direct_link"]).ravel()) ** 2
    np.testing.assert_allclose(solution.snapshot_power_dbm, 10 * np.log10(least) + 30, atol=0.01)


def test_each_snapshot_has_one_power_for_all_its_subcarriers():
    links = torchstar.links_from_arrays(**band_arrays(3, 4)[0])
    solution = torchstar.solve(links, instantaneous=True, target_rate=2, **QUICK)
    torch.testing.assert_close(
        solution.snapshot_rates, torch.full_like(solution.snapshot_rates, 2), rtol=1e-4, atol=0
    )
    levels = 10 * solution.powers.sum(-1).log10() + 30
    torch.testing.assert_close(levels, solution.snapshot_power_dbm[:, None].expand(3, 4))


def test_a_rate_above_the_ceiling_is_unreachable(cli):
    """A receiver's distortion alone holds the SINR below 1/κ²."""
    with pytest.warns(UserWarning, match="unreachable: the ceiling is 6.658 .*distortion"):
        solution = torchstar.solve(
            small_street(impairments={"kappa_ue": 0.1}), target_rate=7, **QUICK
        )
    assert (solution.status, solution.power_dbm) == ("unreachable", math.inf)
    assert solution.rate.item() == pytest.approx(math.log2(101), abs=1e-3)
    torchstar.save_result(solution, "r.mat")
    stored = torchstar.load_result("r.mat")
    assert (stored.status, stored.ceiling_cause) == ("unreachable", solution.ceiling_cause)


def test_unreachable_snapshots_are_counted():
    arrays = link_arrays(4)
    arrays["user_link"][2, 0] = arrays["direct_link"][2, 0] = 0
    with pytest.warns(UserWarning, match="unreachable for 1 of 4 snapshots"):
        solution = torchstar.solve(
            torchstar.links_from_arrays(**arrays), instantaneous=True, target_rate=2
        )
    assert (solution.status, solution.unreachable) == ("unreachable", 1)
    assert solution.snapshot_power_dbm.isinf().tolist() == [False, False, True, False]
    assert solution.power_dbm < solution.snapshot_power_dbm[[0, 1, 3]].max()


def test_a_link_files_power_is_set_without_its_held_out_snapshots():
    arrays = link_arrays(200)
    plain = torchstar.solve(torchstar.links_from_arrays(**arrays), target_rate=2, **QUICK)
    assert abs(plain.rate - 2) < 4 * plain.simulated_rate_error
    arrays["user_link"][150:] *= 0.5
    with pytest.warns(UserWarning, match="further from target_rate"):
        shadowed = torchstar.solve(torchstar.links_from_arrays(**arrays), target_rate=2, **QUICK)
    assert shadowed.power_dbm == plain.power_dbm


def test_the_command(cli):
    solved = cli("solve storefront --target-rate 4 --starts 1 --samples 0 --out r.npz --json").json
    again = cli("evaluate storefront --surface r.npz --samples 0 --json").json
    assert (again["rate"], again["power_dbm"]) == pytest.approx((4, solved["power_dbm"]), rel=1e-4)
    assert (
        cli("evaluate storefront --surface r.npz --set power_dbm=10 --samples 0 --json").json[
            "rate"
        ]
        > 5
    )
    for wrong in ("0", "-1", "nan"):
        cli(f"solve paper --target-rate {wrong}").refused("target_rate", "above 0")


def test_one_unreachable_scenario_leaves_the_others_their_power():
    batch = torchstar.Statistics.stack([small(), small(impairments={"kappa_ue": 0.5})])
    with pytest.warns(UserWarning, match="unreachable for 1 of 2"):
        solution = torchstar.solve(batch, target_rate=3, starts=1)
    with pytest.warns(UserWarning, match="at the source's own power"):
        assert torchstar.evaluate(batch, solution).rate[0].item() == pytest.approx(3, abs=1e-3)
