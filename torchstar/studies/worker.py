"""Solves one task of a sweep."""

import time
from collections.abc import Iterator
from typing import Any

from torchstar.api.entrance import case_of
from torchstar.api.networks import require_checkpoint_taken
from torchstar.api.sources import prepared
from torchstar.errors import InputError
from torchstar.limits import CHUNK_BYTES
from torchstar.precoders.sinr import sinr_of
from torchstar.problem.options import Options
from torchstar.problem.parts import OBJECTIVES
from torchstar.progress import INTERRUPTION, Monitor
from torchstar.search.run import Status
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.studies.grid import COHERENCE, Point, batches
from torchstar.studies.job import Job, Unpacked, recorded_warnings, unpacked
from torchstar.studies.overhead import net_rate
from torchstar.studies.rows import Row, failed_row, rows_of
from torchstar.studies.runner import for_comparison, run
from torchstar.threads import fixed_threads

_COMPARED = "compared"  # beside the options: whether only delivered rates will do, as among curves
_UNPREDICTED = ("group_size", "surface_model")  # axes of which only one value has a prediction

Finished = tuple[list[Row], bool]
"""A task's rows, and whether they are final rather than a lost worker's."""


def failure(index: int, reason: str) -> Row:
    return {"point": index} | failed_row(reason)


def lost(points: list[Point], error: BaseException) -> list[Row]:
    """The rows of a task whose worker was killed, or could not run it."""
    reason = f"{type(error).__name__}: the worker was lost; run the sweep again"
    if isinstance(cause := getattr(error, "cause", None), InputError):
        reason = f"on a worker: {cause}"
    return [failure(index, reason) for index, _ in points]


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _unless_interrupted(stage: str, done: int, total: int | None) -> None:
    """A user's method that catches Ctrl-C keeps its last iterate, but the point is not done."""
    if stage == INTERRUPTION:
        raise KeyboardInterrupt


def _rows(sources: list[Source], given: dict[str, Any]) -> list[Row]:
    """One source's, or those of several that `_fits` has put together."""
    given = dict(given)
    compared = given.pop(_COMPARED) or given.get("method") is not None
    source, options = sources[0], Options(**given)
    if source.kind == "rayleigh" and batches(given, source.is_classic):
        source = Statistics.stack(sources)  # type: ignore[arg-type]
    if options.method is None:
        require_checkpoint_taken(options)
    if compared:
        options = for_comparison(options, source)
    with prepared(source, None) as source:
        case = case_of(source, options, Monitor(_unless_interrupted))
        solution = run(case, options, source.origin).solution
    delivered = compared or OBJECTIVES[case.problem.options.objective].drawn
    rows = rows_of(solution, source)
    if delivered and solution.simulated_rate is not None:
        sinrs = sinr_of(solution.simulated_rate / solution.rate_scale)  # type: ignore[operator]
        for row, sinr in zip(rows, sinrs.view(-1).tolist(), strict=True):
            row |= {"rate": row["simulated_rate"], "sinr": sinr}
    return [row | {"rate_is": "delivered" if delivered else "predicted"} for row in rows]


def _net(row: Row, source: Source) -> Row:
    """What the pilots leave of the row's rate in the source's coherence block."""
    if (pilots := source.pilots) is None or not pilots.coherence.isfinite():
        return {}
    names = {"net_rate": "simulated_rate", "net_rate_error": "simulated_rate_error"}
    coherence = float(pilots.coherence)
    return {k: net_rate(row[v], row["pilots"], coherence) for k, v in names.items() if v in row}


def _solved(batch: dict[int, Source], options: dict[str, Any]) -> list[Row]:
    began = time.perf_counter()
    try:
        with recorded_warnings() as messages:
            rows = _rows(list(batch.values()), options)
    except Exception as error:  # Whatever fails, the other points go on.
        if len(batch) == 1:
            return [failure(index, _reason(error)) for index in batch]
        messages = [_reason(error)]
    if messages and len(batch) > 1:  # Singly, it shows which point is meant.
        return [row for index in batch for row in _solved({index: batch[index]}, options)]
    shared = {"seconds": (time.perf_counter() - began) / len(batch), "warnings": messages}
    return [
        failure(index, messages[-1])
        if row["status"] == Status.FAILED
        else {"point": index} | row | shared | _net(row, source)
        for (index, source), row in zip(batch.items(), rows, strict=True)
    ]


def _fits(batch: dict[int, Source], source: Source, options: dict[str, Any]) -> bool:
    first, grid = next(iter(batch.values())), source.grid
    size = source.elements * (10_000 + source.users * (600 if grid else 200 * source.elements))
    size += 32 * source.antennas**2
    alike = repr(first) == repr(source) and first.grid == grid
    cheap = all(x.kind == "rayleigh" and batches(options, x.is_classic) for x in (first, source))
    return alike and cheap and (len(batch) + 1) * size <= 4 * CHUNK_BYTES


def _in_batches(sources: Iterator[tuple[int, Source]], options: dict[str, Any]) -> Iterator[Row]:
    batch: dict[int, Source] = {}
    for index, source in sources:
        if batch and not _fits(batch, source, options):
            yield from _solved(batch, options)
            batch = {}
        batch[index] = source
    yield from _solved(batch, options) if batch else ()


def _once(sources: Iterator[tuple[int, Source]], options: dict[str, Any]) -> Iterator[Row]:
    """For sources that differ in nothing but the coherence length."""
    row = None
    for index, source in sources:
        row = row | {"seconds": 0.0} if row else _solved({index: source}, options)[0]
        own = {key: value for key, value in row.items() if not key.startswith("net_rate")}
        yield own | {"point": index} | _net(row, source)


def run_task(job: Job, points: list[Point]) -> list[Row]:
    """One row for each point, solved in batches of bounded memory."""
    refused: list[Row] = []
    notes: dict[int, list[str]] = {}

    def sources(files: Unpacked) -> Iterator[tuple[int, Source]]:
        for index, point in points:
            try:
                with recorded_warnings() as notes[index]:
                    source = files.source_at(point)
            except Exception as error:
                refused.append(failure(index, _reason(error)))
            else:
                yield index, source

    # The number of threads changes the rounding, so it is part of the job.
    with unpacked(job) as files, fixed_threads(job.threads):
        compared = bool(job.curves or points[0][1].keys() & _UNPREDICTED)
        options = files.options_at(points[0][1]) | {_COMPARED: compared}
        work = _once if COHERENCE in points[0][1] else _in_batches
        rows = [*work(sources(files), options), *refused]
    for row in rows:
        messages = notes[row["point"]] + row.get("warnings", [])
        row["warnings"] = list(dict.fromkeys(map(files.as_typed, messages)))
        if "error" in row:
            row["error"] = files.as_typed(row["error"])
    return rows
