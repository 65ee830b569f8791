"""Faults that gave a wrong number, or none, in silence."""

import csv
import math

import pytest
import torch

import torchstar
from tests.helpers import load, problem_of, random_surface, small, small_street
from torchstar.objectives import cascaded, implicit
from torchstar.objectives.gaussian import GaussianObjective
from torchstar.problem import checks
from torchstar.progress import Monitor
from torchstar.search.computed import MAX_REJECTIONS, optimise
from torchstar.search.pgam import Pgam
from torchstar.search.run import STALLED
from torchstar.surfaces.charts import Polar


def far_user(power_dbm):
    """The first user is 60 dB weaker than the others."""
    users = [
        {
            "side": side,
            "position": [x, y],
            "path_loss_exponent": 2.5,
            "scattering": {"azimuth_deg": angle, "spread_deg": 15},
        }
        for side, x, y, angle in zip(
            "trtr", (1826, 55, 55, 55), (10, 15, 15, 15), (-50, -17, 17, 50), strict=True
        )
    ]
    return small(
        "paper", 4, 4, power_dbm=power_dbm, surface__spacing=0.5, users=users,
        base_station={"antennas": 8, "scattering": {"azimuth_deg": -20, "spread_deg": 30}},
    )  # fmt: skip


@pytest.mark.parametrize(
    ("objective", "power_dbm", "conventional"),
    [("cascaded", 100, 10.23), ("cascaded_corrected", 80, 10.10)],
)
def test_mode_switching_with_a_far_user_beats_the_split_that_it_contains(
    objective, power_dbm, conventional
):
    solution = torchstar.solve(
        far_user(power_dbm), protocol="ms", objective=objective, optimizer="lbfgs"
    )
    assert solution.status == "converged"
    assert conventional < solution.rate < conventional + 1.5


@pytest.mark.filterwarnings("default::torchstar.ConvergenceWarning")
def test_no_number_is_a_failure_in_solve_and_in_sweeps(cli, monkeypatch):
    monkeypatch.setattr(
        cascaded,
        "fixed_point",
        lambda equations, guess: (
            implicit.fixed_point(equations, guess) * (math.nan if guess[..., 4].min() < 0 else 1)
        ),
    )
    common = "paper --set surface.rows=2 --set surface.columns=2 --objective cascaded --samples 0"
    outcome = cli("solve", common)
    assert (outcome.code, "failed" in outcome.out) == (1, True)
    assert "could not be computed" in outcome.err
    assert cli("sweep --json --vary power_dbm=-20,20", common).json["failed"] == 1
    with open("sweep.csv", newline="") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["converged", "failed"]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_changes_nothing(dtype):
    large = load("storefront", surface__rows=32, surface__columns=32).to(torch.float32)
    street, flat = small_street().to(torch.float32), torch.full((2, 1024), 0.5**0.5)

    def results():
        return [
            torchstar.DeterministicEquivalent(large)(flat),
            torchstar.DeterministicEquivalent(large).level(flat),
            large.gains(flat),
            torchstar.solve(small().to(torch.float32), starts=1, samples=4).coefficients,
            torchstar.DeliveredRate(street, 4)(random_surface(12)),
            torchstar.CascadedEquivalent(small().to(torch.float32))(random_surface(12)),
        ]

    with torch.autocast("cpu", dtype):
        mixed = results()
    torch.testing.assert_close(mixed, results(), rtol=0, atol=0)


def test_trials_that_are_always_rejected_end():
    class Hopeless(Pgam):
        def step(self, objective, chart, state):
            return type(state)(**vars(state) | {"accepted": state.accepted & False})

    monitor, objective = Monitor(), GaussianObjective.of(small())
    run = optimise(Hopeless(0), objective, Polar(), random_surface(1, 12), 100, monitor)
    assert run.status.item() == STALLED
    assert monitor.evaluations <= MAX_REJECTIONS + 1


@pytest.mark.filterwarnings("ignore:every user's SNR")
@pytest.mark.parametrize("objective", ["sampled", "delivered"])
def test_float32_keeps_a_tiny_rate(objective):
    faint = small(power_dbm=-66)
    single, double = (
        torchstar.evaluate(
            faint.to(dtype), random_surface(12), objective=objective, samples=20
        ).rate.item()
        for dtype in (torch.float32, torch.float64)
    )
    assert 1e-8 < double < 1e-7
    assert single == pytest.approx(double, rel=1e-3)


def test_only_a_float32_run_is_told_to_use_float64():
    for dtype in (torch.float32, torch.float64):
        problem = problem_of(small().to(dtype))
        with pytest.warns(torchstar.ConvergenceWarning) as caught:
            checks.warn_of_statuses(problem, [torchstar.Status.STALLED])
        assert ("float64" in str(caught[0].message)) == (dtype == torch.float32)
