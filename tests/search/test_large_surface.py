"""On a large surface the default solve is by L-BFGS; a small one is PGAM's own."""

import pytest
import torch

import torchstar
from tests.helpers import load


def storefront(rows, columns):
    return load("storefront", surface__rows=rows, surface__columns=columns)


@pytest.mark.parametrize("options", [{}, {"coupled": True}], ids=str)
def test_a_large_surface_converges_to_what_lbfgs_finds(options):
    source = storefront(33, 33)
    solution = torchstar.solve(source, **options)
    best = torchstar.solve(source, optimizer="lbfgs", starts=1, **options).sinr
    assert solution.status == "converged"
    assert 10 * (best / solution.sinr).log10() < 0.01
    assert (solution.history.diff() >= 0).all()
    scored = torchstar.evaluate(source, solution.coefficients, samples=0)
    assert scored.sinr.item() == pytest.approx(solution.sinr.item())


@pytest.mark.parametrize(("columns", "own"), [(32, True), (33, False)])
def test_only_a_large_surface_leaves_pgams_path(columns, own):
    options = {"start": "random", "starts": 1, "max_iterations": 30}
    with pytest.warns(torchstar.ConvergenceWarning):
        default, literal = (
            torchstar.solve(storefront(32, columns), **options, **more)
            for more in ({}, {"tolerance": 1e-8})
        )
    assert torch.equal(default.history, literal.history) == own
    assert ("L-BFGS" in default.algorithm) != own


def test_compiled_is_accepted_and_changes_nothing():
    plain, compiled = (
        torchstar.solve("paper", optimizer="lbfgs", starts=1, compiled=each)
        for each in (False, True)
    )
    assert torch.equal(plain.coefficients, compiled.coefficients)
