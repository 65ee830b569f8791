"""The model card's tables: `python -m training.evaluate [CHECKPOINT]`, from the checkout's root.

Scenarios come from a random stream that neither training nor validation uses.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchstar
from benchmarks.common import hardware, print_table, scenarios, seconds, shaped
from benchmarks.target import iterations_to, warmed_up
from torchstar.learning.validation import best_known_sinr, gap_db
from torchstar.sources.statistics import Statistics

STARTS = ("network", "spectral", "random")
TARGET = 10 ** (-0.1 / 10)
# The ranges, the number of batches and their size.
SETS: dict[str, tuple[dict[str, Any], int, int]] = {
    "N up to 256": ({}, 64, 8),
    "N = 1,024": ({"rows": (32, 32), "columns": (32, 32)}, 24, 4),
}
EDGES: dict[str, tuple[dict[str, Any], int, int]] = {
    "one user": ({"users": (1, 1)}, 12, 8),
    "24 to 32 users": ({"users": (24, 32)}, 12, 8),
    "spreads under 3°": ({"spread_deg": (0, 3)}, 12, 8),
    "one row of 32 to 64": ({"rows": (1, 1), "columns": (32, 64)}, 12, 8),
    "N = 4,096": ({"rows": (64, 64), "columns": (64, 64)}, 8, 2),
}
Cases = list[tuple[Statistics, Tensor]]


def held_out(ranges: dict[str, Any], count: int, size: int) -> Cases:
    batches = [scenarios(size, 10_000 + seed, **ranges) for seed in range(count)]
    return [(batch, best_known_sinr(batch, 8)) for batch in batches]


def figures(gaps: list[Tensor]) -> list[float]:
    joined = torch.cat(gaps)
    return [joined.mean().item(), joined.median().item(), joined.max().item()]


def start_rows(
    label: str, cases: Cases, starts: dict[str, dict[str, Any]]
) -> Iterator[list[object]]:
    budgets = [
        seconds(partial(torchstar.solve, batch, max_iterations=0, **starts["network"]))
        for batch, _ in cases
    ]
    for name, options in starts.items():
        alone, equal, counts = [], [], []
        for (batch, best), budget in zip(cases, budgets, strict=True):
            run = torchstar.solve(batch, starts=1, **options)
            alone.append(gap_db(best, run.history[:, 0]))
            # The baseline's clock omits the final fixed point, which the budget includes.
            within = (run.history_seconds <= budget).sum(-1, keepdim=True).clamp_min(1) - 1
            equal.append(gap_db(best, run.history.gather(-1, within).squeeze(-1)))
            counts.append(iterations_to(run, TARGET * best)[0])
        needed = torch.cat(counts).double()
        yield [label, name, *figures(alone), f"{needed.median():.0f} / {needed.mean():.1f}"]
        if name != "network":
            yield [label, f"{name}, then PGAM for the network's time", *figures(equal), ""]


def timing_rows(starts: dict[str, dict[str, Any]]) -> Iterator[list[object]]:
    for edge, users in ((8, 4), (16, 8)):
        cases = held_out(shaped(edge, edge, users), 3, 256)
        singly = [(batch.to(torch.float32), TARGET * best) for batch, best in cases]
        for optimizer in ("pgam", "lbfgs"):
            works = [
                [warmed_up(*case, 5, optimizer=optimizer, **options) for case in singly]
                for options in starts.values()
            ]
            medians = [np.median([seconds(work) for work in each]) for each in works]
            yield [
                f"N = {edge**2}, K = {users}",
                optimizer,
                *(f"{1000 * each:.0f}" for each in medians),
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", nargs="?", help="by default the shipped weights")
    starts: dict[str, dict[str, Any]] = {name: {"start": name} for name in STARTS}
    starts["network"]["checkpoint"] = parser.parse_args().checkpoint
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    warnings.filterwarnings("ignore", "more power cannot")  # Some random scenarios have a low rank.
    print(hardware())
    header = [
        "scenarios",
        "start",
        "mean",
        "median",
        "worst",
        "PGAM iterations to 0.1 dB: median / mean",
    ]
    print_table(
        header,
        (row for name, kind in SETS.items() for row in start_rows(name, held_out(*kind), starts)),
    )
    print_table(
        ["256 scenarios", "optimiser", *(f"{name}, ms" for name in STARTS)], timing_rows(starts)
    )

    def edge_row(name: str) -> list[object]:
        cases = held_out(*EDGES[name])
        gaps = (
            figures(
                [
                    gap_db(best, torchstar.solve(batch, max_iterations=0, **starts[start]).sinr)
                    for batch, best in cases
                ]
            )
            for start in STARTS[:2]
        )
        return [name, *(f"{mean:.3f} / {worst:.3f}" for mean, _, worst in gaps)]

    print_table(
        ["scenarios", "network: mean / worst", "spectral: mean / worst"], map(edge_row, EDGES)
    )


if __name__ == "__main__":
    main()
