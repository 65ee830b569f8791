"""`Lbfgs` on the Gaussian level of equal users, for one entry, as Numba kernels.

They take the same steps as the tensor code, and tests hold the two together. A point is a real
vector [side, N, real and imaginary part]. Nothing is cached on disk: Numba would unpickle it.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy import ndarray

from torchstar.objectives.base import NO_GAIN, NO_SIGNAL
from torchstar.optimizers.driver import MAX_REJECTIONS, SMALL_GAIN_ITERATIONS, STEEP
from torchstar.optimizers.lbfgs import CURVED, LONGEST_RETRY, MEMORY, SHORTEST_RETRY, SUFFICIENT
from torchstar.optimizers.pgam import FIRST_TURN, FLAT
from torchstar.optimizers.run import CONVERGED, MAX_ITERATIONS, STALLED

Operator = tuple[ndarray, ...]

# Sums may be reordered, so that they vectorise, but NaN keeps its meaning.
_kernel: Any = numba.njit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


@_kernel
def _dot(a: ndarray, b: ndarray) -> float:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return np.float64(total)


@_kernel
def _combine(out: ndarray, p: float, a: ndarray, q: float, b: ndarray) -> None:
    """out = p·a + q·b"""
    first, second = a.dtype.type(p), a.dtype.type(q)
    for i in range(len(out)):
        out[i] = first * a[i] + second * b[i]


@_kernel
def _project(point: ndarray) -> None:
    t, r = point[: len(point) // 2], point[len(point) // 2 :]
    for n in range(len(t) // 2):
        i, j = 2 * n, 2 * n + 1
        scale = t.dtype.type(1) / math.sqrt(t[i] * t[i] + t[j] * t[j] + r[i] * r[i] + r[j] * r[j])
        t[i], t[j], r[i], r[j] = scale * t[i], scale * t[j], scale * r[i], scale * r[j]


@_kernel
def _tangent(point: ndarray, vector: ndarray) -> None:
    half = len(point) // 2
    t, r, u, v = point[:half], point[half:], vector[:half], vector[half:]
    for n in range(half // 2):
        i, j = 2 * n, 2 * n + 1
        radial = t[i] * u[i] + t[j] * u[j] + r[i] * v[i] + r[j] * v[j]
        u[i], u[j] = u[i] - radial * t[i], u[j] - radial * t[j]
        v[i], v[j] = v[i] - radial * r[i], v[j] - radial * r[j]


@_kernel
def _level(gains: ndarray, snr: ndarray) -> float:
    """−log η. Each gain is replaced by twice the level's derivative in it."""
    eta, no_signal = 0.0, False
    for k in range(len(snr)):
        no_signal |= gains[k] <= NO_GAIN
        gains[k] = max(gains[k], NO_GAIN)
        eta += 1 / (snr[k] * gains[k])
    for k in range(len(snr)):
        gains[k] = 2 / (snr[k] * gains[k] * eta) / gains[k]
    return NO_SIGNAL if no_signal else -math.log(eta)


@_kernel
def _grid_ascent(operator: Operator, snr: ndarray, point: ndarray, gradient: ndarray) -> float:
    """As `GridGain`, with a DFT matrix for each axis, and its adjoint."""
    spectrum, down, across, down_back, across_back = operator
    (high, rows), (columns, wide) = down.shape, across.shape
    half = np.dot(point.view(down.dtype).reshape(2 * rows, columns), across)
    waves = np.empty((2 * high, wide), down.dtype)
    np.dot(down, half[:rows], waves[:high])
    np.dot(down, half[rows:], waves[high:])
    parts = waves.reshape(-1).view(point.dtype)
    powers = np.empty(waves.size, point.dtype)
    for i in range(len(powers)):
        powers[i] = parts[2 * i] * parts[2 * i] + parts[2 * i + 1] * parts[2 * i + 1]
    gains = np.dot(spectrum, powers)
    level = _level(gains, snr)
    response = np.dot(gains, spectrum)
    for i in range(len(response)):
        parts[2 * i] *= response[i]
        parts[2 * i + 1] *= response[i]
    np.dot(down_back, waves[:high], half[:rows])
    np.dot(down_back, waves[high:], half[rows:])
    np.dot(half, across_back, gradient.view(down.dtype).reshape(2 * rows, columns))
    return level


@_kernel
def _dense_ascent(operator: Operator, snr: ndarray, point: ndarray, gradient: ndarray) -> float:
    """As `DenseGain`, with each user's side as a number."""
    matrices, sides = operator
    surface, field = point.reshape(2, -1), gradient.reshape(2, -1)
    products = np.empty((len(snr), surface.shape[1]), point.dtype)
    gains = np.empty(len(snr), point.dtype)
    for k in range(len(snr)):
        own = surface[sides[k]]
        np.dot(matrices[k], own.view(matrices.dtype), products[k].view(matrices.dtype))
        gains[k] = _dot(own, products[k])
    level = _level(gains, snr)
    gradient.fill(0)
    for k in range(len(snr)):
        _combine(field[sides[k]], 1.0, field[sides[k]], np.float64(gains[k]), products[k])
    return level


@_kernel
def _quasi_newton(
    out: ndarray, gradient: ndarray, pairs: ndarray, inverses: ndarray, newest: int, scale: float
) -> None:
    """The two-loop recursion on a ring of `pairs`, with their inverse curvatures."""
    shares = np.empty(MEMORY)
    _combine(out, 1.0, gradient, 0.0, gradient)
    for age in range(MEMORY):
        slot = (newest - age) % MEMORY
        if inverses[slot]:
            shares[slot] = inverses[slot] * _dot(pairs[slot, 0], out)
            _combine(out, 1.0, out, -shares[slot], pairs[slot, 1])
    _combine(out, scale, out, 0.0, gradient)
    for age in range(MEMORY - 1, -1, -1):
        slot = (newest - age) % MEMORY
        if inverses[slot]:
            back = inverses[slot] * _dot(pairs[slot, 1], out)
            _combine(out, 1.0, out, shares[slot] - back, pairs[slot, 0])


def _maximiser(ascent: Callable[..., float]) -> Callable[..., Any]:
    @_kernel
    def maximise(
        operator: Operator, snr: ndarray, point: ndarray, limit: int, tolerance: float
    ) -> tuple[int, int, ndarray]:
        """Moves `point` uphill, in place.

        Returns the status, the evaluations, and a row for the start and each iteration: the
        score and the evaluations up to it.
        """
        elements, least = len(point) // 4, 4 * np.finfo(point.dtype).eps
        work = np.empty((4, len(point)), point.dtype)
        gradient, direction, trial, fresh = work[0], work[1], work[2], work[3]
        pairs, inverses = np.empty((MEMORY, 2, len(point)), point.dtype), np.zeros(MEMORY)
        score = ascent(operator, snr, point, gradient)
        _tangent(point, gradient)
        scale = FIRST_TURN / math.sqrt(max(_dot(gradient, gradient) / elements, FLAT / elements**2))
        _combine(direction, scale, gradient, 0.0, gradient)
        log, evaluations, small_gains, status = [(score, 1.0)], 1, 0, MAX_ITERATIONS
        while len(log) <= limit:
            _combine(trial, 1.0, point, 1.0, direction)
            _project(trial)
            reached = ascent(operator, snr, trial, fresh)
            _tangent(trial, fresh)
            evaluations += 1
            slot = evaluations % MEMORY
            move, change = pairs[slot, 0], pairs[slot, 1]
            _combine(move, 1.0, trial, -1.0, point)
            _combine(change, 1.0, gradient, -1.0, fresh)
            curvature, turn = _dot(move, change), _dot(change, change)
            gain, predicted_gain = reached - score, _dot(gradient, direction)
            accepted = gain > SUFFICIENT * abs(predicted_gain)
            if curvature > CURVED * math.sqrt(turn * _dot(move, move)):
                inverses[slot], scale = 1 / curvature, curvature / turn
            else:
                inverses[slot], scale = 0.0, scale * (1 + accepted)

            small_gains = (small_gains + accepted) * (gain < tolerance)
            if accepted:
                score = reached
                log.append((score, float(evaluations)))
                _combine(point, 1.0, trial, 0.0, trial)
                _combine(gradient, 1.0, fresh, 0.0, fresh)
                _quasi_newton(direction, gradient, pairs, inverses, slot, scale)
                _tangent(point, direction)
            elif predicted_gain > least and evaluations - log[-1][1] < MAX_REJECTIONS:
                peak = 0.5 * predicted_gain / (predicted_gain - gain)
                shorter = min(peak, LONGEST_RETRY) if peak > SHORTEST_RETRY else SHORTEST_RETRY
                _combine(direction, shorter, direction, 0.0, gradient)
            else:
                status = CONVERGED if elements * _dot(gradient, gradient) < STEEP else STALLED
                break
            if small_gains >= SMALL_GAIN_ITERATIONS:
                status = CONVERGED
                break
        return status, evaluations, np.array(log)

    return maximise


maximise_grid, maximise_dense = _maximiser(_grid_ascent), _maximiser(_dense_ascent)
