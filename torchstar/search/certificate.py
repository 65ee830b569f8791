"""An upper bound on the Gaussian objective over all energy-splitting surfaces.

For any μ ≥ 0 and real d, every surface has Σ μ_k·g_k ≤ U = Σ d + N·max_w λ_max(Σ μ_k B_k − diag d),
and so, by Cauchy-Schwarz, Σ c_k/g_k ≥ (Σ √(c_k μ_k))²/U. Good μ and d come from the optimum of the
semidefinite relaxation, found in low-rank form.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # It loads its parts on first use.
import torch
from torch import Tensor

from torchstar.objectives.base import ObjectiveFunction
from torchstar.objectives.gaussian import GaussianObjective, solve_general
from torchstar.progress import Monitor
from torchstar.search.computed import optimise
from torchstar.search.lbfgs import Lbfgs
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.charts import Sphere
from torchstar.tensors import complex_normal, generator

_COLUMNS = 4
_ITERATIONS = 1500
_MOST_NEPERS = 700  # by which the bound may lie above the surface's level
_EIGEN_TOLERANCE = 1e-7


@dataclass
class _Relaxation(ObjectiveFunction):
    """The Gaussian objective with several columns, [1, 2·columns, N], whose gains add."""

    inner: GaussianObjective
    cheap = True

    def multipliers(self, surface: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The level, μ [K], and the field Σ μ_k B_k φ in the shape of `surface`."""
        gains, field = self.inner.operator(surface.view(-1, 2, surface.shape[-1]))
        level, weights = self.inner.level_and_gradient(gains.sum(0))
        return level.unsqueeze(0), weights, field(weights.expand_as(gains)).reshape(surface.shape)

    def score(self, surface: Tensor) -> Tensor:
        return self.multipliers(surface)[0]

    def ascent(self, surface: Tensor) -> tuple[Tensor, Tensor]:
        level, _, field = self.multipliers(surface)
        return level, 2 * field

    def select(self, index: Tensor) -> "_Relaxation":
        return self


def _top_eigenvalue(
    objective: GaussianObjective, weights: Tensor, diagonal: Tensor, rng: np.random.Generator
) -> float:
    """max_w λ_max(Σ μ_k B_k − diag d) by Lanczos, rounded up by its residual."""
    shift = 1 / len(diagonal)  # the mean of d; it makes the solver's relative tolerance useful

    def apply(flat: np.ndarray) -> np.ndarray:
        vector = torch.view_as_complex(diagonal.new_tensor(flat).view(2, -1, 2))
        image = objective.operator(vector)[1](weights) - (diagonal - shift) * vector
        return torch.view_as_real(image).flatten().cpu().numpy()

    size = 4 * len(diagonal)
    tolerance = _EIGEN_TOLERANCE * max(1, size / 256)
    _, vectors = scipy.sparse.linalg.eigsh(
        scipy.sparse.linalg.LinearOperator((size, size), apply, dtype=np.float64),
        k=1,
        which="LA",
        v0=rng.standard_normal(size),
        ncv=min(size, 64),
        tol=tolerance,
        maxiter=10_000,
    )
    vector = vectors[:, 0] / np.linalg.norm(vectors[:, 0])
    image = apply(vector)
    value = float(vector @ image)
    # The top eigenvalues cluster, and Lanczos cannot tell apart those within its tolerance.
    return value + float(np.linalg.norm(image - value * vector)) + (10 * tolerance - 1) * shift


def _level_bound(relaxation: _Relaxation, point: Tensor, rng: np.random.Generator) -> float:
    objective = relaxation.inner
    level, weights, field = relaxation.multipliers(point)
    diagonal = (point.conj() * field).real.sum((0, 1))
    weights, diagonal = weights / diagonal.sum(), diagonal / diagonal.sum()
    ceiling = 1 + len(diagonal) * _top_eigenvalue(objective, weights, diagonal, rng)
    system = objective.system

    def excess(trial: float) -> float:
        """The logarithm of the least power that the level `trial` needs, over the budget."""
        log_v = weights.new_tensor(trial)
        if not objective.uniform:
            log_v = solve_general(system, objective.loss_at(log_v))[:-1]
        return float(((log_v.exp() * weights / system.snr).sqrt().sum().square() / ceiling).log())

    low, high = float(level) - 1, float(level) + 1
    for _ in range(_MOST_NEPERS):
        if excess(high) >= 0:
            break
        high += 1
    else:
        return math.nan
    return float(scipy.optimize.brentq(excess, low, high, xtol=1e-12)) + 1e-11


def upper_bound(statistics: Statistics, surface: Tensor, seed: int, monitor: Monitor) -> Tensor:
    """A linear SINR that no surface of one scenario exceeds; `surface` [2, N] is a good one."""
    objective = GaussianObjective.of(statistics.to(torch.float64))
    relaxation, rng = _Relaxation(objective), generator(seed, "certificate")
    point = 0.1 * complex_normal(rng, 1, 2 * _COLUMNS, statistics.elements).to(surface.device)
    point[0, :2] += surface
    point = Sphere().project(point)
    point = optimise(Lbfgs(1e-13), relaxation, Sphere(), point, _ITERATIONS, monitor).surface
    level = _level_bound(relaxation, point, rng)
    bound = objective.sinr(objective.system.snr.new_tensor(level))
    # Rounding in the statistics' precision must not lift a computed SINR above the bound.
    return (bound * (1 + 32 * torch.finfo(statistics.dtype).eps)).to(statistics.dtype)
