"""Time and peak memory of a solve on subcarriers, as the snapshots grow tenfold.

Each size runs in a process of its own, so that its peak is its own. Unix only.
"""

import argparse
import multiprocessing
import resource
import sys
import time

import numpy as np
import psutil
import torch

import torchstar
from benchmarks.common import hardware, print_table

ANTENNAS, ELEMENTS, USERS = 4, 16, 2
_TAPS = 4


def band(snapshots: int, subcarriers: int) -> torchstar.LinkSet:
    """Links with a line of sight and a few delayed paths, which fade from snapshot to snapshot."""
    rng = np.random.default_rng(0)
    delays = np.exp(-2j * np.pi * np.outer(np.arange(subcarriers) / subcarriers, range(_TAPS)))
    rows = (ANTENNAS, USERS)
    los_parts = [np.exp(2j * np.pi * rng.random((count, ELEMENTS))) for count in rows]

    def link(los: np.ndarray) -> np.ndarray:
        taps = rng.normal(0, 0.25, (snapshots, _TAPS, los.size, 2)) @ [1, 1j]
        taps[:, 0] += los.ravel()
        return (delays @ (1e-3 * taps)).reshape(snapshots, subcarriers, *los.shape)

    return torchstar.links_from_arrays(
        *map(link, los_parts),
        side="tr",
        noise_dbm=-80,
        power_dbm=30,
        bs_link_axes="SFMN",
        user_link_axes="SFKN",
    )


def measure(snapshots: int, subcarriers: int) -> list[object]:
    torch.set_num_threads(1)
    torchstar.solve(band(4 * ELEMENTS, 2), starts=1, device="cpu")  # loads the code
    idle = psutil.Process().memory_info().rss
    links = band(snapshots, subcarriers)
    began = time.process_time()
    solution = torchstar.solve(links, device="cpu")
    spent = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    sizes = (links.bs_link.nbytes + links.user_link.nbytes, peak - idle)
    return [snapshots, subcarriers, solution.rate.item(), spent, *(round(x / 1e6) for x in sizes)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snapshots", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--subcarriers", type=int, default=64)
    arguments = parser.parse_args()
    print(f"{hardware()}; M = {ANTENNAS}, N = {ELEMENTS}, K = {USERS}, one thread")
    header = ["S", "F", "rate", "solve (CPU s)", "links (MB)", "peak over idle, with loading (MB)"]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        sizes = [(each, arguments.subcarriers) for each in arguments.snapshots]
        print_table(header, (pool.apply(measure, each) for each in sizes))


if __name__ == "__main__":
    main()
