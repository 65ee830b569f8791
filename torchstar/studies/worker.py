"""Solves one task of a sweep."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchstar.api import solve
from torchstar.errors import InputError
from torchstar.limits import CHUNK_BYTES
from torchstar.optimizers.run import Status
from torchstar.optimizers.solution import Evaluation, Solution
from torchstar.solver.parts import OBJECTIVES
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.studies.grid import Point, batches
from torchstar.studies.job import Job, hearing, unpacked
from torchstar.studies.points import by_method

RESULTS = (
    "sinr",
    "rate",
    "simulated_rate",
    "simulated_rate_error",
    "simulated_rate_p5",
    "iterations",
)
FURTHER_RESULTS: tuple[str, ...] = ()
NOT_DESIGNED = "not_designed"  # the status of a baseline
_OUT_OF_MEMORY = ("GB of memory", "MemoryError", "out of memory", "can't allocate memory")

Row = dict[str, Any]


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


def _figures(result: Evaluation) -> dict[str, Any]:
    values = {key: getattr(result, key, None) for key in (*RESULTS, *FURTHER_RESULTS, "user_rates")}
    return {key: value.tolist() for key, value in values.items() if value is not None}


def _results(sources: list[Source], options: dict[str, Any]) -> list[Row]:
    """One source's, or those of several that `_fits` has put together."""
    given = {key: value for key, value in options.items() if key != "method"}
    if name := options.get("method"):
        result = by_method(name, sources[0], given)
        status: Any = getattr(result, "status", NOT_DESIGNED)
        if isinstance(result, Solution) and not result.settings["max_iterations"]:
            status = status if status == Status.FAILED else NOT_DESIGNED
        return [_figures(result) | {"status": str(status), "rate_is": "delivered"}]
    stacks = sources[0].kind == "rayleigh" and batches(options, sources[0].is_classic)
    solution = solve(Statistics.stack(sources) if stacks else sources[0], **given)  # type: ignore[arg-type]
    drawn, columns = OBJECTIVES[solution.settings["objective"]].drawn, _figures(solution)
    return [
        {key: value[place] if stacks else value for key, value in columns.items()}
        | {"status": str(status), "rate_is": "delivered" if drawn else "predicted"}
        for place, status in enumerate(solution.status if stacks else [solution.status])
    ]


def _solved(batch: dict[int, Source], options: dict[str, Any]) -> list[Row]:
    began = time.perf_counter()
    try:
        with hearing() as heard:
            rows = _results(list(batch.values()), options)
    except Exception as error:  # Whatever fails, the other points go on.
        if len(batch) == 1:
            return [failure(index, _reason(error)) for index in batch]
        heard = [_reason(error)]
    if heard and len(batch) > 1:  # Singly, it shows which point is meant.
        return [row for index in batch for row in _solved({index: batch[index]}, options)]
    shared = {"seconds": (time.perf_counter() - began) / len(batch), "warnings": heard}
    return [
        failure(index, heard[-1])
        if row["status"] == Status.FAILED
        else {"point": index} | row | shared
        for index, row in zip(batch, rows, strict=True)
    ]


def _fits(batch: dict[int, Source], source: Source, options: dict[str, Any]) -> bool:
    first, grid = next(iter(batch.values())), source.grid
    size = source.elements * (10_000 + source.users * (600 if grid else 200 * source.elements))
    size += 32 * source.antennas**2
    alike = repr(first) == repr(source) and first.grid == grid
    cheap = all(x.kind == "rayleigh" and batches(options, x.is_classic) for x in (first, source))
    return alike and cheap and (len(batch) + 1) * size <= 4 * CHUNK_BYTES


def run_task(job: Job, points: list[Point]) -> list[Row]:
    """One row for each point, solved in batches of bounded memory."""
    rows: list[Row] = []
    batch: dict[int, Source] = {}
    notes: dict[int, list[str]] = {}
    with unpacked(job) as files, _threads(job.threads):
        options = files.options_at(points[0][1])
        for index, point in points:
            try:
                with hearing() as notes[index]:
                    source = files.source_at(point)
            except Exception as error:
                rows.append(failure(index, _reason(error)))
                continue
            if batch and not _fits(batch, source, options):
                rows, batch = rows + _solved(batch, options), {}
            batch[index] = source
        rows += _solved(batch, options) if batch else []
    for row in rows:
        heard = notes[row["point"]] + row.get("warnings", [])
        row["warnings"] = list(dict.fromkeys(map(files.as_typed, heard)))
        if "error" in row:
            row["error"] = files.as_typed(row["error"])
    return rows
