"""Channels of too low a rank: honest rates, and gradients that the other channels decide."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import random_surface
from torchstar.api.precoding import scheme_of
from torchstar.draws.draws import Draws
from torchstar.precoders.sinr import SinrParameters
from torchstar.tensors import complex_normal

both_precisions = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=str)
both_utilities = pytest.mark.parametrize("utility", ["max_min", "sum_rate"])
every_precoder = pytest.mark.parametrize("precoder", ["optimal", "rzf", "zf", "mrt"])


def normal(*shape, seed=0):
    return complex_normal(np.random.default_rng(seed), *shape)


@both_precisions
@both_utilities
@pytest.mark.parametrize(("antennas", "users", "rank"), [(6, 4, 3), (2, 2, 1), (32, 12, 11)])
def test_zero_forcing_without_the_rank_warns_and_gives_nothing(
    dtype, utility, antennas, users, rank
):
    low = normal(30, antennas, rank).to(dtype) @ normal(30, rank, users, seed=1).to(dtype)
    full = normal(2, antennas, users, seed=2).to(dtype)
    options = {"power": 1e12, "utility": utility, "precoder": "zf"}
    with pytest.warns(UserWarning, match="30 of 32 channels, whose rank"):
        result = torchstar.optimal_precoder(torch.cat([low, full]), **options)
    assert not (result.rate[:30].any())
    assert not (result.user_rates[:30].any())
    assert not (result.powers[:30].any())
    torch.testing.assert_close(result.rate[30:], torchstar.optimal_precoder(full, **options).rate)


def test_the_rank_is_tested_in_the_channels_own_precision():
    channels = torch.tensor([[1, 1], [0, 3e-6]], dtype=torch.complex128)
    sinr = torchstar.optimal_precoder(channels, 1e12, precoder="zf").sinr
    assert sinr.item() == pytest.approx(1e12 * 9e-12 / 2, rel=1e-2)
    with pytest.warns(UserWarning, match="rank"):
        assert torchstar.optimal_precoder(channels.cfloat(), 1e12, precoder="zf").sinr == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_draws_of_too_low_a_rank_are_seen_in_both_precisions(dtype):
    with warnings.catch_warnings(action="ignore"):
        source = torchstar.load("paper", overrides={"base_station.antennas": 6}, dtype=dtype)
    rate = torchstar.DeliveredRate(source, 50, utility="sum_rate", precoder="zf")
    with pytest.warns(UserWarning, match="50 of 50 channels, whose rank"):
        assert rate(random_surface(source.elements)) == 0


@every_precoder
def test_a_snapshot_of_zeros_has_no_sum_rate_and_no_warning(precoder):
    channels = normal(2, 4, 3) * torch.tensor([0, 1]).view(2, 1, 1)
    result = torchstar.optimal_precoder(channels, 10, utility="sum_rate", precoder=precoder)
    assert result.rate[0] == 0 == result.powers[0].sum() < result.rate[1]


@both_precisions
@both_utilities
@every_precoder
@pytest.mark.parametrize("power", [1.0, 1e6])
def test_degenerate_snapshots_have_no_larger_gradients_than_the_others(
    dtype, utility, precoder, power
):
    user_links, hop = normal(16, 3, 8), normal(16, 4, 8, seed=1)
    user_links[0], user_links[1, 0], user_links[2, :2] = 0, 0, 0
    user_links[3, 1], user_links[4, 1] = user_links[3, 0], 0.3j * user_links[4, 0]
    user_links[5, 0] *= 1e-15
    hop[6] = hop[6, :, :1] * hop[6, :1]
    hop[7] = hop[7, :, :2] @ hop[7, :2]
    mask, ones = torch.tensor([[1, 0], [1, 0], [0, 1]]), torch.ones(1, 3).double()
    draws = Draws(user_links.to(dtype), mask.to(dtype), ones[0].float(), hop.to(dtype), None, None)
    params = SinrParameters(power * ones[:, :1], ones, ones, 0 * ones[:, :1], 0 * ones[:, :1])
    surfaces = random_surface(8).to(dtype).expand(16, 2, 8)
    channels, vjp = draws.apart().channels_and_vjp(surfaces)
    for each in (params, replace(params, one_weight=False)):
        rates, slope = scheme_of(utility, precoder, 4, 3).value_and_gradient(channels, each)
        pulls = vjp(slope()).flatten(1).norm(dim=1)
        assert rates.isfinite().all()
        assert (pulls[:8] < 3 * pulls[8:].max()).all()
