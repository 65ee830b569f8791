"""Each example utility's result, against its definition in NumPy."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torchstar
from tests.helpers import ROOT, channels_by_hand, link_arrays, random_surface, user_rates_by_hand

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
ARRAYS = link_arrays(snapshots=64, users=4)


def unit(beams):
    return beams / np.linalg.norm(beams, axis=-2, keepdims=True)


def hermitian(matrices):
    return matrices.conj().swapaxes(-1, -2)


def shares_of(logits):
    return np.exp(logits) / np.exp(logits).sum()


def secrecy(h):
    def form(column):
        return np.eye(len(column)) + np.outer(column, column.conj())

    return np.mean([np.log2(scipy.linalg.eigh(*map(form, each.T[:2]))[0][-1]) for each in h])


def rate_splitting(h, shares, portions):
    private = unit(np.linalg.solve(h @ hermitian(h) + 4 * np.eye(4), h))
    powers = shares_of(shares)
    common = np.abs(hermitian(h) @ unit(private.sum(-1, keepdims=True)))[..., 0] ** 2 * powers[-1]
    common = np.log2(1 + common / (1 + np.abs(hermitian(h) @ private) ** 2 @ powers[:-1]))
    own = user_rates_by_hand(h, private, powers[:-1]).mean(0)
    return (own + shares_of(portions) * common.mean(0).min()).min()


def efficiency(h, shares):
    powers = shares_of(shares)[:-1]
    beams = unit(np.linalg.solve((h * powers) @ hermitian(h) + np.eye(4), h))
    return 20e6 * user_rates_by_hand(h, beams, powers).sum(-1).mean() / (powers.sum() / 0.35 + 1)


def use_and_forget(h, shares):
    received = hermitian(h) @ unit(h) * np.sqrt(shares_of(shares))
    gain = np.einsum("skk->sk", received)
    others = (np.abs(received) ** 2 * (1 - np.eye(4))).sum(-1).mean(0)
    return np.log2(1 + np.abs(gain.mean(0)) ** 2 / (gain.var(0) + others + 1)).min()


@pytest.mark.parametrize(
    ("name", "by_hand"),
    [
        ("secrecy.py:secrecy", secrecy),
        ("rate_splitting.py:RateSplitting", rate_splitting),
        ("energy_efficiency.py:Efficiency", efficiency),
        ("use_and_forget.py:UseAndForget", use_and_forget),
    ],
)
def test_the_value_is_the_definitions_and_both_surface_and_parameters_gain(name, by_hand):
    links = torchstar.links_from_arrays(**ARRAYS)
    solution = torchstar.solve(links, utility=f"{ROOT}/examples/{name}", starts=1)
    trained = {key: each.numpy() for key, each in solution.parameters.items()}

    def value(surface, parameters):
        return by_hand(channels_by_hand(ARRAYS, surface)[48:], **parameters)

    best = value(solution.coefficients, trained)
    assert solution.value.item() == pytest.approx(best, rel=1e-6)
    assert best > max(value(each, trained) for each in random_surface(10, 6))
    if trained:
        assert best > value(solution.coefficients, {key: 0 * each for key, each in trained.items()})


def test_the_uplink_on_street():
    """Long Adam runs on drawn links reach 13.39."""
    name = f"{ROOT}/examples/uplink.py:capacity"
    solution = torchstar.solve("street", utility=name, starts=1, max_iterations=68)
    assert solution.value.item() == pytest.approx(13.39, abs=3 * solution.value_error.item())
    channels = torchstar.draw_channels("street", solution.coefficients, 500, seed=1)
    capacities = (1 + 0.1 * torch.linalg.svdvals(channels) ** 2).log2().sum(-1)
    assert capacities.mean().item() == pytest.approx(13.39, abs=0.2)
    assert solution.value_error.item() == pytest.approx(
        capacities.std().item() / 1000**0.5, rel=0.15
    )
