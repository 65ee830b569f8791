"""The least power, where the rate does not simply rise with the power."""

import math

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import load
from torchstar.methods.power_search import least_level


@pytest.mark.parametrize("guess", [-4, 0, 3, 4, 6, 12])
def test_the_first_crossing_of_a_peak_is_found_from_anywhere(guess):
    heights = torch.tensor([1, 0.01, -0.5], dtype=torch.float64)
    floor = torch.zeros_like(heights)
    found = least_level(lambda x: heights - (x - 2).square() / 4, floor + guess, floor, 1e-7)
    assert found.reached.tolist() == [True, True, False]
    assert found.level[:2].tolist() == pytest.approx([0, 1.8], abs=1e-4)
    assert found.level[2].item() == pytest.approx(2, abs=0.1)
    assert not found.still_rising.any()


def test_a_rate_that_peaks_on_estimates_is_reached():
    source = load("street", pilot_dbm=10)
    result = torchstar.solve(source, precoder="rzf", target_rate=1.05, seed=1)
    assert result.status == "converged"
    # The rate is within 0.03 of the target from 35 to 52 dBm, and the error must say so.
    assert 32 < result.power_dbm < 42
    assert result.power_dbm_error > 3
    assert abs(result.rate - 1.05) < 4 * result.simulated_rate_error


def nearly_alike(angle, **options):
    """Two users whose direct links differ by this angle, without a path through the surface."""
    direct = np.array([[1, 0], [math.cos(angle), math.sin(angle)]], complex)
    faint = np.full((2, 3), 1e-12 + 0j)
    axes = {"bs_link_axes": "MN", "user_link_axes": "KN", "direct_link_axes": "KM"}
    links = torchstar.links_from_arrays(
        faint, faint, direct_link=direct, side="rr", noise_dbm=30, power_dbm=30, **axes
    )
    return torchstar.solve(links, instantaneous=True, max_iterations=0, **options)


@pytest.mark.filterwarnings("ignore:more power cannot")
def test_the_end_of_the_search_is_no_ceiling():
    """Zero forcing needs 2·γ/sin²(angle)."""
    result = nearly_alike(1e-4, precoder="rzf", target_rate=8)
    assert result.power_dbm.item() == pytest.approx(10 * math.log10(510e8) + 30, abs=0.1)
    found = least_level(lambda x: x / 100 - 1, torch.zeros(1), torch.zeros(1), 1e-5)
    assert (found.reached.item(), found.still_rising.item()) == (False, True)
