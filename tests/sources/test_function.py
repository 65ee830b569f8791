"""A user's channel function as the source."""

import math
from functools import partial

import numpy as np
import pytest
import scipy.special
import torch

import torchstar
from benchmarks.memory import tensor_megabytes
from tests.helpers import random_surface
from torchstar import InputError

LEVELS = {"noise_dbm": -90, "power_dbm": 30}  # With links of 1e-3, each element has an SNR of 1.


def fading(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def rician(rng, samples, elements=6, users=2, scatter=0.5, side="tr"):
    sight = np.exp(1j * np.outer(range(1, users + 1), range(elements)))
    first = 1 + scatter * fading(rng, samples, 2, elements)
    second = sight + scatter * fading(rng, samples, users, elements)
    return torchstar.links_from_arrays(1e-3 * first, 1e-3 * second, side=side, **LEVELS)


def rayleigh(rng, samples, elements=4):
    """One antenna and one user: through any surface, a Rayleigh channel of the gain N."""
    second = 1e-3 * fading(rng, samples, 1, elements)
    return torchstar.links_from_arrays(np.full((1, elements), 1e-3), second, side="r", **LEVELS)


def placed(rng, samples, drop, elements=4, scatter=0.0):
    """One user, whose drop has a random direction and gain."""
    sight = drop.uniform(1, 3) * np.exp(1j * drop.uniform(-3, 3) * np.arange(elements))
    second = 1e-3 * (sight + scatter * fading(rng, samples, 1, elements))
    return torchstar.links_from_arrays(np.full((1, elements), 1e-3), second, side="r", **LEVELS)


def wideband(rng, samples):
    """The subcarriers have the gains 1, 4 and 9."""
    second = 1e-3 * fading(rng, samples, 3, 1, 4) * np.arange(1, 4)[:, None, None]
    axes = {"bs_link_axes": "MN", "user_link_axes": "SFKN", "frequencies_ghz": [3.4, 3.5, 3.6]}
    return torchstar.links_from_arrays(np.full((1, 4), 1e-3), second, side="r", **axes, **LEVELS)


def rayleigh_rate(snr):
    return math.exp(1 / snr) * scipy.special.exp1(1 / snr) / math.log(2)


def reflecting(elements):
    return torch.tensor([[0j], [1]]).expand(2, elements)


def near(result, expected):
    return abs(result.rate - expected) < 4 * result.simulated_rate_error


SOURCE_FILE = """\
import numpy as np, pathlib, torchstar
pathlib.Path("ran").touch()
def mine(rng, samples, N=4, gain=1e-3, kind="nlos"):
    second = gain * (rng.standard_normal((samples, 1, N, 2)) @ [1, 1j] + (kind == "los"))
    share = 1 / (N - 3)
    return torchstar.links_from_arrays(
        np.full((1, N), 1e-3), second, side="r", noise_dbm=-90, power_dbm=30
    )
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(SOURCE_FILE)
    return "mine.py:mine"


def test_the_rate_and_its_error_are_those_of_the_closed_form():
    results = [torchstar.evaluate(rayleigh, reflecting(4), samples=300, seed=s) for s in range(20)]
    misses = [(each.rate - rayleigh_rate(4)) / each.simulated_rate_error for each in results]
    assert abs(np.mean(misses)) < 0.7
    assert 0.6 < np.std(misses) < 1.4


def test_subcarriers_are_averaged_and_a_known_channel_has_them_all():
    expected = np.mean([rayleigh_rate(4 * gain) for gain in (1, 4, 9)])
    result = torchstar.solve(wideband, samples=500, starts=1)
    assert near(result, expected)
    assert result.snapshot_rates.shape == (500, 1)
    known = torchstar.solve(wideband, instantaneous=True, samples=20)
    assert known.precoders.shape == (20, 3, 1, 1)
    assert known.rate > expected + 0.5


def test_a_design_reaches_what_one_on_many_stored_snapshots_does():
    stored = torchstar.solve(torchstar.draw(rician, 2000), starts=4).coefficients
    result, other = torchstar.solve(rician), torchstar.evaluate(rician, stored)
    assert abs(result.rate - other.rate) < 0.02
    assert result.rate > torchstar.solve(rician, method="random").rate + 0.2


def test_no_design_sees_a_snapshot_that_scores_it():
    calls = []

    def logged(rng, samples):
        links = rayleigh(rng, samples)
        calls.append(set(links.user_link[:, 0, 0].tolist()))
        return links

    source = torchstar.load(logged)
    calls.clear()
    torchstar.evaluate(source, reflecting(4), samples=200)
    scored = set().union(*calls)
    calls.clear()
    torchstar.solve(source, samples=200, starts=1, overrides={"pilot_dbm": 20})
    assert len(scored) == 200
    assert sum(len(each & scored) for each in calls) == 200
    assert set().union(*calls[-2:]) == scored


def test_a_seed_gives_the_same_snapshots_to_every_method_and_more_samples_add_to_them():
    few, many, other = (
        torchstar.evaluate(rician, random_surface(6), samples=count, seed=seed).snapshot_rates
        for count, seed in ((130, 0), (700, 0), (130, 1))
    )
    assert few.allclose(many[:130])
    assert not few.isclose(other).any()
    assert len(many[:, 0].unique()) == 700


def test_memory_does_not_grow_with_the_samples():
    def peak(samples):
        return tensor_megabytes(
            lambda: torchstar.evaluate(source, reflecting(256), samples=samples)
        )

    source = torchstar.load(rayleigh, overrides={"elements": 256})
    assert 1 < peak(3000) < 1.2 * peak(1500)


@pytest.mark.parametrize("instantaneous", [False, True])
def test_each_drop_gets_the_surface_of_its_own_position(instantaneous):
    gains = []

    def logged(rng, samples, drop):
        links = placed(rng, samples, drop)
        gains.append(links.user_link.abs().mean().item() * 1e3)
        return links

    source = torchstar.load(logged)
    gains.clear()
    result = torchstar.solve(source, drops=6, instantaneous=instantaneous)
    best = torch.tensor([math.log2(1 + (4 * gain) ** 2) for gain in gains[-6:]])
    assert result.drop_rates.float().allclose(best, atol=0.01)
    assert abs(result.simulated_rate_error - best.std() / 6**0.5) < 0.005
    again = torchstar.evaluate(source, result)
    assert again.drop_rates.allclose(result.drop_rates)
    more = torchstar.solve(source, drops=8, instantaneous=not instantaneous)
    assert more.drop_rates[:6].allclose(result.drop_rates, atol=0.01)


def test_every_drawn_snapshot_of_random_users_is_a_new_drop():
    gains = torchstar.draw(placed, 300).user_link[:, 0, 0].abs() * 1e3
    assert len(gains.unique()) == 300
    assert gains.mean() == pytest.approx(2, abs=0.12)


def test_a_link_files_keys_apply_as_they_do_to_the_file(tmp_path):
    keys = {"power_dbm": 20, "kappa_ue": 0.1, "side": "rr", "priority": [1, 2]}
    keys |= {"noise_dbm": -95, "amplifier_dbm": 0, "impairments.phase_concentration": 5}
    torchstar.draw(rician, 3000, out=tmp_path / "links.npz")
    ours, stored = (
        torchstar.evaluate(each, 3 * random_surface(6), overrides=keys, holdout=holdout)
        for each, holdout in ((rician, None), (tmp_path / "links.npz", 0.5))
    )
    error = math.hypot(ours.simulated_rate_error, stored.simulated_rate_error)
    assert abs(ours.rate - stored.rate) < 4 * error
    assert abs(ours.surface_power_dbm - stored.surface_power_dbm) < 0.3


def test_time_switching_gives_each_slot_its_own_users():
    def unequal(rng, samples):
        second = 1e-3 * fading(rng, samples, 2, 4) * [[1], [3]]
        return torchstar.links_from_arrays(np.full((1, 4), 1e-3), second, side="rt", **LEVELS)

    result = torchstar.solve(unequal, protocol="ts", starts=1)
    weak, strong = rayleigh_rate(4), rayleigh_rate(36)
    assert result.time_share == pytest.approx(weak / (weak + strong), abs=0.02)
    assert result.rate == pytest.approx(weak * strong / (weak + strong), abs=0.05)


@pytest.mark.parametrize("last", [False, True])
def test_the_count_that_was_asked_for_tells_the_axes_apart(last):
    def square(rng, samples):
        links = 1e-3 * fading(rng, 2, samples, 4, 4)
        return torchstar.links_from_arrays(
            *(np.moveaxis(links, 1, -1) if last else links), side="r", **LEVELS
        )

    def method(problem):
        assert problem.links(4).user_link.shape == (1, 4, 4, 4)
        return problem.random()

    assert torchstar.solve(square, method=method, samples=4).user_rates.shape == (4,)


def test_keys_are_typed_recorded_and_can_be_changed_after_loading():
    seen = {}

    def keyed(rng, samples, N, name="1", on=False, angles=(), cap=1.0, kind="a"):  # noqa: N803
        seen.update(N=N, name=name, on=on, angles=angles, cap=cap, kind=kind)
        return rayleigh(rng, samples, N)

    keys = {"n": "3", "name": "7", "on": "true", "angles": ["1", "2e-1"], "cap": "none"}
    source = torchstar.load(keyed, overrides=keys | {"kind": "none", "power_dbm": "10"})
    assert repr([*seen.values()]) == "[3, '7', True, (1, 0.2), None, 'none']"
    settings = torchstar.solve(source, overrides={"N": 5}, method="random").settings
    assert settings["source"]["keys"] == seen | {"angles": [1, 0.2]}
    assert (seen["N"], seen["name"], settings["budget_watts"]) == (5, "7", pytest.approx(0.01))


def test_a_result_records_the_code_and_opens_without_it(cli, mine, tmp_path):
    solved = cli(f"solve {mine} --set N=5 --instantaneous --samples 4 --out r.mat --json").json
    (tmp_path / "ran").unlink()
    recorded = torchstar.load_result("r.mat").settings["source"]
    assert not (tmp_path / "ran").exists()
    assert (recorded["function"], recorded["file"]) == ("mine", "mine.py")
    assert recorded["keys"] == {"N": 5, "gain": 1e-3, "kind": "nlos"}
    again = cli(f"evaluate {mine} --surface r.mat --set N=5 --json").json
    assert again["rate"] == pytest.approx(solved["rate"])
    (tmp_path / "mine.py").write_text(SOURCE_FILE.replace("[1, 1j]", "[1j, 1]"))
    assert torchstar.load(mine).origin["sha256"] != recorded["sha256"]
    with pytest.warns(UserWarning, match="other code or keys"):
        torchstar.evaluate(mine, torchstar.load_result("r.mat"), overrides={"N": 5})
    cli(f"draw {mine} --set N=5 --samples 4 --out links.npz")
    cli("evaluate links.npz --surface r.mat").refused("the function mine")


def test_the_commands_name_the_users_line(cli, mine):
    cli(f"solve {mine} --set N=3").refused("ZeroDivisionError", "line 5", "share = 1 / (N - 3)")
    cli(f"draw {mine} --set gain=inf --out a.npz").refused("line 6", "user_link")
    cli(f"solve {mine} --set gian=2").refused("did you mean 'gain'")
    cli("solve mine.py").refused("mine.py:NAME")
    cli("solve mine.py:mien").refused("did you mean 'mine'")
    cli(f"solve {mine} --holdout 0.5").refused("holdout", "a channel function")


def _later(rng, samples):
    if samples == 100:
        raise KeyError("late")
    return rayleigh(rng, samples)


FAULTS = {
    "returned 5 snapshots when samples was 17": lambda rng, samples: rayleigh(rng, 5),
    "returned tuple": lambda rng, samples: (1, 2),
    "changed elements from": lambda rng, samples: rayleigh(rng, samples, rng.integers(2, 9)),
    "changed side between": lambda rng, samples, drop: rician(rng, samples, side=drop.choice(2, 2)),
    "ignores rng": lambda rng, samples: rayleigh(np.random.default_rng(0), samples),
    "ignores drop": lambda rng, samples, drop: rayleigh(rng, samples),
    "from drop for each snapshot": lambda rng, samples, drop: rayleigh(drop, samples),
    "other snapshots from the same rng": lambda rng, samples: rayleigh(np.random, samples),
    r"begin its arguments with \(rng, samples\)": lambda samples: None,
    "paths: it has no default": lambda rng, samples, paths: None,
    r"KeyError at .*test_function.py, line \d+ \(raise": _later,
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_faulty_function_is_refused_with_the_cause(words):
    with pytest.raises(InputError, match=words):
        torchstar.solve(FAULTS[words], method="random")


def test_a_position_that_is_drawn_once_in_each_call_gets_a_warning():
    def shared(rng, samples):
        return placed(rng, samples, rng, scatter=0.1)

    with pytest.warns(UserWarning, match="user_link from rng only once"):
        torchstar.load(shared)
    assert torchstar.load(partial(placed, scatter=0.1)).random_users


@pytest.mark.parametrize("keys", [{}, {"power_dbm": 20}])
def test_several_antennas_and_unserved_nodes_are_carried_over(keys, tmp_path):
    def several(rng, samples):
        first, second = 1e-3 * fading(rng, samples, 3, 4), 1e-3 * fading(rng, samples, 2, 2, 4)
        more = {"served": [False, True], "user_link_axes": "SKRN", "carrier_ghz": 28}
        return torchstar.links_from_arrays(first, second, side="r", **more, **LEVELS)

    links = torchstar.draw(several, 300, overrides=keys)
    assert (links.owner.tolist(), links.served.tolist()) == ([0, 0, 1, 1], [False, True])
    assert links.carrier_ghz == 28
    ours, stored = (
        torchstar.evaluate(source, reflecting(4), utility="sum_rate", **options)
        for source, options in ((several, {"overrides": keys, "samples": 300}), (links, {}))
    )
    assert ours.user_rates[0] == 0
    assert abs(ours.rate - stored.rate) < 6 * ours.simulated_rate_error
    band = torchstar.draw(wideband, 2, overrides=keys, out=tmp_path / "band.npz")
    assert torchstar.load(tmp_path / "band.npz").frequencies_ghz == band.frequencies_ghz
    assert band.frequencies_ghz == (3.4, 3.5, 3.6)


def test_a_user_who_is_blocked_in_a_few_drops_has_no_rate_there():
    def blocked(rng, samples, drop):
        second = 1e-3 * fading(rng, samples, 1, 4) * (drop.random() > 0.2)
        return torchstar.links_from_arrays(np.full((1, 4), 1e-3), second, side="r", **LEVELS)

    rates = torchstar.solve(blocked, drops=40, instantaneous=True).drop_rates
    assert 2 <= (rates == 0).sum() <= 16
    assert rates.isfinite().all()
