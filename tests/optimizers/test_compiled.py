"""The compiled L-BFGS, against the tensor code and against closed forms."""

import sys

import pytest
import torch

import torchstar
from tests.helpers import (
    PAPER_VALUES,
    UNEQUAL,
    as_matrices,
    load,
    low_rank,
    random_batch,
    random_surface,
    small,
)
from torchstar.optimizers import compiled


def solve(statistics, **options):
    return torchstar.solve(statistics, **{"optimizer": "lbfgs", "compiled": True} | options)


SOURCES = {
    "grid": lambda: small(rows=5, columns=7, impairments__phase_concentration=3),
    "one row": lambda: small(rows=1, columns=9),
    "large grid": lambda: small(rows=13, columns=11),
    "matrices": lambda: torchstar.statistics_from_matrices(**as_matrices(small())),
    "batch": lambda: random_batch(12, 0, rows=(5, 5), columns=(6, 6), users=(4, 4)),
    "batch of matrices": lambda: torchstar.Statistics.stack([small(), small(rows=2, columns=6)]),
}


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
@pytest.mark.parametrize("source", SOURCES)
def test_it_takes_the_tensor_codes_steps(source):
    statistics = SOURCES[source]()
    ours, theirs = (
        solve(statistics, start="random", starts=3, max_iterations=15, compiled=flag)
        for flag in (True, False)
    )
    assert ours.status == theirs.status
    for name in ("iterations", "history", "coefficients"):
        torch.testing.assert_close(getattr(ours, name), getattr(theirs, name), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_ends_where_the_tensor_code_does_and_reports_the_true_sinr(dtype):
    statistics = SOURCES["batch"]().to(dtype)
    ours, theirs = solve(statistics), solve(statistics, compiled=False)
    assert set(ours.status) == {"converged"}
    assert (ours.history.diff() >= -1e-6 * ours.history[:, 1:]).all()
    torch.testing.assert_close(ours.sinr, theirs.sinr, rtol=1e-4, atol=0)
    torch.testing.assert_close(ours.sinr, torchstar.evaluate(statistics, ours.coefficients).sinr)
    energy = ours.coefficients.abs().square().sum(-2)
    torch.testing.assert_close(energy, torch.ones_like(energy))


@pytest.mark.parametrize(("overrides", "sinr"), [row[:2] for row in PAPER_VALUES])
def test_it_reaches_the_closed_form_optimum(overrides, sinr):
    solution = solve(torchstar.load("paper", overrides=overrides), start="random", starts=1)
    assert solution.status == "converged"
    assert solution.sinr.item() == pytest.approx(sinr, rel=1e-6)


@low_rank
@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("users", [1, 20])
def test_edge_sizes(rows, users):
    sizes = {"rows": rows, "columns": 1, "users": users, "antennas": 8}
    statistics = random_batch(3, 1, **{name: (size, size) for name, size in sizes.items()})
    expected = solve(statistics, compiled=False).sinr
    torch.testing.assert_close(solve(statistics).sinr, expected, rtol=1e-6, atol=0)


def test_limits_and_counts():
    statistics, start = SOURCES["batch"]()[:3], random_surface(3, 30)
    given = start.clone()
    with pytest.warns(torchstar.ConvergenceWarning, match="2 of 3"):
        solution = solve(
            statistics, start=start, starts=1, max_iterations=torch.tensor([0, 4, 900])
        )
    assert solution.status == ("max_iterations", "max_iterations", "converged")
    assert solution.iterations[:2].tolist() == [0, 4]
    assert torch.equal(start, given)
    torch.testing.assert_close(solution.coefficients[0], start[0])
    assert (solution.history_evaluations.flatten().diff() >= 0).all()
    assert 0 < solution.history_seconds.min() <= solution.history_seconds.max() <= solution.seconds


def test_a_stop_keeps_the_best_so_far():
    statistics = SOURCES["batch"]()
    stopped, whole = (
        solve(statistics, starts=1, callback=lambda *_: True),
        solve(statistics, starts=1),
    )
    assert set(stopped.status) == {"interrupted"}
    assert stopped.sinr[0] == whole.sinr[0]
    assert stopped.iterations[1:].eq(0).all()
    torch.testing.assert_close(stopped.sinr[1:], whole.history[1:, 0])


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": "pgam"},
        {"objective": "cascaded"},
        {"protocol": "ms"},
        {"coupled": True},
        {"phase_bits": 2},
        {"compiled": "yes"},
    ],
)
def test_other_options_are_refused(options):
    with pytest.raises(torchstar.InputError, match=r"^compiled: "):
        solve("paper", **options)


def test_other_statistics_are_refused():
    with pytest.raises(torchstar.InputError, match="equal priorities"):
        solve(small().replace(**UNEQUAL))
    with pytest.raises(torchstar.InputError, match="64 rows"):
        solve(load("paper", surface__rows=65))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "threadpoolctl", None)
    compiled._toolchain.cache_clear()
    with pytest.raises(torchstar.InputError, match=r"\[compiled\]"):
        solve("paper")
