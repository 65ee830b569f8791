"""A baseline is what its name says, and a result says what ran."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special

import torchstar
from tests.helpers import link_arrays, small_street

N = 16
ONE_SIDE = """
noise_dbm: 30
power_dbm: 30
surface: {rows: 4, columns: 4}
base_station: {antennas: 1, path_gain_db: 0, scattering: uncorrelated, departure: uncorrelated}
users:
  - {side: r, position: [10, 0], path_gain_db: 0, scattering: uncorrelated}
"""
# Each side has two phases of its own, and two more states split the energy.
MODES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [0.7, 0.7j], [-0.7, -0.7j]])
SETS = [
    {},
    {"phase_bits": 1},
    {"coupled": True},
    {"coupled": True, "phase_bits": 2},
    {"protocol": "ms"},
    {"protocol": "ms", "phase_bits": 2},
    {"protocol": "ms_rounded"},
    {"protocol": "uniform_split"},
    {"protocol": "ts"},
    {"states": MODES},
    {"states": MODES, "protocol": "ts"},
]


@pytest.fixture
def ris(tmp_path):
    """Loads one user of an ordinary RIS, with unit Rayleigh links."""
    (path := tmp_path / "ris.yaml").write_text(ONE_SIDE)
    return lambda side="r", **keys: torchstar.load(path, overrides={"users.0.side": side} | keys)


def rate_through(elements):
    """E log₂(1 + x·y), for x ~ Exp(1) and y ~ Gamma(elements): random phases on unit links."""

    def given(y):
        density = y ** (elements - 1) * math.exp(-y) / math.gamma(elements)
        return density * math.exp(1 / y) * special.exp1(1 / y) / math.log(2)

    return integrate.quad(given, 0.01, 100)[0]


def random_of(source, **options):
    """What `problem.random()` gives a method."""
    return torchstar.solve(source, method=lambda p: p.random(), samples=2, **options).coefficients


@pytest.mark.parametrize("side", ["t", "r"])
@pytest.mark.parametrize("options", SETS, ids=lambda each: "-".join(each) or "es")
def test_a_random_surface_sends_all_energy_to_the_only_side_with_users(ris, side, options):
    result = torchstar.solve(ris(side), method="random", samples=2000, **options)
    error = 4 * result.simulated_rate_error.item()
    assert result.simulated_rate.item() == pytest.approx(rate_through(N), abs=error)
    own = random_of(ris(side), **options)["tr".index(side)]
    torch.testing.assert_close(own.abs(), torch.ones(N, dtype=torch.float64))
    assert own.mean().abs() < 0.8


def test_an_ordinary_ris_is_predicted_and_known_with_all_its_energy(ris):
    mirror = torchstar.evaluate(ris(), np.outer([0, 1], np.ones(N)), objective="gaussian")
    predicted = torchstar.solve(ris(), method="random", objective="gaussian")
    assert predicted.sinr.item() == pytest.approx(mirror.sinr.item())
    known = torchstar.solve(ris(), method="random", instantaneous=True, samples=5)
    assert not known.coefficients[:, 0].any()


def test_a_random_active_surface_amplifies_nothing_for_the_empty_side(ris):
    for protocol in ("es", "ms"):
        surface = random_of(ris(amplifier_dbm=50, amplifier_noise_dbm=0), protocol=protocol)
        assert not surface[0].any()
        assert surface[1].abs().min() > 1


@pytest.mark.parametrize("options", [{}, {"protocol": "ms"}, {"states": MODES}])
def test_each_scenario_of_a_batch_gets_a_random_surface_for_its_own_sides(options):
    def batch(*sides):
        keys = {"bs_correlation": np.eye(4), "incident_correlation": np.eye(N), "path_gain": [1, 1]}
        keys |= {"user_correlation": [np.eye(N)] * 2, "noise_dbm": 30, "power_dbm": 30}
        each = [torchstar.statistics_from_matrices(side=side, **keys) for side in sides]
        return random_of(torchstar.Statistics.stack(each), **options)

    mixed, usual = batch([0, 0], [0, 1], [1, 1]), batch(*[[0, 1]] * 3)
    energy = mixed.abs().square().sum(-1)
    assert energy[[0, 2]].flatten().tolist() == pytest.approx([N, 0, 0, N])
    assert torch.equal(mixed[1], usual[1])
    assert energy[1].min() > 1


def test_a_time_slot_takes_random_states_of_its_own_side(ris):
    link = {"position": [10, 0], "path_gain_db": 0, "scattering": "uncorrelated"}
    source = ris(users=[link | {"side": "t"}, link | {"side": "r"}])
    result = torchstar.solve(source, method="random", protocol="ts", states=MODES, samples=2000)
    assert result.user_rates.sum().item() == pytest.approx(rate_through(N), abs=0.15)


def test_states_that_split_about_alike_are_all_drawn(ris):
    measured = np.array([[0.58j, 0.46], [-0.81j, -0.55]])
    result = torchstar.solve(ris(), method="random", states=measured)
    assert result.state.unique().tolist() == [0, 1]


@pytest.mark.parametrize("options", SETS[:-2], ids=lambda each: "-".join(each) or "es")
def test_a_gradient_ascent_can_begin_at_a_one_sided_random_surface(ris, options):
    def one_step(problem):
        raw = problem.random().requires_grad_()
        problem.objective(problem.project(raw)).sum().backward()
        assert raw.grad.isfinite().all()
        assert raw.grad.any()
        return problem.project(raw + 0.1 * raw.grad)

    torchstar.solve(ris(), method=one_step, objective="delivered", samples=2, **options)


def test_conventional_keeps_half_of_the_elements_for_the_empty_side_and_says_so(ris):
    with pytest.warns(UserWarning, match="half of the elements serve nobody"):
        result = torchstar.solve(ris(), method="random", protocol="conventional", samples=2000)
    error = 4 * result.simulated_rate_error.item()
    assert result.simulated_rate.item() == pytest.approx(rate_through(N // 2), abs=error)


METHODS = """
def beamed(problem):
    beams = problem.links().user_link[:, 0, :, :1].mT.sgn()
    return problem.random(), beams

def plain(problem):
    return problem.random()
"""


def test_a_methods_own_beams_are_not_reported_as_a_precoder(ris, cli, tmp_path):
    (tmp_path / "mine.py").write_text(METHODS)
    known = "ris.yaml --instantaneous --samples 4"
    solved = cli(f"solve {known} --method mine.py:beamed --precoder zf --out r.npz").out
    for text in (solved, cli("evaluate ris.yaml --surface r.npz").out):
        assert "method's own beams" in text
        assert "zf" not in text
        assert "optimal" not in text
    stored = torchstar.load_result("r.npz")
    assert stored.settings["precoder"] == "own"
    assert torchstar.evaluate(ris(), stored).rate.item() == pytest.approx(stored.rate.item())
    assert cli("evaluate ris.yaml --surface r.npz --precoder mrt --json").json["precoder"] == "mrt"
    assert "optimal precoder" in cli(f"solve {known} --method mine.py:plain").out


@pytest.mark.usefixtures("undrawn")
def test_a_comparison_says_which_method_brought_its_own_beams(ris, cli, tmp_path):
    (tmp_path / "mine.py").write_text(METHODS)
    out = cli("compare ris.yaml --instantaneous --samples 4 --methods mine.py:beamed,random").out
    assert "beamed was scored with the method's own beams" in out
    assert "random was scored" not in out


def test_a_method_that_asks_for_no_pilots_is_told_that_its_links_were_a_prior(ris):
    def listening(problem):
        problem.received_pilots(problem.random()[:1])
        return problem.random()

    source = ris(pilot_dbm=20)
    with pytest.warns(UserWarning, match="asked for no pilots.* as a prior"):
        random_of(source, instantaneous=True)
    for method in (listening, "random"):  # Warnings are errors here.
        torchstar.solve(source, method=method, instantaneous=True, samples=2)


def test_a_ceiling_of_zero_is_blamed_on_the_missing_link():
    with pytest.warns(UserWarning, match="unreachable.* no direct link"):
        result = torchstar.solve(small_street(), method="no_surface", target_rate=1, samples=8)
    assert result.rate == 0
    assert result.ceiling_cause == "a user has no direct link, and no surface"


def test_a_ceiling_above_zero_is_still_blamed_on_distortion():
    source = torchstar.links_from_arrays(**link_arrays(1, users=1), kappa_ue=0.1, amplifier_dbm=0)
    with pytest.warns(UserWarning, match="unreachable"):
        result = torchstar.solve(source, method="no_surface", target_rate=100, samples=8)
    assert "distortion" in result.ceiling_cause
    assert "amplifier" not in result.ceiling_cause


def test_samples_that_a_design_for_each_drop_cannot_use_get_a_warning():
    source = torchstar.load("half_circles", overrides={"surface.rows": 1, "pilot_dbm": 20})
    brief, unused = {"drops": 3, "max_iterations": 1}, r"3 drops, so samples \(8\) is not used"
    with pytest.warns(UserWarning, match=unused):
        torchstar.compare(source, ["icsi"], samples=8, **brief)
    with pytest.warns(UserWarning, match=unused):
        torchstar.solve(source, method="random", instantaneous=True, samples=8, drops=3)
    torchstar.compare(source, ["icsi"], **brief)  # Warnings are errors here.
    torchstar.compare("half_circles", ["random"], instantaneous=True, drops=3)


def test_a_comparison_warns_of_a_method_that_replaces_the_protocol():
    with pytest.warns(UserWarning, match="sets the protocol") as caught:
        torchstar.compare(
            small_street(), ["es", "ms", "random"], protocol="ms", max_iterations=0, samples=2
        )
    assert [str(each.message) for each in caught] == [
        "the method es sets the protocol to es itself, so ms is not used"
    ]


def test_the_method_that_a_refusal_of_icsi_suggests_can_be_compared():
    source, options = small_street(amplifier_dbm=0), {"samples": 2, "max_iterations": 2}
    with pytest.raises(torchstar.InputError, match="use method instantaneous"):
        torchstar.compare(source, ["icsi"], **options)
    rows = torchstar.compare(source, ["instantaneous", "random"], **options)
    assert rows["instantaneous"]["simulated_rate"] > rows["random"]["simulated_rate"]
    with pytest.raises(torchstar.InputError, match="is icsi; add --perfect-csi"):
        torchstar.compare(small_street(), ["instantaneous"], **options)


def test_solve_evaluate_and_draw_take_overrides(ris, tmp_path):
    keys = {"surface.rows": 2, "power_dbm": 40}
    changed = ris(**keys)
    expected = torchstar.solve(changed, method="random", samples=8)
    for source in (tmp_path / "ris.yaml", ris()):
        result = torchstar.solve(source, method="random", samples=8, overrides=keys)
        assert result.rate == expected.rate
        assert torchstar.evaluate(source, result, samples=8, overrides=keys).rate == expected.rate
        links = torchstar.draw(source, 3, overrides=keys)
        assert torch.equal(links.user_link, torchstar.draw(changed, 3).user_link)
        with pytest.raises(torchstar.InputError, match="overrides: .* dictionary"):
            torchstar.solve(source, overrides=["power_dbm=3"])


def test_a_power_among_the_overrides_replaces_a_results_least_power(ris):
    least = torchstar.solve(ris(), objective="gaussian", target_rate=1)
    scored = torchstar.evaluate(ris(), least, overrides={"power_dbm": 40})
    bare = torchstar.evaluate(ris(power_dbm=40), least.coefficients, objective="gaussian")
    assert scored.rate == bare.rate > 2
