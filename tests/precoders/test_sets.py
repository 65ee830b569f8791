"""The sum rate serves the best set of users, against trying every set."""

import itertools

import numpy as np
import pytest
import torch

import torchstar
from benchmarks.wmmse import best_over_subsets, wmmse_powers
from examples.wmmse import wmmse
from torchstar.precoders import sets, sumrate
from torchstar.tensors import complex_normal


def rates(channels, power, **options):
    return torchstar.optimal_precoder(channels, power, utility="sum_rate", **options).rate


@pytest.mark.parametrize(("precoder", "method"), [("optimal", wmmse), ("mrt", wmmse_powers)])
def test_with_more_users_than_antennas_no_subset_of_wmmse_is_better(precoder, method):
    channels, priority = complex_normal(np.random.default_rng(0), 50, 4, 6), np.linspace(1, 2, 6)
    ours = rates(channels, 1000, priority=priority, precoder=precoder).numpy()
    peer = best_over_subsets(channels.numpy(), 1000, 40, priority, method)
    assert (peer - ours).clip(0).mean() < 0.005
    assert (ours - peer).mean() < 0.1


@pytest.mark.parametrize(("users", "kappa", "gap"), [(6, 0.1, 0.02), (12, 0, 0.1)])
def test_leaving_users_out_beforehand_gains_little(users, kappa, gap):
    channels = complex_normal(np.random.default_rng(0), 20, 3, users)
    triples = torch.tensor(list(itertools.combinations(range(users), 3)))
    options = {"kappa_bs": kappa, "kappa_ue": kappa / 2}
    best = rates(channels[..., triples].movedim(-2, 0), 1e4, **options).amax(0)
    assert (best - rates(channels, 1e4, **options)).clamp_min(0).mean() < gap


def test_elimination_inverts_every_principal_part():
    channels = complex_normal(np.random.default_rng(0), 2, 3, 4)
    system = 100 * channels.mH @ channels + torch.eye(4)
    errors = sets._errors(system)
    for place in range(1, 16):
        users = [user for user in range(4) if place >> user & 1]
        wanted = system[:, users][:, :, users].inverse().diagonal(dim1=-2, dim2=-1).real
        torch.testing.assert_close(errors[:, place, users], wanted)


@pytest.mark.parametrize("precoder", ["optimal", "rzf", "mrt"])
def test_users_who_hardly_meet_lose_nothing_without_the_sets(precoder, monkeypatch):
    rng = np.random.default_rng(0)
    channels = complex_normal(rng, 80, 8, 4) * torch.logspace(-1.5, 1.5, 80).view(-1, 1, 1)
    options, ranked = {"priority": np.linspace(1, 2, 4), "precoder": precoder}, []
    likeliest = sumrate._likeliest
    monkeypatch.setattr(
        sumrate, "_likeliest", lambda *args: ranked.append(len(args[1])) or likeliest(*args)
    )
    usual = rates(channels, 1, **options)
    monkeypatch.setattr(sumrate, "_WEAK_INTERFERENCE", 2)
    torch.testing.assert_close(usual, rates(channels, 1, **options), rtol=1e-6, atol=0)
    assert sum(ranked[:-1]) < ranked[-1] == 80
