import pytest
import torch

import torchstar
from tests.helpers import FIXTURES, assert_feasible, load

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")

TINY = {"surface__rows": 2, "surface__columns": 3}
FIELD = TINY | {"base_station__antennas": 3}
SHORT = {"drops": 3, "samples": 8, "max_iterations": 3, "tolerance": 1e3}


def by_hand(problem):
    return problem.project(problem.links().user_link.sum((1, 2))[:, None].conj().expand(-1, 2, -1))


def total_power(channels, system):
    return channels.abs().square().sum((-2, -1))


def test_the_result_is_the_mean_over_drops_and_its_error_counts_them():
    source = load("three_users", **FIELD)
    result = torchstar.solve(
        source, drops=6, utility="sum_rate", max_iterations=8, seed=4, outage=1
    )
    assert result.coefficients.shape == (6, 2, 6)
    assert result.rate == pytest.approx(result.drop_rates.mean().item())
    assert result.simulated_rate_error == pytest.approx(result.drop_rates.std().item() / 6**0.5)
    assert result.user_rates.sum() == pytest.approx(result.rate.item())
    assert result.outage.shape == result.outage_error.shape == (3,)
    # The last drop, written out as a scenario of its own.
    keys = source.origin["scenario"]["users"][0] | {"count": 1}
    users = [keys | {"position": place} for place in result.positions[-1].tolist()]
    fixed = load("three_users", users=users, **FIELD)
    alone = torchstar.evaluate(fixed, result.coefficients[-1], utility="sum_rate", samples=2000)
    error = alone.simulated_rate_error * (1 + 2000 / 100) ** 0.5
    assert abs(alone.rate - result.drop_rates[-1]) < 4 * error


def test_drops_are_scored_on_independent_draws():
    source = load("half_circles", users=[{"position": {"x": 1, "y": 48}, "path_gain_db": -40}])
    surface = torch.full((2, 20), 0.5**0.5, dtype=torch.complex128)
    result = torchstar.evaluate(source, surface, drops=40, samples=10)
    fixed = load("half_circles", users=[{"position": [1, 48], "path_gain_db": -40}])
    alone = torchstar.evaluate(fixed, surface, samples=400)
    assert 0.6 < result.simulated_rate_error / alone.simulated_rate_error < 1.6


def test_half_circles_has_the_published_rate_and_power_on_known_channels():
    options = {"instantaneous": True, "samples": 60, "optimizer": "lbfgs", "starts": 1}
    result = torchstar.solve("half_circles", **options)
    assert abs(result.rate - 6.45) < 0.02 + 3 * result.simulated_rate_error
    least = torchstar.solve("half_circles", target_rate=1, **options)
    assert abs(least.power_dbm + 0.16) < 0.04 + 3 * least.power_dbm_error
    assert torch.equal(
        least.positions,
        torchstar.solve("half_circles", method="random", drops=60, samples=2).positions,
    )


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({}, {"protocol": "ts"}),
        ({}, {"protocol": "ms", "phase_bits": 2}),
        ({}, {"states": FIXTURES / "states/diode.csv"}),
        ({}, {"method": by_hand}),
        ({}, {"method": "random"}),
        ({}, {"utility": total_power}),
        ({}, {"instantaneous": True, "protocol": "ts"}),
        ({"pilot_dbm": 10}, {}),
        ({"pilot_dbm": 10}, {"method": "icsi"}),
    ],
)
@pytest.mark.filterwarnings("ignore:a design for each channel is scored on one draw")
def test_a_stored_result_scores_the_same_again(keys, options, tmp_path):
    source = load("half_circles", **TINY, **keys)
    result = torchstar.solve(source, **SHORT | options, seed=2, out=tmp_path / "r.mat")
    assert result.coefficients.shape == (3, 2, 6)
    stored = torchstar.load_result(tmp_path / "r.mat")
    assert torch.equal(stored.positions, source.positions(3, seed=2))
    utility = {"utility": options["utility"]} if "utility" in options else {}
    again = torchstar.evaluate(source, stored, samples=8, **utility)
    name = "value" if utility else "drop_rates"
    torch.testing.assert_close(getattr(again, name), getattr(result, name))


def test_groups_do_not_change_the_drops_or_their_draws(monkeypatch):
    source, surface = load("half_circles", **TINY), torch.full((2, 6), 0.7j)
    whole = torchstar.evaluate(source, surface, drops=5, samples=4).drop_rates
    monkeypatch.setattr("torchstar.problem.case._MOST_DROPS", 2)
    parted = torchstar.evaluate(source, surface, drops=3, samples=4).drop_rates
    torch.testing.assert_close(parted, whole[:3])
    assert_feasible(torchstar.solve(source, **SHORT).coefficients)


def test_the_least_power_is_the_mean_watts_of_the_drops_that_reach_the_target():
    user = {"position": [0, 45], "path_gain_db": [-60, -30]}
    source = load("half_circles", users=[user], **TINY)
    result = torchstar.solve(source, target_rate=2, drops=4, samples=200, max_iterations=5)
    watts = 10 ** (result.snapshot_power_dbm / 10)
    assert watts.max() > 2 * watts.min()
    assert result.power_dbm == pytest.approx(10 * watts.mean().log10().item())
    assert (result.drop_rates - 2).abs().max() < 0.25
    with pytest.warns(UserWarning, match="unreachable for 2 of 2 drops"):
        lost = torchstar.solve(
            load("half_circles", users=[user], impairments__kappa_ue=0.5, **TINY),
            **SHORT | {"drops": 2, "target_rate": 4},
        )
    assert (lost.unreachable, lost.power_dbm) == (2, torch.inf)


def test_the_paper_s_model_predicts_for_each_drop():
    users = [
        {"side": side, "position": {"x": [40, 60], "y": y}} for side, y in (("t", 20), ("r", 0))
    ]
    source = load("paper", users=users, **TINY)
    result = torchstar.solve(source, drops=3, samples=4)
    placed = [
        u | {"position": p} for u, p in zip(users, result.positions[1, :, :2].tolist(), strict=True)
    ]
    alone = torchstar.solve(load("paper", users=placed, **TINY))
    assert result.settings["objective"] == "gaussian"
    assert result.drop_rates[1] == pytest.approx(alone.rate.item(), abs=1e-3)


def test_every_method_and_point_meets_the_same_drops():
    source, options = load("half_circles", **TINY), {"drops": 3, "samples": 8, "seed": 5}
    rate = torchstar.solve(source, method="es", **options).rate.item()
    rows = torchstar.sweep(source, vary={"method": ["random", "es"]}, **options)
    assert rows[1]["rate"] == pytest.approx(rate)
    compared = torchstar.compare(source, methods=["random", "es"], **options)
    assert compared["es"]["perfect_csi_rate"] == pytest.approx(rate)


def test_the_commands_print_save_and_draw_drops(cli):
    source = "half_circles --set surface.rows=1"
    short = "--drops 3 --samples 4 --max-iterations 3 --tolerance 1000"
    solved = cli(f"solve {source} {short} --json --out r.csv --plot r.png").json
    assert (solved["drops"], len(solved["drop_rates"]), len(solved["positions"])) == (3, 3, 3)
    again = cli(f"evaluate {source} --surface r.csv --samples 4 --json").json
    assert again["drop_rates"] == pytest.approx(solved["drop_rates"])
    cli(f"evaluate {source} --surface r.csv --drops 5").refused("drops", "for 3 drops")
    cli("solve street --drops 3").refused("drops", "region")
