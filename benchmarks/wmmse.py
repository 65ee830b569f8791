"""Peers for the sum rate's precoders, built on the example's weighted MMSE."""

import itertools
from collections.abc import Callable

import numpy as np

from examples.wmmse import adjoint, mmse_receivers, scaled, sum_rate, wmmse


def wmmse_powers(
    channels: np.ndarray, power: float, iterations: int, priority: np.ndarray | float = 1.0
) -> np.ndarray:
    """Maximum-ratio beams [..., M, K], with the powers that WMMSE gives them."""
    directions = channels / np.linalg.norm(channels, axis=-2, keepdims=True)
    gains, beams = np.abs(adjoint(channels) @ directions), scaled(directions, power)
    for _ in range(iterations):
        receivers, weights = mmse_receivers(channels, beams)
        weighted = priority * weights * np.abs(receivers)
        costs = (weighted * np.abs(receivers))[..., None]
        amplitudes = (
            weighted * np.einsum("...kk->...k", gains) / (costs * (gains**2 + 1 / power)).sum(-2)
        )
        beams = scaled(directions * amplitudes[..., None, :], power)
    return beams


def best_over_subsets(
    channels: np.ndarray,
    power: float,
    iterations: int,
    priority: np.ndarray | None = None,
    method: Callable[..., np.ndarray] = wmmse,
) -> np.ndarray:
    """The best sum rate [...] of `method` on any set of the users."""
    users = range(channels.shape[-1])
    priority = np.ones(len(users)) if priority is None else priority
    rates = []
    for each in (list(s) for size in users for s in itertools.combinations(users, size + 1)):
        beams = method(channels[..., each], power, iterations, priority=priority[each])
        rates.append(sum_rate(channels[..., each], beams, priority[each]))
    return np.max(rates, axis=0)
