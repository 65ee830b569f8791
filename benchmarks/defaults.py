"""What the default solve saves by ending runs early, and what that costs.

`--large EDGE` measures 20 random surfaces of EDGE×EDGE elements instead; at 128 that takes a
quarter of an hour.
"""

import argparse
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch

import torchstar
from benchmarks.common import hardware, print_table, scenarios, seconds, shaped
from torchstar.learning.validation import gap_db

# Given outright, these are followed to the letter: every start runs to the end.
IN_FULL: dict[str, Any] = {"starts": 5, "tolerance": 1e-8}
ONE_START: dict[str, Any] = {"optimizer": "lbfgs", "starts": 1}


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
    taken = solution.seconds if solution.seconds > 10 else seconds(work, 9)
    return [f"{rows}×{columns}", name, taken, f"{10 * solution.sinr.log10():.4f}", solution.status]


def large_row(edge: int, seed: int) -> list[Any]:
    """The default solve against the processor time of one L-BFGS start, and the best of five."""
    shape = shaped(edge, edge, 2 + seed % 7)
    source = scenarios(1, 30_000 + seed, **shape, spacing=(0.25, 0.25), spread_deg=(5, 25))[0]
    solutions, clock = [], [time.process_time()]
    ways: list[dict[str, Any]] = [{}, ONE_START, {**ONE_START, **IN_FULL}]
    for options in ways:
        solutions.append(torchstar.solve(source, **options))
        clock.append(time.process_time())
    ours, single, _ = np.diff(clock)
    best = torch.stack([each.sinr for each in solutions]).max()
    gap = f"{gap_db(best, solutions[0].sinr):.4f}"
    return [seed, source.users, solutions[0].status, ours / single, gap]


def large(edge: int) -> None:
    torchstar.solve("storefront")  # It loads the network.
    rows: list[list[Any]] = []

    def measured(seed: int) -> list[Any]:
        rows.append(large_row(edge, seed))
        return rows[-1]

    header = [f"{edge}×{edge}", "users", "status", "time, in L-BFGS starts", "loss, dB"]
    print_table(header, map(measured, range(20)))
    _, _, statuses, times, gaps = zip(*rows, strict=True)
    summary = [statuses.count("converged"), np.median(times), max(times), max(gaps, key=float)]
    print_table(["converged", "median time", "longest", "worst loss, dB"], [summary])


def usual() -> None:
    print_table(["scenarios", "mean loss, dB", "worst", "over 0.005 dB"], [losses()])
    ways = {"default": {}, "in full": IN_FULL, "one L-BFGS start": ONE_START}
    rows = (timed(*grid, *way) for grid in ((10, 12), (128, 128)) for way in ways.items())
    print_table(["storefront", "solve", "seconds", "SINR, dB", "status"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", type=int, metavar="EDGE")
    edge = parser.parse_args().large
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    print(hardware())
    if edge:
        large(edge)
    else:
        usual()
