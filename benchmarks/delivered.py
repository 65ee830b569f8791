"""How good, how fast and how large `delivered` gets."""

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchstar
from benchmarks.adam import adam_loop
from benchmarks.common import hardware, print_table
from benchmarks.memory import resident_megabytes
from benchmarks.scenes import scene
from torchstar.draws.fading import fading_of
from torchstar.optimizers.rounds import Runners, climb_round
from torchstar.optimizers.schedule import Round
from torchstar.progress import Monitor
from torchstar.solver.options import Options
from torchstar.solver.problem import Problem
from torchstar.solver.starts import starting_surfaces
from torchstar.sources.statistics import Statistics

SHORTFALL = 0.05
STEPS = (28, 40, 56, 80, 112, 160, 224, 320, 448, 640, 896)
ADAM = ((8, 0.3), (16, 0.4), (32, 0.3))  # draws and learning rate, tuned on the scenes below
PATIENCE = 30  # times torchstar's time, after which Adam is given up
Design = tuple[int, Callable[[], Tensor]]
Rows = Iterator[list[object]]


def rate(statistics: Statistics, surface: Tensor, seed: int = 0) -> float:
    return torchstar.evaluate(
        statistics.to(torch.float32), surface, objective="delivered", seed=seed
    ).rate.item()


def best_known(statistics: Statistics) -> Tensor:
    """The best of 8 long runs, picked on draws other than those that `rate` reports on."""
    problem = Problem.of(statistics, Options(objective="delivered", starts=8, seed=77))
    # On the draws that rates are reported on, not the ascent's coarse ones.
    landscape = replace(problem.landscape(), fading=fading_of(statistics.to(torch.float32)))
    feasible, surfaces = problem.feasible(), starting_surfaces(problem)
    with torch.inference_mode():
        for plan in (Round(200, 8, 1, 1), Round(100, 32, 0.25, 1)):
            surfaces = climb_round(landscape, feasible, Runners(surfaces), plan, Monitor())[
                0
            ].surfaces
        return surfaces[landscape.judged(surfaces, (), 1000).mean(-1).argmax(), 0].clone()


def quality() -> Rows:
    gaps = [
        rate(each, best_known(each)) - rate(each, torchstar.solve(each, samples=2).coefficients)
        for each in map(scene, range(60))
    ]
    yield [len(gaps), float(np.mean(gaps)), max(gaps)]


def _soonest(
    ladders: dict[str, list[Design]], reaches: Callable[[Tensor], bool], patience: float
) -> tuple[float, str | None]:
    """The least time in which a design arrives, and its name; else `patience` and None.

    A ladder's designs take ever longer, so it is left once it is slower than the best so far.
    """
    best: tuple[float, str | None] = patience, None
    spent = dict.fromkeys(ladders, 0.0)
    while spent and spent[name := min(spent, key=spent.__getitem__)] < best[0]:
        steps, design = ladders[name].pop(0)
        began = time.perf_counter()
        surface = design()
        spent[name] = time.perf_counter() - began
        if spent[name] < best[0] and reaches(surface):
            best = spent[name], f"{steps} steps, {name}"
        if not ladders[name]:
            del spent[name]
    return best


def _race(statistics: Statistics) -> list[object]:
    target = rate(statistics, best_known(statistics)) - SHORTFALL

    def reaches(surface: Tensor) -> bool:
        return rate(statistics, surface) >= target

    def ours(steps: int, starts: int) -> Tensor:
        solution = torchstar.solve(statistics, starts=starts, max_iterations=steps, samples=2)
        return solution.coefficients

    own_ladders: dict[str, list[Design]] = {
        f"starts={starts}": [(n, partial(ours, n, starts)) for n in STEPS if n <= 448]
        for starts in (1, 8)
    }
    peer_ladders: dict[str, list[Design]] = {
        f"{draws} draws": [
            (n, partial(adam_loop, statistics, n, draws, size))
            for n in STEPS
            if draws < n <= 40 * draws
        ]
        for draws, size in ADAM
    }
    own, how = _soonest(own_ladders, reaches, math.inf)
    if how is None:
        return ["did not arrive", "", "", "", ""]
    theirs, their_way = _soonest(peer_ladders, reaches, PATIENCE * own)
    over = "" if their_way else "over "
    return [own, how, f"{over}{theirs:.2f}", their_way or "", f"{over}{theirs / own:.1f}"]


def against_adam() -> Rows:
    adam_loop(scene(0), 2, 2, 0.1)  # Its first call imports much of PyTorch.
    for edge in (16, 32):
        sizes = {"surface.rows": edge, "surface.columns": edge}
        yield [edge**2, "street", *_race(torchstar.load("street", overrides=sizes))]
        for seed in range(4):
            yield [edge**2, f"scene {seed}", *_race(scene(seed, (edge, edge)))]


def sized_solve(source: str, rows: int, columns: int) -> Callable[..., torchstar.Solution]:
    statistics = torchstar.load(
        source, overrides={"surface.rows": rows, "surface.columns": columns}
    )
    return partial(torchstar.solve, statistics, objective="delivered")


def scaling() -> Rows:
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
