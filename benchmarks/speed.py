"""torchstar beside its peers, in one run: docs/3-measurements/speed.md."""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

import torchstar
from benchmarks import peers
from benchmarks.common import hardware, print_table, scenarios, seconds, shaped
from benchmarks.memory import resident_megabytes, tensor_megabytes
from benchmarks.target import warmed_up
from torchstar.learning.validation import best_known_sinr
from torchstar.problem.parts import STARTS
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import singles
from torchstar.tensors import complex_normal, generator

GAP_DB = 0.05
THREADS = sorted({1, torch.get_num_threads()})
OURS: dict[str, dict[str, object]] = {
    f"torchstar, {start} start": {"start": start} for start in STARTS
}
PEERS = {
    "SciPy L-BFGS-B": peers.scipy_lbfgs,
    "pymanopt CG": peers.pymanopt_conjugate_gradient,
    "cvxpy relaxation": peers.semidefinite_relaxation,
    "PyGAD": peers.pygad_search,
}
SCIPY, PYMANOPT, CVXPY, PYGAD = PEERS
# Edge of the grid, users, scenarios in a batch (0 for one at a time), cases, peers.
WORK = {
    "batch": (8, 4, 256, 5, (SCIPY,)),
    "64": (8, 4, 0, 41, (SCIPY,)),
    "64-slow": (8, 4, 0, 7, (CVXPY, PYGAD)),
    "1024": (32, 8, 0, 15, (SCIPY, PYMANOPT)),
    "4096": (64, 8, 0, 5, (SCIPY, PYMANOPT)),
}
Rows = Iterator[list[object]]
Setting = tuple[torch.dtype, int]  # precision and threads


@contextmanager
def threads(count: int, ours: bool) -> Iterator[None]:
    """Only the contender's own pool gets the threads, so that the other's cannot spin."""
    torch.set_num_threads(count if ours else 1)
    with threadpool_limits(1 if ours else count, user_api="blas"):
        yield


def prepared(
    name: str, dtype: torch.dtype, statistics: Statistics, target: Tensor
) -> Callable[[], float]:
    """A contender's work, which returns the share of scenarios that reached the target."""
    if name in OURS:
        options = {"optimizer": "lbfgs", **OURS[name]}
        return warmed_up(statistics.to(dtype), target, peers.ATTEMPTS, **options)
    pairs = zip(singles(statistics), target.view(-1).tolist(), strict=True)
    problems = [peers.Problem.of(each, sinr, dtype) for each, sinr in pairs]
    return lambda: float(np.mean([PEERS[name](problem) for problem in problems]))


def timed(
    name: str, setting: Setting, statistics: Statistics, target: Tensor
) -> tuple[float, float]:
    """A contender's seconds, and the share of scenarios that reached the target."""
    shares = []
    with threads(setting[1], name in OURS):
        work = prepared(name, setting[0], statistics, target)
        return seconds(lambda: shares.append(work())), shares[-1]


def promising(name: str, statistics: Statistics, target: Tensor) -> list[Setting]:
    """The precisions and thread counts that a small trial does not rule out."""
    dtypes = (torch.float32,) if name in OURS else (torch.float32, torch.float64)
    settings = [(dtype, count) for dtype in dtypes for count in THREADS]
    trial = {setting: timed(name, setting, statistics, target)[0] for setting in settings}
    fastest = min(trial.values())
    # Slow contenders go on with their best setting only.
    return [each for each in settings if trial[each] <= fastest * (1 if fastest > 0.5 else 2)]


def timing(edge: int, users: int, size: int, count: int, peers: tuple[str, ...]) -> Rows:
    batches = [
        scenarios(size or 1, 3000 + seed, **shaped(edge, edge, users)) for seed in range(count)
    ]
    cases = [(each, best_known_sinr(each, 8) * 10 ** (-GAP_DB / 10)) for each in batches]
    cases = [case if size else (case[0][0], case[1][0]) for case in cases]
    trial = (cases[0][0][:8], cases[0][1][:8]) if size else cases[0]
    runs = {name: {each: [] for each in promising(name, *trial)} for name in (*OURS, *peers)}  # type: ignore[var-annotated]
    for case in cases:  # Contenders take turns, so that a drift in the machine's speed hits all.
        for name, settings in runs.items():
            for setting, results in settings.items():
                results.append(timed(name, setting, *case))
    label = f"{size or 1} × N = {edge**2:,}, K = {users}"
    for name, settings in runs.items():
        best = min(settings, key=lambda each: float(np.median(settings[each], 0)[0]))  # noqa: B023
        times, shares = np.array(settings[best]).T
        low, median, high = 1000 * np.quantile(times, [0.25, 0.5, 0.75])
        before, peak = resident_megabytes(partial(prepared, name, best[0], *cases[0]))
        yield [
            label,
            name,
            f"{str(best[0])[6:]}, {best[1]}",
            f"{median:,.2f} ({low:,.2f} to {high:,.2f})",
            f"{shares.mean():.0%}",
            f"{peak - before:,.0f}",
        ]


def precoders() -> Rows:
    channels, power = complex_normal(generator(0, "scenarios", 3), 1000, 64, 4), 10.0
    for kappa in (0.0, 0.1):
        ours = partial(torchstar.optimal_precoder, channels, power, kappa_bs=kappa, kappa_ue=kappa)
        expected = ours().sinr.numpy()
        contenders = {"NumPy loop": (partial(peers.numpy_precoder, kappa=kappa), 1000)}
        if not kappa:
            contenders["cvxpy bisection, from 3"] = (partial(peers.cone_precoder), 3)
        # The name, the work, and the share of the 1,000 that it covers.
        works: list[tuple[str, Callable[[], object], float]] = [("torchstar", ours, 1.0)]
        for name, (solver, sample) in contenders.items():
            loop = partial(each_solved, solver, channels[:sample].numpy(), power)
            np.testing.assert_allclose(loop(), expected[:sample], rtol=1e-5)
            works.append((name, loop, sample / 1000))
        times = np.zeros((5, len(works), len(THREADS)))
        for turn, index, place in np.ndindex(times.shape):
            with threads(THREADS[place], index == 0):
                times[turn, index, place] = 1000 * seconds(works[index][1], 3) / works[index][2]
        medians = np.median(times, 0).min(-1)
        for (name, _, _), median in zip(works, medians, strict=True):
            yield [f"{kappa:g}", name, f"{median:,.1f}", f"{median / medians[0]:,.1f}"]


def each_solved(solver: Callable[..., float], channels: np.ndarray, power: float) -> list[float]:
    return [solver(each, power) for each in channels]


def large_solve(rows: int, columns: int, **options: object) -> Callable[[], torchstar.Solution]:
    statistics = torchstar.load(
        "storefront", overrides={"surface.rows": rows, "surface.columns": columns}
    )
    return partial(torchstar.solve, statistics, **options)  # type: ignore[arg-type]


def scaling() -> Rows:
    torch.set_num_threads(THREADS[-1])
    for optimizer in ("pgam", "lbfgs"):
        figures = []
        for grid in ((39, 42), (128, 128)):
            work = large_solve(
                *grid, optimizer=optimizer, start="random", starts=1, max_iterations=40
            )
            figures.append((1000 * seconds(work) / int(work().iterations), tensor_megabytes(work)))
        (small_time, small_size), (time, size) = figures
        yield [
            optimizer,
            f"{small_time:.2f} to {time:.2f} ({time / small_time:.1f}-fold)",
            f"{small_size:.1f} to {size:.1f} ({size / small_size:.1f}-fold)",
        ]


def commands() -> Rows:
    def run(*arguments: str) -> None:
        subprocess.run(
            [sys.executable, "-m", "torchstar", *arguments], check=True, capture_output=True
        )

    yield ["`torchstar --help`", f"{seconds(partial(run, '--help')):.2f} s"]
    with tempfile.TemporaryDirectory() as folder:
        yield [
            "`torchstar compare paper`",
            f"{seconds(partial(run, 'compare', 'paper', '--logdir', folder)):.1f} s",
        ]


def main() -> None:
    others = {
        "precoders": (["κ", "1,000 precoders", "ms", "time over torchstar's"], precoders),
        "scaling": (["N from 1,638 to 16,384", "ms an iteration", "peak MB of tensors"], scaling),
        "commands": (["work", "measured"], commands),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*WORK, *others], default=[*WORK, *others])
    parts = parser.parse_args().only
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    print(hardware())
    header = [
        "work",
        "contender",
        "precision, threads",
        "ms: median (quartiles)",
        "reached",
        "peak MB",
    ]
    if timings := [work for name, work in WORK.items() if name in parts]:
        print_table(header, (row for work in timings for row in timing(*work)))
    for name, (columns, rows) in others.items():
        if name in parts:
            print_table(columns, rows())


if __name__ == "__main__":
    main()
