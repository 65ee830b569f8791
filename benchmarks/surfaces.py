"""Own surfaces beside long Adam runs, and connected elements beside single ones.

python -m benchmarks.surfaces [--only own groups known memory]
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchstar
from examples.surfaces import Coupled, Lossy, Resonant, TwoSurfaces


def rayleigh(
    rng: np.random.Generator, samples: int, elements: int = 32, side: str = "ttrr"
) -> torchstar.LinkSet:
    """The set-up of github.com/hyu-li/bd-ris: no direct link, and hops of 50 m and 2.5 m."""

    def link(metres: float, rows: int) -> np.ndarray:
        values = rng.standard_normal((samples, rows, elements, 2)) @ [1, 1j]
        return (1e-3 * metres**-2.2 / 2) ** 0.5 * values

    links = link(50, 4), link(2.5, len(side))
    return torchstar.links_from_arrays(*links, side=side, noise_dbm=-80, power_dbm=4)


def timed(source: Any, **options: Any) -> tuple[torchstar.Solution, float]:
    began = time.perf_counter()
    return torchstar.solve(source, **options), time.perf_counter() - began


def adam(problem: torchstar.Problem, rate: float, steps: int = 1000) -> Tensor:
    controls = problem.random().requires_grad_()
    optimizer = torch.optim.Adam([controls], rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (-problem.objective(controls).sum()).backward()
        optimizer.step()
        schedule.step()
    return controls


class Stacked(torch.nn.Module):
    """Two layers of phases, with a unitary DFT between them."""

    def __init__(self, elements: int) -> None:
        super().__init__()
        self.phases = torch.nn.Parameter(2 * torch.pi * torch.rand(2, elements))
        self.between = torch.fft.fft(torch.eye(elements), norm="ortho")

    def forward(self) -> tuple[None, Tensor]:
        first, second = torch.exp(1j * self.phases)
        return None, first.unsqueeze(-1) * self.between * second


class Reactive(torch.nn.Module):
    """A load's reactance in units of 50 Ω, behind a resistance, and a split by a sigmoid."""

    def __init__(self, elements: int) -> None:
        super().__init__()
        self.reactance = torch.nn.Parameter(torch.randn(2, elements))
        self.split = torch.nn.Parameter(torch.randn(elements))

    def forward(self) -> tuple[Tensor, Tensor]:
        load = 0.1 + 1j * self.reactance
        transmission, reflection = (load - 1) / (load + 1)
        return self.split.sigmoid().sqrt() * transmission, (
            -self.split
        ).sigmoid().sqrt() * reflection


def own_cases() -> Iterator[tuple[str, Any, Callable[..., Any], dict[str, Any]]]:
    users = torchstar.load("street").origin["scenario"]["users"]
    small = {"surface.rows": 6, "surface.columns": 8, "carrier_ghz": 2.4, "wavelength_m": None}
    front = torchstar.load("street", overrides=small | {"users": users[2:]})
    path = torch.randn(16, 16, dtype=torch.complex128, generator=torch.manual_seed(0)) / 16
    known = {"instantaneous": True, "samples": 20, "overrides": {"side": "rr"}}
    yield "Lossy, street", "street", Lossy, {}
    yield "Coupled, street's front", front, Coupled, {}
    yield "Resonant, street's front", front, Resonant, {}
    yield "Lossy, known channels", rayleigh, Lossy, known | {"overrides": {"side": "tr"}}
    yield (
        "Resonant, known channels",
        rayleigh,
        Resonant,
        known | {"overrides": {"side": "rr", "carrier_ghz": 2.4}},
    )
    yield "TwoSurfaces, known channels", rayleigh, partial(TwoSurfaces, path=path), known
    # The search was not tuned on these.
    yield "Stacked, street's front", front, Stacked, {}
    yield "Reactive, street", "street", Reactive, {}
    yield "Lossy, storefront", "storefront", Lossy, {"objective": "delivered"}
    yield "Lossy, half_circles", "half_circles", Lossy, {"drops": 4}
    yield "Stacked, known channels", rayleigh, Stacked, known | {"utility": "sum_rate"}
    yield "Reactive, known channels", rayleigh, Reactive, known | {"overrides": {}}


def own() -> None:
    print("| surface | ours | the best of 4 Adam runs | time over that of ideal elements |")
    for name, source, model, options in own_cases():
        timed(source, **options)
        ideal, (ours, seconds) = (
            timed(source, **options)[1],
            timed(source, surface_model=model, **options),
        )
        peers = [
            torchstar.solve(source, surface_model=model, method=partial(adam, rate=rate), **options)
            for rate in (0.05, 0.1, 0.2, 0.4)
        ]
        best = max(float(each.rate) for each in peers)
        print(f"| {name} | {ours.rate:.3f} | {best:.3f} | {seconds / ideal:.1f} |", flush=True)


def _by_group(source: Any, sizes: tuple[int, ...], **options: Any) -> None:
    print("| L | rate | time over that of L = 1 | reciprocal | its time |")
    timed(source, **options)
    single = timed(source, **options)[1]
    for size in sizes:
        cells = []
        for reciprocal in (False, True):
            result, seconds = timed(source, group_size=size, reciprocal=reciprocal, **options)
            cells += [f"{result.rate:.2f} ± {result.simulated_rate_error:.2f}"]
            cells += [f"{seconds / single:.1f}"]
        print(f"| {size} | {' | '.join(cells)} |", flush=True)


def groups() -> None:
    _by_group("street", (1, 2, 4, 12, 15, 120))


def known() -> None:
    _by_group(rayleigh, (1, 2, 4, 8, 16, 32), instantaneous=True, utility="sum_rate", samples=100)


def memory() -> None:
    large = {"surface.rows": 64, "surface.columns": 64}
    for size in (1, 16):
        result, seconds = timed("street", overrides=large, group_size=size)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"N = 4,096, L = {size}: {result.rate:.2f} in {seconds:.0f} s, {peak:.2f} GB so far")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (memory, groups, known, own)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    warnings.simplefilter("ignore")
    for part in parser.parse_args().only:
        parts[part]()
