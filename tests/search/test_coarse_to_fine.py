"""The start that a large grid gets from the design of a smaller one."""

import pytest
import torch

import torchstar
from benchmarks.common import scenarios, shaped
from tests.helpers import load
from torchstar.search.coarse_to_fine import enlarged


def storefront(rows, columns):
    return load("storefront", surface__rows=rows, surface__columns=columns)


def plane_wave(rows, columns):
    phases = 2.9 * torch.arange(rows).unsqueeze(-1) - 1.7 * torch.arange(columns)
    return torch.tensor([[0.6], [0.8]]) * torch.exp(1j * phases).flatten()


@pytest.mark.parametrize(
    ("small", "large"), [((4, 5), (7, 9)), ((3, 5), (3, 9)), ((5, 1), (9, 1))], ids=str
)
def test_an_enlarged_beam_keeps_its_direction_and_its_split(small, large):
    ratio = enlarged(plane_wave(*small), small, large) / plane_wave(*large)
    torch.testing.assert_close(ratio, ratio[:, :1].sgn().expand_as(ratio))


def test_a_corner_has_the_correlations_of_a_smaller_surface():
    corner, small = storefront(6, 7).correlation.corner(3, 4), storefront(3, 4).correlation
    for name in ("incident", "users", "spectrum"):
        torch.testing.assert_close(getattr(corner, name), getattr(small, name), atol=1e-6, rtol=0)


def test_the_default_finds_the_layout_that_random_starts_miss():
    shape = shaped(48, 48, 7)
    source = scenarios(1, 30_012, **shape, spacing=(0.25, 0.25), spread_deg=(5, 25))[0]
    solution = torchstar.solve(source)
    two, five = (torchstar.solve(source, starts=count).sinr for count in (2, 5))
    assert solution.status == "converged"
    assert 10 * (solution.sinr / two).log10() > 0.02  # The default has two starts too.
    assert 10 * (solution.sinr / five).log10() > -0.002


@pytest.mark.parametrize("protocol", ["es", "ts"])
def test_each_scenario_of_a_batch_grows_its_own_start(protocol):
    batch = scenarios(3, 8, **shaped(9, 115, 4), spacing=(0.25, 0.25), spread_deg=(5, 25))
    together = torchstar.solve(batch, protocol=protocol).sinr
    alone = [torchstar.solve(batch[index], protocol=protocol).sinr for index in range(3)]
    torch.testing.assert_close(together, torch.stack(alone), rtol=2e-3, atol=0)


def test_the_coarse_to_fine_start_obeys_the_limit_and_a_request_to_stop():
    source, work = storefront(33, 33), []
    with pytest.warns(torchstar.ConvergenceWarning):
        torchstar.solve(source, max_iterations=2, callback=lambda _, done, total: work.append(done))
    assert max(work) < 100
    assert torchstar.solve(source, callback=lambda *_: True).status == "interrupted"
