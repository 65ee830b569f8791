"""Weighted MMSE in NumPy, at unit noise and with ideal hardware: a peer for the sum rate."""

import itertools

import numpy as np


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def sum_rate(channels: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """[...], for `channels` and `beams` [..., M, K]."""
    heard = np.abs(_adjoint(channels) @ beams) ** 2
    total = heard.sum(-1) + 1
    return np.log2(total / (total - np.einsum("...kk->...k", heard))).sum(-1)


def _scaled(beams: np.ndarray, power: float) -> np.ndarray:
    return beams * np.sqrt(power / (np.abs(beams) ** 2).sum((-2, -1), keepdims=True))


def _receivers(channels: np.ndarray, beams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each user's MMSE receiver, and the reciprocal of its error."""
    heard = _adjoint(channels) @ beams
    own, total = np.einsum("...kk->...k", heard), (np.abs(heard) ** 2).sum(-1) + 1
    return own / total, total / (total - np.abs(own) ** 2)


def wmmse(
    channels: np.ndarray, power: float, iterations: int, beams: np.ndarray | None = None
) -> np.ndarray:
    """The beams [..., M, K] after so many iterations from `beams`, or else from RZF."""
    antennas, users = channels.shape[-2:]
    if beams is None:
        ridge = users / power * np.eye(users)
        beams = _scaled(channels @ np.linalg.inv(_adjoint(channels) @ channels + ridge), power)
    for _ in range(iterations):
        receivers, weights = _receivers(channels, beams)
        costs = (weights * np.abs(receivers) ** 2)[..., None, :]
        system = (channels * costs) @ _adjoint(channels)
        system = system + costs.sum(-1, keepdims=True) / power * np.eye(antennas)
        beams = _scaled(
            np.linalg.solve(system, channels * (weights * receivers)[..., None, :]), power
        )
    return beams


def best_over_subsets(channels: np.ndarray, power: float, iterations: int) -> np.ndarray:
    """The best sum rate [...] of WMMSE on any set of the users."""
    users = range(channels.shape[-1])
    sets = (list(each) for size in users for each in itertools.combinations(users, size + 1))
    parts = (channels[..., each] for each in sets)
    return np.max([sum_rate(part, wmmse(part, power, iterations)) for part in parts], axis=0)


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
