"""How good, how fast and how large `delivered` gets."""

import argparse
import itertools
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
from benchmarks.adam import adam_loop
from benchmarks.common import hardware, print_table, seconds
from benchmarks.memory import resident_megabytes
from benchmarks.scenes import scene
from torchstar.channels.statistics import Statistics
from torchstar.optimizers.stochastic import Round, climb_round
from torchstar.progress import Monitor
from torchstar.solver.options import Options
from torchstar.solver.problem import Problem
from torchstar.solver.starts import starting_surfaces

SHORTFALL = 0.05
STEPS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320)
Rows = Iterator[list[object]]


def rate(statistics: Statistics, surface: Tensor, seed: int = 0) -> float:
    return torchstar.evaluate(
        statistics.to(torch.float32), surface, objective="delivered", seed=seed
    ).rate.item()


def best_known(statistics: Statistics) -> Tensor:
    """The best of 8 long runs, picked on draws other than those that `rate` reports on."""
    problem = Problem.of(statistics, Options(objective="delivered", starts=8, seed=77))
    landscape, feasible, surfaces = (
        problem.landscape(),
        problem.feasible(),
        starting_surfaces(problem),
    )
    with torch.no_grad():
        for plan in (Round(200, 8, 1, 1), Round(100, 32, 0.25, 1)):
            surfaces = climb_round(landscape, feasible, surfaces, plan, Monitor())[0]
        return surfaces[landscape.judged(surfaces, 1000).mean(-1).argmax(), 0]


def quality() -> Rows:
    results = []
    for statistics in map(scene, range(60)):
        solution = torchstar.solve(statistics, samples=2)
        gap = rate(statistics, best_known(statistics)) - rate(statistics, solution.coefficients)
        results.append((gap, solution.seconds))
    gaps, times = np.array(results).T
    yield [len(gaps), gaps.mean(), gaps.max(), np.median(times)]


def _soonest(
    designs: list[tuple[str, Callable[[int], Tensor]]], reaches: Callable[[Tensor], bool]
) -> tuple[float, str]:
    """The least time in which any design reaches the target, over a ladder of step counts."""
    best, chosen = math.inf, "never"
    for steps in STEPS:
        hopeful = []
        for name, design in designs:
            began = time.perf_counter()
            surface = design(steps)
            if time.perf_counter() - began > 1.2 * best:
                continue
            if not reaches(surface):
                hopeful.append((name, design))
            elif (spent := seconds(partial(design, steps), 3)) < best:
                best, chosen = spent, f"{steps} steps{name}"
        designs = hopeful
    return best, chosen


def against_adam() -> Rows:
    for edge in (16, 32):
        cases = {
            "street": torchstar.load(
                "street", overrides={"surface.rows": edge, "surface.columns": edge}
            )
        }
        cases |= {f"scene {seed}": scene(seed, (edge, edge)) for seed in (0, 1)}
        for name, statistics in cases.items():
            target = rate(statistics, best_known(statistics)) - SHORTFALL

            def reaches(surface: Tensor, case: Any = statistics, least: float = target) -> bool:
                return rate(case, surface) >= least

            def ours(steps: int, case: Any = statistics) -> Tensor:
                return torchstar.solve(case, starts=1, max_iterations=steps, samples=2).coefficients

            peers: Any = [
                (
                    f" of {draws}, rate {size}",
                    partial(adam_loop, statistics, draws=draws, learning_rate=size),
                )
                for draws, size in itertools.product((4, 16), (0.3, 0.6, 1.2))
            ]
            own, theirs = _soonest([("", ours)], reaches), _soonest(peers, reaches)
            yield [edge**2, name, *own, *theirs, f"{theirs[0] / own[0]:.1f}"]


def sized_solve(source: str, rows: int, columns: int) -> Callable[[], torchstar.Solution]:
    statistics = torchstar.load(
        source, overrides={"surface.rows": rows, "surface.columns": columns}
    )
    return partial(torchstar.solve, statistics, objective="delivered")


def scaling() -> Rows:
    for source, grid in itertools.product(("street", "storefront"), ((39, 42), (128, 128))):
        prepare = partial(sized_solve, source, *grid)
        work, began = prepare(), time.perf_counter()
        solution, whole = work(), time.perf_counter() - began
        peak = resident_megabytes(prepare)[1] if grid[0] == 128 else math.nan
        figures = (solution.seconds, whole, solution.rate.item(), f"{peak:,.0f}")
        yield [source, math.prod(grid), int(solution.iterations), *figures]


def main() -> None:
    parts = {
        "quality": (["scenes", "mean shortfall", "worst", "median seconds"], quality),
        "adam": (["N", "scene", "torchstar, s", "in", "Adam, s", "in", "ratio"], against_adam),
        "scaling": (
            ["source", "N", "steps", "seconds", "with scoring", "rate", "peak MB"],
            scaling,
        ),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    print(hardware())
    for name in parser.parse_args().only:
        print_table(parts[name][0], parts[name][1]())


if __name__ == "__main__":
    main()
