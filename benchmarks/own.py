"""How good and how fast a solve is for a utility of the user's own, beside Adam on drawn links."""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchstar
from benchmarks.common import hardware, print_table
from benchmarks.metrics import METRICS
from benchmarks.own_adam import Links, adam_on_links, drawn_links
from benchmarks.scenes import scene
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.uniform import random_starts

SHARE = 0.97  # of the best gain over a random surface, at which a design has arrived
LONG_RUN = [32] * 250 + [128] * 150  # draws in each step
FEWEST_STEPS = 10
PATIENCE = 6  # times torchstar's time, after which Adam is given up
# Draws, learning rate, and how often each drawn snapshot is used.
ADAM = ((8, 0.5, 1), (16, 0.4, 2), (32, 0.3, 2))
TIMED = ("uplink", "geometric mean", "least rate, learnt shares")
Design = tuple[Tensor, Any]  # a surface, and the utility with its parameters
Timed = tuple[Design, float]  # with the seconds of CPU that it took
Rows = Iterator[list[object]]


def value(statistics: Statistics, design: Design, samples: int, seed: int = 5) -> float:
    source, (surface, metric) = statistics.to(torch.float32), design
    surface = surface.to(torch.complex64)
    result = torchstar.evaluate(source, surface, utility=metric, samples=samples, seed=seed)
    assert result.value is not None
    return result.value.item()


def solved(statistics: Statistics, metric: Any, **options: Any) -> Design:
    solution = torchstar.solve(statistics, utility=metric, samples=2, **options)
    return solution.coefficients, solution.utility


def best_of(statistics: Statistics, designs: list[Design]) -> Design:
    """Picked on other draws than those that shares are reported on."""
    return max(designs, key=lambda design: value(statistics, design, 1000, 6))


def long_runs(statistics: Statistics, links: Links, metric: Any) -> Design:
    runs = [adam_on_links(statistics, links, metric, LONG_RUN, 0.25, seed) for seed in range(4)]
    return best_of(statistics, runs)


def gauge(
    statistics: Statistics, metric: Any, best: Design, samples: int
) -> Callable[[Design], float]:
    """A design's gain over a random surface, as a share of the `best` one's."""
    surfaces = random_starts(statistics, 4, 3).view(4, 2, -1)
    low = float(np.mean([value(statistics, (each, metric), 250) for each in surfaces]))
    high = value(statistics, best, samples)
    return lambda design: (value(statistics, design, samples) - low) / (high - low)


def quality(sources: dict[str, Statistics]) -> Rows:
    links = {name: drawn_links(each, 4096) for name, each in sources.items()}
    for title, make in METRICS.items():
        row: list[object] = [title]
        for name, statistics in sources.items():
            metric = make(statistics.antennas, statistics.users)
            share = gauge(statistics, metric, long_runs(statistics, links[name], metric), 3000)
            row.append(f"{100 * share(solved(statistics, metric)):.1f}%")
        yield row


def seeds() -> Rows:
    """Two utilities with a poor local optimum: each seed's value, on the same draws."""
    large = {"surface.rows": 32, "surface.columns": 32}
    for title, sizes in (("least rate, learnt beams", {}), ("geometric mean", large)):
        street = torchstar.load("street", overrides=sizes)
        metric = METRICS[title](street.antennas, street.users)
        values = [value(street, solved(street, metric, seed=seed), 1000) for seed in range(16)]
        yield [title, street.elements, ", ".join(f"{each:.2f}" for each in sorted(values))]


def _soonest(
    ladders: dict[str, Callable[[int], Timed]], share: Callable[[Design], float], patience: float
) -> tuple[float, str]:
    """The least time in which a ladder's design arrives, and how; else `patience` and nothing.

    The ladder that has been quickest so far takes √2 times the steps, until all are too slow to
    win. One whose next run would surely be so is spared it, as is one that has converged.
    """
    best, spent = (patience, ""), dict.fromkeys(ladders, 0.0)
    steps, last = dict.fromkeys(ladders, FEWEST_STEPS), dict.fromkeys(ladders, torch.empty(0))
    while 1.1 * spent[name := min(spent, key=spent.__getitem__)] < best[0]:
        design, spent[name] = ladders[name](steps[name])
        if spent[name] < best[0] and share(design) >= SHARE:
            best = spent[name], f"{steps[name]} steps, {name}"
        if torch.equal(design[0], last[name].to(design[0].dtype)):
            spent[name] = math.inf
        steps[name], last[name] = round(steps[name] * 2**0.5), design[0]
    return best


def _compare_times(statistics: Statistics, metric: Any) -> list[object]:
    """Both sides work in float32, and both pay for their draws, and neither for a score."""
    statistics = statistics.to(torch.float32)

    def ours(starts: int | None, steps: int | None, seed: int = 0) -> Timed:
        times = [time.process_time()]

        def clock(stage: str, done: int, total: int | None) -> None:
            if stage == "optimising":
                times.append(time.process_time())

        options = {"starts": starts, "max_iterations": steps, "seed": seed}
        return solved(statistics, metric, callback=clock, **options), times[-1] - times[0]

    def adam(draws: int, rate: float, uses: int, steps: int) -> Timed:
        began = time.process_time()
        links = drawn_links(statistics, draws * math.ceil(steps / uses))
        design = adam_on_links(statistics, links, metric, [draws] * steps, rate)
        return design, time.process_time() - began

    default, seconds = ours(None, None, 7)
    best = best_of(statistics, [default, adam(16, 0.3, 2, 300)[0]])
    share = gauge(statistics, metric, best, 400)
    own, how = _soonest({f"starts={n}": partial(ours, n) for n in (1, 8)}, share, seconds)
    if not how:
        return [f"over {own:.3f}", "", "", "", ""]
    peers = {f"{each[0]} draws": partial(adam, *each) for each in ADAM}
    theirs, their_way = _soonest(dict(peers), share, PATIENCE * own)
    over = "" if their_way else "over "
    return [own, how, f"{over}{theirs:.3f}", their_way, f"{over}{theirs / own:.1f}"]


def speed(edges: list[int]) -> Rows:
    for edge in edges:
        street = torchstar.load("street", overrides={"surface.rows": edge, "surface.columns": edge})
        for title in TIMED:
            yield [
                edge**2,
                title,
                *_compare_times(street, METRICS[title](street.antennas, street.users)),
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=["quality", "seeds", "speed"], default=["speed"]
    )
    parser.add_argument("--scenes", nargs="+", default=["street", "3"], help="street, or seeds")
    parser.add_argument("--edges", nargs="+", type=int, default=[16, 32])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    torch.set_num_threads(1)  # Times are those of the process.
    print(hardware())
    if "quality" in arguments.only:
        sources = {
            name: torchstar.load(name) if name == "street" else scene(int(name), (5, 8))
            for name in arguments.scenes
        }
        print_table(["utility", *sources], quality(sources))
    if "seeds" in arguments.only:
        print_table(["utility", "N", "values"], seeds())
    if "speed" in arguments.only:
        header = ["N", "utility", "torchstar, s", "in", "Adam, s", "in", "ratio"]
        print_table(header, speed(arguments.edges))


if __name__ == "__main__":
    main()
