"""Active surfaces: rates and CPU times on `street`, memory, and fractional programming.

Usage: python -m benchmarks.active [street] [memory] [published] [--channels 14] [--rounds 6000]
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import torchstar
from benchmarks.common import print_table
from benchmarks.fractional import ROUNDS, fractional_programming
from benchmarks.memory import resident_megabytes

LEVELS = ((10, -90), (0, -70))  # the surface's budget and its elements' noise, in dBm


def _timed(source: Any, **options: Any) -> tuple[torchstar.Solution, float]:
    begun = time.process_time()
    return torchstar.solve(source, **options), time.process_time() - begun


def _street(budget: float, noise: float, **keys: Any) -> Any:
    levels = {"amplifier_dbm": budget, "amplifier_noise_dbm": noise}
    return torchstar.load("street", overrides=levels | keys)


def street(repeats: int = 2) -> None:
    """The times are the least of `repeats`."""
    sources = {"passive": torchstar.load("street")} | {each: _street(*each) for each in LEVELS}
    runs = [{name: _timed(each) for name, each in sources.items()} for _ in range(repeats)]
    times = {name: min(run[name][1] for run in runs) for name in sources}
    rows = [
        [str(name), float(result.rate), float(result.gain_db or 0), times[name] / times["passive"]]
        for name, (result, _) in runs[0].items()
    ]
    print_table(["budget and noise, dBm", "rate", "gain, dB", "CPU time over passive"], rows)


def _large() -> Callable[[], None]:
    def work() -> None:
        result, seconds = _timed(_street(*LEVELS[0], **{"surface.rows": 64, "surface.columns": 64}))
        print(f"N = 4,096: {result.rate:.3f} bit/s/Hz, {result.status}, {seconds:.0f} s of CPU")

    return work


def memory() -> None:
    print(f"The process's peak was {resident_megabytes(_large)[1]:.0f} MB.")


def published_links(distance: float, count: int) -> torchstar.LinkSet:
    """Rayleigh channels of two users at `distance` metres, with M = 4 and N = 256."""
    rng = np.random.default_rng([0, round(distance)])
    station, surface = np.array([0, -40]), np.array([200, 30])
    users = np.array([[distance, 0], [distance + 1, 0]])

    def link(offset: np.ndarray, exponent: float, *shape: int) -> np.ndarray:
        gain = 5e-4 * np.linalg.norm(offset, axis=-1, keepdims=True) ** -exponent
        return np.sqrt(gain / 2) * (rng.normal(size=(count, *shape, 2)) @ [1, 1j])

    return torchstar.links_from_arrays(
        link(surface - station, 2, 4, 256),
        link(users - surface, 2, 2, 256),
        direct_link=link(users - station, 5, 2, 4),
        side="rr",
        snapshot_axis="first",
        power_dbm=10 * np.log10(9900),
        noise_dbm=-70,
        amplifier_dbm=20,
        amplifier_gain_db=40,
    )


def _peer(links: torchstar.LinkSet, **options: Any) -> tuple[torchstar.Solution, float]:
    """With the CPU time of its own code, which leaves out our checks of its iterates."""
    times = []

    def method(problem: torchstar.Problem) -> Iterator[Any]:
        begun = time.process_time()
        for iterate in fractional_programming(problem):
            times.append(time.process_time() - begun)
            yield iterate
            begun = time.process_time()

    return torchstar.solve(links, method=method, **options), sum(times)


def published(channels: int, rounds: int) -> None:
    """Ours is timed with its scoring, at the fewest iterations that reach the peer's rate."""
    rows, known = [], {"instantaneous": True, "utility": "sum_rate"}
    for distance in (100, 200):
        links = published_links(distance, channels)
        ours, whole = _timed(links, **known)
        peer, taken = _peer(links, **known, max_iterations=rounds)
        for steps in (0, *2 ** np.arange(12)):
            brief, needed = _timed(links, **known, max_iterations=int(steps))
            if brief.rate >= peer.rate:
                break
        rates = [float(each or 0) for each in (ours.rate, ours.simulated_rate_error, peer.rate)]
        rows.append([distance, *rates, taken / needed, taken / whole])
    names = ["ours", "error", "the peer's", "times sooner at its rate", "at our own"]
    print_table(["L, m", *names], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["memory", "street", "published"])
    parser.add_argument("--channels", type=int, default=14)
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    parts = {
        "memory": memory,
        "street": street,
        "published": lambda: published(given.channels, given.rounds),
    }
    for part in given.parts:
        parts[part]()
