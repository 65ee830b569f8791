"""Trains the network for a few pilots, and scores it on 4,000 channels that it never saw."""

import argparse
import time
from pathlib import Path
from typing import Any

import torchstar
from benchmarks.common import hardware, print_table

RECIPES = Path(__file__).parents[1] / "training"
# Each run's recipe, and the keys that it changes.
RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "9": ("three_users.yaml", {"patterns": 2}),
    "15": ("three_users.yaml", {}),
    "30": ("three_users.yaml", {"patterns": 9}),
    "street": ("street_pilots.yaml", {}),
}


def measured(name: str, steps: int | None) -> list[object]:
    recipe, keys = RUNS[name]
    if steps:
        keys = keys | {"steps": steps}
    began = time.process_time()
    network: Any = torchstar.train(RECIPES / recipe, **keys)
    minutes, used = (time.process_time() - began) / 60, network.about["recipe"]
    pilots = {"pilot_dbm": network.about["problem"]["pilot_dbm"]}
    result = torchstar.solve(
        torchstar.load(used["site"], overrides=pilots),
        method=network,
        instantaneous=True,
        utility=used["utility"],
        samples=4000,
        seed=7,
    )
    figures = result.pilots, result.rate, result.simulated_rate_error
    return [used["site"], *(each.item() for each in figures if each is not None), minutes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(RUNS), default=list(RUNS))
    parser.add_argument("--steps", type=int, help="in place of the recipes' own")
    given = parser.parse_args()
    print(hardware())
    header = ["source", "pilot symbols", "rate", "standard error", "CPU minutes of training"]
    print_table(header, (measured(name, given.steps) for name in given.only))


if __name__ == "__main__":
    main()
