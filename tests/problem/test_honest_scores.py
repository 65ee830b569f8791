"""Numbers that once came out wrong without a word."""

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import (
    channels_by_hand,
    link_arrays,
    load,
    random_surface,
    small,
    small_street,
    user_rates_by_hand,
)
from torchstar.draws import fading
from torchstar.objectives import frozen

QUICK = {"starts": 1, "max_iterations": 20}
pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")


def test_zero_forcing_is_refused_without_the_rank(cli):
    command = "solve paper --set base_station.antennas=6 --precoder zf --utility sum_rate"
    cli(command).refused("zf", "rank to 3", "base_station.departure", "rzf")
    source = load("paper", base_station__antennas=6)
    with pytest.raises(torchstar.InputError, match="rank"):
        torchstar.evaluate(source, random_surface(64), precoder="zf")
    assert torchstar.solve(source, precoder="zf", protocol="ts", samples=20, **QUICK).rate > 1


def test_a_ceiling_of_rank_is_named():
    source = small("paper", base_station__antennas=6)
    with pytest.warns(UserWarning, match="ceiling: base_station.departure .* rank to 3"):
        torchstar.solve(source, **QUICK)


@pytest.mark.parametrize("utility", ["max_min", "sum_rate"])
def test_the_share_of_time_does_not_see_the_held_out_snapshots(utility):
    arrays = link_arrays(40)
    options = {"protocol": "ts", "utility": utility, **QUICK}
    plain = torchstar.solve(torchstar.links_from_arrays(**arrays), **options)
    for name in ("user_link", "direct_link"):
        arrays[name][30:, arrays["side"] == 0] *= 0.05
    links = torchstar.links_from_arrays(**arrays)
    shadowed = torchstar.solve(links, **options)
    assert shadowed.time_share == plain.time_share > 0
    channels = channels_by_hand(arrays, shadowed.coefficients)[30:]
    slots = [
        share
        * torchstar.optimal_precoder(
            channels[..., arrays["side"] == side], 1.0, utility=utility
        ).rate.mean()
        for side, share in enumerate((shadowed.time_share, 1 - shadowed.time_share))
    ]
    assert shadowed.rate.item() == pytest.approx(
        (min if utility == "max_min" else sum)(slots).item()
    )
    with pytest.warns(UserWarning, match="share of time is fitted on the scored snapshots"):
        torchstar.evaluate(links, shadowed.coefficients, protocol="ts")
    assert torchstar.evaluate(links, shadowed, holdout=0).time_share == plain.time_share


def test_a_scenarios_share_of_time_does_not_follow_its_scoring_draws():
    surface = torch.ones(2, 12, dtype=torch.complex128)
    few, more = (
        torchstar.evaluate(small_street(), surface, protocol="ts", samples=n) for n in (2, 50)
    )
    assert few.time_share == more.time_share


def test_errors_count_snapshots():
    links = torchstar.links_from_arrays(**link_arrays(4), phase_concentration=30)
    with pytest.warns(UserWarning, match="only one snapshot is held out"):
        lone = torchstar.evaluate(links, random_surface(6), holdout=0.25)
    assert lone.simulated_rate_error is None
    whole = torchstar.evaluate(links, random_surface(6))
    assert whole.simulated_rate_error.item() == pytest.approx(
        whole.snapshot_rates[:, 0].std().item() / 2
    )


def test_sampled_counts_only_the_snapshots_that_it_uses(monkeypatch):
    monkeypatch.setattr(frozen, "FROZEN_SAMPLES", 8)
    links = torchstar.links_from_arrays(**link_arrays(40))
    with pytest.warns(UserWarning, match="sampled uses only 8 snapshots to design 6 elements"):
        torchstar.solve(links, objective="sampled", max_iterations=1)


def test_outage_is_the_share_of_the_stored_draws():
    arrays = link_arrays(40)
    surface = random_surface(6)
    result = torchstar.evaluate(
        torchstar.links_from_arrays(**arrays), surface, utility="sum_rate", outage=2
    )
    channels = channels_by_hand(arrays, surface)
    best = torchstar.optimal_precoder(channels, 1.0, utility="sum_rate")
    below = user_rates_by_hand(channels, best.precoders, best.powers) < 2
    assert 0 < below.mean() < 1
    np.testing.assert_allclose(result.outage, below.mean(0))
    np.testing.assert_allclose(result.outage_error, below.std(0, ddof=1) / 40**0.5)
    assert torchstar.solve(small(), outage=1, **QUICK).snapshot_rates.shape == (1000, 6)


def test_a_scenario_draws_its_own_known_channels():
    source = small_street(impairments={})
    own = torchstar.solve(source, instantaneous=True, samples=60, **QUICK)
    filed = torchstar.solve(torchstar.draw(source, 60), instantaneous=True, **QUICK)
    assert own.coefficients.shape == (60, 2, 12)
    assert abs(own.rate - filed.rate) < 3 * 2**0.5 * own.simulated_rate_error
    assert own.rate > torchstar.solve(source, **QUICK).rate + 0.3
    with pytest.raises(torchstar.InputError, match="one scenario"):
        torchstar.solve(torchstar.Statistics.stack([source] * 2), instantaneous=True)


def undesigned(source, **options):
    return torchstar.solve(source, method="random", **options)


def test_random_surfaces_serve_both_slots():
    result = undesigned(small(), objective="delivered", protocol="ts", samples=300)
    phases = random_surface(6, 12).sgn()
    each = [
        torchstar.evaluate(small(), s, objective="delivered", protocol="ts", samples=30)
        for s in phases
    ]
    assert result.rate.item() == pytest.approx(np.mean([x.rate for x in each]), rel=0.2)


def test_a_random_surface_serves_a_whole_band(monkeypatch):
    """On a flat band, a surface for each subcarrier would average the rates' spread away."""
    monkeypatch.setattr(fading, "_PIECE_DRAWS", 7)
    flat = link_arrays(60)
    band = flat | {"user_link": flat["user_link"][:, None].repeat(16, 1), "user_link_axes": "SFKN"}
    band |= {"bs_link_axes": "SMN", "direct_link_axes": "SKM"}
    narrow, wide = (
        undesigned(torchstar.links_from_arrays(**each), holdout=0) for each in (flat, band)
    )
    assert wide.simulated_rate_error.item() == pytest.approx(
        narrow.simulated_rate_error.item(), rel=0.3
    )


def test_a_keyword_that_is_given_beats_the_solutions_own():
    source = small_street()
    solution = torchstar.solve(source, utility="sum_rate", samples=50, **QUICK)
    assert torchstar.evaluate(source, solution, samples=50).rate == solution.rate
    worst = torchstar.evaluate(source, solution, utility="max_min", samples=50)
    assert worst.rate == torchstar.evaluate(source, solution.coefficients, samples=50).rate


def test_links_in_memory_are_not_scored_whole_in_silence():
    links = torchstar.links_from_arrays(**link_arrays())
    solution = torchstar.solve(links, **QUICK)
    with pytest.warns(UserWarning, match="give holdout=0.25"):
        torchstar.evaluate(links, solution)
    assert torchstar.evaluate(links, solution, holdout=0.25).rate == solution.rate
