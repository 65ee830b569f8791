"""Own utilities with constraints: beside primal-dual Adam, and beside an exact search for NOMA."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchstar
from benchmarks import two_users
from benchmarks.common import hardware, print_table
from benchmarks.constrained_metrics import PROBLEMS
from benchmarks.own import Design, Rows
from benchmarks.own_adam import Links, adam_on_links, drawn_links
from benchmarks.scenes import scene
from examples.noma import Noma
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics

LONG_RUN = [24] * 700 + [128] * 200  # draws in each step
FRESH_DRAWS = 10_000
ALLOWED = 0.05  # bit/s/Hz, by which a run of Adam may miss a rate and still count
STREET_FLOOR, FLOOR_SHARE = 2.5, 0.75  # bit/s/Hz; elsewhere, this share of the max-min rate


class PrimalDual:
    """The Lagrangian of one step, with multipliers whose steps suit constraints in bit/s/Hz."""

    def __init__(self) -> None:
        self.running: Tensor | None = None  # the objective's size, and then the constraints
        self.multipliers = torch.tensor(0.25)  # From 0, a power would first fall to nothing.

    def __call__(self, metric: Any, means: Tensor) -> Tensor:
        value, constraints = metric.overall(means), metric.constraints(means)
        now = torch.cat([value.abs()[None], constraints]).detach()
        self.running = now if self.running is None else self.running.lerp(now, 0.1)
        self.multipliers = (self.multipliers - 0.02 * now[1:]).relu()
        weights = (self.multipliers - 0.5 * self.running[1:]).relu()
        return value / self.running[0] + weights @ constraints


def scored(statistics: Statistics, design: Design) -> tuple[float, float]:
    """The value and the least constraint, on fresh draws."""
    source, surface = statistics.to(torch.float32), design[0].to(torch.complex64)
    result = torchstar.evaluate(source, surface, utility=design[1], samples=FRESH_DRAWS, seed=5)
    assert result.value is not None
    assert result.constraint_values is not None
    return float(result.value), float(result.constraint_values.min())


def long_runs(statistics: Statistics, links: Links, metric: Any) -> tuple[float, float]:
    """The score of the best of four. If none keeps its rates, of the one that comes nearest."""
    runs = [
        adam_on_links(statistics, links, metric, LONG_RUN, 0.25, seed, PrimalDual())
        for seed in range(4)
    ]
    scores = [scored(statistics, each) for each in runs]
    return max(scores, key=lambda score: (min(score[1], -ALLOWED), score[0]))


def floor_of(name: str, statistics: Statistics) -> float:
    if name == "street":
        return STREET_FLOOR
    return round(FLOOR_SHARE * float(torchstar.solve(statistics, precoder="rzf").rate), 2)


def timed(source: Source, metric: Any, **options: Any) -> tuple[torchstar.Solution, float]:
    began = time.process_time()
    return torchstar.solve(source, utility=metric, **options), time.process_time() - began


def without_constraints(kind: Any) -> Callable[..., Any]:
    return type("Free", (kind,), {"constraints": torchstar.Utility.constraints})


def time_ratio(seconds: float, source: Source, free: Any, **options: Any) -> str:
    """Minus the power does not depend on the surface, so without constraints it is refused."""
    try:
        return f"{seconds / timed(source, free, **options)[1]:.1f}"
    except torchstar.InputError:
        return ""


def fading(sources: dict[str, Statistics], titles: list[str]) -> Rows:
    for name, source in sources.items():
        links, floor = drawn_links(source, 16_384), floor_of(name, source)
        for title in titles:
            kind = PROBLEMS[title]
            solution, seconds = timed(source, kind(source.users, floor))
            value, least = scored(source, (solution.coefficients, solution.utility))
            best, their_least = long_runs(source, links, kind(source.users, floor))
            ratio = time_ratio(seconds, source, without_constraints(kind)(source.users, floor))
            gain = f"{(value - best) / abs(best):+.1%}"
            yield [name, title, f"{value:.4g}", gain, least, their_least, solution.status, ratio]


def known(sources: dict[str, Statistics], titles: list[str], count: int) -> Rows:
    options = {"instantaneous": True, "samples": count}
    for name, source in sources.items():
        floor = floor_of(name, source)
        for title in titles:
            kind = PROBLEMS[title]
            solution, seconds = timed(source, kind(source.users, floor), **options)
            free = without_constraints(kind)(source.users, floor)
            assert solution.constraint_values is not None
            assert solution.infeasible is not None
            least = f"{solution.constraint_values.min():.1e}"
            ratio = time_ratio(seconds, source, free, **options)
            yield [name, title, int(solution.infeasible), least, ratio]


def noma(count: int) -> Rows:
    for elements, power_dbm, least_rate in ((16, 30, 1.0), (16, 30, 3.0), (64, 10, 2.0)):
        links = two_users.rayleigh_links(count, elements, seed=elements)
        source = two_users.link_set(*links, power_dbm)
        snrs = float(source.power) * two_users.best_gains(*links)
        exact = torch.from_numpy(two_users.noma_sum_rate(snrs, least_rate))
        solution, seconds = timed(source, Noma(least_rate), instantaneous=True)
        assert solution.snapshot_values is not None
        assert solution.infeasible is not None
        gap = (solution.snapshot_values - exact)[exact.isfinite()].abs().max()
        ratio = time_ratio(seconds, source, without_constraints(Noma)(), instantaneous=True)
        counts = int(exact.isnan().sum()), int(solution.infeasible)
        yield [elements, least_rate, *counts, f"{gap:.4f}", ratio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["fading", "known", "noma"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scenes", nargs="+", default=["street", "3"], help="street, or seeds")
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--channels", type=int, default=16, help="known ones")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # The tables show the statuses, and Adam's misses.
    torch.set_num_threads(1)  # Times are those of the process.
    print(hardware())
    sources = {
        name: torchstar.load(name) if name == "street" else scene(int(name), (5, 8))
        for name in arguments.scenes
    }
    if "fading" in arguments.only:
        header = ["value", "over Adam", "least constraint", "Adam's", "status", "time ratio"]
        print_table(["scene", "maximised", *header], fading(sources, arguments.problems))
    if "known" in arguments.only:
        header = ["scene", "maximised", "infeasible", "least constraint", "time ratio"]
        print_table(header, known(sources, arguments.problems, arguments.channels))
    if "noma" in arguments.only:
        header = ["N", "least rate", "infeasible: exact", "ours", "largest gap", "time ratio"]
        print_table(header, noma(arguments.channels))


if __name__ == "__main__":
    main()
