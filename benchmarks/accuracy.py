"""Prediction error, delivered rate and time of each objective: docs/3-measurements/quality.md."""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import torchstar
from benchmarks.common import hardware, print_table, scenarios
from torchstar.problem.parts import OBJECTIVES

SPREADS = ((3, 8), (8, 20), (20, 40))
EDGES = (4, 8, 12, 16)
REPEATS = 5
BY_LBFGS: dict[str, Any] = {"optimizer": "lbfgs", "starts": 1}


@dataclass(frozen=True)
class Outcome:
    spread: tuple[int, int]
    elements: int
    objective: str
    error: float  # predicted less simulated
    delivered: float
    seconds: float
    converged: bool


def measure(names: list[str]) -> Iterator[Outcome]:
    for seed, (spread, edge, _) in enumerate(itertools.product(SPREADS, EDGES, range(REPEATS))):
        statistics = scenarios(
            1, 100 + seed, rows=(edge, edge), columns=(edge, edge), users=(2, 8),
            spread_deg=spread, snr_db=(0, 30), gain_range_db=20,
        )[0]  # fmt: skip
        solutions = {
            name: torchstar.solve(
                statistics, objective=name, samples=1000, **({} if row.stochastic else BY_LBFGS)
            )
            for name, row in OBJECTIVES.items()
            if name in names
        }
        rates = {name: each.simulated_rate.item() for name, each in solutions.items()}  # type: ignore[union-attr]
        for name, each in solutions.items():
            # For the sampled objective, the last of the history is its value on the frozen draws.
            error = np.log2(1 + each.history[-1].item()) - rates[name]
            yield Outcome(
                spread, edge**2, name, error, rates[name],
                each.seconds, each.status == "converged",
            )  # fmt: skip


def summary(label: str, outcomes: list[Outcome]) -> Iterator[list[object]]:
    for name in dict.fromkeys(each.objective for each in outcomes):
        own = [each for each in outcomes if each.objective == name]
        errors = np.array([each.error for each in own])
        yield [
            label,
            name,
            np.median(np.abs(errors)),
            f"{errors[np.abs(errors).argmax()]:+.2f}",
            np.mean([each.delivered for each in own]),
            f"{np.median([each.seconds for each in own]):.2f}",
        ]


def main() -> None:
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(OBJECTIVES), default=list(OBJECTIVES))
    names = parser.parse_args().only
    outcomes = list(measure(names))
    print(f"{hardware()}. {sum(not each.converged for each in outcomes)} runs did not converge.")
    header = ["objective", "median error", "worst error", "mean delivered", "median seconds"]
    print_table(["scenarios", *header], summary(f"all {len(outcomes) // len(names)}", outcomes))
    by_spread = (
        summary(f"{a}° to {b}°", [o for o in outcomes if o.spread == (a, b)]) for a, b in SPREADS
    )
    print_table(["spread", *header], itertools.chain(*by_spread))
    by_size = (summary(str(n**2), [o for o in outcomes if o.elements == n**2]) for n in EDGES)
    print_table(["N", *header], itertools.chain(*by_size))


if __name__ == "__main__":
    main()
