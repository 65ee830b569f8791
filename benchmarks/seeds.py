"""Whether every seed finds the same best surface, from 1,024 to 16,384 elements."""

import argparse
import warnings

import numpy as np
import torch
from torch import Tensor

import torchstar
from benchmarks.common import hardware, print_table
from benchmarks.delivered import sized
from torchstar.draws.fading import fading_of
from torchstar.solver.channels import scoring_draws
from torchstar.sources.statistics import Statistics

SEEDS, DRAWS = 6, 3000
SCENES: dict[str, tuple[str | int, ...]] = {
    "32x32": ("street", *range(15)),
    "64x64": ("street", 0, 2, 9, 10, 24, 25),
    "32x128": ("street", 7),
    "128x128": ("street", 2, 9, 10, 26),
}


def rates(statistics: Statistics, surfaces: list[Tensor]) -> Tensor:
    """As `evaluate` gives them, but the draws are made once for all surfaces."""
    statistics, parts = statistics.to(torch.float32), []
    for draws in scoring_draws(fading_of(statistics), DRAWS, 0):
        precoding = torchstar.optimal_precoder(
            torch.stack([draws.scored(each.to(torch.complex64)) for each in surfaces]),
            statistics.power,
            kappa_bs=statistics.kappa_bs,
            kappa_ue=statistics.kappa_ue,
        )
        parts.append(precoding.rate)
    return torch.cat(parts, -1).double().mean(-1)


def row(grid: str, which: str | int) -> list[object]:
    """The seeds against the best of them and of a thorough solve."""
    name, statistics = sized(which, *map(int, grid.split("x")))
    solutions = [torchstar.solve(statistics, samples=2, seed=seed) for seed in range(SEEDS)]
    thorough = torchstar.solve(statistics, starts=24, tolerance=0.002, samples=2, seed=77)
    found = rates(statistics, [each.coefficients for each in (*solutions, thorough)])
    seconds = float(np.mean([each.seconds for each in solutions]))
    return [grid, name, found.max().item(), (found.max() - found[:SEEDS].min()).item(), seconds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SCENES), default=list(SCENES))
    grids = parser.parse_args().only
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    print(hardware())
    rows = (row(grid, which) for grid in grids for which in SCENES[grid])
    print_table(["grid", "scene", "best known", "worst seed's shortfall", "seconds"], rows)
