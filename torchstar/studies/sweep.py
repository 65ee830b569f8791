"""A resumable sweep over a grid, into one CSV file and a plot."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchstar.api.networks import warn_of_unused_checkpoint
from torchstar.errors import InputError
from torchstar.io.atomic import locked
from torchstar.io.figures import save_figure
from torchstar.io.journal import append_to_journal, open_journal
from torchstar.io.tables import write_csv
from torchstar.pictures.curves import curves_figure
from torchstar.problem.options import Options
from torchstar.progress import Monitor
from torchstar.studies.chart import sweep_panel
from torchstar.studies.cluster import run_on_ray
from torchstar.studies.grid import plan_tasks
from torchstar.studies.job import Job, recorded_warnings, unpacked
from torchstar.studies.worker import Row, is_final, run_task

_RESULTS = (
    "sinr", "rate", "simulated_rate", "simulated_rate_error", "simulated_rate_p5", "iterations",
)  # fmt: skip
# These have a column only if some point has them.
_FURTHER = (
    "value", "value_error", "least_power", "least_power_error", "unreachable", "net_rate",
    "net_rate_error", "outage", "outage_error", "pilots",
)  # fmt: skip
_REMARKS = ("status", "seconds", "error", "rate_is", "user_rates", "warnings", "algorithm")
# Names that an axis and a result share, and what the one that gives way is called in a row.
_AXIS_COLUMNS = {"outage": "outage_rate"}
_RESULT_COLUMNS = {"least_power": "power_dbm", "least_power_error": "power_dbm_error"}


def _shown(value: Any) -> str:
    return (
        value
        if isinstance(value, str)
        else json.dumps(value).replace('"', "").replace("null", "none")
    )


def column_of(key: str) -> str:
    """An axis' name in a row."""
    return _AXIS_COLUMNS.get(key, key)


def _starts_classic(job: Job, axes: Mapping[str, list[Any]]) -> bool:
    with (
        suppress(InputError, MemoryError),
        recorded_warnings(),
        unpacked(replace(job, device="cpu")) as files,
    ):
        return files.source_at({key: values[0] for key, values in axes.items()}).is_classic
    return True


def _completed(job: Job, point: dict[str, Any], row: Row) -> Row:
    """With its place in the grid. Release 0.1 did not record what its rates were."""
    sampled = {**job.options, **point}["objective"] == "sampled"
    kind = {} if row["status"] == "failed" else {"rate_is": "delivered" if sampled else "predicted"}
    return {column_of(key): _shown(value) for key, value in point.items()} | kind | row


def _write_table(path: Path, axes: Iterable[str], rows: list[Row]) -> None:
    def cell(key: str, value: Any) -> Any:
        between = " | " if key == "warnings" else " "
        return between.join(map(str, value)) if isinstance(value, list) else value

    further = [key for key in _FURTHER if any(key in row for row in rows)]
    columns = ["point", *map(column_of, axes), *_RESULTS, *further, *_REMARKS]
    cells = [{_RESULT_COLUMNS.get(k, k): cell(k, v) for k, v in row.items()} for row in rows]
    write_csv(path, [_RESULT_COLUMNS.get(key, key) for key in columns], cells)


def _write_plot(path: Path, axes: Mapping[str, list[Any]], rows: list[Row], utility: str) -> None:
    shown = {key: list(dict.fromkeys(map(_shown, values))) for key, values in axes.items()}
    pairs = [({key: row[column_of(key)] for key in axes}, row) for row in rows]
    save_figure(curves_figure([sweep_panel(shown, pairs, utility)]), path)


def journal_of(out: Path) -> Path:
    return out.with_suffix(".journal")


def run_sweep(
    job: Job,
    axes: Mapping[str, list[Any]],
    out: Path,
    plot: Path,
    ray: str | None,
    overwrite: bool,
    monitor: Monitor,
) -> tuple[list[Row], int, bool]:
    """The rows in the grid's order, how many were resumed, and whether from an earlier release."""
    journal, identity = journal_of(out), job.identity(axes)
    tasks = plan_tasks(axes, job.options, _starts_classic(job, axes))
    points = {index: point for task in tasks for index, point in task}
    methods = axes.get("method", [job.options.get("method")])
    for checkpoint in axes.get("checkpoint", [job.options.get("checkpoint")]) * any(methods):
        warn_of_unused_checkpoint(Options(checkpoint=checkpoint), methods)
    with locked(journal, "sweep"):
        recorded, inherited = open_journal(journal, identity, overwrite)
        finished = {row["point"]: row for row in recorded if is_final(row)}
        resumed = len(finished)
        left = [
            rest for task in tasks if (rest := [each for each in task if each[0] not in finished])
        ]
        results: Iterable[tuple[list[Row], bool]] = (
            run_on_ray(ray, job, left)
            if ray and left
            else ((run_task(job, task), True) for task in left)
        )
        try:
            monitor.tell("sweeping", len(finished), len(points))
            for new, final in results:
                if final:
                    append_to_journal(journal, new)
                finished |= {row["point"]: row for row in new}
                monitor.tell("sweeping", len(finished), len(points))
        finally:  # Ctrl-C still leaves a table of what is done.
            rows = [_completed(job, points[index], finished[index]) for index in sorted(finished)]
            useful = any(row["status"] != "failed" for row in rows)
            if useful:
                _write_table(out, axes, rows)
                _write_plot(plot, axes, rows, job.options["utility"])
            else:  # Nothing to resume, and it would block the corrected command.
                journal.unlink()
    if not useful:
        raise InputError(f"every point failed; the first with: {rows[0]['error']}")
    return rows, resumed, inherited and resumed > 0
