"""A real-coded genetic algorithm. Genes are angles, and a population is scored as one batch."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchstar.objectives.base import ObjectiveFunction
from torchstar.propagation.scattering import phasor
from torchstar.search.computed import Optimizer, OptimizerState
from torchstar.search.run import CONVERGED, RUNNING
from torchstar.surfaces.charts import Chart
from torchstar.tensors import generator

_PATIENCE = 300  # generations in which the best must gain the tolerance


@dataclass(frozen=True)
class GeneticState(OptimizerState):
    genes: Tensor  # radians, best first, [E, population, R, N]
    fitness: Tensor  # [E, population]
    milestone: Tensor  # the best score when it last gained the tolerance, [E]
    small_gains: Tensor  # generations since then, [E]
    age: Tensor  # generations in all, [E]


@dataclass(frozen=True)
class Genetic(Optimizer[GeneticState]):
    """Elitism, tournament selection, blend crossover and annealed Gaussian mutation.

    All entries share the random numbers, so each gets the result that it gets alone.
    The defaults come from `benchmarks/genetic.py`.
    """

    rng: np.random.Generator
    population: int = 16
    elites: int = 2
    tournament: int = 8
    blend: float = 0.25  # how far beyond its parents a child's gene may lie
    mutation_rate: float = 0.1
    mutation_size: float = 0.6  # radians, in the first generation
    half_life: float = 100  # generations after which the mutations are half that size
    needs_gradient = False

    @classmethod
    def of(cls, tolerance: float, seed: int) -> Self:
        return cls(tolerance, generator(seed, "genetic"))

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self.population - self.elites

    def init(self, objective: ObjectiveFunction, chart: Chart, point: Tensor) -> GeneticState:
        start = point.angle().unsqueeze(1)
        others = self.rng.uniform(-math.pi, math.pi, (self.evaluations - 1, *point.shape[1:]))
        genes = torch.cat([start, start.new_tensor(others).expand(len(point), -1, -1, -1)], 1)
        genes, fitness = _ranked(genes, _fitness(objective, chart, genes))
        # The run begins at the start itself, even if a random individual is fitter.
        score = objective.score(chart.surface(point))
        zero = torch.zeros_like(score, dtype=torch.long)
        return GeneticState(
            point, score, zero == 0, zero + RUNNING, genes, fitness, score, zero, zero
        )

    def step(self, objective: ObjectiveFunction, chart: Chart, state: GeneticState) -> GeneticState:
        rng, genes = self.rng, state.genes
        shape = (self.evaluations, *genes.shape[2:])
        # Individuals are ranked, so the lowest index wins a tournament.
        winners = rng.integers(genes.shape[1], size=(2, self.evaluations, self.tournament)).min(-1)
        mother, father = genes[:, torch.as_tensor(winners, device=genes.device)].unbind(1)
        apart = (father - mother + math.pi).remainder(2 * math.pi) - math.pi
        children = mother + apart * genes.new_tensor(
            rng.uniform(-self.blend, 1 + self.blend, shape)
        )

        hit = rng.random(shape) < max(self.mutation_rate, 1 / math.prod(shape[1:]))
        noise = np.zeros(shape)
        noise[hit] = rng.standard_normal(hit.sum())
        size = self.mutation_size / (1 + state.age.to(genes.dtype) / self.half_life)
        children = children + size[:, None, None, None] * genes.new_tensor(noise)
        # One gene of every fourth child is drawn afresh: small steps cannot change a rounded one.
        fresh = np.zeros((shape[0], math.prod(shape[1:])))
        rows = np.arange(0, shape[0], 4)
        fresh[rows, rng.integers(fresh.shape[1], size=len(rows))] = rng.uniform(
            -math.pi, math.pi, len(rows)
        )
        children = children + genes.new_tensor(fresh).view(shape)

        genes, fitness = _ranked(
            torch.cat([genes[:, : self.elites], children], 1),
            torch.cat([state.fitness[:, : self.elites], _fitness(objective, chart, children)], 1),
        )
        score = fitness[:, 0]
        gained = score > state.milestone + self.tolerance
        small_gains = (state.small_gains + 1) * ~gained
        status = torch.where(small_gains < _PATIENCE, RUNNING, CONVERGED)
        milestone = torch.where(gained, score, state.milestone)
        best = phasor(genes[:, 0])
        return GeneticState(
            best,
            score,
            state.accepted,
            status,
            genes,
            fitness,
            milestone,
            small_gains,
            state.age + 1,
        )


def _fitness(objective: ObjectiveFunction, chart: Chart, genes: Tensor) -> Tensor:
    scores = objective.score_many(chart.surface(phasor(genes.transpose(0, 1))))
    return scores.mT


def _ranked(genes: Tensor, fitness: Tensor) -> tuple[Tensor, Tensor]:
    fitness, order = fitness.sort(dim=1, descending=True, stable=True)
    return genes[torch.arange(len(genes), device=genes.device)[:, None], order], fitness
