"""Weighted MMSE in NumPy, at unit noise and with ideal hardware: a peer for the sum rate."""

import itertools
from collections.abc import Callable

import numpy as np


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def sum_rate(
    channels: np.ndarray, beams: np.ndarray, priority: np.ndarray | float = 1.0
) -> np.ndarray:
    """[...], for `channels` and `beams` [..., M, K], weighted by `priority` [K]."""
    received = np.abs(_adjoint(channels) @ beams) ** 2
    total = received.sum(-1) + 1
    return (priority * np.log2(total / (total - np.einsum("...kk->...k", received)))).sum(-1)


def _scaled(beams: np.ndarray, power: float) -> np.ndarray:
    return beams * np.sqrt(power / (np.abs(beams) ** 2).sum((-2, -1), keepdims=True))


def _receivers(channels: np.ndarray, beams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each user's MMSE receiver, and the reciprocal of its error."""
    received = _adjoint(channels) @ beams
    own, total = np.einsum("...kk->...k", received), (np.abs(received) ** 2).sum(-1) + 1
    return own / total, total / (total - np.abs(own) ** 2)


def wmmse(
    channels: np.ndarray,
    power: float,
    iterations: int,
    beams: np.ndarray | None = None,
    priority: np.ndarray | float = 1.0,
) -> np.ndarray:
    """The beams [..., M, K] after so many iterations from `beams`, or else from RZF."""
    antennas, users = channels.shape[-2:]
    if beams is None:
        ridge = users / power * np.eye(users)
        beams = _scaled(channels @ np.linalg.inv(_adjoint(channels) @ channels + ridge), power)
        if np.ndim(priority):  # At high SNR the powers would converge slowly.
            beams = _scaled(
                beams / np.linalg.norm(beams, axis=-2, keepdims=True) * priority**0.5, power
            )
    for _ in range(iterations):
        receivers, weights = _receivers(channels, beams)
        weights = weights * priority
        costs = (weights * np.abs(receivers) ** 2)[..., None, :]
        system = (channels * costs) @ _adjoint(channels)
        system = system + costs.sum(-1, keepdims=True) / power * np.eye(antennas)
        beams = _scaled(
            np.linalg.solve(system, channels * (weights * receivers)[..., None, :]), power
        )
    return beams


def wmmse_powers(
    channels: np.ndarray, power: float, iterations: int, priority: np.ndarray | float = 1.0
) -> np.ndarray:
    """Maximum-ratio beams [..., M, K], with the powers that WMMSE gives them."""
    directions = channels / np.linalg.norm(channels, axis=-2, keepdims=True)
    gains, beams = np.abs(_adjoint(channels) @ directions), _scaled(directions, power)
    for _ in range(iterations):
        receivers, weights = _receivers(channels, beams)
        pulls = priority * weights * np.abs(receivers)
        costs = (pulls * np.abs(receivers))[..., None]
        amplitudes = (
            pulls * np.einsum("...kk->...k", gains) / (costs * (gains**2 + 1 / power)).sum(-2)
        )
        beams = _scaled(directions * amplitudes[..., None, :], power)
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


def alternate(
    first: np.ndarray, second: np.ndarray, direct: np.ndarray, power: float, phases: np.ndarray
) -> float:
    """The sum rate of one channel by turns of WMMSE and phase updates, until it stops rising.

    The links are G [M, N], q [K, N] and d [K, M]. Each phase is set to minimise the weighted MSE.
    """
    phases, beams, rate = phases.copy(), None, 0.0
    for _ in range(500):
        channels = direct.T + first @ (second * phases).T
        beams = wmmse(channels, power, 3, beams)
        last, rate = rate, float(sum_rate(channels, beams))
        if rate - last < 1e-4 * rate:
            break
        receivers, weights = _receivers(channels, beams)
        # The weighted MSE is Σ_ki |error_ki|², and each error is linear in the phases.
        scale = (np.sqrt(weights) * receivers)[:, None]
        slopes = (scale[..., None] * second[:, None] * (_adjoint(beams) @ first)).reshape(
            -1, len(phases)
        )
        errors = (scale * (channels.T @ beams.conj()) - np.diag(np.sqrt(weights))).ravel()
        for element, slope in enumerate(np.ascontiguousarray(slopes.T)):
            errors -= slope * phases[element]
            pull = np.vdot(slope, errors)
            phases[element] = -pull / abs(pull)
            errors += slope * phases[element]
    return rate
