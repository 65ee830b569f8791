"""The precoder for users with several antennas, against independent references."""

import numpy as np
import pytest
import torch

import torchstar
from benchmarks.antennas import rates_by_definition, searched

UTILITIES = pytest.mark.parametrize("utility", ["sum_rate", "max_min"])
POWERS = torch.tensor([0.1, 10, 300, 1e4], dtype=torch.float64)


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def water_filled(channel, power):
    gains = np.linalg.svd(channel, compute_uv=False) ** 2
    levels = (power + np.cumsum(1 / gains)) / np.arange(1, len(gains) + 1)
    return np.log2(np.maximum(levels[levels * gains > 1][-1] * gains, 1)).sum()


@UTILITIES
@pytest.mark.parametrize("shape", [(4, 4), (2, 5), (6, 3)])
def test_one_user_with_ideal_hardware_gets_water_filling(utility, shape):
    channels = gaussian(4, *shape)
    best = torchstar.optimal_precoder(channels, POWERS, owner=[0] * shape[1], utility=utility)
    expected = list(map(water_filled, channels.numpy(), POWERS.tolist()))
    np.testing.assert_allclose(best.rate, expected, atol=1e-8)


@UTILITIES
def test_no_independent_search_finds_more_from_minus_10_to_40_db(utility):
    owner, channels = [0, 0, 1, 1, 2], gaussian(4, 3, 5)
    hardware = {"kappa_bs": 0.01, "kappa_ue": 0.01}
    best = torchstar.optimal_precoder(channels, POWERS, owner=owner, utility=utility, **hardware)
    found = searched(channels, POWERS, owner, 0.01, utility, steps=300)
    assert (best.rate >= found * (1 - 1e-4)).all()
    assert (found / best.rate).mean() > 0.95  # So the reference is a strong one.


@UTILITIES
def test_the_beams_keep_the_budget_and_give_the_reported_rates(utility):
    owner, channels = [0, 0, 0, 1, 2, 2], gaussian(4, 8, 6)
    priority, weight = torch.tensor([[1, 2, 0.5], [1, 3, 0.5]], dtype=torch.float64)
    keys = {"priority": priority, "weight": weight, "kappa_bs": 0.1, "kappa_ue": 0.1}
    best = torchstar.optimal_precoder(channels, POWERS, owner=owner, utility=utility, **keys)
    rates = rates_by_definition(channels, best.precoders * best.powers.sqrt()[:, None], owner, 0.1)
    torch.testing.assert_close(best.user_rates, rates)
    torch.testing.assert_close(best.powers @ weight[owner], POWERS)
    if utility == "sum_rate":
        torch.testing.assert_close(best.rate, rates @ priority)
    else:
        torch.testing.assert_close(best.sinr, ((2**rates - 1) / priority).amin(-1))
        assert (best.powers > 0).sum(-1).tolist() == [3] * 4


@UTILITIES
@pytest.mark.parametrize("second", [1.0, 1e-3, 0.0])
def test_a_second_antenna_never_lowers_the_rate(utility, second):
    channels = gaussian(4, 3, 6, seed=1) * torch.tensor([1, second] * 3)
    keys = {"utility": utility, "kappa_ue": 0.05}
    two = torchstar.optimal_precoder(channels, POWERS, owner=[0, 0, 1, 1, 2, 2], **keys)
    assert (
        two.rate >= torchstar.optimal_precoder(channels[..., ::2], POWERS, **keys).rate - 1e-9
    ).all()


@UTILITIES
def test_the_gradient_matches_finite_differences(utility):
    def rate(channels):
        keys = {"utility": utility, "kappa_bs": 0.05, "kappa_ue": 0.05}
        return torchstar.optimal_precoder(channels, 20.0, owner=[0, 0, 1, 1], **keys).rate

    channels, step = gaussian(8, 4).requires_grad_(), 1e-3 * gaussian(8, 4, seed=1)
    slope = (torch.autograd.grad(rate(channels), channels)[0].conj() * step).real.sum()
    ends = rate(torch.stack([channels + step, channels - step]).detach())
    assert float(slope) == pytest.approx(float(ends[0] - ends[1]) / 2, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"owner": [0, 1, 0, 1]}, "in order"),
        ({"owner": [1, 1, 2, 2]}, "counted from 0"),
        ({"owner": [0, 0, 1]}, "4 columns"),
        ({"owner": [0, 0, 1, 1], "precoder": "rzf"}, "use precoder optimal"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.optimal_precoder(gaussian(4, 4), 1.0, **keys)
