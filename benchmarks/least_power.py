"""What `target_rate` costs beside a plain solve, and beside alternating semidefinite relaxation."""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import torchstar
from benchmarks.common import hardware, print_table, seconds
from examples.relaxation import relaxation

RATE, BATCH, COMPARED = 3, 200, 8
Rows = Iterator[list[object]]


def against_plain() -> Rows:
    """The plain solve is at the power that the other finds."""
    street = torchstar.load("street")
    cases: dict[str, tuple[Any, float, dict[str, Any]]] = {
        "street, R = 2": (street, 2, {}),
        "street, R = 4": (street, 4, {}),
        "storefront, R = 6": (torchstar.load("storefront"), 6, {"samples": 1000}),
        "street, 50 known channels, R = 4": (street, 4, {"instantaneous": True, "samples": 50}),
    }
    for name, (source, rate, options) in cases.items():
        work = partial(torchstar.solve, source, target_rate=rate, **options)
        level = float(work().power_dbm)  # type: ignore[arg-type]
        plain = partial(torchstar.solve, source.replace(power=10 ** (level / 10 - 3)), **options)
        ours, usual = seconds(work), seconds(plain)
        yield [name, f"{level:.2f}", ours, usual, f"{ours / usual:.1f}"]


def against_relaxation() -> Rows:
    """Standard normal links with M = 4, K = 2 and N = 20, and a user on each side."""
    rng, side = np.random.default_rng(0), np.array([0, 1])
    first, second = (rng.normal(0, 0.5**0.5, (BATCH, n, 20, 2)) @ [1, 1j] for n in (4, 2))

    def solve(part: slice, power_dbm: float = 30, **options: Any) -> torchstar.Solution:
        links = torchstar.links_from_arrays(
            first[part],
            second[part],
            side=side,
            noise_dbm=30,
            power_dbm=power_dbm,
            snapshot_axis="first",
        )
        return torchstar.solve(links, instantaneous=True, **options)

    ours = partial(solve, target_rate=RATE)
    levels = np.asarray(ours(slice(None)).snapshot_power_dbm)[:COMPARED]
    batched = seconds(partial(ours, slice(None))) / BATCH
    alone = np.mean([seconds(partial(ours, slice(s, s + 1)), 1) for s in range(COMPARED)])
    # The peer is spared the search: it designs once, at the least power that torchstar has found.
    designs = [solve(slice(s, s + 1), levels[s], method=relaxation) for s in range(COMPARED)]
    surfaces = torch.cat([each.coefficients for each in designs])
    needed = ours(slice(COMPARED), start=surfaces, max_iterations=0).snapshot_power_dbm
    peer, saved = np.mean([each.seconds for each in designs]), np.asarray(needed) - levels
    yield [
        saved.mean(),
        saved.min(),
        peer,
        f"{batched:.4f}",
        alone,
        f"{peer / batched:.0f}",
        f"{peer / alone:.0f}",
    ]


def main() -> None:
    peer = ["dB saved", "least", "relaxation, s", "in a batch, s", "alone, s", "ratio", "alone"]
    parts = {
        "plain": (["source", "dBm", "seconds", "plain solve", "ratio"], against_plain),
        "relaxation": (peer, against_relaxation),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    print(hardware())
    for name in parser.parse_args().only:
        print_table(parts[name][0], parts[name][1]())


if __name__ == "__main__":
    main()
