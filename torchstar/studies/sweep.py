"""`sweep`: `solve` at every point of a grid. It can be resumed."""

import math
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchstar.api.networks import warn_of_unused_checkpoint
from torchstar.api.sources import SourceLike
from torchstar.errors import InputError, require_integer, warn
from torchstar.io.atomic import (
    PICTURE_SUFFIXES,
    PathLike,
    dispensable,
    require_inputs_kept,
    require_writable,
    writable_folder,
)
from torchstar.io.journal import append_to_journal, open_journal
from torchstar.io.lock import locked
from torchstar.limits import out_of_memory
from torchstar.problem.option_table import OPTIONS
from torchstar.problem.options import Options
from torchstar.progress import Callback, Monitor
from torchstar.studies import sweep_outputs as outputs
from torchstar.studies.cluster import run_on_ray
from torchstar.studies.grid import (
    Axes,
    Curves,
    Point,
    grids,
    idle_axes,
    option_values,
    places,
    plan_tasks,
)
from torchstar.studies.job import Job, job_of, recorded_warnings, unpacked
from torchstar.studies.labels import Labels
from torchstar.studies.pool import run_locally
from torchstar.studies.rows import NOT_DESIGNED, UNSOLVED, Row
from torchstar.studies.worker import Finished
from torchstar.tensors import resolve_device

_WARNINGS_SHOWN = 5
# A journal has other names for the least power, since `power_dbm` may be an axis.
_TO_JOURNAL = {"power_dbm": "least_power", "power_dbm_error": "least_power_error"}
_FROM_JOURNAL = {stored: name for name, stored in _TO_JOURNAL.items()}


@dataclass(frozen=True)
class Sweep:
    axes: Axes
    curves: Curves
    rows: list[Row]
    resumed: int  # how many of the rows the journal had
    inherited: bool  # whether an earlier release solved those

    def counts(self) -> dict[str, int]:
        statuses = Counter(row["status"] for row in self.rows)
        settled = sum(statuses[each] for each in ("converged", "finished", NOT_DESIGNED, *UNSOLVED))
        counts = {"points": len(self.rows), "resumed": self.resumed, "failed": statuses["failed"]}
        counts["unconverged"] = len(self.rows) - settled
        return counts | {each: statuses[each] for each in UNSOLVED if statuses[each]}

    def warnings(self, where: object) -> list[str]:
        """`where` is what holds the rows."""
        counts, texts = self.counts(), idle_axes(self.axes)
        failed, unconverged = counts["failed"], counts["unconverged"]
        if failed or unconverged:
            texts.append(f"{failed} points failed and {unconverged} did not converge; see {where}")
        for status, words in (
            ("unreachable", "the target rate is unreachable"),
            ("infeasible", "a constraint is not met"),
        ):
            if status in counts:
                points = f"at {counts[status]} of {len(self.rows)} points"
                texts.append(f"{points} {words}; see {where}")
        messages = Counter(text for row in self.rows for text in row["warnings"] or ())
        return texts + [
            f"at {count} of {len(self.rows)} points: {text}"
            for text, count in messages.most_common(_WARNINGS_SHOWN)
        ]


def _starts_classic(job: Job, axes: Axes) -> bool:
    """Of the first point. A slip in a curve is refused here, before the other curves are solved."""
    first = {key: values[0] for key, values in axes.items()}
    with recorded_warnings(), ExitStack() as stack:
        try:
            files = stack.enter_context(unpacked(replace(job, device="cpu")))
            source = files.source_at(first)
        except (InputError, MemoryError):
            return True
        for label, curve in job.curves.items():
            try:
                Options(**files.options_at(first | curve))
                if not curve.keys() <= OPTIONS.keys():
                    files.source_at(first | curve)
            except InputError as error:
                if not out_of_memory(error):
                    raise InputError(f"curve {label}: {files.as_typed(str(error))}") from None
    return source.is_classic


def _renamed(rows: list[Row], names: Mapping[str, str]) -> list[Row]:
    return [{names.get(key, key): value for key, value in row.items()} for row in rows]


def _is_final(row: Row) -> bool:
    """False for a row that resuming solves again: memory ended it, or it holds no number."""
    if row["status"] == "failed":
        return not out_of_memory(row["error"])
    return math.isfinite(row["value" if "value" in row else "rate"])


def _with_kind_of_rate(job: Job, point: dict[str, Any], row: Row) -> Row:
    """Release 0.1 did not record what its rates were."""
    sampled = {**job.options, **point}["objective"] == "sampled"
    kind = {} if row["status"] == "failed" else {"rate_is": "delivered" if sampled else "predicted"}
    return kind | row


def _run(
    job: Job,
    axes: Axes,
    out: Path | None,
    plot: Path | None,
    labels: Labels,
    run: Callable[[Job, list[list[Point]]], Generator[Finished, None, None]],
    overwrite: bool,
    monitor: Monitor,
) -> tuple[outputs.Results, int, bool]:
    """The results, how many were resumed, and whether those are from an earlier release."""
    points = [at | job.curves.get(label or "", {}) for at, label in places(axes, job.curves)]
    tasks = plan_tasks(enumerate(points), job.options, _starts_classic(job, axes))
    journal = out and out.with_suffix(".journal")
    with ExitStack() as stack:
        recorded: list[Row] = []
        inherited = False
        if journal:
            stack.enter_context(locked(journal, "sweep"))
            identity = stack.enter_context(job.identified(axes))
            recorded, inherited = open_journal(journal, identity, overwrite)
        finished = {
            row["point"]: row for row in _renamed(recorded, _FROM_JOURNAL) if _is_final(row)
        }
        resumed = len(finished)
        left = [
            rest for task in tasks if (rest := [each for each in task if each[0] not in finished])
        ]
        try:
            monitor.tell("sweeping", len(finished), len(points))
            solved = stack.enter_context(closing(run(job, left)))
            for new, final in solved if left and not monitor.stopped else ():
                if journal and final:
                    append_to_journal(journal, _renamed(new, _TO_JOURNAL))
                finished |= {row["point"]: row for row in new}
                monitor.tell("sweeping", len(finished), len(points))
                if monitor.stopped:
                    break
        finally:  # Ctrl-C still leaves a table of what is done.
            rows = {at: _with_kind_of_rate(job, points[at], row) for at, row in finished.items()}
            results = outputs.named_points(job, axes, rows)
            useful = any(row["status"] != "failed" for _, row in results)
            if useful and out:
                outputs.write_table(out, results)
            if useful and plot:
                outputs.write_plot(plot, results, labels)
            if journal and not useful:  # Nothing to resume, and it would block the right command.
                journal.unlink()
    if results and not useful:
        raise InputError(f"every point failed; the first with: {results[0][1]['error']}")
    return results, resumed, inherited and resumed > 0


def swept(
    source: SourceLike,
    vary: Mapping[str, Any],
    options: Mapping[str, Any],
    *,
    curves: Mapping[str, Any] | None,
    labels: Labels,
    overrides: Mapping[str, Any] | None,
    out: PathLike | None,
    plot: PathLike | None,
    overwrite: bool,
    jobs: int | None,
    ray: str | None,
    threads: int,
    device: str | torch.device | None,
    logdir: PathLike | None,
    callback: Callback | None,
) -> Sweep:
    """`sweep`, with all that the command reports."""
    require_integer("threads", threads, 1, 1024)
    if jobs is not None:
        require_integer("jobs", jobs, 1, 1024)
        if ray not in (None, "local"):
            raise InputError("jobs: a cluster runs as many as it has cores for; leave it out")
    table = None if out is None else require_writable(out, [".csv"])
    journal = table and require_writable(table.with_suffix(".journal"), [".journal"])
    picture = None if plot is None else require_writable(plot, PICTURE_SUFFIXES)
    if logdir is not None:
        writable_folder(logdir)
    device = device or getattr(source, "device", "cpu")
    if ray in (None, "local"):  # A cluster's devices are its own.
        device = resolve_device(device)
    job, axes = job_of(source, vary, curves, options, overrides, str(device), threads)
    own = grids(axes, job.curves)
    given = [value for each in own for _, value in option_values(each, job.options)]
    require_inputs_kept([table, journal, picture], [source, *given])
    if any(methods := [x for each in own for x in each.get("method", [job.options["method"]])]):
        code = [job.objects.get(each, each) for each in methods]
        warn_of_unused_checkpoint(Options(checkpoint=job.options["checkpoint"]), code)
    monitor = Monitor(callback)
    run = partial(run_on_ray, ray, jobs) if ray else partial(run_locally, jobs)
    results, resumed, inherited = _run(job, axes, table, picture, labels, run, overwrite, monitor)
    if logdir is not None and results:
        with dispensable("the log"):
            outputs.log_points(logdir, results, job)
    return Sweep(axes, job.curves, outputs.plain_rows(results), resumed, inherited)


def sweep(
    source: SourceLike,
    vary: Mapping[str, Any],
    *,
    curves: Mapping[str, Mapping[str, Any]] | None = None,
    overrides: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    ray: str | None = None,
    threads: int = 1,
    device: str | torch.device | None = None,
    logdir: PathLike | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """A row for each point of a grid, as a dictionary with the CSV file's columns as its keys.

    A point that fails has the status `failed` and its `error`, and the others go on.

    Args:
        source: a preset, a file, a channel function or a loaded source.
        vary: the values of each axis, as in `{"elements": [16, 64], "method": [mine, "es"]}`. An
            axis is a key of the source, an option of `solve`, or `elements`.
        curves: each curve's label, with its own values of any such keys, as in
            `{"Proposed": {"method": mine}, "Coupled phases": {"coupled": True}}`.
        overrides: values of the source's keys for all points, as in `load`.
        out: a .csv file for the rows. A journal goes beside it, from which the same call resumes.
        plot: a .png, .pdf or .svg file for the curves along the first axis.
        xlabel, ylabel: they replace the plot's labels. Labels may hold mathtext.
        overwrite: start again instead of resuming.
        jobs: processes. By default a sweep of more than a few seconds takes every core. Workers
            get copies of your objects, so give 1 if your code records something in a variable.
        ray: run on Ray: `local`, `HOST:PORT` or `ray://HOST:10001`.
        threads: for each task.
        logdir: a folder for TensorBoard's events.
        callback: called as `callback("sweeping", done, total)`. Returning True stops the sweep,
            which then returns the rows that are done.
        options: those of `solve` for the design, `method` included. They apply to every point.

    Raises:
        InputError: for any input that cannot be used, or if every point fails.
    """
    labels = Labels(xlabel, ylabel)
    result = swept(
        source,
        vary,
        options,
        curves=curves,
        labels=labels,
        overrides=overrides,
        out=out,
        plot=plot,
        overwrite=overwrite,
        jobs=jobs,
        ray=ray,
        threads=threads,
        device=device,
        logdir=logdir,
        callback=callback,
    )
    for text in result.warnings("the rows' status and error"):
        warn(text)
    return labels.attached_to(result.rows)
