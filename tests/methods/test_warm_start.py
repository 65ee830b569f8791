"""A solve from a network that fits does less work, and one from a poor start does it all."""

import pytest
import torch

import torchstar
from tests.helpers import small_street, street_keys


def test_the_sites_network_shortens_the_solve_and_loses_little():
    """The plain solve delivers 3.142 in 218 iterations."""
    short = torchstar.solve("street", checkpoint="street")
    assert (short.status, short.iterations) == ("converged", 40)
    assert short.rate > 3.142 - 0.03
    assert "full search" not in short.algorithm
    with pytest.warns(torchstar.ConvergenceWarning):  # A limit that is given is kept to.
        given = torchstar.solve("street", checkpoint="street", max_iterations=3, samples=2)
    assert given.iterations == 3


def test_only_the_scenarios_with_a_poor_start_get_the_full_search():
    source = small_street(users=street_keys()["users"][1:3], base_station__antennas=2)
    whole = torchstar.solve(source, samples=300)

    def start(problem):
        return torch.stack([problem.random()[0], whole.coefficients, problem.random()[0]])

    result = torchstar.solve(torchstar.Statistics.stack([source] * 3), start=start, samples=300)
    assert result.status == ("converged",) * 3
    assert (result.iterations > 100).tolist() == [True, False, True]
    assert result.rate.tolist() == pytest.approx([whole.rate.item()] * 3, rel=0.05)
    assert "full search" in result.algorithm
