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
from benchmarks.common import hardware, print_table
from benchmarks.memory import resident_megabytes
from benchmarks.scenes import scene
from torchstar.channels.statistics import Statistics
from torchstar.optimizers.rounds import Round, climb_round
from torchstar.progress import Monitor
from torchstar.solver.options import Options
from torchstar.solver.problem import Problem
from torchstar.solver.starts import starting_surfaces

SHORTFALL = 0.05
STEPS = (28, 40, 56, 80, 112, 160, 224, 320)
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
    gaps = [
        rate(each, best_known(each)) - rate(each, torchstar.solve(each, samples=2).coefficients)
        for each in map(scene, range(60))
    ]
    yield [len(gaps), float(np.mean(gaps)), max(gaps)]


def _soonest(
    designs: dict[str, Callable[[int], Tensor]], reaches: Callable[[Tensor], bool]
) -> tuple[float, str]:
    """The least time in which a design reaches the target, on a ladder of step counts.

    If none does, it is the time of the ladder's top, which is a lower bound.
    """
    for steps in STEPS:
        runs = []
        for name, design in designs.items():
            began = time.perf_counter()
            surface = design(steps)
            runs.append((time.perf_counter() - began, f"{steps} steps{name}", reaches(surface)))
        if arrived := [(spent, name) for spent, name, reached in runs if reached]:
            return min(arrived)
    return min(runs)[0], f"over {steps} steps"


def against_adam() -> Rows:
    for edge in (16, 32):
        cases = {
            "street": torchstar.load(
                "street", overrides={"surface.rows": edge, "surface.columns": edge}
            )
        }
        cases |= {f"scene {seed}": scene(seed, (edge, edge)) for seed in (0,)}
        for name, statistics in cases.items():
            target = rate(statistics, best_known(statistics)) - SHORTFALL

            def reaches(surface: Tensor, case: Any = statistics, least: float = target) -> bool:
                return rate(case, surface) >= least

            def ours(steps: int, case: Any = statistics) -> Tensor:
                return torchstar.solve(case, starts=1, max_iterations=steps, samples=2).coefficients

            peers: Any = {
                f" of {draws}": partial(adam_loop, statistics, draws=draws, learning_rate=size)
                for draws, size in ((8, 0.25), (16, 0.35))
            }
            own, theirs = _soonest({"": ours}, reaches), _soonest(peers, reaches)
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
        "quality": (["scenes", "mean shortfall", "worst"], quality),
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
