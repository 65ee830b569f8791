"""What `mmse` delivers on estimated channels, and what it costs."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import torchstar
from benchmarks.common import hardware, print_table, seconds
from benchmarks.memory import resident_megabytes
from benchmarks.scenes import scene_keys
from torchstar.scenario.schema import Scenario
from torchstar.sources.from_scenario import statistics_from_scenario
from torchstar.sources.statistics import Statistics

SAMPLES = 8000
Rows = Iterator[list[object]]


def _built(keys: dict[str, Any]) -> Statistics:
    return statistics_from_scenario(Scenario.parse(keys))


def street() -> Rows:
    for level in (None, 23, 10):
        source = torchstar.load("street", overrides={} if level is None else {"pilot_dbm": level})
        mmse, optimal = (
            torchstar.solve(source, precoder=name, samples=SAMPLES) for name in ("mmse", "optimal")
        )
        assert mmse.user_rates is not None
        apart = mmse.user_rates.max() - mmse.user_rates.min()
        yield [level or "none", mmse.rate.item(), apart.item(), optimal.rate.item()]


def _gains(utility: str, scenes: int) -> list[object]:
    """Of `mmse` over `optimal` on estimates, with pilots 5 to 25 dB under the budget."""
    gains = []
    for seed in range(scenes):
        keys, below = scene_keys(seed), np.random.default_rng([seed, 20]).uniform(5, 25)
        source = _built(keys | {"pilot_dbm": keys["power_dbm"] - below})
        mmse, optimal = (
            torchstar.solve(source, utility=utility, precoder=name, samples=2000).rate.item()
            for name in ("mmse", "optimal")
        )
        gains.append(mmse - optimal)
    return [utility, scenes, float(np.mean(gains)), min(gains), sum(each < 0 for each in gains)]


def large(pilots: bool) -> Callable[[], torchstar.Solution]:
    """M = 64, K = 8 and N = 1,024."""
    keys = scene_keys(0, (32, 32))
    keys["users"] = [user for seed in range(8) for user in scene_keys(seed)["users"]][:8]
    keys["base_station"]["antennas"] = 64
    return partial(torchstar.solve, _built(keys | ({"pilot_dbm": 20} if pilots else {})))


def cost() -> Rows:
    sources = [torchstar.load("street", overrides=each) for each in ({}, {"pilot_dbm": 23})]
    plain, piloted = (seconds(partial(torchstar.solve, each)) for each in sources)
    yield ["street", plain, piloted, f"{piloted / plain:.1f}", ""]
    plain, piloted = (seconds(large(each), 1) for each in (False, True))
    peak = f"{resident_megabytes(partial(large, True))[1]:,.0f}"
    yield ["M = 64, K = 8, N = 1,024", plain, piloted, f"{piloted / plain:.1f}", peak]


def main() -> None:
    gains = ["utility", "scenes", "mean gain of mmse", "least", "scenes behind"]
    parts: dict[str, tuple[list[str], Callable[[], Any]]] = {
        "street": (["pilot_dbm", "mmse", "users apart", "optimal"], street),
        "max_min": (gains, lambda: [_gains("max_min", 30)]),
        "sum_rate": (gains, lambda: [_gains("sum_rate", 12)]),
        "cost": (["source", "plain, s", "with pilots, s", "ratio", "peak MB"], cost),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    warnings.filterwarnings("ignore", "more power cannot")
    print(hardware())
    for name in parser.parse_args().only:
        print_table(parts[name][0], parts[name][1]())


if __name__ == "__main__":
    main()
