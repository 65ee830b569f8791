import pytest
import torch

import torchstar
from tests.helpers import (
    DISTORTED,
    UNEQUAL,
    decibels,
    isotropic_optimum,
    load,
    low_rank,
    random_batch,
    random_surface,
    small,
)
from torchstar.objectives.gaussian import GaussianObjective
from torchstar.progress import Monitor
from torchstar.search.computed import optimise
from torchstar.search.pgam import Pgam
from torchstar.search.run import STALLED
from torchstar.surfaces.charts import Polar

gradient_methods = pytest.mark.parametrize("optimizer", ["pgam", "lbfgs"])
unconverged = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")


@gradient_methods
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("hardware", [{}, DISTORTED], ids=["ideal", "distorted"])
def test_random_starts_reach_the_closed_form_at_any_power(optimizer, dtype, hardware):
    powers = (-20, 0, 20, 45)
    parts = [
        torchstar.load("paper", overrides=hardware | {"power_dbm": p}, dtype=dtype) for p in powers
    ]
    for seed in range(3):
        solution = torchstar.solve(
            torchstar.Statistics.stack(parts),
            optimizer=optimizer,
            start="random",
            starts=1,
            seed=seed,
        )
        assert solution.coefficients.dtype == dtype.to_complex()
        assert set(solution.status) == {"converged"}
        for part, surface in zip(parts, solution.coefficients, strict=True):
            found, best = (
                (1 / (part.path_gain * part.gains(s))).sum()
                for s in (surface, isotropic_optimum(part))
            )
            assert abs(decibels(found / best)) < 0.01


@gradient_methods
def test_the_best_known_storefront(optimizer):
    sinr = torchstar.solve("storefront", optimizer=optimizer, tolerance=1e-8).sinr
    assert sinr.item() == pytest.approx(229.72517242876157, rel=1e-5)


@unconverged
@pytest.mark.parametrize("optimizer", ["pgam", "pgam_paper", "lbfgs", "ga"])
@pytest.mark.parametrize("changes", [{}, UNEQUAL], ids=["equal", "unequal"])
def test_every_iterate_is_feasible_and_no_worse(optimizer, changes):
    statistics = small().replace(**changes)
    objective, values = torchstar.DeterministicEquivalent(statistics), []
    for limit in range(9):
        solution = torchstar.solve(
            statistics, optimizer=optimizer, start="random", starts=1, max_iterations=limit
        )
        assert solution.iterations == limit
        torch.testing.assert_close(
            solution.coefficients.abs().square().sum(0), torch.ones(12).double()
        )
        values.append(objective(solution.coefficients))
    torch.testing.assert_close(solution.history, torch.stack(values))
    assert (torch.stack(values).diff() >= -1e-12).all()
    assert values[-1] > 1.2 * values[0]


@pytest.mark.parametrize("optimizer", ["pgam", "lbfgs", "ga"])
def test_a_batch_gives_each_entry_its_own_result(optimizer):
    batch = random_batch(
        4, 0, plain=False, rows=(3, 3), columns=(4, 4), users=(3, 3), impaired_share=0.5
    )
    together = torchstar.solve(batch, optimizer=optimizer, start="random")
    assert len(set(together.iterations.tolist())) > 1
    for index in range(4):
        alone = torchstar.solve(batch[index], optimizer=optimizer, start="random")
        assert together.sinr[index].item() == pytest.approx(alone.sinr.item(), rel=1e-6)
        assert together.status[index] == alone.status
        assert (together.history[index, together.iterations[index] :] == together.sinr[index]).all()


@low_rank
@pytest.mark.parametrize("objective", ["gaussian", "cascaded", "sampled"])
@pytest.mark.parametrize(
    "overrides",
    [
        {"users.*.side": "r"},
        {"users": [{"side": "t", "position": [40, 20]}]},
        {"surface.rows": 1, "surface.columns": 1},
        {"base_station.antennas": 2},
        {"base_station.scattering": {"azimuth_deg": 0, "spread_deg": 0}},
        {"impairments.phase_concentration": 0},
    ],
    ids=["one side", "K=1", "N=1", "K>M", "keyhole", "uniform phase noise"],
)
def test_corner_cases_converge(overrides, objective, monkeypatch):
    monkeypatch.setattr("torchstar.objectives.frozen.FROZEN_SAMPLES", 32)
    statistics = small(**overrides)
    solution = torchstar.solve(statistics, objective=objective, samples=20)
    assert solution.status == "converged"
    assert 0 < solution.sinr < torch.inf
    assert 0 < solution.simulated_rate < torch.inf


def test_running_out_of_iterations_is_a_status_and_a_warning():
    with pytest.warns(torchstar.ConvergenceWarning, match="max_iterations"):
        solution = torchstar.solve(small(), start="random", max_iterations=2)
    assert solution.status == torchstar.Status.MAX_ITERATIONS


@unconverged
def test_each_scenario_may_have_its_own_limit():
    batch = torchstar.Statistics.stack([small()] * 3)
    solution = torchstar.solve(batch, start="random", max_iterations=torch.tensor([0, 5, 2]))
    assert solution.iterations.tolist() == [0, 5, 2]


def test_a_misleading_gradient_stalls():
    class Misleading(GaussianObjective):
        def ascent(self, surface):
            score, gradient = super().ascent(surface)
            return score, -gradient

    run = optimise(
        Pgam(1e-8), Misleading.of(small()), Polar(), random_surface(1, 12), 100, Monitor()
    )
    assert (run.status.item(), run.iterations.item()) == (STALLED, 0)


def test_the_listing_stops_early_under_distortion():
    statistics = torchstar.load("paper", overrides=DISTORTED | {"power_dbm": 70})
    level = torchstar.DeterministicEquivalent(statistics).level
    listed = torchstar.solve(statistics, optimizer="pgam_paper", start="random")
    assert level(listed.coefficients) < level(isotropic_optimum(statistics)) - 0.1


def test_the_genetic_algorithm_is_a_serious_baseline():
    solution = torchstar.solve("paper", optimizer="ga", start="random")
    assert decibels(2437.7830362024356 / solution.sinr) < 0.05


def test_finished_entries_cost_no_more_evaluations():
    hard = load("storefront")
    starts = torch.stack(
        [torchstar.solve(hard, optimizer="lbfgs").coefficients] * 7 + [random_surface(120)]
    )
    solution = torchstar.solve(
        torchstar.Statistics.stack([hard] * 8), optimizer="lbfgs", start=starts, starts=1
    )
    assert solution.history_evaluations.max() < 0.5 * 8 * solution.iterations.max()


@pytest.mark.parametrize("protocol", ["es", "ms", "ts"])
def test_a_callback_stops_the_run_at_its_best_so_far(protocol):
    statistics = small()
    solution = torchstar.solve(
        statistics,
        protocol=protocol,
        start="random",
        samples=10,
        callback=lambda _, done, __: done > 30,
    )
    assert (solution.status, solution.simulated_rate) == ("interrupted", None)
    torch.testing.assert_close(
        solution.sinr, torchstar.evaluate(statistics, solution.coefficients, protocol=protocol).sinr
    )
    assert solution.sinr > solution.history[0]


def test_the_default_solve_ends_early_and_given_numbers_keep_their_meaning():
    def solve(**options):
        solution = torchstar.solve(
            "storefront", callback=lambda _, done, __: work.append(done), **options
        )
        return solution, work[-1]

    work = []
    (default, little), (full, much) = solve(), solve(starts=5, tolerance=1e-8)
    assert default.status == "converged"
    assert 10 * (full.sinr / default.sinr).log10() < 0.001
    assert little < 0.5 * much
    assert solve(starts=5)[1] > little
    assert solve(tolerance=1e-8)[0].history.log().diff()[-8:].max() < 1e-8
