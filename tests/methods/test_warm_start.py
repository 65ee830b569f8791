"""A solve from a network that fits does less work, and one from a poor start does it all."""

import pytest
import torch

import torchstar
from tests.helpers import small_street, street_keys
from torchstar.networks.base import keep_record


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
        # The last start gives one user nothing, and no gradient leads away from it.
        stuck = problem.project(problem.random() * torch.tensor([[0], [1]]))
        return torch.stack([problem.random()[0], whole.coefficients, stuck[0]])

    keep_record(start, {"recipe": {"utility": "max_min", "precoder": "optimal"}})
    result = torchstar.solve(torchstar.Statistics.stack([source] * 3), start=start, samples=300)
    assert result.status == ("converged",) * 3
    assert (result.iterations > 100).tolist() == [True, False, True]
    assert result.rate.tolist() == pytest.approx([whole.rate.item()] * 3, rel=0.05)
    assert "full search" in result.algorithm


def test_a_network_for_another_utility_gets_the_full_search():
    """From its surface a short ascent gains little, and ends at 14.6. The plain solve has 16.2."""
    with pytest.warns(UserWarning, match="the utility is sum_rate, not max_min"):
        result = torchstar.solve("street", checkpoint="street", utility="sum_rate", seed=2)
    assert result.rate > 16


def test_only_a_start_that_was_trained_gets_the_short_ascent():
    source = small_street(users=street_keys()["users"][1:3], base_station__antennas=2)
    whole = torchstar.solve(source, samples=2)

    class Known(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.raw = torch.nn.Parameter(whole.coefficients)

        def forward(self, problem):
            return problem.project(self.raw)

    keys = {"steps": 1, "learning_rate": 1e-4, "max_iterations": 0, "samples": 2}
    trained = torchstar.train(source, network=Known(), **keys)
    assert torchstar.solve(source, start=trained, samples=2).iterations == 40
    assert torchstar.solve(source, start=Known(), samples=2).iterations > 100
