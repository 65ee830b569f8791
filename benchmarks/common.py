"""Scenarios, timing and printing that the benchmarks share."""

import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from torchstar.learning.stream import Ranges, draw_batch
from torchstar.sources.statistics import Statistics
from torchstar.tensors import generator

# Training draws from stream 0 and validation from stream 1. These seeds are used for neither.
_HELD_OUT = 2


def scenarios(size: int, seed: int, **ranges: Any) -> Statistics:
    """A batch of one shape, with directional scattering, ideal hardware and equal users."""
    return draw_batch(Ranges(**ranges).plain(), size, generator(seed, "scenarios", _HELD_OUT))


def shaped(rows: int, columns: int, users: int) -> dict[str, tuple[int, int]]:
    sizes = {"rows": rows, "columns": columns, "users": users, "antennas": 64}
    return {name: (size, size) for name, size in sizes.items()}


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median wall time of `work`, after one run to warm up unless it is slow."""
    times: list[float] = []
    while len(times) <= repeats and sum(times) < 2:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:] or times))


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine()
    )
    return f"{name}, {psutil.cpu_count()} cores, torch {torch.__version__}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, with each row printed as soon as it is measured."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
