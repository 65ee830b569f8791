"""A large surface is optimised on a surrogate first, and true draws check the result."""

from dataclasses import dataclass
from unittest import mock

import pytest
import torch

import torchstar
from benchmarks.metrics import Least
from benchmarks.scenes import scene
from tests.helpers import assert_feasible, load, random_surface
from torchstar.draws.fading import fading_of
from torchstar.objectives.base import AutogradObjective, StochasticObjective, Surrogate
from torchstar.objectives.surrogate import GaussianSurrogate
from torchstar.optimizers.run import CONVERGED
from torchstar.optimizers.stochastic.discrete import run_multistart
from torchstar.optimizers.stochastic.multistart import MultiStart
from torchstar.progress import Monitor
from torchstar.surfaces.feasible import EnergySplitting

short = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
AIM, ELSEWHERE = random_surface(8, seed=1), random_surface(8, seed=2)


def nearness(surfaces, aim):
    return (surfaces * aim.conj()).real.sum(-2).mean(-1)


@dataclass
class Model(Surrogate, AutogradObjective):
    aim: torch.Tensor

    def score(self, surface):
        return nearness(surface, self.aim)

    def select(self, index):
        return self

    def frozen(self, draws, candidates):
        return self

    def validate(self, surfaces, draws):
        return self.score(surfaces)

    def with_beam_domain_starts(self, surfaces):
        return surfaces


@dataclass
class Truth(StochasticObjective):
    """Its top is 1, at `AIM`."""

    model: Model
    steps: int = 0

    def gradient(self, surfaces, state, draws, step_scale):
        self.steps += 1
        return AIM.expand_as(surfaces), state

    def validate(self, surfaces, state, draws):
        return nearness(surfaces, AIM).unsqueeze(-1).expand(-1, -1, draws)

    def rise(self, old, new, total):
        return new - old

    def select(self, index):
        return self

    def surrogate(self):
        return self.model


def stochastic(aim, starts):
    truth = Truth(Model(aim))
    run = run_multistart(truth, EnergySplitting(None), starts, 2000, 1e-3, Monitor())
    assert run.status.item() == CONVERGED
    assert nearness(run.surface, AIM).item() == pytest.approx(1, abs=1e-3)
    assert (run.trace[..., 0].diff() >= 0).all()
    return truth.steps


def test_a_right_model_spares_the_search_and_a_wrong_one_does_no_harm():
    starts = random_surface(3, 1, 8)
    assert stochastic(AIM, starts) < 30
    assert stochastic(ELSEWHERE, starts) > 150


def test_a_wrong_model_does_not_displace_a_good_start():
    assert stochastic(ELSEWHERE, AIM.expand(1, 1, -1, -1)) < 30


@pytest.mark.parametrize("trusted", [True, False])
def test_true_draws_rank_the_candidates_of_a_model_that_cannot(trusted):
    class TwoTops(Model):
        ranks_basins = trusted

        def score(self, surface):  # It overrates the top at −AIM, which is the truth's bottom.
            near = nearness(surface, self.aim)
            return near.square() - 0.1 * near

    starts = torch.stack([-AIM, AIM]).unsqueeze(1)
    run = run_multistart(Truth(TwoTops(AIM)), EnergySplitting(None), starts, 10, 1e-3, Monitor())
    assert nearness(run.surface, AIM).item() == pytest.approx(-1 if trusted else 1, abs=1e-3)


@pytest.mark.parametrize(("which", "trusted"), [(0, True), (2, False), (12, True)])
def test_only_narrow_scattering_beside_a_line_of_sight_is_distrusted(which, trusted):
    source = scene(which, (32, 32))
    assert GaussianSurrogate.of(source, fading_of(source), None, None).ranks_basins == trusted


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
@pytest.mark.parametrize(("limit", "uses_surrogate"), [(20, False), (None, True)])
def test_parameters_train_with_or_without_the_surrogate_search(limit, uses_surrogate):
    class Aimed(torchstar.Utility):
        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(torch.zeros(()))

        def forward(self, channels, system):
            return channels.abs().square().sum(-2).log().mean(-1) - (self.level - 1).square()

    with mock.patch.object(
        MultiStart, "optimise_surrogate", autospec=True, side_effect=MultiStart.optimise_surrogate
    ) as spy:
        solution = torchstar.solve(
            street(), utility=Aimed(), starts=1, max_iterations=limit, samples=4
        )
    assert spy.called == uses_surrogate
    assert solution.utility.level.item() == pytest.approx(1, abs=0.05)


def test_a_model_that_omits_parameters_never_spares_the_search():
    with mock.patch.object(Model, "omits_parameters", True):
        assert stochastic(AIM, random_surface(3, 1, 8)) > 150


def test_a_tighter_tolerance_uses_the_surrogate_for_longer():
    usual, tight = (
        torchstar.solve(street(), starts=1, samples=2, tolerance=t) for t in (None, 1e-4)
    )
    assert tight.iterations > usual.iterations


def test_the_surrogate_search_can_be_interrupted():
    solution = torchstar.solve(street(), samples=8, callback=lambda _, done, total: done > 30)
    assert solution.status == "interrupted"
    assert 0 < solution.iterations < 8
