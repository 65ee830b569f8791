"""Trains the network for a few pilots, and scores it on 4,000 drops that it never saw."""

import argparse
import time
from pathlib import Path
from typing import Any

import torchstar
from benchmarks.common import hardware, print_table

RECIPE = Path(__file__).parents[1] / "training" / "three_users.yaml"
# By the pilot symbols of three users. More patterns take longer to learn.
KEYS: dict[int, dict[str, Any]] = {9: {"patterns": 2}, 15: {}, 30: {"patterns": 9, "steps": 12000}}


def measured(symbols: int, steps: int | None) -> list[object]:
    keys: dict[str, Any] = KEYS[symbols] | ({"steps": steps} if steps else {})
    began = time.process_time()
    network = torchstar.train(RECIPE, **keys)
    minutes = (time.process_time() - began) / 60
    source = torchstar.load("three_users", overrides={"pilot_dbm": 30})
    result = torchstar.solve(
        source, method=network, instantaneous=True, utility="sum_rate", samples=4000, seed=7
    )
    figures = result.pilots, result.rate, result.simulated_rate_error
    return [*(each.item() for each in figures if each is not None), minutes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", type=int, choices=KEYS, default=list(KEYS))
    parser.add_argument("--steps", type=int, help="in place of the recipe's own")
    given = parser.parse_args()
    print(hardware())
    header = ["pilot symbols", "sum rate", "standard error", "CPU minutes of training"]
    print_table(header, (measured(symbols, given.steps) for symbols in given.only))


if __name__ == "__main__":
    main()
