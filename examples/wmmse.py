"""Alternating weighted MMSE in NumPy: a surface and its own beams for each known channel.

It maximises the sum rate under the protocols `es` and `ts`, and assumes ideal hardware.

Usage: torchstar solve street --instantaneous --utility sum_rate --method wmmse.py:alternating
"""

from collections.abc import Iterator

import numpy as np

import torchstar

ROUNDS, TOLERANCE = 500, 1e-5  # It stops when the mean rate gains less than this share.
Priority = np.ndarray | float


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def scaled(beams: np.ndarray, power: float) -> np.ndarray:
    return beams * np.sqrt(power / (np.abs(beams) ** 2).sum((-2, -1), keepdims=True))


def mmse_receivers(channels: np.ndarray, beams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each user's receiver [..., K], and 1 + SINR, for `channels` and `beams` [..., M, K]."""
    received = adjoint(channels) @ beams
    own, total = np.einsum("...kk->...k", received), (np.abs(received) ** 2).sum(-1) + 1
    return own / total, total / (total - np.abs(own) ** 2)


def sum_rate(channels: np.ndarray, beams: np.ndarray, priority: Priority = 1.0) -> np.ndarray:
    return (priority * np.log2(mmse_receivers(channels, beams)[1])).sum(-1)


def wmmse(
    channels: np.ndarray,
    power: float,
    iterations: int,
    beams: np.ndarray | None = None,
    priority: Priority = 1.0,
) -> np.ndarray:
    """The beams [..., M, K] after so many iterations from `beams`, or else from RZF."""
    antennas, users = channels.shape[-2:]
    if beams is None:
        ridge = users / power * np.eye(users)
        beams = scaled(channels @ np.linalg.inv(adjoint(channels) @ channels + ridge), power)
        if np.ptp(priority):  # At high SNR the powers would converge slowly.
            directions = beams / np.linalg.norm(beams, axis=-2, keepdims=True)
            beams = scaled(directions * priority**0.5, power)
    for _ in range(iterations):
        receivers, weights = mmse_receivers(channels, beams)
        weights = weights * priority
        costs = (weights * np.abs(receivers) ** 2)[..., None, :]
        system = (channels * costs) @ adjoint(channels)
        system = system + costs.sum(-1, keepdims=True) / power * np.eye(antennas)
        wanted = channels * (weights * receivers)[..., None, :]
        beams = scaled(np.linalg.solve(system, wanted), power)
    return beams


def alternating(problem: torchstar.Problem) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the surfaces [B, 2, N] and the beams [B, M, K] after each round."""
    first, second, direct = (each[:, 0].numpy(force=True) for each in problem.links())
    power, side = float(problem.system.power), problem.system.side.numpy(force=True)
    priority, on_side = problem.system.priority.numpy(force=True), np.eye(2)[side]
    surfaces, beams, rate = problem.random().numpy(force=True), None, 0.0
    for _ in range(ROUNDS):
        channels = direct.mT + first @ (second * surfaces[:, side]).mT
        beams = wmmse(channels, power, 3, beams, priority)
        yield surfaces, beams
        last, rate = rate, sum_rate(channels, beams, priority).mean()
        if rate - last < TOLERANCE * rate:
            return
        # The weighted MSE is Σ_ki |error_ki|², and each error is linear in the surface.
        receivers, weights = mmse_receivers(channels, beams)
        roots = np.sqrt(weights * priority)[..., None]
        gains = roots * receivers[..., None]
        errors = gains * (channels.mT @ beams.conj()) - roots * np.eye(len(side))
        slopes = np.einsum("bkn,bin->nbki", gains * second, adjoint(beams) @ first, order="C")
        curvatures = (np.vecdot(slopes, slopes).real @ on_side).max(-1, keepdims=True)
        for n, slope in enumerate(slopes):  # Each element minimises an upper bound of that sum.
            new = curvatures[n] * surfaces[..., n] - np.vecdot(slope, errors) @ on_side
            new /= np.linalg.norm(new, axis=-1, keepdims=True)
            errors += slope * (new - surfaces[..., n])[:, side, None]
            surfaces[..., n] = new
