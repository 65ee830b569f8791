"""Alternating semidefinite relaxation in CVXPY: a surface for each known channel.

It maximises the worst user's SINR under the protocol `es`, and assumes ideal hardware and equal
users. Its time grows quickly with N, so begin with about 20 elements.

Usage: torchstar solve SOURCE --instantaneous --samples 4 --method relaxation.py:relaxation
"""

import cvxpy as cp
import numpy as np

import torchstar

ROUNDS, TOLERANCE, CANDIDATES = 50, 1e-3, 100


def widest_margin(
    paths: np.ndarray, side: np.ndarray, sinr: float, rng: np.random.Generator
) -> np.ndarray:
    """The surface [2, N] under which the worst user exceeds `sinr` by most, for fixed beams.

    `paths` [K, K, N + 1] has beam i's paths to user k: through each element, and then directly.
    """
    users, _, size = paths.shape
    signs = np.where(np.eye(users), 1 / sinr, -1)
    forms = np.einsum("ki,kin,kim->knm", signs, paths, paths.conj())
    # Each side's matrix stands for v·vᴴ, where v is its coefficients followed by 1.
    lifted, margin = [cp.Variable((size, size), hermitian=True) for _ in range(2)], cp.Variable()
    rules = [each >> 0 for each in lifted] + [cp.real(each[-1, -1]) == 1 for each in lifted]
    rules += [cp.real(cp.diag(lifted[0] + lifted[1]))[:-1] == 1]
    rules += [
        cp.real(cp.sum(cp.multiply(forms[k], lifted[side[k]]))) >= margin for k in range(users)
    ]
    cp.Problem(cp.Maximize(margin), rules).solve(solver=cp.SCS, eps=1e-4)

    # The candidates are the leading eigenvectors, and Gaussian draws with those covariances.
    solved = np.array([each.value for each in lifted])
    values, vectors = np.linalg.eigh(solved)
    weights = rng.normal(size=(CANDIDATES, 2, size, 2)) @ [1, 1j]
    weights[0] = np.arange(size) == size - 1
    angles = np.angle(np.einsum("wnr,cwr->cwn", vectors * values.clip(0)[:, None] ** 0.5, weights))
    energies = np.einsum("wnn->wn", solved).real.clip(1e-12)
    energies[:, :-1] /= energies[:, :-1].sum(0)
    tried = energies**0.5 * np.exp(1j * (angles - angles[..., -1:]))
    margins = np.einsum("knm,ckn,ckm->ck", forms, tried[:, side], tried[:, side].conj()).real
    return tried[margins.min(-1).argmax(), :, :-1]


def relaxation(problem: torchstar.Problem) -> np.ndarray:
    """The surfaces [B, 2, N]. It gives no beams, so the chosen precoder is scored."""
    power, side = float(problem.system.power), problem.system.side.numpy(force=True)
    links = (each[:, 0].numpy(force=True) for each in problem.links())
    surfaces, rng = problem.random().numpy(force=True), np.random.default_rng(0)
    for index, (first, second, direct) in enumerate(zip(*links, strict=True)):
        surface, best = surfaces[index], 0.0
        for _ in range(ROUNDS):
            precoding = torchstar.optimal_precoder(
                direct.T + first @ (second * surface[side]).T, power
            )
            if (sinr := float(precoding.sinr)) > best:
                surfaces[index] = surface
            if sinr < best * (1 + TOLERANCE):
                break
            best, rows = sinr, (precoding.precoders * precoding.powers.sqrt()).mH.numpy(force=True)
            paths = np.dstack([second[:, None] * (rows @ first), direct @ rows.T])
            surface = widest_margin(paths, side, sinr, rng)
    return surfaces
