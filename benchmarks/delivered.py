"""How good, how fast and how large `delivered` gets."""

import argparse
import bisect
import itertools
import math
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchstar
from benchmarks.common import hardware, print_table
from benchmarks.memory import resident_megabytes
from benchmarks.scenes import scene, scene_keys
from examples.adam import proposed
from torchstar.api.entrance import case_of
from torchstar.draws.fading import fading_of
from torchstar.methods.starts import starting_surfaces
from torchstar.objectives.mean import Mean, Point
from torchstar.objectives.samplers import Fresh
from torchstar.problem.options import Options
from torchstar.progress import Monitor
from torchstar.scenario.schema import Scenario
from torchstar.search.rounds import Ascent
from torchstar.search.sampled import search
from torchstar.sources.from_scenario import statistics_from_scenario
from torchstar.sources.statistics import Statistics
from torchstar.tensors import device_generator

SHORTFALL = 0.05
STEPS = (20, 28, 40, 56, 80, 112, 160, 224, 320, 448, 640, 896)
ADAM = ((8, 0.3), (16, 0.4), (32, 0.3))  # draws and learning rate, tuned on the scenes below
PATIENCE = 40  # times torchstar's time, after which Adam is given up
Design = Callable[[int], Tensor]
"""The surface after so many steps."""
Rows = Iterator[list[object]]


def rate(statistics: Statistics, surface: Tensor, seed: int = 0) -> float:
    return torchstar.evaluate(
        statistics.to(torch.float32), surface, objective="delivered", seed=seed
    ).rate.item()


def adam(statistics: Statistics, seed: int, draws: int, size: float, steps: int) -> Tensor:
    """The example's loop in float32. Only its last iterate is given, so no other is checked."""

    def last(problem: torchstar.Problem) -> Tensor:
        return deque(proposed(problem, steps, size, draws), maxlen=1).pop()

    source = statistics.to(torch.float32)
    return torchstar.solve(source, method=last, samples=2, seed=seed).coefficients


def long_runs(statistics: Statistics) -> Tensor:
    """The best of 8, picked on draws other than those that `rate` reports on."""
    problem = case_of(
        statistics, Options(objective="delivered", starts=8, seed=77), Monitor()
    ).problem
    # On the draws that rates are reported on, not the ascent's coarse ones.
    sampler = Fresh(fading_of(statistics.to(torch.float32)))
    rng = device_generator(statistics.device, 77, "ascent")
    objective = Mean(replace(problem.metric, inexact=True), sampler, rng)
    starts = Point.of(starting_surfaces(problem))
    rounds = Ascent(200, 8, survivors=1), Ascent(100, 32, 0.25, validation_draws=1000, evidence=0)
    with torch.inference_mode():
        run = search(objective, problem.feasible_set, starts, rounds, 300, 0, Monitor())
    return run.surface[0].clone()


def best_known(
    path: Path, statistics: Statistics, find: Callable[[Statistics], Tensor] = long_runs
) -> float:
    """The rate of the surface kept at `path`, which is found if it is not there."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(find(statistics), path)
    return rate(statistics, torch.load(path))


def sized(which: str | int, rows: int, columns: int) -> tuple[str, Statistics]:
    """A preset or a random scene on that grid, with a name for it."""
    sizes = {"surface.rows": rows, "surface.columns": columns}
    if isinstance(which, str):
        return which, torchstar.load(which, overrides=sizes)
    keys = scene_keys(which, (rows, rows))
    keys["surface"]["columns"] = columns
    return f"scene{which}", statistics_from_scenario(Scenario.parse(keys))


def quality(cache: Path) -> Rows:
    gaps = [
        best_known(cache / f"scene{seed}.pt", each)
        - rate(each, torchstar.solve(each, samples=2).coefficients)
        for seed, each in enumerate(map(scene, range(60)))
    ]
    yield [len(gaps), float(np.mean(gaps)), max(gaps)]


def _soonest(
    ladders: Mapping[str, tuple[Design, list[int]]],
    reaches: Callable[[Tensor], bool],
    guess: float,
    patience: float,
) -> tuple[float, str | None]:
    """The least time in which a design arrives, and how; else `patience` and None.

    Each ladder of step counts is entered at about the best time so far, or at the `guess`. It is
    followed down while its design arrives, or else up until it does or is too slow.
    """
    best: tuple[float, str | None] = patience, None
    for name, (design, rungs) in ladders.items():
        short, longer = (_timed(design, steps)[0] for steps in (2, 8))
        step = max(longer - short, short / 100) / 6
        aim = best[0] if best[1] else min(guess, patience)
        rung = max(0, bisect.bisect(rungs, (aim - short) / step + 2) - 1)
        tried: set[int] = set()
        while 0 <= rung < len(rungs) and rung not in tried:
            tried.add(rung)
            spent, surface = _timed(design, rungs[rung])
            if arrived := reaches(surface):
                best = min(best, (spent, f"{rungs[rung]} steps, {name}"), key=itemgetter(0))
            if arrived or spent >= best[0]:
                rung -= 1
            elif spent + step * rungs[rung] / 4 < best[0]:
                rung += 1
    return best


def _timed(design: Design, steps: int) -> tuple[float, Tensor]:
    began = time.process_time()
    surface = design(steps)
    return time.process_time() - began, surface


def _compare_times(
    statistics: Statistics, target: float, seed: int, ratio: float
) -> tuple[float, float]:
    """Our seconds to the `target`, and Adam's over them: about `ratio`, and at most `PATIENCE`."""

    def reaches(surface: Tensor) -> bool:
        return rate(statistics, surface) >= target

    def ours(starts: int, steps: int) -> Tensor:
        return torchstar.solve(
            statistics, starts=starts, max_iterations=steps, samples=2, seed=seed
        ).coefficients

    own_ladders = {
        f"starts={starts}": (partial(ours, starts), [n for n in STEPS if n <= 448])
        for starts in (1, 2, 8)
    }
    peer_ladders = {
        f"{draws} draws": (
            partial(adam, statistics, seed, draws, size),
            [n for n in STEPS if draws < n <= 40 * draws],
        )
        for draws, size in ADAM
    }
    own, how = _soonest(own_ladders, reaches, 0, math.inf)
    if how is None:
        return math.inf, 0.0
    return own, _soonest(peer_ladders, reaches, ratio * own, PATIENCE * own)[0] / own


def against_adam(cache: Path, seeds: int, edges: list[int], scenes: list[str]) -> Rows:
    """A ratio of `PATIENCE` means that Adam was given up, and one of 0 that we did not arrive."""
    adam(scene(0), 0, 2, 0.1, 2)  # Its first call imports much of PyTorch.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # Times are those of the process.
    for edge in edges:
        ratios = [8.0]
        for which in scenes:
            name, statistics = sized(int(which) if which.isdigit() else which, edge, edge)
            target = best_known(cache / f"{name}_{edge}x{edge}.pt", statistics) - SHORTFALL
            times = []
            for seed in range(seeds):
                own, ratio = _compare_times(statistics, target, seed, ratios[-1])
                times.append(own)
                ratios.append(ratio)
            spread = ", ".join(f"{each:.1f}" for each in ratios[-seeds:])
            yield [
                edge**2,
                name,
                float(np.median(times)),
                spread,
                float(np.median(ratios[-seeds:])),
            ]
        yield [edge**2, "all", "", "", float(np.median(ratios[1:]))]
    torch.set_num_threads(threads)


def sized_solve(source: str, rows: int, columns: int) -> Callable[..., torchstar.Solution]:
    return partial(torchstar.solve, sized(source, rows, columns)[1], objective="delivered")


def scaling(cache: Path) -> Rows:
    """Means over seeds, since the number of rounds varies with them."""
    for source, grid in itertools.product(("street", "storefront"), ((39, 42), (128, 128))):
        prepare, runs = partial(sized_solve, source, *grid), []
        for seed in range(3):
            work, began = prepare(), time.perf_counter()
            solution = work(seed=seed)
            whole = time.perf_counter() - began
            runs.append([int(solution.iterations), solution.seconds, whole, solution.rate.item()])
        peak = f"{resident_megabytes(prepare)[1]:,.0f}" if grid[0] == 128 else ""
        yield [source, math.prod(grid), *np.mean(runs, 0).tolist(), peak]


def main() -> None:
    parts: dict[str, tuple[list[str], Callable[[Path], Rows]]] = {
        "quality": (["scenes", "mean shortfall", "worst"], quality),
        "adam": (
            ["N", "scene", "torchstar, s", "Adam's time over ours", "median"],
            lambda cache: against_adam(cache, arguments.seeds, arguments.edges, arguments.scenes),
        ),
        "scaling": (
            ["source", "N", "steps", "seconds", "with scoring", "rate", "peak MB"],
            scaling,
        ),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument(
        "--cache", type=Path, default=Path(".delivered_cache"), help="of the best known surfaces"
    )
    parser.add_argument("--seeds", type=int, default=3, help="for each scene, against Adam")
    parser.add_argument("--edges", type=int, nargs="+", default=[16, 32], help="of those surfaces")
    parser.add_argument("--scenes", nargs="+", default=["street", *"0123"], help="presets or seeds")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    print(hardware())
    for name in arguments.only:
        print_table(parts[name][0], parts[name][1](arguments.cache))


if __name__ == "__main__":
    main()
