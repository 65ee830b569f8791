"""The examples of own methods, each against a result that was found in another way."""

from functools import partial

import numpy as np
import pytest

import torchstar
from examples.adam import proposed
from examples.wmmse import alternating
from tests.helpers import (
    ROOT,
    channels_by_hand,
    isotropic_optimum,
    link_arrays,
    random_surface,
    small,
    small_street,
    user_rates_by_hand,
)


def test_adam_reaches_the_closed_form_under_isotropic_scattering():
    statistics = small("paper", 2, 3)
    best = torchstar.DeterministicEquivalent(statistics)(isotropic_optimum(statistics))
    solution = torchstar.solve(statistics, method=partial(proposed, steps=60))
    assert solution.sinr.item() == pytest.approx(best.item(), rel=1e-3)


def test_adam_on_fresh_draws_ends_near_the_default_method():
    source, options = small_street(), {"precoder": "rzf", "samples": 200}
    ours = torchstar.solve(source, starts=1, **options).rate.item()
    theirs = torchstar.solve(source, method=partial(proposed, steps=60), **options).rate.item()
    assert theirs == pytest.approx(ours, abs=0.05)
    assert theirs > torchstar.solve(source, method="random", **options).rate + 0.2


@pytest.mark.parametrize("name", ["wmmse.py:alternating", "relaxation.py:relaxation"])
def test_one_user_on_one_antenna_gets_every_path_in_phase(name):
    if name.startswith("relaxation"):
        pytest.importorskip("cvxpy")
    arrays = link_arrays(2, antennas=1, elements=4, users=1)
    links = torchstar.links_from_arrays(**arrays)
    solution = torchstar.solve(links, instantaneous=True, method=f"{ROOT / 'examples'}/{name}")
    paths = np.abs(arrays["bs_link"] * arrays["user_link"]).sum(-1)
    snrs = (paths + np.abs(arrays["direct_link"][..., 0])) ** 2 / 1e-12
    assert solution.snapshot_rates.numpy() == pytest.approx(np.log2(1 + snrs), rel=2e-3)


def test_wmmse_rises_in_every_round_to_a_local_optimum_under_its_own_beams():
    arrays = link_arrays(2) | {"power_dbm": 20, "priority": np.array([1, 2, 1.5])}
    links = torchstar.links_from_arrays(**arrays)
    solution = torchstar.solve(links, method=alternating, utility="sum_rate", instantaneous=True)

    def rate(surfaces):
        channels = channels_by_hand(arrays, surfaces / surfaces.norm(dim=-2, keepdim=True))
        rates = user_rates_by_hand(channels, solution.precoders, solution.powers)
        return (rates @ arrays["priority"]).mean(-1)

    assert solution.rate.item() == pytest.approx(rate(solution.coefficients))
    assert solution.history.diff().min() > -1e-9
    nearby = solution.coefficients + 0.02 * random_surface(100, 2, 6)
    assert rate(nearby).max() < solution.rate + 1e-4


def test_relaxation_splits_the_energy_as_the_closed_form_does():
    widest_margin = pytest.importorskip("examples.relaxation").widest_margin
    rng, side = np.random.default_rng(0), np.array([0, 1])
    # Two users without interference or direct links. All 4 paths have amplitude 1, or all have 3.
    own = np.array([[1], [3]]) * np.exp(2j * np.pi * rng.random((2, 5))) * [1, 1, 1, 1, 0]
    surface = widest_margin(np.eye(2)[..., None] * own, side, 1.0, rng)
    received = np.abs((own[:, :-1] * surface).sum(-1)) ** 2
    assert received == pytest.approx([16 * 0.9, 16 * 0.9], rel=0.01)


def test_adam_improves_on_a_random_active_surface():
    source, options = small_street(amplifier_dbm=10), {"precoder": "rzf", "samples": 20}
    rates = [
        torchstar.solve(source, method=m, **options).rate
        for m in ("random", partial(proposed, steps=10))
    ]
    assert rates[1] > rates[0] + 0.2
