"""Values in linear units, outage constraints, and own utilities on many drops at once."""

import pytest
import torch

import torchstar
from benchmarks import two_users
from benchmarks.constrained_metrics import OneUser, PowerUnderOutage
from benchmarks.scenes import scene
from examples.noma import Noma
from tests.helpers import small

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")


def test_a_linear_sinr_comes_near_the_optimum_of_its_logarithm():
    """That is 165. Release 0.4 ended at 2.6, and called it converged."""
    result = torchstar.solve("street", utility=OneUser(4, 2.5))
    assert (result.status, result.infeasible) == ("converged", 0)
    assert result.value > 0.85 * 165


class PowerForOutage(torchstar.Utility):
    """The least power at which user 0's SNR is below 100 in 2% of the draws."""

    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(()))

    def forward(self, channels, system):
        snrs = self.level.exp() * channels[..., 0].abs().square().sum(-1)
        return (30 * (100 / snrs).log()).sigmoid()

    def overall(self, means):
        return -self.level.exp().expand(means.shape[:-1])

    def constraints(self, means):
        return 0.02 - means


@pytest.mark.parametrize("seed", [0, 1])
def test_the_least_power_for_an_outage_leaves_about_that_outage(seed):
    source = small(rows=2, columns=3)
    result = torchstar.solve(source, utility=PowerForOutage(), starts=1, seed=seed)
    channels = torchstar.draw_channels(source, result.coefficients, samples=20_000, seed=9)
    snrs = -result.value * channels[..., 0].abs().square().sum(-1)
    assert result.infeasible == 0
    assert 0.01 < (snrs < 100).double().mean() < 0.022  # The design's margin is 0.005.


def test_an_outage_that_is_zero_at_the_start_does_not_stall_the_search():
    """A long primal-dual Adam loop needs 0.51 W. A stalled search ends at 0.6 to 0.7."""
    result = torchstar.solve(scene(3, (5, 8)), utility=PowerUnderOutage(2, 6.92), seed=2)
    assert -result.value == pytest.approx(0.51, rel=0.06)


class Balanced(torchstar.Utility):
    calls = 0

    def __init__(self):
        super().__init__()
        self.shares = torch.nn.Parameter(torch.zeros(3))

    def forward(self, channels, system):
        Balanced.calls += 1
        return self.shares.softmax(-1) * channels.abs().square().sum(-2)

    def overall(self, means):
        return means.amin(-1)


def test_all_drops_are_searched_at_once_and_each_gets_its_own_parameters():
    """With the mean gains g, the best shares give 1/Σ(1/g)."""
    source, counts = torchstar.load("three_users", overrides={"surface.rows": 2}), []
    for drops in (2, 8):
        Balanced.calls = 0
        result = torchstar.solve(source, utility=Balanced(), drops=drops, samples=400)
        counts.append(Balanced.calls)
    assert counts[1] < 1.6 * counts[0]
    scenarios = source.drops(8, 0)[0]
    for drop, (surface, shares) in enumerate(
        zip(result.coefficients, result.parameters["shares"], strict=True)
    ):
        channels = torchstar.draw_channels(scenarios[drop], surface, samples=2000, seed=3)
        gains = channels.abs().square().sum(-2).mean(0)
        assert (shares.softmax(-1) * gains).min() > 0.9 / (1 / gains).sum()


class ZeroMean(torchstar.Utility):
    """Through a random surface the constraint's true value is minus `shortfall`."""

    def __init__(self, shortfall):
        super().__init__()
        self.shortfall = shortfall

    def forward(self, channels, system):
        return torch.stack([channels.abs().sum((-2, -1)), channels[..., 0, 0].sgn().real], -1)

    def overall(self, means):
        return means[..., 0]

    def constraints(self, means):
        return means[..., 1:] - self.shortfall


def test_among_many_drops_a_miss_by_chance_is_no_failure_but_a_true_one_is():
    options, error = {"method": "random", "drops": 150, "samples": 100}, 0.5**0.5 / 10
    result = torchstar.solve("half_circles", utility=ZeroMean(0), **options)
    assert result.constraint_values < -2 * error
    assert (result.status, result.infeasible) == ("converged", 0)
    assert torchstar.solve("half_circles", utility=ZeroMean(7 * error), **options).infeasible == 150


def test_more_starts_do_not_end_lower_on_known_channels():
    source = two_users.link_set(*two_users.rayleigh_links(4, 8))
    few, many = (
        torchstar.solve(source, utility=Noma(0.5), instantaneous=True, starts=count)
        for count in (2, 24)
    )
    assert (many.snapshot_values > few.snapshot_values - 0.01).all()


class Level(torchstar.Utility):
    """It is best where its parameter, which begins at `first`, is the root of the budget."""

    def __init__(self, first):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(first))

    def forward(self, channels, system):
        gain = channels.abs().square().sum((-2, -1))
        return gain.log() - 10 * (self.level / system.power.sqrt() - 1).square()


@pytest.mark.parametrize("first", [0.0, 1e-3])
@pytest.mark.parametrize("options", [{"starts": 1}, {"method": "random"}])
def test_each_scenario_finds_a_parameter_of_its_own_size(first, options):
    batch = torchstar.Statistics.stack([small(power_dbm=each) for each in (-30, 60)])
    result = torchstar.solve(batch, utility=Level(first), samples=20, **options)
    assert result.parameters["level"].tolist() == pytest.approx([1e-3, 1e3**0.5], rel=0.1)


class Remembering(torchstar.Utility):
    def forward(self, channels, system):
        self.power = system.power
        return channels.abs().square().sum(-2)

    def overall(self, means):
        return means.sum(-1) / self.power


def test_overall_gets_what_forward_has_kept_for_the_same_scenario():
    batch = torchstar.Statistics.stack([small(power_dbm=each) for each in (10, 30)])
    result = torchstar.solve(batch, utility=Remembering(), starts=2, max_iterations=8, samples=20)
    torch.testing.assert_close(result.value, result.terms.sum(-1) / batch.power)
    options = {"drops": 3, "samples": 20, "max_iterations": 8, "target_rate": -1e9}
    with pytest.raises(torchstar.InputError, match="next to no power"):
        torchstar.solve("half_circles", utility=Remembering(), **options)


class Protected(torchstar.Utility):
    """User 0's rate under matched beams, while user 1 keeps 0.3 bit/s/Hz."""

    def __init__(self):
        super().__init__()
        self.shares = torch.nn.Parameter(torch.zeros(2))

    def forward(self, channels, system):
        powers = system.power * self.shares.softmax(-1)
        beams = torch.nn.functional.normalize(channels, dim=-2) * powers.sqrt()
        return (1 + system.sinrs(channels, beams)).log2()

    def overall(self, means):
        return means[..., 0]

    def constraints(self, means):
        return means[..., 1:] - 0.3


def test_no_user_is_given_up_on_known_channels():
    source = torchstar.load("half_circles", overrides={"surface.rows": 3, "surface.columns": 4})
    options = {"utility": Protected(), "instantaneous": True, "drops": 12, "starts": 2}
    assert torchstar.solve(source, **options).infeasible == 0


@pytest.mark.parametrize("limit", [4, 6])
def test_a_search_that_its_limit_cuts_short_has_not_converged(limit):
    options = {"instantaneous": True, "drops": 4, "starts": 2, "max_iterations": limit}
    assert torchstar.solve("three_users", utility=Balanced(), **options).status == "max_iterations"
