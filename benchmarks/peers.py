"""What a researcher would use instead, each with analytic gradients.

A peer minimises log η on dense matrices, and is stopped the moment that it reaches the target.
Neither building its matrices nor turning η into an SINR is counted in its time. They
take milliseconds, so they are not run as methods, whose checks would count against them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pygad
import pymanopt
import scipy.optimize
import torch

from torchstar.objectives.gaussian import GaussianObjective
from torchstar.sources.statistics import Statistics

ATTEMPTS = 5  # fresh starts, for peers and torchstar alike, when a run ends short of the target


class _Reached(Exception):
    pass


@dataclass
class Problem:
    matrices: np.ndarray  # B_k, [K, N, N]
    costs: np.ndarray  # 1/(P·ρ_k)
    side: np.ndarray
    target: float  # log η

    @classmethod
    def of(cls, statistics: Statistics, sinr: float, dtype: torch.dtype) -> "Problem":
        objective = GaussianObjective.of(statistics)
        level = scipy.optimize.brentq(
            lambda x: objective.sinr(torch.tensor(x, dtype=torch.float64)).item() - sinr, -40, 60
        )
        dense = statistics.to(dtype).correlation.dense()
        matrices = (dense.incident * dense.users.mT).contiguous().numpy()
        return cls(matrices, 1 / objective.system.snr.numpy(), statistics.side.numpy(), -level)

    def __post_init__(self) -> None:
        self.elements = self.matrices.shape[-1]
        self.mask = np.eye(2)[self.side].T

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """log η and its gradient, at real and imaginary parts [4, N] with unit columns."""
        own = (point[:2] + 1j * point[2:]).astype(self.matrices.dtype)[self.side]
        products = (self.matrices @ own[:, :, None])[:, :, 0]
        gains = (own.conj() * products).real.sum(1)
        losses = self.costs / gains
        eta = losses.sum()
        if np.log(eta) <= self.target:
            raise _Reached
        field = (self.mask * (-2 * losses / (gains * eta))) @ products
        return np.log(eta), np.concatenate([field.real, field.imag])


def _attempted(problem: Problem, run: Callable[[np.ndarray], object]) -> bool:
    rng = np.random.default_rng(0)
    try:
        for _ in range(ATTEMPTS):
            start = rng.standard_normal((4, problem.elements))
            run(start / np.linalg.norm(start, axis=0))
    except _Reached:
        return True
    return False


def scipy_lbfgs(problem: Problem) -> bool:
    """On unnormalised coefficients, where it needs fewer iterations than on angles."""

    def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        raw = flat.reshape(4, -1)
        norms = np.sqrt((raw * raw).sum(0))
        point = raw / norms
        value, gradient = problem.evaluate(point)
        return value, ((gradient - point * (point * gradient).sum(0)) / norms).ravel()

    options = {"gtol": 0, "ftol": 1e-8, "maxiter": 2000}
    return _attempted(
        problem,
        lambda start: scipy.optimize.minimize(
            value_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options=options
        ),
    )


def pymanopt_conjugate_gradient(problem: Problem) -> bool:
    manifold = pymanopt.manifolds.Oblique(4, problem.elements)
    last: dict[bytes, tuple[float, np.ndarray]] = {}

    def both(point: np.ndarray) -> tuple[float, np.ndarray]:
        key = point.tobytes()  # It asks for the value and the gradient separately.
        if key not in last:
            if len(last) > 4:
                last.clear()
            last[key] = problem.evaluate(point)
        return last[key]

    wrap = pymanopt.function.numpy(manifold)
    posed = pymanopt.Problem(
        manifold,
        wrap(lambda point: both(point)[0]),
        euclidean_gradient=wrap(lambda point: both(point)[1]),
    )
    optimizer = pymanopt.optimizers.ConjugateGradient(verbosity=0, min_gradient_norm=1e-5)
    return _attempted(problem, lambda start: optimizer.run(posed, initial_point=start))


def semidefinite_relaxation(problem: Problem) -> bool:
    """SCS at a loose tolerance, then each side's leading eigenvector, projected."""
    size = problem.elements
    lifted = [cp.Variable((size, size), hermitian=True) for _ in range(2)]
    shares = problem.costs / problem.costs.sum()
    gains = [
        cp.real(cp.sum(cp.multiply(matrix.T.astype(complex), lifted[side]))) / size
        for matrix, side in zip(problem.matrices, problem.side, strict=True)
    ]
    constraints = [lifted[0] >> 0, lifted[1] >> 0, cp.real(cp.diag(lifted[0] + lifted[1])) == 1]
    cp.Problem(cp.Minimize(shares @ cp.inv_pos(cp.hstack(gains))), constraints).solve(
        cp.SCS, eps=1e-3
    )
    values, vectors = np.linalg.eigh(np.array([each.value for each in lifted]))
    surface = vectors[:, :, -1] * np.sqrt(values[:, -1:].clip(0))
    point = np.concatenate([surface.real, surface.imag])
    return _attempted(problem, lambda _: problem.evaluate(point / np.linalg.norm(point, axis=0)))


def pygad_search(problem: Problem) -> bool:
    """With batched fitness and vectorised, annealed mutation, for up to 5,000 generations."""
    size, rng = problem.elements, np.random.default_rng(0)

    def fitness(_: object, genes: np.ndarray, __: object) -> np.ndarray:
        angles = genes.reshape(-1, 3, size)
        surface = np.exp(1j * angles[:, :2]) * np.stack(
            [np.cos(angles[:, 2]), np.sin(angles[:, 2])], 1
        )
        own = surface[:, problem.side].transpose(1, 2, 0).astype(problem.matrices.dtype)
        return -np.log(problem.costs @ (1 / (own.conj() * (problem.matrices @ own)).real.sum(1)))

    def mutated(children: np.ndarray, search: pygad.GA) -> np.ndarray:
        scale = 0.6 / (1 + search.generations_completed / 100)
        return children + scale * rng.standard_normal(children.shape) * (
            rng.random(children.shape) < 0.1
        )

    def reached(search: pygad.GA) -> bool:
        return bool(max(search.last_generation_fitness) >= -problem.target)

    search = pygad.GA(
        num_generations=5000,
        sol_per_pop=16,
        num_parents_mating=4,
        num_genes=3 * size,
        init_range_low=-np.pi,
        init_range_high=np.pi,
        fitness_func=fitness,
        fitness_batch_size=16,
        crossover_type="uniform",
        mutation_type=mutated,
        keep_elitism=2,
        random_seed=0,
        on_generation=lambda search: "stop" if reached(search) else None,
        suppress_warnings=True,
    )
    search.run()
    return reached(search)


def numpy_precoder(channels: np.ndarray, power: float, kappa: float) -> float:
    """The fixed point for one [M, K] matrix, with K×K systems and both distortions at `kappa`."""
    users, level = channels.shape[1], kappa**2
    eye, energy, adjoint = np.eye(users), np.abs(channels) ** 2, channels.conj().T
    duals = 1 / energy.sum(0)
    duals *= power / duals.sum()
    while True:
        whitened = channels / (level * energy @ duals + 1)[:, None] if kappa else channels
        beams = whitened @ np.linalg.inv(eye + (1 + level) * duals[:, None] * (adjoint @ whitened))
        beams /= np.linalg.norm(beams, axis=0)
        received = np.abs(adjoint @ beams) ** 2
        interference = received * (1 + level - eye)
        if kappa:
            interference += level * energy.T @ np.abs(beams) ** 2
        values, vectors = np.linalg.eig((interference.T + 1 / power) / received.diagonal()[:, None])
        top = values.real.argmax()
        sinr, last, duals = 1 / values[top].real, duals, np.abs(vectors[:, top])
        duals *= power / duals.sum()
        if (np.abs(duals - last) <= 3e-6 * duals).all():  # torchstar's own test
            np.linalg.solve(
                np.diag(received.diagonal() / sinr) - interference, np.ones(users)
            )  # the powers
            return float(sinr)


def cone_precoder(channels: np.ndarray, power: float) -> float:
    """Bisection to 1e-6 on a parametrised cone program, for ideal hardware."""
    beams, slack = cp.Variable(channels.shape, complex=True), cp.Parameter(nonneg=True)
    received, users = channels.conj().T @ beams, range(channels.shape[1])
    cones = [
        cp.norm(cp.hstack([*(received[k, i] for i in users if i != k), 1]))
        <= slack * cp.real(received[k, k])
        for k in users
    ]
    program = cp.Problem(cp.Minimize(cp.norm(beams, "fro")), cones)
    high = power / (1 / (np.abs(channels) ** 2).sum(0)).sum()
    low = high / 100
    while high > low * (1 + 1e-6):
        middle = np.sqrt(low * high)
        slack.value = middle**-0.5
        low, high = (middle, high) if program.solve(cp.CLARABEL) ** 2 <= power else (low, middle)
    return float(low)
