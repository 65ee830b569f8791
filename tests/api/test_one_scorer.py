"""Every command gives the same number for the same problem, and says what it ran."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import torchstar
from tests.helpers import channels_by_hand, link_arrays, load, small_street, user_rates_by_hand
from torchstar.search.lbfgs import Lbfgs

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
QUICK = {"starts": 1, "max_iterations": 10}


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_surfaces_for_estimates_are_scored_on_the_true_channels(cli):
    true = link_arrays(5)
    estimated = true | {"user_link": true["user_link"] + 0.3 * link_arrays(5, seed=1)["user_link"]}
    np.savez("true.npz", **true)
    np.savez("estimated.npz", **estimated)
    result = torchstar.solve("estimated.npz", instantaneous=True, out="each.mat", **QUICK)
    torchstar.save_result(result, "each.csv")
    channels = channels_by_hand(true, result.coefficients)
    stored = user_rates_by_hand(channels, result.precoders, result.powers).min(-1).mean()
    anew = torchstar.optimal_precoder(channels, 1.0).rate.mean().item()
    assert stored < anew < result.rate
    assert cli("evaluate true.npz --surface each.mat --json").json["rate"] == pytest.approx(stored)
    assert [
        cli("evaluate true.npz --surface each.mat --precoder optimal --json").json["rate"],
        cli("evaluate true.npz --surface each.csv --json").json["rate"],
        torchstar.evaluate("true.npz", result.coefficients).rate.item(),
        torchstar.solve(
            "true.npz", instantaneous=True, start=result.coefficients, max_iterations=0
        ).rate.item(),
    ] == pytest.approx([anew] * 4)
    with pytest.raises(torchstar.InputError, match="4 surfaces for 5 snapshots"):
        torchstar.evaluate("true.npz", result.coefficients[:4])
    with pytest.raises(torchstar.InputError, match="start: got 4 surfaces"):
        torchstar.solve("true.npz", instantaneous=True, start=result.coefficients[:4])


def test_a_scenarios_surfaces_meet_their_own_draws_again():
    source = small_street()
    result = torchstar.solve(source, instantaneous=True, samples=4, seed=3, target_rate=1, **QUICK)
    assert torchstar.evaluate(source, result).rate.item() == pytest.approx(1, abs=1e-4)
    with pytest.raises(torchstar.InputError, match="seed 3"):
        torchstar.evaluate(source, result, seed=4)


@pytest.mark.parametrize("source", ["links.npz", "storefront"])
def test_a_stored_share_of_time_is_used(source, cli):
    np.savez("links.npz", **link_arrays(20))
    result = torchstar.solve(source, protocol="ts", out="ts.mat", **QUICK)
    stored = scipy.io.loadmat("ts.mat") | {"time_share": result.time_share.item() / 2}
    scipy.io.savemat("ts.mat", {k: v for k, v in stored.items() if not k.startswith("__")})
    again = cli("evaluate", source, "--surface ts.mat --samples 0 --json").json
    assert again["time_share"] == pytest.approx(stored["time_share"])
    slower = result.user_rates[torchstar.load(source).side == 0].min().item() / 2
    assert again["rate"] == pytest.approx(slower)


def test_a_baseline_meets_the_target_on_every_known_channel():
    arrays = link_arrays(6, antennas=1, users=1)
    links = torchstar.links_from_arrays(**arrays, snapshot_axis="first")
    result = torchstar.solve(links, method="random", instantaneous=True, target_rate=2)
    least = 3 / np.abs(channels_by_hand(arrays, result.coefficients)).ravel() ** 2
    assert result.power_dbm.item() == pytest.approx(10 * np.log10(least.mean()) + 30, abs=1e-3)


def test_a_row_is_the_method_that_it_names(cli):
    grid = "sweep storefront --set surface.rows=2 --samples 4 --json --vary method=pgam,lbfgs,ga"
    cli(grid, "--optimizer ga --max-iterations 2 --out two.csv")
    words = ["projected gradient", "L-BFGS", "genetic"]
    for row, own in zip(rows_of("two.csv"), words, strict=True):
        assert [each for each in words if each in row["algorithm"]] == [own]
    outcome = cli(grid, "--objective sampled --max-iterations 0 --out none.csv")
    assert (outcome.json["unconverged"], outcome.err) == (0, "")
    assert {row["iterations"] for row in rows_of("none.csv")} == {"0"}


@pytest.mark.parametrize("source", ["storefront", "street"])
def test_a_method_named_pgam_never_switches_to_lbfgs(source, monkeypatch):
    large = load(source, surface__rows=33, surface__columns=32)
    options = {"starts": 1, "max_iterations": 6, "samples": 2}
    assert "L-BFGS" in torchstar.solve(large, **options).algorithm
    monkeypatch.delattr(Lbfgs, "step")
    result = torchstar.solve(large, method="pgam_spectral", **options)
    assert "L-BFGS" not in result.algorithm
    assert ("stochastic" in result.algorithm) == (source == "street")


@pytest.mark.usefixtures("undrawn")
def test_the_precoder_and_the_worst_user_are_plain_options(cli):
    common = "compare street --set surface.rows=2 --methods random --samples 400"
    assumed = cli(common, "--pilot-dbm 10 --json").json["methods"]["random"]
    stated = cli(common, "--set pilot_dbm=10 --json").json["methods"]["random"]
    assert assumed["simulated_rate"] < 0.7 * stated["simulated_rate"]
    for flags, other in (
        ("--pilot-dbm 10 --precoder mmse --max-min ergodic", stated),
        ("--set pilot_dbm=10 --precoder optimal --max-min per_draw", assumed),
    ):
        row = cli(common, flags, "--json").json["methods"]["random"]
        assert row["simulated_rate"] == pytest.approx(other["simulated_rate"], rel=0.01)
    assert "--precoder mmse --max-min ergodic" in " ".join(
        cli(common, "--pilot-dbm 10").out.split()
    )


def test_a_plot_of_least_powers_shows_the_powers(cli, monkeypatch):
    np.savez("links.npz", **link_arrays(4))
    figures = []
    monkeypatch.setattr("torchstar.io.figures.save_figure", lambda *a, **_: figures.append(a[0]))
    result = torchstar.solve("links.npz", instantaneous=True, target_rate=1, plot="p.png", **QUICK)
    (axis,) = (each for each in figures[0].axes if each.get_ylabel() == "cumulative probability")
    assert set(axis.lines[0].get_xdata()) == set(result.snapshot_power_dbm.tolist())


@pytest.mark.parametrize(
    ("protocol", "moves", "rounds"), [("es", 0, 0), ("ms", 1, 1), ("ms_rounded", 0, 1)]
)
@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
def test_the_algorithm_names_the_discrete_steps_on_fresh_draws(protocol, moves, rounds):
    text = torchstar.solve("street", protocol=protocol, max_iterations=4, samples=2).algorithm
    assert (text.count("move towards the discrete set"), text.count("rounding")) == (moves, rounds)


def test_a_method_that_replaces_the_given_protocol_says_so():
    with pytest.warns(UserWarning, match="sets the protocol to es itself, so ms is not used"):
        torchstar.solve("paper", method="es", protocol="ms", max_iterations=0)


def test_a_solution_prints_as_a_summary_and_stores_its_algorithm(tmp_path):
    result = torchstar.solve(small_street(), out=tmp_path / "r.mat", samples=50, **QUICK)
    assert len(repr(result).splitlines()) < 10
    assert f"delivered rate: {result.rate:.4g} ±" in repr(result)
    assert torchstar.load_result(Path(tmp_path, "r.mat")).algorithm == result.algorithm
