"""A channel function that re-creates `street`'s links, against `street` itself.

Times are CPU seconds on one thread. Each memory figure is from a process of its own.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import torchstar
from benchmarks.common import hardware, print_table
from benchmarks.memory import resident_megabytes

_CHECKING_DRAWS = 10_000
STREET = torchstar.load("street")
own_seconds = [0.0]


def street(rng: np.random.Generator, samples: int) -> torchstar.LinkSet:
    began = time.process_time()
    links = torchstar.draw(STREET, samples, seed=int(rng.integers(2**32)))
    own_seconds[0] += time.process_time() - began
    return links


def _solved(source: Any, seed: int) -> list[float]:
    """The reported rate, its error, the rate on `street`, the seconds and the function's own."""
    began, own_seconds[0] = time.process_time(), 0
    result = torchstar.solve(source, seed=seed)
    seconds = time.process_time() - began
    checked = torchstar.evaluate(STREET, result.coefficients, samples=_CHECKING_DRAWS, seed=1000)
    rates: Any = result.rate, result.simulated_rate_error, checked.rate
    return [*map(float, rates), seconds - own_seconds[0], own_seconds[0]]


def _scoring(samples: int) -> Callable[[], object]:
    torch.set_num_threads(1)
    return partial(torchstar.solve, street, samples=samples, max_iterations=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--samples", type=int, nargs="*", default=[2_000, 50_000])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(f"{hardware()}; means of {arguments.seeds} seeds")
    torchstar.solve(street, starts=1)  # loads the code
    means = {
        name: np.mean([_solved(source, seed) for seed in range(arguments.seeds)], 0).tolist()
        for name, source in (("street", STREET), ("the function", street))
    }
    header = [
        "source",
        "reported rate",
        "its error",
        "rate on street",
        "seconds",
        "in the function",
    ]
    print_table(header, ([name, *row] for name, row in means.items()))
    ratio = means["the function"][3] / means["street"][3]
    print(f"\nBeside its own time, the function takes {ratio:.2f} times as long.")
    peaks = ((n, round(resident_megabytes(partial(_scoring, n))[1])) for n in arguments.samples)
    print_table(["samples", "peak (MB)"], peaks)


if __name__ == "__main__":
    main()
