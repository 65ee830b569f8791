"""A large surface is optimised on a surrogate first, and true draws check the result."""

from dataclasses import replace

import pytest
import torch

import torchstar
from benchmarks.metrics import Least, LeastWithShares
from benchmarks.scenes import scene
from tests.helpers import assert_feasible, load, small_street
from torchstar.objectives.samplers import Surrogate

short = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")


def test_a_wrong_surrogate_does_no_harm(monkeypatch):
    """This one has every user on the other side of the surface."""
    source, right = small_street(rows=4, columns=4), Surrogate.of
    plain = torchstar.solve(source, starts=2)
    monkeypatch.setattr(Surrogate, "least_elements", 0)
    monkeypatch.setattr(Surrogate, "of", lambda given: right(replace(given, side=1 - given.side)))
    for start in ("random", plain.coefficients):
        misled = torchstar.solve(source, start=start, starts=2)
        assert "Gaussian channel" in misled.algorithm
        assert misled.status == "converged"
        assert misled.rate > plain.rate - 0.04


@pytest.mark.parametrize(("which", "trusted"), [(0, True), (2, False), (12, True)])
def test_only_narrow_scattering_beside_a_line_of_sight_is_distrusted(which, trusted):
    source = scene(which, (32, 32))
    assert Surrogate.of(source).ranks_optima == trusted


def test_seeds_agree_on_a_rate_that_noisy_steps_do_not_reach():
    # No line of sight to the base station. On true draws alone, seeds end between 5.78 and 5.81.
    source = scene(10, (32, 32))
    surfaces = (torchstar.solve(source, samples=2, seed=seed).coefficients for seed in (0, 1))
    rates = [
        torchstar.evaluate(source.to(torch.float32), each, samples=3000).rate for each in surfaces
    ]
    assert min(rates) > 5.84
    assert abs(rates[0] - rates[1]) < 0.03


def street(**overrides):
    return load("street", surface__rows=32, surface__columns=32, **overrides)


@short
@pytest.mark.parametrize(
    "options",
    [{"protocol": "ts"}, {"protocol": "conventional"}, {"coupled": True}, {"utility": "sum_rate"}],
    ids=str,
)
def test_other_parts_use_the_surrogate_too(options):
    start, solution = (
        torchstar.solve(street(), start="random", starts=1, max_iterations=n, samples=40, **options)
        for n in (0, 12)
    )
    assert solution.iterations == 12
    assert solution.rate > 1.3 * start.rate
    assert_feasible(solution.coefficients, **options)


@short
def test_an_own_utilitys_scale_does_not_matter():
    def designed(scale):
        def strength(channels, system):
            return scale * channels.abs().square().sum(-2).log().sum(-1)

        options = {"utility": strength, "starts": 1, "max_iterations": 12, "samples": 40}
        return torchstar.solve(street(), start="random", **options).value.item() / scale

    assert designed(1e-60) == pytest.approx(designed(1.0), abs=0.01)
    assert designed(1e60) == pytest.approx(designed(1.0), abs=0.01)


def test_a_line_search_does_not_stall_at_a_minimums_kinks():
    # On the bare minimum, seeds stall between 5.39 and 5.59.
    surface = torchstar.solve(street(), utility=Least(), samples=2).coefficients
    scored = torchstar.evaluate(street().to(torch.float32), surface, utility=Least(), seed=5)
    assert scored.value > 5.61


@short
@pytest.mark.parametrize("limit", [20, None])
def test_parameters_train_on_the_surrogate(limit):
    class Aimed(torchstar.Utility):
        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(torch.zeros(()))

        def forward(self, channels, system):
            return channels.abs().square().sum(-2).log().mean(-1) - (self.level - 1).square()

    solution = torchstar.solve(street(), utility=Aimed(), starts=1, max_iterations=limit, samples=4)
    assert "Gaussian channel" in solution.algorithm
    assert solution.utility.level.item() == pytest.approx(1, abs=0.05)


def test_the_surrogate_search_can_be_interrupted():
    solution = torchstar.solve(street(), samples=8, callback=lambda _, done, total: done > 30)
    assert solution.status == "interrupted"
    assert 0 < solution.iterations < 8


def test_the_sum_rate_gets_the_best_assignment_of_users_to_modes():
    """24 random starts reach 26.7, and the other assignments give 25.3 to 25.9."""
    source = torchstar.load("street", overrides={"surface.rows": 32, "surface.columns": 32})
    assert torchstar.solve(source, utility="sum_rate", seed=3).rate > 26.3


def test_a_minimum_of_means_is_finished_on_true_draws():
    """The best known is 5.88, and the surrogate alone gives 5.70."""
    source = torchstar.load("street", overrides={"surface.rows": 32, "surface.columns": 32})
    result = torchstar.solve(source, utility=LeastWithShares(4))
    assert torchstar.evaluate(source, result, samples=3000, seed=50).value > 5.75
