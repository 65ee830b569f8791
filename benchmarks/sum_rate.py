"""The sum rate against WMMSE and a published set-up, and each design under every other's score."""

import itertools
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torchstar
from benchmarks import wmmse
from benchmarks.common import hardware, print_table, seconds
from examples.known_channels import link_file
from torchstar.sources.units import watts
from torchstar.tensors import complex_normal

DRAWS = 1000
SCHEMES = (("max_min", "optimal"), ("sum_rate", "optimal"), ("max_min", "zf"), ("max_min", "mrt"))


def precoders() -> None:
    channels = complex_normal(np.random.default_rng(0), DRAWS, 4, 4)
    ours = partial(torchstar.optimal_precoder, channels, 1000.0, utility="sum_rate")
    plain = wmmse.sum_rate(channels.numpy(), wmmse.wmmse(channels.numpy(), 1000, 2000))
    rows = [
        ["torchstar", ours().rate.mean().item(), seconds(ours)],
        ["WMMSE, 2,000 iterations", plain.mean(), ""],
        [
            "the same on every subset",
            wmmse.best_over_subsets(channels.numpy(), 1000, 2000).mean(),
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
        method = wmmse.wmmse if precoder == "optimal" else wmmse.wmmse_powers
        peer = wmmse.best_over_subsets(channels.numpy(), 1000, 100, priority, method)
        short = (peer - ours).clip(0)
        return [precoder, *size, ours.mean(), peer.mean(), f"{short.mean():.4f}", short.max()]

    header = ["P = 1,000", "M", "K", "torchstar", "WMMSE, best subset", "mean shortfall", "worst"]
    cases = itertools.product(("optimal", "mrt"), ((4, 6), (4, 8), (8, 8)))
    print_table(header, itertools.starmap(row, cases))


def known_channels() -> None:
    arrays = link_file(DRAWS)
    links, amplitude = torchstar.links_from_arrays(**arrays), watts(arrays["noise_dbm"]) ** -0.5
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random((DRAWS, links.elements)))
    each = zip(
        amplitude * arrays["bs_link"],
        arrays["user_link"],
        amplitude * arrays["direct_link"],
        phases,
        strict=True,
    )
    with threadpool_limits(1):  # Its products are too small to share.
        began = time.perf_counter()
        loop = np.mean(
            [wmmse.alternate(g, q, d, float(links.power), start) for g, q, d, start in each]
        )
        rows: list[list[Any]] = [["NumPy loop", loop, time.perf_counter() - began]]
    solve = partial(torchstar.solve, links, instantaneous=True, utility="sum_rate", protocol="ts")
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
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    print(hardware(), f"on {torch.get_num_threads()} threads")
    precoders()
    served_users()
    known_channels()
    schemes()
