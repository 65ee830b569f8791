"""How the genetic algorithm's settings fare at an equal budget, each changed on its own."""

from dataclasses import replace
from typing import Any

import torch

from benchmarks.common import print_table, scenarios, shaped
from torchstar.learning.validation import best_known_sinr, gap_db
from torchstar.objectives.gaussian import GaussianObjective
from torchstar.progress import Monitor
from torchstar.search.computed import optimise
from torchstar.search.genetic import Genetic
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.charts import Polar
from torchstar.surfaces.uniform import random_starts
from torchstar.tensors import generator

BUDGET = 20_000  # evaluations of the objective
CHOICES: dict[str, tuple[float, ...]] = {
    "population": (8, 16, 32, 64),
    "elites": (1, 2, 4),
    "tournament": (2, 4, 8, 16),
    "blend": (0, 0.25, 0.5, 0.75),
    "mutation_rate": (0.01, 0.03, 0.1, 0.3),
    "mutation_size": (0.3, 0.6, 1.2, 2.4),
    "half_life": (30, 100, 300),
}


def tuning_set() -> list[tuple[Statistics, torch.Tensor]]:
    batches = [scenarios(4, 1, **shaped(6, 6, 4)), scenarios(4, 2, **shaped(9, 9, 6))]
    return [(batch.to(torch.float32), best_known_sinr(batch, 4)) for batch in batches]


@torch.no_grad()
def mean_gap(problems: list[tuple[Statistics, torch.Tensor]], **settings: Any) -> float:
    gaps = []
    for batch, best in problems:
        method = replace(Genetic(0, generator(0, "genetic")), **settings)
        objective, start = GaussianObjective.of(batch), random_starts(batch, len(best), 0)
        run = optimise(method, objective, Polar(), start, BUDGET // method.evaluations, Monitor())
        gaps.append(gap_db(best, objective.sinr(run.score)))
    return torch.cat(gaps).mean().item()


def main() -> None:
    problems = tuning_set()

    def cell(name: str, value: float) -> str:
        mark = "*" if value == getattr(Genetic, name) else ""
        return f"{value}{mark}: {mean_gap(problems, **{name: value}):.3f}"

    rows = ([name, ", ".join(cell(name, v) for v in values)] for name, values in CHOICES.items())
    print_table(["setting", "value: mean gap in dB (* marks the default)"], rows)


if __name__ == "__main__":
    main()
