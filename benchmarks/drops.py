"""Random users: `python -m benchmarks.drops [--only PART] [--drops D]`.

Times are those of the process on one thread, but for `busy`, which needs an idle machine.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import psutil
import torch

import torchstar
from benchmarks.common import hardware, print_table
from examples.adam import proposed

SHORTFALL, COMMON_DRAWS = 0.05, 200
STEPS = (12, 18, 27, 40, 60, 90, 135, 200)
_SOLVES = """
import time, torchstar
torchstar.solve("street")
print(flush=True), input()
began = time.perf_counter()
for _ in range(3):
    torchstar.solve("street")
print((time.perf_counter() - began) / 3)
"""


def street(**overrides: Any) -> Any:
    """`street`, with each of its four users anywhere in a box on its own side."""
    boxes = [{"x": [-15, 15], "y": y, "z": 1.5} for y in ([-15, -5], [5, 15])]
    regions = {f"users.{user}.position": boxes[user // 2] for user in range(4)}
    return torchstar.load("street", overrides=regions | overrides)


def timed(source: Any, **options: Any) -> tuple[torchstar.Solution, float]:
    began = time.process_time()
    return torchstar.solve(source, **options), time.process_time() - began


def on_common_draws(solution: torchstar.Solution) -> float:
    return torchstar.evaluate(street(), solution.coefficients, samples=COMMON_DRAWS).rate.item()


def batch(drops: int) -> None:
    """Against the same drops as a batch of scenarios, each of which gets a single solve's care."""
    single = min(timed("street")[1] for _ in range(3))
    runs = {
        "the default": timed(street(), drops=drops),
        "a single solve's schedule": timed(street().drops(drops, 0)[0], samples=100),
    }
    rows = ([name, on_common_draws(s), time, time / single] for name, (s, time) in runs.items())
    print_table([f"{drops} drops", "mean rate", "seconds", "single solves"], rows)


def adam(drops: int) -> None:
    """Each gets the shortest run that comes near the best mean. The time is that of the design."""
    goal = on_common_draws(torchstar.solve(street(), drops=drops, starts=8)) - SHORTFALL
    runs: dict[str, Callable[[int], dict[str, Any]]] = {
        "ours": lambda steps: {"max_iterations": steps},
        "ours, one start": lambda steps: {"max_iterations": steps, "starts": 1},
        "Adam as it is, stopped early": lambda steps: {"method": proposed, "max_iterations": steps},
        "Adam, its schedule shortened": lambda steps: {"method": partial(proposed, steps=steps)},
    }

    def row(name: str) -> list[object]:
        for steps in STEPS:
            began = time.perf_counter()
            solution, seconds = timed(street(), drops=drops, samples=2, **runs[name](steps))
            seconds *= solution.seconds / (time.perf_counter() - began)
            if (rate := on_common_draws(solution)) >= goal:
                break
        return [name, steps, rate, seconds]

    print_table([f"to {goal:.3f} on {drops} drops", "steps", "rate", "seconds"], map(row, runs))


def growth(drops: int) -> None:
    """Of the time and the memory, from so many drops to ten times as many."""

    def row(count: int) -> list[object]:
        process, sizes = psutil.Process(), []
        solution, seconds = timed(
            street(), drops=count, callback=lambda *_: sizes.append(process.memory_info().rss)
        )
        return [count, solution.rate.item(), 1000 * seconds / count, max(sizes) // 10**6]

    print_table(["drops", "rate", "ms a drop", "most MB"], map(row, (drops, 10 * drops)))


def users(_: int) -> None:
    """One drop of 64 users, for 64 antennas."""
    crowd = street(**{"users.*.count": 16, "base_station.antennas": 64}).drops(1, 0)[0][0]
    runs = {"street": timed("street"), "64 users, 64 antennas": timed(crowd)}
    rows = ([name, solution.rate.item(), seconds] for name, (solution, seconds) in runs.items())
    print_table(["", "rate", "seconds"], rows)


def presets(drops: int) -> None:
    """The manual's table of what a surface knows."""

    def shown(result: Any) -> str:
        return f"{result.rate:.2f} ± {result.simulated_rate_error:.2f}"

    def row(name: str, utility: str) -> list[object]:
        known = torchstar.solve(name, utility=utility, instantaneous=True, drops=10 * drops)
        each = torchstar.solve(name, utility=utility, drops=drops)
        one = torchstar.solve(torchstar.draw(name, 4000), utility=utility).coefficients
        for_all = torchstar.evaluate(name, one, utility=utility, drops=4 * drops, samples=25)
        return [name, utility, *map(shown, (known, each, for_all))]

    rows = (row(*each) for each in (("half_circles", "max_min"), ("three_users", "sum_rate")))
    print_table(["", "utility", "each channel", "each drop", "all drops"], rows)
    least = torchstar.solve("half_circles", instantaneous=True, drops=10 * drops, target_rate=1)
    print(f"A rate of 1 needs {least.power_dbm:.2f} ± {least.power_dbm_error:.2f} dBm.")


def busy(_: int) -> None:
    """The wall time of a solve under the default number of threads."""
    settings = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}

    def solves(count: int) -> float:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", _SOLVES]
        runs: list[Any] = [subprocess.Popen(command, env=settings, **pipes) for _ in range(count)]
        for run in runs:
            run.stdout.readline()
        for run in runs:
            print(file=run.stdin, flush=True)
        return max(float(run.communicate()[0]) for run in runs)

    times = {"alone": solves(1), "two at once": solves(2)}
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            times["beside a busy core"] = solves(1)
        finally:
            other.kill()
    rows = ([name, seconds, seconds / times["alone"]] for name, seconds in times.items())
    print_table(["street", "seconds", "times as long"], rows)


def main() -> None:
    parts = {each.__name__: each for each in (presets, batch, adam, growth, users, busy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--drops", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    torch.set_num_threads(1)
    print(hardware())
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments.drops)


if __name__ == "__main__":
    main()
