"""The field's usual method for the least power: alternating semidefinite relaxation, in cvxpy."""

import cvxpy as cp
import numpy as np

_ROUNDS, _TOLERANCE, _CANDIDATES = 50, 1e-3, 100


class _Beams:
    """The least power for known channels, as a second-order cone program that is built once."""

    def __init__(self, antennas: int, users: int, sinr: float) -> None:
        self.rows = cp.Parameter((users, antennas), complex=True)
        self.beams = cp.Variable((antennas, users), complex=True)
        received = self.rows @ self.beams
        cones = [
            cp.norm(cp.hstack([received[k], np.ones(1)]))
            <= (1 + 1 / sinr) ** 0.5 * cp.real(received[k, k])
            for k in range(users)
        ]
        self.problem = cp.Problem(cp.Minimize(cp.norm(self.beams, "fro")), cones)

    def __call__(self, channels: np.ndarray) -> np.ndarray:
        self.rows.value = channels.conj().T
        self.problem.solve(solver=cp.CLARABEL)
        return np.array(self.beams.value)


def _surface(
    paths: np.ndarray, side: np.ndarray, sinr: float, rng: np.random.Generator
) -> np.ndarray:
    """The surface [2, N] with the widest margin under fixed beams, which give `paths` [K, K, N]."""
    users, _, elements = paths.shape
    lifted, margin = [cp.Variable((elements,) * 2, hermitian=True) for _ in range(2)], cp.Variable()
    signs = np.where(np.eye(users), 1 / sinr, -1)
    forms = np.einsum("ki,kin,kim->knm", signs, paths, paths.conj())
    rules = [each >> 0 for each in lifted] + [cp.real(cp.diag(lifted[0] + lifted[1])) == 1]
    rules += [
        cp.real(cp.sum(cp.multiply(forms[k], lifted[side[k]]))) >= margin for k in range(users)
    ]
    cp.Problem(cp.Maximize(margin), rules).solve(solver=cp.SCS, eps=1e-4)
    # The leading eigenvectors, and Gaussian randomisation around them.
    values, vectors = np.linalg.eigh(np.stack([np.array(each.value) for each in lifted]))
    weights = rng.normal(size=(_CANDIDATES, 2, elements, 2)) @ [1, 1j]
    weights[0] = np.arange(elements) == elements - 1
    tried = np.einsum("wnr,cwr->cwn", vectors * values.clip(0)[:, None] ** 0.5, weights)
    energies = np.stack([np.diag(np.array(each.value)).real for each in lifted]).clip(1e-12)
    tried = np.exp(1j * np.angle(tried)) * (energies / energies.sum(0)) ** 0.5
    margins = np.einsum("knm,ckn,ckm->ck", forms, tried[:, side], tried[:, side].conj()).real
    return np.asarray(tried[margins.min(-1).argmax()])


def alternating_relaxation(
    first: np.ndarray, second: np.ndarray, side: np.ndarray, sinr: float, seed: int = 0
) -> float:
    """The least power found for G [M, N] and q [K, N] at unit noise, from a random surface."""
    rng, least_beams = np.random.default_rng(seed), _Beams(len(first), len(second), sinr)
    surface, best = np.exp(2j * np.pi * rng.random((2, first.shape[1]))) / 2**0.5, np.inf
    for _ in range(_ROUNDS):
        beams = least_beams(first @ (surface[side] * second).T)
        power, last = float(np.sum(np.abs(beams) ** 2)), best
        best = min(best, power)
        if power > last * (1 - _TOLERANCE):
            break
        surface = _surface((beams.conj().T @ first)[None] * second[:, None], side, sinr, rng)
    return best
