"""What the default solve saves by ending runs early, and what that costs."""

import warnings
from functools import partial
from typing import Any

import torch

import torchstar
from benchmarks.common import hardware, print_table, scenarios, seconds
from torchstar.learning.validation import gap_db

# Given outright, these are followed to the letter: every start runs to the end.
IN_FULL: dict[str, Any] = {"starts": 5, "tolerance": 1e-8}


def losses() -> list[object]:
    batches = [scenarios(8, 20_000 + seed) for seed in range(12)]
    gaps = torch.cat(
        [gap_db(torchstar.solve(b, **IN_FULL).sinr, torchstar.solve(b).sinr) for b in batches]
    )
    return [len(gaps), f"{gaps.mean():.5f}", f"{gaps.max():.4f}", int((gaps > 0.005).sum())]


def timed(rows: int, columns: int, name: str, options: dict[str, Any]) -> list[object]:
    sizes = {"surface.rows": rows, "surface.columns": columns}
    work = partial(torchstar.solve, torchstar.load("storefront", overrides=sizes), **options)
    solution = work()
    time = solution.seconds if solution.seconds > 10 else seconds(work, 9)
    return [f"{rows}×{columns}", name, time, f"{10 * solution.sinr.log10():.4f}", solution.status]


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    print(hardware())
    print_table(["scenarios", "mean loss, dB", "worst", "over 0.005 dB"], [losses()])
    ways = {
        "default": {},
        "in full": IN_FULL,
        "one L-BFGS start": {"optimizer": "lbfgs", "starts": 1},
    }
    rows = (timed(*grid, *way) for grid in ((10, 12), (128, 128)) for way in ways.items())
    print_table(["storefront", "solve", "seconds", "SINR, dB", "status"], rows)
