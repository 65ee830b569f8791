"""Active surfaces through the public functions."""

import csv
import math

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import link_arrays, random_surface, small, small_arrays, small_street
from torchstar import InputError

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.errors.StatusWarning")
KEYS = {"amplifier_dbm": 0, "amplifier_noise_dbm": -70}
SHORT = {"max_iterations": 12, "starts": 1, "samples": 40}
KNOWN = {"instantaneous": True, "optimizer": "lbfgs", "starts": 1}
AMPLIFYING = 10 * np.array([[0, 1], [0, 1j], [0, -1], [0, -1j]])


def links(snapshots=2, **keys):
    return torchstar.links_from_arrays(**link_arrays(snapshots), **KEYS | keys)


def one_user(**keys):
    """The links of one antenna and one user, and their amplitudes |G_n| and |q_n|."""
    rng = np.random.default_rng(1)
    hop, user = 1e-3 * rng.normal(size=(2, 1, 1, 8, 2)) @ [1, 1j]
    levels = {"noise_dbm": -70, "power_dbm": 30, "snapshot_axis": "first"}
    source = torchstar.links_from_arrays(hop, user, side=[1], **levels | keys)
    return source, np.abs(hop.ravel()), np.abs(user.ravel())


def best_rate(hop, user, power, budget, noise):
    disturbance = noise * user**2 + 1e-10 * (power * hop**2 + noise) / budget
    return math.log2(1 + power * ((hop * user) ** 2 / disturbance).sum())


def outputs(source, result, slotted=False):
    """The surface's output [S, slots] in watts under the result's own beams."""
    energy, beams = result.coefficients.abs() ** 2, result.precoders * result.powers[:, None].sqrt()
    incident = (source.bs_link.mH @ beams).abs() ** 2
    if not slotted:
        return (energy.sum(1) * (incident.sum(-1) + source.amplifier.noise)).sum(-1, keepdim=True)
    sides = torch.stack([incident[..., source.side == side].sum(-1) for side in (0, 1)], 1)
    return (energy * (sides + source.amplifier.noise)).sum(-1)


def mrt_sum_rate(channels, system):
    return system.sinrs(channels, 1e3 * channels).log1p().sum(-1) / math.log(2)


@pytest.mark.parametrize(("budget_dbm", "noise_dbm"), [(10, -70), (20, -15)])
def test_one_antenna_reaches_the_closed_form(budget_dbm, noise_dbm):
    source, hop, user = one_user(amplifier_dbm=budget_dbm, amplifier_noise_dbm=noise_dbm)
    best = best_rate(hop, user, 1, source.amplifier.budget, source.amplifier.noise)
    assert best - 0.01 < float(torchstar.solve(source, **KNOWN).rate) <= best + 1e-9


def test_a_lone_snapshot_reaches_it_without_instantaneous():
    source, hop, user = one_user(amplifier_dbm=0, amplifier_noise_dbm=-70)
    rate = float(torchstar.solve(source, starts=1).rate)
    assert rate == pytest.approx(best_rate(hop, user, 1, 1e-3, 1e-10), abs=5e-3)


def test_a_cap_alone_puts_every_element_at_it():
    source, hop, user = one_user(amplifier_gain_db=20)
    result = torchstar.solve(source, **KNOWN)
    snr = 100 * (hop @ user) ** 2 / (1e-10 + 1e-10 * 100 * user @ user)
    assert float(result.rate) == pytest.approx(math.log2(1 + snr), abs=2e-3)
    assert float(result.gain_db) == pytest.approx(20, abs=1e-3)
    output = 100 * (hop**2 + 1e-10).sum()
    assert float(result.surface_power_dbm) == pytest.approx(10 * math.log10(output) + 30, abs=1e-3)


def test_the_least_power_is_that_of_the_closed_form():
    source, hop, user = one_user(amplifier_dbm=10, amplifier_noise_dbm=-60)
    target = best_rate(hop, user, 1e-3, 1e-2, 1e-9)
    result = torchstar.solve(source, **KNOWN, target_rate=target)
    assert float(result.power_dbm) == pytest.approx(0, abs=0.05)
    assert float(result.rate) == pytest.approx(target, abs=1e-3)


@pytest.mark.parametrize("protocol", ["es", "ms", "ts", "conventional"])
def test_each_protocol_keeps_the_budget_and_the_cap(protocol):
    source = links(amplifier_gain_db=24)
    result = torchstar.solve(source, **KNOWN, protocol=protocol, max_iterations=3)
    spent = outputs(source, result, protocol == "ts")
    assert 0.5e-3 < spent.max() <= 1e-3 * (1 + 1e-9)
    energy = result.coefficients.abs() ** 2
    assert (energy if protocol == "ts" else energy.sum(1)).max() <= 10**2.4 * (1 + 1e-9)
    assert (energy.prod(1).max() == 0) == (protocol in ("ms", "conventional"))
    shares = 1 if protocol != "ts" else torch.stack([result.time_share, 1 - result.time_share], 1)
    mean = (shares * spent).sum(1).mean()
    assert float(result.surface_power_dbm) == pytest.approx(10 * math.log10(mean) + 30)


def test_a_scenario_and_the_links_drawn_from_it_agree(tmp_path):
    source, surface = small_street(**KEYS), 60 * random_surface(12)
    torchstar.draw(source, 300, out=tmp_path / "links.npz")
    drawn = torchstar.load(tmp_path / "links.npz")
    assert drawn.amplifier == source.amplifier
    one, other = (torchstar.evaluate(each, surface, samples=300) for each in (source, drawn))
    assert abs(one.rate - other.rate) < 5 * one.simulated_rate_error
    assert abs(one.surface_power_dbm - other.surface_power_dbm) < 0.3
    module = torchstar.DeliveredRate(source, 300)(surface)
    assert abs(one.rate - module) < 5 * one.simulated_rate_error
    assert torchstar.draw_channels(source, surface, 2).shape == (2, 6, 4)


def test_silent_amplifiers_at_a_gain_of_one_are_a_passive_surface():
    surface, passive = random_surface(6), torchstar.links_from_arrays(**link_arrays(2))
    active = links(amplifier_dbm=None, amplifier_noise_dbm=-250)
    rates = [float(torchstar.evaluate(each, surface).rate) for each in (passive, active)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-6)
    assert torchstar.evaluate(passive, surface).gain_db is None


def test_a_design_beats_the_baseline_and_is_scored_again_from_its_files(tmp_path):
    source = small_street(**KEYS)
    result = torchstar.solve(source, **SHORT, protocol="ms", out=tmp_path / "surface.csv")
    assert result.rate > torchstar.solve(source, method="random", samples=40).rate + 0.5
    rows = list(csv.DictReader((tmp_path / "surface.csv").read_text().splitlines()))
    mean = np.mean([10 ** (float(row["gain_db"]) / 10) for row in rows])
    assert 10 * np.log10(mean) == pytest.approx(float(result.gain_db), abs=1e-3)
    torchstar.save_result(result, tmp_path / "result.mat")
    again = torchstar.evaluate(source, torchstar.load_result(tmp_path / "result.mat"), samples=40)
    torch.testing.assert_close(again.rate, result.rate)
    with pytest.raises(InputError, match="set amplifier_dbm"):
        torchstar.evaluate(small_street(), result)


def test_an_own_utilitys_beams_are_limited_like_an_own_methods():
    source, surfaces = links(), 30 * random_surface(2, 6)
    channels = torch.stack([torchstar.draw_channels(source, each) for each in surfaces])
    channels = channels[[0, 1], [0, 1]]
    beams = channels / channels.norm(dim=(1, 2), keepdim=True)
    given = torchstar.solve(
        source, method=lambda problem: (surfaces, beams), utility="sum_rate", instantaneous=True
    )
    torch.testing.assert_close(outputs(source, given), torch.full((2, 1), 1e-3).double())
    own = torchstar.evaluate(source, surfaces, utility=mrt_sum_rate)
    torch.testing.assert_close(own.value, given.rate)
    assert float(own.surface_power_dbm) == pytest.approx(0, abs=1e-9)


def test_an_own_utility_that_never_limits_its_beams_is_warned_of():
    with pytest.warns(UserWarning, match="never limits its beams"):
        result = torchstar.evaluate(
            links(), random_surface(6), utility=lambda channels, _: channels.abs().sum((-2, -1))
        )
    assert result.surface_power_dbm is None


def test_a_table_may_hold_gains_only_for_an_active_surface():
    source, hop, user = one_user(amplifier_noise_dbm=-70)
    result = torchstar.solve(source, **KNOWN, states=AMPLIFYING)
    products = (source.bs_link * source.user_link).flatten().numpy()
    turns = np.exp(2j * np.pi * np.arange(720) / 720)[:, None, None]
    choices = (turns * products[:, None] * AMPLIFYING[:, 1]).real.max(-1)
    snr = choices.sum(-1).max() ** 2 / (1e-10 + 1e-8 * user @ user)
    assert float(result.rate) == pytest.approx(math.log2(1 + snr), abs=1e-3)
    with pytest.raises(InputError, match="set amplifier_noise_dbm"):
        torchstar.solve(one_user()[0], states=AMPLIFYING)
    with pytest.raises(InputError, match="raise amplifier_gain_db"):
        torchstar.solve(one_user(amplifier_gain_db=10)[0], states=AMPLIFYING)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: torchstar.solve(links(amplifier_dbm=None)), "neither a budget nor a cap"),
        (lambda: links(amplifier_dbm=-65), "own noise is -62.2 dBm"),
        (lambda: torchstar.evaluate(links(), 2e3 * random_surface(6)), "own noise"),
        (
            lambda: torchstar.evaluate(links(amplifier_gain_db=3), 2 * random_surface(6)),
            "amplifier_gain_db to 6.02",
        ),
        (
            lambda: torchstar.solve(one_user(amplifier_dbm=-50)[0], states=AMPLIFYING),
            "weakest state",
        ),
        (lambda: torchstar.solve(links(pilot_dbm=20)), "does not model pilots"),
        (lambda: torchstar.solve(links(), precoder="mmse"), "powers that are fixed"),
        (lambda: torchstar.solve(small(**KEYS), objective="gaussian"), "amplifier on"),
        (lambda: torchstar.DeterministicEquivalent(small(**KEYS)), "amplifiers"),
        (lambda: torchstar.Statistics.stack([small(**KEYS), small()]), "keys differ"),
        (
            lambda: torchstar.solve(links(), **KNOWN, method=lambda p: p.system.limit(p.random())),
            "problem.system does not know",
        ),
        (lambda: torchstar.solve(links(), **KNOWN, method=lambda p: 1e3 * p.random()), "infeasib"),
    ],
)
def test_what_cannot_be_is_refused_with_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_search_for_the_mix_of_budgets_does_not_stall_a_design():
    source = small("half_circles", base_station__antennas=6, **KEYS | {"amplifier_noise_dbm": -80})
    result = torchstar.solve(source, **KNOWN, drops=3)
    assert result.status == "converged"


def test_a_comparison_refuses_to_assume_pilots():
    with pytest.raises(InputError, match="does not model pilots"):
        torchstar.compare(links(8), ["random"], pilot_dbm=10)


def test_a_statistics_file_is_refused(tmp_path):
    np.savez(tmp_path / "statistics.npz", **small_arrays())
    with pytest.raises(InputError, match="product of the two links"):
        torchstar.load(tmp_path / "statistics.npz", overrides=KEYS)


def test_a_first_link_without_path_loss_is_warned_of():
    arrays = link_arrays(2)
    arrays |= {"bs_link": 1e3 * arrays["bs_link"], "user_link": 1e-3 * arrays["user_link"]}
    with pytest.warns(UserWarning, match="bs_link has a mean gain of 0.* put into user_link"):
        torchstar.links_from_arrays(**arrays, **KEYS)
