"""Solves one task of a sweep. It needs no shared files, so it can run on any machine."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchstar.api import load, solve
from torchstar.channels.statistics import Statistics
from torchstar.errors import InputError
from torchstar.io.overrides import merged
from torchstar.limits import CHUNK_BYTES
from torchstar.studies.grid import OPTION_KEYS, Point

RESULTS = (
    "sinr",
    "rate",
    "simulated_rate",
    "simulated_rate_error",
    "simulated_rate_p5",
    "iterations",
)

Row = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """What all the points of a sweep share."""

    suffix: str
    content: bytes  # of the source file
    overrides: dict[str, Any]
    options: dict[str, Any]
    device: str
    threads: int


def failure(index: int, reason: str) -> Row:
    return {"point": index, "status": "failed", "error": reason}


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


@contextmanager
def _threads(count: int) -> Iterator[None]:
    # The number of threads changes the rounding, so it is part of the job.
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _solved(batch: dict[int, Statistics], options: dict[str, Any]) -> list[Row]:
    began = time.perf_counter()
    try:
        solution = solve(Statistics.stack(list(batch.values())), **options)
    except Exception as error:  # Whatever fails, the other points go on.
        if len(batch) == 1:
            return [failure(index, _reason(error)) for index in batch]
        return [row for index in batch for row in _solved({index: batch[index]}, options)]
    seconds = (time.perf_counter() - began) / len(batch)
    columns = {
        name: each.tolist() for name in RESULTS if (each := getattr(solution, name)) is not None
    }
    return [
        {"point": index, "status": str(solution.status[place]), "seconds": seconds}
        | {name: column[place] for name, column in columns.items()}
        for place, index in enumerate(batch)
    ]


def _fits(batch: dict[int, Statistics], statistics: Statistics) -> bool:
    first, grid = next(iter(batch.values())), statistics.correlation.grid
    size = statistics.elements * (
        10_000 + statistics.users * (600 if grid else 200 * statistics.elements)
    )
    size += 32 * statistics.antennas**2
    alike = repr(first) == repr(statistics) and first.correlation.grid == grid
    return alike and (len(batch) + 1) * size <= 4 * CHUNK_BYTES


def run_task(job: Job, points: list[Point]) -> list[Row]:
    """One row for each point, solved in batches of bounded memory."""
    options = job.options | {
        key: value for key, value in points[0][1].items() if key in OPTION_KEYS
    }
    rows: list[Row] = []
    batch: dict[int, Statistics] = {}
    with tempfile.TemporaryDirectory() as folder, _threads(job.threads), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The status column records what they would say.
        source = Path(folder, "source" + job.suffix)
        source.write_bytes(job.content)
        for index, point in points:
            overrides = merged(
                job.overrides, {k: v for k, v in point.items() if k not in OPTION_KEYS}
            )
            try:
                statistics = load(source, overrides=overrides, device=job.device)
            except Exception as error:
                rows.append(failure(index, _reason(error).removeprefix(f"{source}: ")))
                continue
            if batch and not _fits(batch, statistics):
                rows, batch = rows + _solved(batch, options), {}
            batch[index] = statistics
        return rows + (_solved(batch, options) if batch else [])
