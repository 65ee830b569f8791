import cvxpy as cp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstar
from tests.helpers import (
    DISTORTED,
    as_matrices,
    decibels,
    gain_matrices,
    low_rank,
    random_batch,
    random_surface,
    small,
)


@pytest.mark.parametrize(
    ("overrides", "optimum"), [({}, 2437.7830362024356), (DISTORTED, 89.61216435187822)]
)
def test_it_is_exact_on_the_paper_preset_even_from_a_poor_surface(overrides, optimum):
    statistics = torchstar.load("paper", overrides=overrides)
    bound = torchstar.solve(
        statistics, start="random", max_iterations=0, certify=True
    ).sinr_upper_bound
    assert optimum <= bound <= optimum * (1 + 1e-5)


@low_rank
@settings(max_examples=15)
@given(seed=st.integers(0, 10_000))
def test_no_feasible_surface_beats_the_bound(seed):
    ranges = {"rows": (1, 5), "columns": (1, 5), "unequal_share": 0.5, "impaired_share": 0.5}
    statistics = random_batch(1, seed, plain=False, **ranges)[0]
    bound = torchstar.solve(
        statistics, start="random", max_iterations=0, certify=True, seed=seed
    ).sinr_upper_bound
    assert (
        torchstar.DeterministicEquivalent(statistics)(random_surface(100, statistics.elements))
        <= bound
    ).all()
    best = torchstar.solve(statistics, optimizer="lbfgs", starts=10).sinr
    assert 0 <= decibels(bound / best) < 1


@low_rank
def test_it_matches_the_semidefinite_relaxation():
    statistics = random_batch(
        1,
        3,
        rows=(3, 3),
        columns=(3, 3),
        users=(10, 10),
        spacing=(0.5, 0.5),
        spread_deg=(3, 5),
        gain_range_db=0,
    )[0]
    solution = torchstar.solve(statistics, optimizer="lbfgs", starts=20, certify=True)
    costs = (1 / statistics.path_gain).numpy()
    lifted = [cp.Variable((9, 9), hermitian=True) for _ in range(2)]
    gains = [
        cp.real(cp.trace(b @ lifted[w]))
        for b, w in zip(gain_matrices(statistics).numpy(), statistics.side, strict=True)
    ]
    constraints = [lifted[0] >> 0, lifted[1] >> 0, cp.real(cp.diag(lifted[0] + lifted[1])) == 1]
    least = (
        cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(cp.hstack(gains)))), constraints).solve(
            cp.SCS, eps=1e-9
        )
        * costs[0]
    )
    # δ depends on η alone, so scaling the power by η's ratio gives the relaxation's δ.
    reached = (costs / statistics.gains(solution.coefficients).numpy()).sum()
    assert reached / least > 1.001
    relaxed = torchstar.DeterministicEquivalent(statistics.replace(power=reached / least))(
        solution.coefficients
    )
    assert solution.sinr_upper_bound.item() == pytest.approx(relaxed.item(), rel=1e-4)


@pytest.mark.parametrize("options", [{"protocol": "ms"}, {"coupled": True}, {"phase_bits": 2}])
def test_it_bounds_constrained_surfaces_and_dense_statistics(options):
    free = torchstar.solve(small(), certify=True)
    dense = torchstar.statistics_from_matrices(**as_matrices(small()))
    constrained = torchstar.solve(dense, certify=True, **options)
    assert constrained.sinr < constrained.sinr_upper_bound
    assert constrained.sinr_upper_bound.item() == pytest.approx(
        free.sinr_upper_bound.item(), rel=1e-4
    )
