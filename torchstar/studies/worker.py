"""Solves one task of a sweep. It needs no shared files, so it can run on any machine."""

import math
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchstar.api import load, solve
from torchstar.errors import InputError
from torchstar.io.overrides import merged
from torchstar.limits import CHUNK_BYTES
from torchstar.optimizers.run import Status
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import is_classic, kind_of
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics, grid_of
from torchstar.studies.grid import OPTION_KEYS, Point, batches

RESULTS = (
    "sinr",
    "rate",
    "simulated_rate",
    "simulated_rate_error",
    "simulated_rate_p5",
    "iterations",
)
_OUT_OF_MEMORY = ("GB of memory", "MemoryError", "out of memory", "can't allocate memory")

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


def is_final(row: Row) -> bool:
    """False for a row that resuming solves again: memory ended it, or it holds no number."""
    if row["status"] == "failed":
        return not any(words in row["error"] for words in _OUT_OF_MEMORY)
    return math.isfinite(row["rate"])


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


@contextmanager
def _heard() -> Iterator[list[str]]:
    """Collects warnings for a point's row. Its status already says if it did not converge."""
    texts: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", r"\w+ did not converge")
        warnings.showwarning = lambda message, *_, **__: texts.append(str(message))
        yield texts


def _solved(batch: dict[int, Source], options: dict[str, Any]) -> list[Row]:
    began, sources = time.perf_counter(), list(batch.values())
    try:
        with _heard() as heard:
            stacks = isinstance(sources[0], Statistics)
            solution = solve(Statistics.stack(sources) if stacks else sources[0], **options)  # type: ignore[arg-type]
    except Exception as error:  # Whatever fails, the other points go on.
        if len(batch) == 1:
            return [failure(index, _reason(error)) for index in batch]
        heard = [_reason(error)]
    if heard and len(batch) > 1:  # Singly, it shows which point is meant.
        return [row for index in batch for row in _solved({index: batch[index]}, options)]
    values = {name: getattr(solution, name) for name in (*RESULTS, "user_rates")}
    columns = {
        k: v.tolist() if stacks else [v.tolist()] for k, v in values.items() if v is not None
    }
    shared = {
        "seconds": (time.perf_counter() - began) / len(batch),
        "rate_is": "delivered" if OBJECTIVES[solution.settings["objective"]].drawn else "predicted",
        "warnings": list(dict.fromkeys(heard)),
    }
    statuses = solution.status if stacks else [solution.status]
    return [
        failure(index, heard[-1])
        if status == Status.FAILED
        else {"point": index, "status": str(status), **shared}
        | {k: v[place] for k, v in columns.items()}
        for place, (index, status) in enumerate(zip(batch, statuses, strict=True))
    ]


def _fits(batch: dict[int, Source], source: Source, options: dict[str, Any]) -> bool:
    first, grid = next(iter(batch.values())), grid_of(source)
    size = source.elements * (10_000 + source.users * (600 if grid else 200 * source.elements))
    size += 32 * source.antennas**2
    alike = repr(first) == repr(source) and grid_of(first) == grid
    cheap = batches(options, is_classic(first) and is_classic(source))
    return (
        alike
        and cheap
        and kind_of(source) == "rayleigh"
        and (len(batch) + 1) * size <= 4 * CHUNK_BYTES
    )


@contextmanager
def loader(job: Job) -> Iterator[Callable[[dict[str, Any]], tuple[Source, list[str]]]]:
    """What loads the source at a point, and gives the warnings that this raised."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "source" + job.suffix)
        path.write_bytes(job.content)

        def at(point: dict[str, Any]) -> tuple[Source, list[str]]:
            overrides = merged(
                job.overrides, {k: v for k, v in point.items() if k not in OPTION_KEYS}
            )
            try:
                with _heard() as heard:
                    source = load(path, overrides=overrides, device=job.device)
            except InputError as error:
                raise InputError(str(error).removeprefix(f"{path}: ")) from None
            return source, [text.removeprefix(f"{path}: ") for text in heard]

        yield at


def run_task(job: Job, points: list[Point]) -> list[Row]:
    """One row for each point, solved in batches of bounded memory."""
    options = job.options | {
        key: value for key, value in points[0][1].items() if key in OPTION_KEYS
    }
    rows: list[Row] = []
    batch: dict[int, Source] = {}
    notes: dict[int, list[str]] = {}
    with loader(job) as source_at, _threads(job.threads):
        for index, point in points:
            try:
                source, notes[index] = source_at(point)
            except Exception as error:
                rows.append(failure(index, _reason(error)))
                continue
            if batch and not _fits(batch, source, options):
                rows, batch = rows + _solved(batch, options), {}
            batch[index] = source
        rows += _solved(batch, options) if batch else []
    return [
        row | {"warnings": notes.get(row["point"], []) + row.get("warnings", [])} for row in rows
    ]
