"""Fractional programming for an active surface's sum rate, as an own method in NumPy.

Each round takes the quadratic transform's auxiliary variables, then the beams under both budgets,
then the surface under its own. It assumes reflecting elements, ideal hardware and known channels.
"""

from collections.abc import Callable, Iterator

import numpy as np

import torchstar

ROUNDS = 6000
_HALVINGS = 20


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _multiplier(overspent: Callable[[np.ndarray], np.ndarray], scale: np.ndarray) -> np.ndarray:
    """The least one [B, 1, 1] within a factor of e²⁰ of `scale` at which nothing is `overspent`."""
    level, step = np.log(scale), 10.0
    for _ in range(_HALVINGS):
        level, step = level + np.where(overspent(np.exp(level)), step, -step), step / 2
    return np.exp(level + 2 * step)


def _total(values: np.ndarray) -> np.ndarray:
    return values.sum((-2, -1), keepdims=True)


def _beams(cost: np.ndarray, wanted: np.ndarray, own: np.ndarray, load: np.ndarray) -> np.ndarray:
    """V [B, M, K] with tr(Vᴴ·V) ≤ 1 and tr(Vᴴ·load·V) ≤ 1. `own` is the cost of the noise."""

    def at(mix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        budget = (np.eye(load.shape[-1]) + mix * load) / (1 + mix)
        beams = np.linalg.solve(cost + own * budget, wanted)
        return beams, _total(_power(beams)), _total(beams.conj() * (load @ beams)).real

    beams, *spent = at(_multiplier(lambda mix: np.less(*at(mix)[1:]), np.ones_like(own)))
    return beams / np.sqrt(np.maximum(*spent))


def _surface(
    slopes: np.ndarray, wanted: np.ndarray, noise: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """φ [B, 1, N] of least ‖slopes·φ − wanted‖² + Σ noise·|φ|², with Σ prices·|φ|² ≤ 1."""

    def at(multiplier: np.ndarray) -> np.ndarray:
        weighted = _adjoint(slopes / (noise + multiplier * prices))
        system = np.eye(slopes.shape[-2]) + slopes @ weighted
        return (weighted @ np.linalg.solve(system, wanted)).swapaxes(-1, -2)

    scale = _total(noise) / _total(prices)
    return at(_multiplier(lambda each: _total(prices * _power(at(each))) > 1, scale))


def fractional_programming(problem: torchstar.Problem) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the surfaces [B, 2, N] and the beams [B, M, K] after each round."""
    first, second, direct = (each[:, 0].numpy(force=True) for each in problem.links())
    amplifier, root = problem.source.amplifier, float(problem.system.power) ** 0.5
    assert amplifier is not None
    first, direct, users = root * first, root * direct.mT, second.shape[1]
    start = problem.random().numpy(force=True)
    surface = np.sqrt(_power(start).sum(1, keepdims=True)) * np.exp(1j * np.angle(start[:, 1:]))

    def auxiliary(beams: np.ndarray) -> tuple[np.ndarray, ...]:
        """The channels; and each user's noise, receiver and 1 + SINR, [B, 1, K]."""
        channels = direct + first @ (second * surface).mT
        noise = 1 + amplifier.noise * _power(second * surface).sum(-1)[:, None]
        received = _adjoint(channels) @ beams
        own, total = np.einsum("bkk->bk", received)[:, None], _power(received).sum(-1)[:, None]
        return (
            channels,
            noise,
            own / (total + noise),
            (total + noise) / (total + noise - _power(own)),
        )

    beams = direct + first @ (second * surface).mT
    beams = beams / np.sqrt(_total(_power(beams)))
    for _ in range(ROUNDS):
        channels, noise, receivers, weights = auxiliary(beams)
        costs, gains = weights * _power(receivers), _power(surface)
        load = (first * gains) @ _adjoint(first)
        load = load / (amplifier.budget - amplifier.noise * _total(gains))
        cost, wanted = (channels * costs) @ _adjoint(channels), channels * weights * receivers
        beams = _beams(cost, wanted, _total(costs * noise), load)
        yield np.concatenate([0 * surface, surface], 1), root * beams

        _, _, receivers, weights = auxiliary(beams)
        roots, incident = np.sqrt(weights).mT, _adjoint(beams) @ first
        factors = roots * receivers.mT
        slopes = (factors * second)[:, :, None] * incident[:, None]
        wanted = roots * np.eye(users) - factors * (direct.mT @ beams.conj())
        surface = _surface(
            slopes.reshape(len(first), users**2, -1),
            wanted.reshape(len(first), -1, 1),
            amplifier.noise * _power(factors * second).sum(1, keepdims=True),
            (_power(incident).sum(1, keepdims=True) + amplifier.noise) / amplifier.budget,
        )
        surface = surface / np.sqrt(np.maximum(1, _power(surface) / amplifier.gain))
