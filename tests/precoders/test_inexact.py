"""The ascent's inexact rates and gradients, against autograd through the exact precoder."""

import numpy as np
import pytest
import torch

import torchstar
from torchstar.api.precoding import scheme_of
from torchstar.precoders.sinr import SinrParameters
from torchstar.tensors import complex_normal


def value_and_gradient(channels, power, kappa=0.0, priority=None, weight=None):
    antennas, users = channels.shape[-2:]
    values = [power], priority or [1] * users, weight or [1] * users, [kappa**2], [kappa**2]
    params = SinrParameters(*(torch.tensor([each], dtype=torch.float64) for each in values))
    with torch.inference_mode():
        rates, slope = scheme_of("max_min", "optimal", antennas, users).value_and_gradient(
            channels, params
        )
        return rates, slope()


@pytest.mark.parametrize("power", [1e-6, 1.0, 1e3, 1e7])
@pytest.mark.parametrize(("antennas", "users"), [(8, 1), (8, 3), (3, 3), (2, 3), (1, 2)])
@pytest.mark.parametrize(
    "more", [{}, {"priority": [2, 1, 0.5]}, {"weight": [2, 2, 2]}, {"weight": [1, 3, 0.5]}], ids=str
)
@pytest.mark.parametrize("kappa", [0, 0.1])
def test_they_are_near_the_exact_ones(power, antennas, users, more, kappa):
    more = {name: values[:users] for name, values in more.items()}
    channels = complex_normal(np.random.default_rng(0), 50, antennas, users)
    channels = (channels * 0.3 ** torch.arange(users)).requires_grad_()
    exact = torchstar.optimal_precoder(channels, power, kappa_bs=kappa, kappa_ue=kappa, **more).rate
    (wanted,) = torch.autograd.grad(exact.sum(), channels)
    rates, gradient = value_and_gradient(channels.detach(), power, kappa, **more)
    assert rates.mean().item() == pytest.approx(exact.mean().item(), rel=0.01)
    assert (rates < exact * (1 + 1e-4)).all()  # Real beams give them.
    saturated = power > 1e3 and (kappa or users > antennas)
    assert saturated or (gradient - wanted).norm() < 0.1 * wanted.norm()


@pytest.mark.parametrize("kappa", [0, 0.1])
def test_a_user_without_a_channel_affects_only_that_draw(kappa):
    channels = complex_normal(np.random.default_rng(0), 2, 4, 3)
    channels[0, :, 1] = 0
    rates, gradient = value_and_gradient(channels, 10.0, kappa)
    assert rates[0] == 0 == gradient[0].abs().max()
    assert rates[1].item() == pytest.approx(
        value_and_gradient(channels[1:], 10.0, kappa)[0].item(), rel=1e-3
    )
