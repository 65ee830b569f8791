"""The sum rate against WMMSE and a published set-up, and each design under every other's score."""

import argparse
import itertools
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torchstar
from benchmarks.common import hardware, print_table, seconds
from benchmarks.wmmse import best_over_subsets, wmmse_powers
from examples.wmmse import alternating, sum_rate, wmmse
from torchstar.tensors import complex_normal

DRAWS = 1000
SCHEMES = (("max_min", "optimal"), ("sum_rate", "optimal"), ("max_min", "zf"), ("max_min", "mrt"))


def precoders() -> None:
    channels = complex_normal(np.random.default_rng(0), DRAWS, 4, 4)
    ours = partial(torchstar.optimal_precoder, channels, 1000.0, utility="sum_rate")
    plain = sum_rate(channels.numpy(), wmmse(channels.numpy(), 1000, 2000))
    rows = [
        ["torchstar", ours().rate.mean().item(), seconds(ours)],
        ["WMMSE, 2,000 iterations", plain.mean(), ""],
        [
            "the same on every subset",
            best_over_subsets(channels.numpy(), 1000, 2000).mean(),
            "",
        ],
    ]
    print_table(["M = K = 4, P = 1,000", "sum rate", "seconds"], rows)


def served_users() -> None:
    """How far the choice of users falls short of WMMSE's on its best subset."""

    def row(precoder: str, size: tuple[int, int]) -> list[Any]:
        channels = complex_normal(np.random.default_rng(0), 100, *size)
        priority = np.linspace(1, 2, size[1])
        ours = torchstar.optimal_precoder(
            channels, 1000.0, priority=priority.tolist(), utility="sum_rate", precoder=precoder
        ).rate.numpy()
        method = wmmse if precoder == "optimal" else wmmse_powers
        peer = best_over_subsets(channels.numpy(), 1000, 100, priority, method)
        short = (peer - ours).clip(0)
        return [precoder, *size, ours.mean(), peer.mean(), f"{short.mean():.4f}", short.max()]

    header = ["P = 1,000", "M", "K", "torchstar", "WMMSE, best subset", "mean shortfall", "worst"]
    cases = itertools.product(("optimal", "mrt"), ((4, 6), (4, 8), (8, 8)))
    print_table(header, itertools.starmap(row, cases))


def known_channels() -> None:
    links = torchstar.draw("three_users", DRAWS)
    solve = partial(torchstar.solve, links, instantaneous=True, utility="sum_rate", protocol="ts")
    with threadpool_limits(1):  # Its products are too small to share.
        peer = solve(method=alternating)
    loop = peer.rate.item()
    rows: list[list[Any]] = [["NumPy loop", loop, peer.seconds]]
    limit = next(n for n in range(1, 100) if solve(starts=1, max_iterations=n).rate >= loop)
    ways: dict[str, dict[str, Any]] = {
        f"torchstar, {limit} iterations from one start": {"starts": 1, "max_iterations": limit},
        "torchstar, by default": {},
        "random phases": {"start": "random", "max_iterations": 0},
    }
    for name, options in ways.items():
        work = partial(solve, **options)
        rows.append([name, work().rate.item(), seconds(work)])
    print_table(["Jiang, Cheng and Yu", "sum rate", "seconds"], rows)


def schemes() -> None:
    def row(utility: str, precoder: str) -> list[Any]:
        surface = torchstar.solve(
            "street", utility=utility, precoder=precoder, samples=2
        ).coefficients
        scores = (
            torchstar.evaluate("street", surface, utility=u, precoder=p, samples=4000)
            for u, p in SCHEMES
        )
        return [f"{utility}, {precoder}", *(each.rate.item() for each in scores)]

    print_table(["street, designed for", *map(", ".join, SCHEMES)], itertools.starmap(row, SCHEMES))


if __name__ == "__main__":
    parts = {each.__name__: each for each in (precoders, served_users, known_channels, schemes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    names = parser.parse_args().only
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    print(hardware(), f"on {torch.get_num_threads()} threads")
    for name in names:
        parts[name]()
