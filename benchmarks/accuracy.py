"""Prediction error, delivered rate and time of each objective: the tables of docs/accuracy.md."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import torchstar
from benchmarks.common import hardware, print_table, scenarios
from torchstar.solver.parts import OBJECTIVES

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
    behind: float  # what the best objective's surface delivers, less this one's
    seconds: float
    converged: bool


def measure() -> Iterator[Outcome]:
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
        }
        rates = {name: each.simulated_rate.item() for name, each in solutions.items()}  # type: ignore[union-attr]
        for name, each in solutions.items():
            # For the sampled objective, the last of the history is its value on the frozen draws.
            error = np.log2(1 + each.history[-1].item()) - rates[name]
            yield Outcome(
                spread, edge**2, name, error, rates[name], max(rates.values()) - rates[name],
                each.seconds, each.status == "converged",
            )  # fmt: skip


def summary(label: str, outcomes: list[Outcome]) -> Iterator[list[object]]:
    for name in OBJECTIVES:
        own = [each for each in outcomes if each.objective == name]
        errors, behind = np.array([[each.error, each.behind] for each in own]).T
        yield [
            label,
            name,
            np.median(np.abs(errors)),
            f"{errors[np.abs(errors).argmax()]:+.2f}",
            np.mean([each.delivered for each in own]),
            np.median(behind),
            behind.max(),
            f"{np.median([each.seconds for each in own]):.2f}",
        ]


def main() -> None:
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    outcomes = list(measure())
    print(f"{hardware()}. {sum(not each.converged for each in outcomes)} runs did not converge.")
    header = ["objective", "median error", "worst error", "mean delivered", "median shortfall",
              "worst shortfall", "median seconds"]  # fmt: skip
    print_table(
        ["scenarios", *header], summary(f"all {len(outcomes) // len(OBJECTIVES)}", outcomes)
    )
    by_spread = (
        summary(f"{a}° to {b}°", [o for o in outcomes if o.spread == (a, b)]) for a, b in SPREADS
    )
    print_table(["spread", *header], itertools.chain(*by_spread))
    by_size = (summary(str(n**2), [o for o in outcomes if o.elements == n**2]) for n in EDGES)
    print_table(["N", *header], itertools.chain(*by_size))


if __name__ == "__main__":
    main()
