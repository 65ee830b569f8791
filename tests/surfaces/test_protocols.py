import itertools
import math

import pytest
import torch

import torchstar
from tests.helpers import (
    decibels,
    isotropic_optimum,
    load,
    low_rank,
    random_batch,
    random_surface,
    small,
)
from torchstar.surfaces import charts

PAPER_OPTIMUM = 2437.7830362024356
CONSTRAINTS = [
    {"protocol": "es"},
    {"protocol": "ms"},
    {"protocol": "ts"},
    {"protocol": "conventional"},
    {"coupled": True},
    {"phase_bits": 1},
    {"coupled": True, "phase_bits": 3},
    {"protocol": "ms", "phase_bits": 2},
    {"protocol": "ts", "phase_bits": 2},
]


def assert_feasible(surface, protocol="es", coupled=False, phase_bits=None):
    energy = surface.abs().square()
    assert ((energy if protocol == "ts" else energy.sum(-2)) - 1).abs().max() < 1e-12
    if protocol in ("ms", "conventional"):
        assert (energy.prod(-2) == 0).all()
    if protocol == "conventional":
        assert (energy[..., 1, : surface.shape[-1] // 2] == 0).all()
        assert (energy[..., 0, surface.shape[-1] // 2 :] == 0).all()
    if coupled:
        assert (surface[..., 0, :] * surface[..., 1, :].conj()).real.abs().max() < 1e-12
    if phase_bits:
        assert (energy * (2**phase_bits * surface.angle() / 2).sin().abs()).max() < 1e-9


def eta(statistics, surface):
    return (1 / (statistics.path_gain * statistics.gains(surface))).sum(-1)


def all_modes(elements):
    """Every assignment that serves both sides, [2^N − 2, 2, N]."""
    transmits = (torch.arange(1, 2**elements - 1)[:, None] >> torch.arange(elements)) & 1
    return torch.stack([transmits, 1 - transmits], 1).to(torch.complex128)


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=str)
@pytest.mark.parametrize("optimizer", ["pgam", "lbfgs", "ga"])
@pytest.mark.parametrize("objective", ["gaussian", "cascaded", "sampled"])
@pytest.mark.usefixtures("short_searches")
def test_every_combination_is_feasible_and_improves(constraint, optimizer, objective, monkeypatch):
    monkeypatch.setattr("torchstar.objectives.frozen.FROZEN_SAMPLES", 16)
    users = [
        {
            "side": side,
            "position": [40, 5 + 10 * k],
            "scattering": {"azimuth_deg": 40 * k - 30, "spread_deg": 20},
        }
        for k, side in enumerate("tr")
    ]
    statistics = small(rows=2, columns=3, users=users, base_station__antennas=4)
    limit = 2 if objective == "sampled" else 6
    solution = torchstar.solve(
        statistics, objective=objective, optimizer=optimizer, start="random", starts=1,
        max_iterations=limit, tolerance=1e-2, samples=2, **constraint,
    )  # fmt: skip
    assert_feasible(solution.coefficients, **constraint)
    assert len(solution.history) == solution.iterations + 1 <= limit + 1
    assert solution.history[-1] > solution.history[0]
    assert (solution.history.diff() >= -1e-12).all()
    again = torchstar.evaluate(
        statistics,
        solution.coefficients,
        objective=objective,
        protocol=constraint.get("protocol", "es"),
        samples=2,
    )
    torch.testing.assert_close(solution.sinr, again.sinr)


@pytest.mark.parametrize("constraint", CONSTRAINTS[1:], ids=str)
@pytest.mark.usefixtures("short_searches")
@pytest.mark.filterwarnings("ignore:all users are on one side")
def test_a_batch_with_different_sides_equals_its_entries(constraint):
    parts = [small(rows=2), small(rows=2, **{"users.*.side": "r"})]
    options = {"optimizer": "lbfgs", "starts": 2, **constraint}
    together = torchstar.solve(torchstar.Statistics.stack(parts), **options)
    alone = torch.stack([torchstar.solve(part, **options).sinr for part in parts])
    torch.testing.assert_close(together.sinr, alone, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "chart",
    [
        charts.Sphere(),
        charts.Polar(),
        charts.Coupled(),
        charts.Phases(random_surface(5).abs()),
        charts.Amplitudes(random_surface(5).sgn()),
    ],
    ids=lambda chart: type(chart).__name__,
)
def test_the_charts_vjps_equal_autograds(chart):
    point, gradient = chart.point(random_surface(5)).requires_grad_(), random_surface(5, seed=1)
    (expected,) = torch.autograd.grad(chart.surface(point), point, gradient)
    torch.testing.assert_close(chart.vjp(point, gradient), expected)


def test_mode_switching_finds_the_exhaustive_optimum_of_4_by_4():
    statistics = load("paper", surface__rows=4, surface__columns=4)
    best = eta(statistics, all_modes(16)).min()  # Equal phases are optimal here.
    assert decibels(best / eta(statistics, isotropic_optimum(statistics))).item() == pytest.approx(
        0.849, abs=1e-3
    )
    assert (
        decibels(eta(statistics, torchstar.solve(statistics, protocol="ms").coefficients) / best)
        < 0.001
    )


@pytest.mark.parametrize("seed", range(4))
def test_mode_switching_matches_exhaustive_search_under_directional_scattering(seed):
    statistics = random_batch(1, seed, rows=(3, 3), columns=(3, 3), users=(6, 6), gain_range_db=15)[
        0
    ]
    modes = all_modes(9)
    phases = (
        math.tau * torch.rand(3, *modes.shape, generator=torch.Generator().manual_seed(0))
    ).double()
    adam = torch.optim.Adam([phases.requires_grad_()], 0.15)
    for _ in range(150):
        adam.zero_grad()
        values = eta(statistics, modes * torch.exp(1j * phases))
        values.log().sum().backward()
        adam.step()
    assert (
        decibels(
            eta(statistics, torchstar.solve(statistics, protocol="ms").coefficients) / values.min()
        )
        < 0.05
    )


def test_mode_switching_matches_the_best_block_split_of_8_by_8():
    statistics = load("paper")
    transmits = torch.arange(64) < torch.arange(1, 64)[:, None]
    block = eta(statistics, torch.stack([transmits, ~transmits], 1)).min()
    assert decibels(block / eta(statistics, isotropic_optimum(statistics))).item() == pytest.approx(
        0.608, abs=1e-3
    )
    assert eta(statistics, torchstar.solve(statistics, protocol="ms").coefficients) <= block * (
        1 + 1e-6
    )


def test_rounding_empties_a_side_and_mode_switching_never_does():
    with pytest.warns(UserWarning, match=r"user 3 \(index 2\) zero gain"):
        assert torchstar.solve("paper", protocol="ms_rounded").rate == 0
    lopsided = small("paper").replace(path_gain=[1, 1, 1e8, 1e8])
    for limit in (0, None):
        assert (
            torchstar.solve(lopsided, protocol="ms", max_iterations=limit)
            .coefficients[1]
            .abs()
            .sum()
            .round()
            == 1
        )


def test_time_switching_follows_its_formula():
    users = load("paper").origin["scenario"]["users"]
    slots = [load("paper", users=part) for part in (users[:2], users[2:])]
    flat = torch.eye(2)[:, :, None].repeat(1, 1, 64)
    t, r = (
        torchstar.evaluate(slot, surface, samples=200)
        for slot, surface in zip(slots, flat, strict=True)
    )
    solution = torchstar.solve("paper", protocol="ts", samples=200)
    assert solution.rate.item() == pytest.approx(
        float(t.rate * r.rate / (t.rate + r.rate)), rel=1e-6
    )
    assert solution.time_share.item() == pytest.approx(float(r.rate / (t.rate + r.rate)), rel=1e-6)
    assert solution.simulated_rate.item() == pytest.approx(
        1 / float(1 / t.simulated_rate + 1 / r.simulated_rate), abs=0.05
    )
    alone = torchstar.solve(slots[1], protocol="ts")
    assert (alone.rate.item(), alone.time_share.item()) == pytest.approx(
        (r.rate.item(), 0), rel=1e-6
    )


@pytest.mark.parametrize(
    "constraint",
    [{"coupled": True}, {"phase_bits": 1}, {"coupled": True, "phase_bits": 2}],
    ids=str,
)
def test_coupling_and_quantising_are_free_under_isotropic_scattering(constraint):
    assert (
        decibels(PAPER_OPTIMUM / torchstar.solve("paper", start="random", **constraint).sinr)
        < 0.001
    )


@pytest.mark.parametrize(
    "constraint", [{"coupled": True}, {"phase_bits": 1}, {"phase_bits": 2}], ids=str
)
def test_optimising_under_a_constraint_beats_rounding_to_it(constraint):
    statistics = small(rows=6, columns=6)
    free = torchstar.solve(statistics).coefficients
    rounded = torchstar.solve(statistics, start=free, max_iterations=0, **constraint)
    assert decibels(torchstar.solve(statistics, **constraint).sinr / rounded.sinr) > 0.02


def test_one_bit_phases_match_exhaustive_search():
    statistics = small(rows=3, columns=4, **{"users.*.side": "t"})
    signs = torch.tensor(list(itertools.product([1.0, -1.0], repeat=12)))
    best = eta(statistics, torch.stack([signs, 0 * signs], 1)).min()
    assert (
        decibels(eta(statistics, torchstar.solve(statistics, phase_bits=1).coefficients) / best)
        < 0.01
    )


@low_rank
@pytest.mark.filterwarnings("ignore:more power cannot")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coupled": True, "protocol": "ms"}, "nothing to couple"),
        ({"coupled": True, "protocol": "ts"}, "nothing to couple"),
        ({"coupled": True, "phase_bits": 1}, "2 or more"),
        ({"certify": True, "protocol": "ts"}, "does not cover"),
        ({"certify": True, "objective": "cascaded"}, "gaussian"),
        ({"checkpoint": "x", "start": "random"}, "only the network"),
        ({"protocol": "ms"}, "one element"),
        ({"protocol": "conventional"}, "one element"),
        ({"optimizer": "lbfg"}, "did you mean 'lbfgs'"),
        ({"starts": 0}, "starts"),
        ({"phase_bits": 1.5}, "whole number"),
        ({"tolerance": math.nan}, "tolerance"),
    ],
)
def test_meaningless_requests_are_refused(options, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.solve(small(rows=1, columns=1), **options)
