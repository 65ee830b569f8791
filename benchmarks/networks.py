"""Networks at a site: `python -m benchmarks.networks [--only PART] [--drops D] [--steps S]`.

`warm` measures a solve from the shipped `street`. The other parts fine-tune it for one problem
each, or with `--untrained` begin with new weights. Times are those of the process on one thread.
"""

import argparse
import time
import warnings
from typing import Any

import torch

import torchstar
from benchmarks.common import hardware, print_table
from benchmarks.drops import street, timed
from examples.energy_efficiency import Efficiency
from examples.uplink import capacity

DIODE = "tests/fixtures/states/diode.csv"
# Each problem's keys of the source, its options, and its recipe.
PROBLEMS: dict[str, tuple[dict[str, Any], dict[str, Any], dict[str, Any]]] = {
    "ms": ({}, {"protocol": "ms"}, {"steps": 500, "learning_rate": 2e-4}),
    "pilots": (
        {"pilot_dbm": 20},
        {},
        {"steps": 60, "learning_rate": 2e-4, "batch_size": 12, "draws": 16},
    ),
    "table": ({}, {"states": DIODE}, {"steps": 11000, "learning_rate": 2e-3}),
    "uplink": ({}, {"utility": capacity}, {"steps": 1500, "learning_rate": 2e-3}),
    "efficiency": (
        {},
        {"utility": Efficiency()},
        {"steps": 1000, "learning_rate": 2e-3, "batch_size": 24},
    ),
}
PARTS = ["warm", *PROBLEMS]
SAMPLES, SEED, TIMED = 300, 1, 8


def mean_of(solution: torchstar.Solution) -> float:
    return (solution.rate if solution.value is None else solution.value).mean().item()


def warm(drops: int) -> None:
    """Rates are those of a batch, whose scenarios each get a single solve's care."""
    batch = street().drops(drops, SEED)[0]

    def row(name: str, **options: Any) -> list[object]:
        solution = torchstar.solve(batch, samples=SAMPLES, **options)
        seconds = sum(timed(batch[index], **options)[1] for index in range(TIMED)) / TIMED
        return [name, mean_of(solution), solution.iterations.double().mean().item(), seconds]

    ways: dict[str, dict[str, Any]] = {"plain": {}, "from street": {"checkpoint": "street"}}
    header = [f"{drops} drops", "mean rate", "mean iterations", "seconds for one alone"]
    print_table(header, (row(name, **options) for name, options in ways.items()))


def trained(name: str, drops: int, steps: int | None, untrained: bool) -> list[object]:
    """The share is that of the whole solve's gain over a random surface."""
    keys, options, recipe = PROBLEMS[name]
    source, began = street(**keys), time.process_time()
    recipe = {"batch_size": 32} | recipe | {"steps": steps or recipe["steps"]}
    recipe |= {"learning_rate": 2e-3} if untrained else {"checkpoint": "street"}
    # The validation is kept short, since the drops below take its place.
    recipe |= {"validate_every": 10**6, "validation_batches": 1, "max_iterations": 0, "samples": 8}
    network = torchstar.train(source, **options, **recipe)
    minutes, batch = (time.process_time() - began) / 60, source.drops(drops, SEED)[0]
    ways: list[dict[str, Any]] = [
        {"method": "random"},
        {"checkpoint": "street", "max_iterations": 0},
        {"method": network},
        {},
    ]
    random, before, after, whole = (
        mean_of(torchstar.solve(batch, samples=SAMPLES, **options, **way)) for way in ways
    )
    shares = [f"{(each - random) / (whole - random):.1%}" for each in (before, after)]
    return [name, minutes, random, before, after, whole, *shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--drops", type=int, help="by default 100 for warm, and else 32")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--untrained", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # Some drops lie outside the ranges of `street`.
    torch.set_num_threads(1)
    print(hardware())
    if "warm" in given.only:
        warm(given.drops or 100)
    if names := [name for name in PROBLEMS if name in given.only]:
        header = ["problem", "minutes", "random", "street", "trained", "whole solve"]
        rows = (trained(name, given.drops or 32, given.steps, given.untrained) for name in names)
        print_table([*header, "street's share", "trained share"], rows)


if __name__ == "__main__":
    main()
