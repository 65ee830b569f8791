"""An own utility's constraints and its least power, against exact answers."""

import math

import numpy as np
import pytest
import torch

import torchstar
from benchmarks import two_users
from examples.multicast import Multicast
from examples.noma import Noma
from examples.sensing import Sensing
from tests.helpers import ROOT, assert_feasible, channels_by_hand, link_arrays, small, small_street

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
KNOWN = {"instantaneous": True, "starts": 1, "max_iterations": 400}
BRIEF = {"starts": 1, "max_iterations": 8}
LINKS = two_users.rayleigh_links(3, 8)
GAINS = two_users.best_gains(*LINKS)


class Gains(torchstar.Utility):
    """The least power, in units of `scale` watts, at which each user's mean SNR is `least`."""

    def __init__(self, least, scale=1.0):
        super().__init__()
        self.least, self.scale = least, scale
        self.level = torch.nn.Parameter(torch.zeros(()))

    def forward(self, channels, system):
        return self.level.exp() * channels.abs().square().sum(-2)

    def overall(self, means):
        return (-self.level.exp() / self.scale).expand(means.shape[:-1])

    def constraints(self, means):
        return means - self.least


class Share(torchstar.Utility):
    """User 0's mean gain, while user 1's is at least `least`. It has no parameters."""

    def __init__(self, least):
        super().__init__()
        self.least = least

    def forward(self, channels, system):
        return channels[..., :2].abs().square().sum(-2)

    def overall(self, means):
        return means[..., 0]

    def constraints(self, means):
        return means[..., 1] - self.least


def all_to_user_0(problem):
    links = problem.links()
    aligned = (links.bs_link[:, 0, 0] * links.user_link[:, 0, 0]).sgn().conj()
    return torch.stack([aligned, 0 * aligned], 1)


def test_noma_matches_an_exact_search_and_counts_what_is_infeasible():
    exact = two_users.noma_sum_rate(GAINS, 2)
    feasible = np.isfinite(exact)
    assert 0 < feasible.sum() < 3
    with pytest.warns(
        torchstar.ConvergenceWarning, match=f"infeasible for {3 - feasible.sum()} of"
    ):
        result = torchstar.solve(two_users.link_set(*LINKS), utility=Noma(2), **KNOWN)
    assert (result.status, result.infeasible) == ("infeasible", 3 - feasible.sum())
    assert result.snapshot_values[feasible].numpy() == pytest.approx(exact[feasible], abs=2e-3)
    assert (result.snapshot_constraints >= 0).all(-1).tolist() == feasible.tolist()
    assert torch.equal(result.constraint_values, result.snapshot_constraints.amin(0))
    assert result.constraint_failures.tolist() == (result.snapshot_constraints < 0).sum(0).tolist()


def test_multicast_finds_the_least_power_from_a_budget_that_is_far_off():
    """G has rank one, so the best beam is along its column, whose gain is 3."""
    first = np.array([1, 1j, -1])[:, None] * LINKS[0]
    source = two_users.link_set(first, LINKS[1], power_dbm=5)
    result = torchstar.solve(source, utility=Multicast(3, rate=10), **KNOWN)
    assert -result.snapshot_values.numpy() == pytest.approx(
        1023 / (3 * GAINS.min(-1).max(-1)), 2e-3
    )
    assert 0 <= result.snapshot_constraints.min() < 0.1
    assert result.infeasible == 0


@pytest.mark.parametrize(("power_dbm", "method"), [(20, None), (50, "random"), (-10, "random")])
def test_a_beam_does_not_vanish_where_its_constraints_have_no_slope(power_dbm, method):
    """Any surface is feasible at enough power, and the least leaves one user on the bound."""
    options = {"instantaneous": True, "samples": 12, "overrides": {"power_dbm": power_dbm}}
    result = torchstar.solve("half_circles", utility=Multicast(2), method=method, **options)
    assert result.infeasible == 0
    assert result.snapshot_constraints.amin(-1).max() < 0.1


def test_sensing_has_the_best_beams_for_its_surface():
    """With one user, the best beam has the least part along its channel that gives its SNR."""
    arrays = link_arrays(snapshots=1, users=2)
    source, rate = torchstar.links_from_arrays(**arrays), 6
    result = torchstar.solve(source, utility=Sensing(2, rate), starts=1)
    target, user = channels_by_hand(arrays, result.coefficients)[0].T  # The budget is 1 W.
    share = (2**rate - 1) / np.vdot(user, user).real
    along = abs(np.vdot(user, target)) / np.linalg.norm(user)
    across = math.sqrt(np.vdot(target, target).real - along**2)
    assert along**2 / (along**2 + across**2) < share < 1  # So the constraint is active.
    best = (share**0.5 * along + (1 - share) ** 0.5 * across) ** 2
    assert float(result.value) == pytest.approx(best, rel=0.01)
    assert 0 <= result.constraint_values < 1e-3


def test_on_fading_the_units_do_not_matter_and_the_bounds_are_met_closely():
    source, options = small(), {"starts": 1, "max_iterations": 240, "samples": 4000}
    result = torchstar.solve(source, utility=Gains(1000, scale=1e10), **options)
    channels = torchstar.draw_channels(source, result.coefficients, samples=4000, seed=1)
    gains = channels.abs().square().sum(-2)
    snrs = -1e10 * result.value * gains.mean(0)
    assert abs(snrs.min() - 1000) < 4 * result.terms_error.max() < 100
    assert result.infeasible == 0
    assert ((result.terms - snrs).abs() < 4 * 2**0.5 * result.terms_error).all()
    errors = -1e10 * result.value * gains.std(0) / 4000**0.5
    assert result.constraint_errors == pytest.approx(errors, rel=0.15)
    assert torch.allclose(result.terms_error, result.constraint_errors)
    random = torchstar.solve(source, utility=Gains(1000, scale=1e10), method="random", samples=4000)
    # The margin is two standard errors of 3,000 draws, and the test draws add their own.
    worst = random.constraint_values.argmin()
    assert -2 < random.constraint_values[worst] / random.constraint_errors[worst] < 2.3 + 3
    assert random.value < 1.2 * result.value


def test_a_discrete_surface_without_parameters_meets_its_constraint():
    least = 0.3 * float(GAINS[..., 1].max(-1).min())
    options = KNOWN | {"protocol": "ms", "phase_bits": 2, "max_iterations": 200}
    result = torchstar.solve(two_users.link_set(*LINKS), utility=Share(least), **options)
    assert result.infeasible == 0
    assert_feasible(result.coefficients, "ms", phase_bits=2)
    assert (result.snapshot_values > 0).all()


def test_an_own_method_that_breaks_a_constraint_is_infeasible_and_not_the_best(tmp_path):
    source, options = two_users.link_set(*LINKS), {"utility": Share(1.0), "instantaneous": True}
    result = torchstar.solve(source, method=all_to_user_0, **options, out=tmp_path / "r.mat")
    assert (result.status, result.constraint_values.tolist()) == ("infeasible", [-1])
    stored = torchstar.load_result(tmp_path / "r.mat")
    assert (stored.status, stored.infeasible) == ("infeasible", 3)
    assert torch.equal(stored.snapshot_constraints, result.snapshot_constraints)
    assert torchstar.evaluate(source, stored, utility=Share(0)).infeasible == 0
    rows = torchstar.compare(source, [all_to_user_0, "pgam"], **options, max_iterations=60)
    own, ours = rows.values()
    assert own["value"] > ours["value"]
    assert (own["status"], own["seconds_to_best"]) == ("infeasible", None)
    assert ours["infeasible"] == 0
    assert ours["seconds_to_best"] is not None


def test_infeasible_drops_are_counted():
    options = {"method": "random", "drops": 4, "samples": 200}
    gains = torchstar.solve("three_users", utility=Share(0), **options).snapshot_constraints[:, 0]
    least = float(gains.max())
    assert gains.sort().values[-2] < 0.8 * least  # That is more than two standard errors.
    result = torchstar.solve("three_users", utility=Share(least), **options)
    assert (result.status, result.infeasible) == ("infeasible", 3)
    assert float(result.constraint_values) == pytest.approx(gains.min() - least)


def test_the_table_shows_each_constraint(cli):
    np.savez("l.npz", **link_arrays(antennas=1, users=2) | {"power_dbm": 0})
    result = cli("solve l.npz --utility", ROOT / "examples/noma.py:Noma", "--max-iterations 4")
    assert result.out.count("NOT MET: -0.9") == 3
    assert "infeasible after" in result.out


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda _, means: means >= 1, "True and False"),
        (lambda _, means: [means[..., 0]], "gave list from constraints"),
        (lambda _, means: means.sum(), "from constraints"),
        (lambda _, means: (-means).log(), "NaN or infinity from constraints"),
    ],
)
def test_faulty_constraints_are_refused(constraints, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.solve(small(), utility=type("Own", (Share,), {"constraints": constraints})(1))


def test_constraints_with_a_target_rate_are_refused():
    with pytest.raises(torchstar.InputError, match="one more constraint"):
        torchstar.solve(small(), utility=Share(1), target_rate=1)


@pytest.mark.parametrize("unit", [1e-10, -1.0])
def test_the_least_power_for_a_value_sees_each_channels_true_budget(unit):
    """The circuits take 0.05 W of the budget. With a negative unit the value is −1/SNR."""

    def value(channels, system):
        snr = (system.power - 0.05).clamp_min(1e-9) * channels[..., 0, 0].abs().square()
        return unit * snr if unit > 0 else unit / snr

    options = {
        "method": all_to_user_0,
        "instantaneous": True,
        "target_rate": unit * 4 if unit > 0 else unit / 4,
    }
    result = torchstar.solve(two_users.link_set(*LINKS), utility=value, **options)
    watts = 0.05 + 4 / np.abs(LINKS[0][:, 0] * LINKS[1][:, 0]).sum(-1) ** 2
    assert result.snapshot_power_dbm.numpy() == pytest.approx(30 + 10 * np.log10(watts), abs=1e-3)


def test_the_least_power_fits_the_parameters_at_each_power():
    """Two orthogonal streams share the budget, and each needs an SNR of 3."""

    class Split(torchstar.Utility):
        def __init__(self):
            super().__init__()
            self.watts = torch.nn.Parameter(torch.tensor(1.0))

        def forward(self, channels, system):
            powers = torch.stack([self.watts, system.power - self.watts])
            return powers * channels[..., 0, :].abs().square()

        def overall(self, means):
            return means.amin(-1)

    def even(problem):
        return problem.project(torch.ones_like(problem.random()))

    first, second = (each[:1] for each in LINKS)
    options = {"utility": Split(), "method": even, "target_rate": 3, "tolerance": 0.01}
    result = torchstar.solve(two_users.link_set(first, second), **options)
    watts = 3 / (np.abs((first * second).sum(-1)[0]) ** 2 / 2)
    assert float(result.power_dbm) == pytest.approx(30 + 10 * np.log10(watts.sum()), abs=0.03)
    assert float(result.parameters["watts"]) == pytest.approx(watts[0], rel=0.01)


def test_a_value_that_ignores_the_budget_has_no_least_power():
    def gain(channels, system):
        return channels.abs().square().sum((-2, -1))

    with pytest.raises(torchstar.InputError, match="next to no power"):
        torchstar.solve(small_street(), utility=gain, target_rate=1e-9, **BRIEF)
    with pytest.warns(UserWarning, match=r"stops rising with system\.power"):
        result = torchstar.solve(small_street(), utility=gain, target_rate=1e9, **BRIEF)
    assert (result.status, result.power_dbm) == ("unreachable", math.inf)
