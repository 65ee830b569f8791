"""How close to the optimum the solutions are: certified gaps, and mode switching exhaustively."""

import numpy as np
import torch

import torchstar
from benchmarks.common import print_table, scenarios
from torchstar.learning.validation import gap_db
from torchstar.objectives.gaussian import GaussianObjective
from torchstar.progress import Monitor
from torchstar.search.computed import optimise
from torchstar.search.lbfgs import Lbfgs
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.charts import Phases
from torchstar.surfaces.modes import with_modes
from torchstar.surfaces.uniform import random_starts


def certified_gap(seed: int) -> float:
    solution = torchstar.solve(scenarios(1, 1000 + seed)[0], certify=True, tolerance=1e-8)
    assert solution.sinr_upper_bound is not None
    return gap_db(solution.sinr_upper_bound, solution.sinr).item()


@torch.no_grad()
def exhaustive_sinr(statistics: Statistics) -> torch.Tensor:
    """Every assignment of modes with optimised phases; the best 500 get ten more starts."""
    elements, objective = statistics.elements, GaussianObjective.of(statistics)
    modes = (torch.arange(2**elements)[:, None] >> torch.arange(elements) & 1).bool()

    def maximised(transmits: torch.Tensor, seed: int, iterations: int) -> torch.Tensor:
        start = with_modes(random_starts(statistics, len(transmits), seed), transmits)
        chart = Phases(start.abs().round())
        return optimise(Lbfgs(1e-5), objective, chart, start, iterations, Monitor()).score

    scores = torch.cat([maximised(part, 0, 30) for part in modes.split(2048)])
    again = maximised(modes[scores.topk(500).indices].repeat(10, 1), 1, 200)
    return objective.sinr(torch.maximum(scores.max(), again.max()))


def switching_gap(seed: int) -> float:
    statistics = scenarios(1, 2000 + seed, rows=(3, 4), columns=(3, 4), users=(2, 12))[0]
    return gap_db(
        exhaustive_sinr(statistics), torchstar.solve(statistics, protocol="ms").sinr
    ).item()


def main() -> None:
    studies = {
        "certified gap, N from 16 to 256": (certified_gap, 200),
        "mode switching below exhaustive search, N from 9 to 16": (switching_gap, 40),
    }
    measured = (
        (name, [gap(seed) for seed in range(count)]) for name, (gap, count) in studies.items()
    )
    print_table(
        ["gap in dB", "scenarios", "median", "90th percentile", "worst"],
        ([name, len(gaps), *np.quantile(gaps, [0.5, 0.9, 1])] for name, gaps in measured),
    )


if __name__ == "__main__":
    main()
