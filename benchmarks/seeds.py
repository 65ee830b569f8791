"""Whether every seed finds the same best surface, from 1,024 to 16,384 elements."""

import argparse
import warnings
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchstar
from benchmarks.common import hardware, print_table
from benchmarks.delivered import sized
from torchstar.draws.fading import fading_of
from torchstar.problem.channels import scoring_draws
from torchstar.sources.statistics import Statistics

SEEDS, DRAWS = 6, 3000
SCENES: dict[str, tuple[str | int, ...]] = {
    "32x32": ("street", *range(15)),
    "64x64": ("street", 0, 2, 9, 10, 24, 25),
    "32x128": ("street", 7),
    "128x128": ("street", 2, 9, 10, 26),
}
# No constant is tuned on these.
HELD_OUT: dict[str, tuple[str | int, ...]] = {
    "32x32": (*range(100, 120),),
    "64x64": (*range(120, 128),),
    "32x128": (128, 129),
    "128x128": (*range(130, 134),),
}


def rates(statistics: Statistics, surfaces: list[Tensor], utility: str) -> Tensor:
    """As `evaluate` gives them, but the draws are made once for all surfaces."""
    statistics, parts = statistics.to(torch.float32), []
    for draws in scoring_draws(fading_of(statistics), DRAWS, 0):
        precoding = torchstar.optimal_precoder(
            torch.stack([draws.scored(each.to(torch.complex64)) for each in surfaces]),
            statistics.power,
            kappa_bs=statistics.kappa_bs,
            kappa_ue=statistics.kappa_ue,
            utility=utility,
        )
        parts.append(precoding.rate)
    return torch.cat(parts, -1).double().mean(-1)


def row(grid: str, which: str | int, utility: str) -> list[object]:
    """The seeds against the best of them and of a thorough solve."""
    name, statistics = sized(which, *map(int, grid.split("x")))
    solve = partial(torchstar.solve, statistics, utility=utility, samples=2)
    solutions = [solve(seed=seed) for seed in range(SEEDS)]
    thorough = solve(starts=24, tolerance=0.002, seed=77)
    found = rates(statistics, [each.coefficients for each in (*solutions, thorough)], utility)
    seconds = float(np.mean([each.seconds for each in solutions]))
    return [grid, name, found.max().item(), (found.max() - found[:SEEDS].min()).item(), seconds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(SCENES), default=list(SCENES))
    parser.add_argument("--held-out", action="store_true", help="scenes that no tuning has seen")
    parser.add_argument("--utility", choices=["max_min", "sum_rate"], default="max_min")
    arguments = parser.parse_args()
    scenes = HELD_OUT if arguments.held_out else SCENES
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    print(hardware())
    rows = (row(grid, each, arguments.utility) for grid in arguments.only for each in scenes[grid])
    print_table(["grid", "scene", "best known", "worst seed's shortfall", "seconds"], rows)
