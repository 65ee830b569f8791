"""The beam-domain starts, and the end of the stochastic search."""

import numpy as np
import pytest
import torch

import torchstar
from benchmarks.scenes import scene
from tests.helpers import problem_of, random_surface
from torchstar.objectives.base import StochasticObjective
from torchstar.objectives.beam_domain import _choices
from torchstar.optimizers.run import CONVERGED
from torchstar.optimizers.stochastic.discrete import run_multistart
from torchstar.progress import Monitor
from torchstar.surfaces.charts import Sphere
from torchstar.surfaces.feasible import EnergySplitting


def test_a_beam_domain_start_is_in_the_basin_that_random_starts_often_miss():
    # Long runs from random starts end at 9.1 or at 8.75, by which user takes the second mode.
    statistics = scene(0, (32, 32))
    unmoved = random_surface(8, 1, 1024).to(torch.complex64)
    surfaces = (
        problem_of(statistics).objective_function.surrogate().with_beam_domain_starts(unmoved)
    )
    moved = (surfaces != unmoved).flatten(1).any(1)
    assert moved.tolist() == [True] * 6 + [False] * 2  # 3 users, 2 modes
    best = Sphere().project(surfaces[0, 0].to(torch.complex128))
    assert torchstar.evaluate(statistics, best, samples=300).rate > 8.9


def test_the_cheapest_choices_give_each_mode_one_user():
    costs = np.random.default_rng(0).uniform(size=(5, 3))
    choices = _choices(costs.tolist())
    assert len({tuple(each) for each in choices}) == 20
    assert all(sorted(each) == [0, 1, 2, 2, 2] for each in choices)
    totals = [costs[range(5), each].sum() for each in choices]
    assert totals == sorted(totals)


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
def test_a_batch_gets_beam_domain_starts_where_it_has_a_line_of_sight():
    sizes = {"surface.rows": 32, "surface.columns": 32}
    pair = [
        torchstar.load("street", overrides=sizes | {"base_station.rician_db": db})
        for db in (None, 5)
    ]
    batch = torchstar.Statistics.stack(pair)
    unmoved = random_surface(2, 2, 1024).to(torch.complex64)
    surfaces = problem_of(batch).objective_function.surrogate().with_beam_domain_starts(unmoved)
    assert (surfaces != unmoved).flatten(2).any(2).tolist() == [[False, True]] * 2
    start, solution = (
        torchstar.solve(batch, start="random", starts=2, max_iterations=steps, samples=30)
        for steps in (0, 1)
    )
    assert solution.rate[1] > start.rate[1] + 1


class FewSnapshots(StochasticObjective):
    """Every look shows the same two snapshots: one gains from phases of 0, one loses less."""

    def gradient(self, surfaces, state, draws, step_scale):
        return torch.ones_like(surfaces), state

    def validate(self, surfaces, state, draws):
        return surfaces.real.mean((-2, -1)).unsqueeze(-1) * torch.tensor([1, -0.8])

    def rise(self, old, new, total):
        return new - old

    def select(self, index):
        return self


def test_a_gain_that_stays_within_its_error_ends_the_search():
    starts = random_surface(2, 1, 8)
    run = run_multistart(FewSnapshots(), EnergySplitting(None), starts, 600, 1e-3, Monitor())
    assert run.status.item() == CONVERGED
    assert run.iterations.item() < 300
    torch.testing.assert_close(run.surface, starts[0])
