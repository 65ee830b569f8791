"""A resumable sweep over a grid, into one CSV file and a plot."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchstar.errors import InputError
from torchstar.io.figures import save_figure
from torchstar.io.journal import append_to_journal, open_journal
from torchstar.io.tables import write_csv
from torchstar.progress import Monitor
from torchstar.solver.problem import is_classic
from torchstar.studies.cluster import run_on_ray
from torchstar.studies.grid import plan_tasks
from torchstar.studies.worker import RESULTS, Job, Row, is_final, loader, run_task

_LEGEND_ENTRIES = 24
_REMARKS = ("status", "seconds", "error", "rate_is", "user_rates", "warnings")


def _shown(value: Any) -> str:
    return (
        value
        if isinstance(value, str)
        else json.dumps(value).replace('"', "").replace("null", "none")
    )


def _plot(axes: Mapping[str, list[Any]], rows: list[Row], utility: str) -> Figure:
    """Rates along the first axis, with a line for each combination of the others."""
    first, *others = axes
    try:
        places = {_shown(value): float(_shown(value)) for value in axes[first]}
        names = None
    except ValueError:
        names = list(dict.fromkeys(map(_shown, axes[first])))
        places = {name: float(index) for index, name in enumerate(names)}
    lines: dict[str, list[Row]] = {}
    for row in sorted(rows, key=lambda row: places[row[first]]):
        if row["status"] != "failed":
            lines.setdefault(", ".join(f"{key} = {row[key]}" for key in others), []).append(row)

    def literal(text: str) -> str:  # Matplotlib would read dollar signs as mathematics.
        return text.replace("$", r"\$")

    figure = Figure(figsize=(8, 4.8), layout="constrained")
    plot = figure.subplots()
    entries: dict[str, Any] = {}
    for label, own in lines.items():
        x = [places[row[first]] for row in own]
        look: dict[str, Any] = {"color": f"C{len(entries) % 10}", "fillstyle": "none"}
        predicted = [row["rate"] if row["rate_is"] == "predicted" else math.nan for row in own]
        delivered = [row.get("simulated_rate", math.nan) for row in own]
        alone = all(map(math.isnan, predicted))
        parts = [
            plot.plot(x, rates, form, **look)[0]
            for rates, form in ((predicted, "+--"), (delivered, "o-" if alone else "o"))
            if not all(map(math.isnan, rates))
        ]
        entries[literal(label)] = tuple(parts)
    kinds = {row.get("rate_is") for row in rows}
    mixed = "dashed: predicted; circles: delivered" if "predicted" in kinds else "delivered"
    plot.set_title("predicted only, and not what is delivered" if only_predicted(rows) else mixed)
    meaning = {"max_min": "minimum user rate", "sum_rate": "weighted sum rate"}[utility]
    if names is not None:
        plot.set_xticks(range(len(names)), map(literal, names))
    plot.set(xlabel=literal(first), ylabel=f"{'rate' if 'utility' in axes else meaning} (bit/s/Hz)")
    plot.grid(alpha=0.3)
    if others and 0 < len(lines) <= _LEGEND_ENTRIES:
        figure.legend(entries.values(), entries, loc="outside right center", fontsize="small")
    return figure


def sweep_files(out: Path) -> tuple[Path, Path]:
    """The plot and the journal that go with the CSV file `out`."""
    return out.with_suffix(".png"), out.with_suffix(".journal")


def _starts_classic(job: Job, axes: Mapping[str, list[Any]]) -> bool:
    with suppress(InputError, MemoryError), loader(replace(job, device="cpu")) as source_at:
        return is_classic(source_at({key: values[0] for key, values in axes.items()})[0])
    return True


def _completed(job: Job, point: dict[str, Any], row: Row) -> Row:
    """With its place in the grid. Release 0.1 did not record what its rates were."""
    sampled = {**job.options, **point}["objective"] == "sampled"
    kind = {} if row["status"] == "failed" else {"rate_is": "delivered" if sampled else "predicted"}
    return {key: _shown(value) for key, value in point.items()} | kind | row


def _cells(row: Row) -> Row:
    rates = " ".join(map(str, row.get("user_rates", ())))
    return row | {"user_rates": rates, "warnings": " | ".join(row.get("warnings", ()))}


def only_predicted(rows: list[Row]) -> bool:
    return not any("simulated_rate" in row for row in rows)


def run_sweep(
    job: Job,
    axes: Mapping[str, list[Any]],
    out: Path,
    ray: str | None,
    overwrite: bool,
    monitor: Monitor,
) -> tuple[list[Row], int]:
    """The rows in the grid's order, and how many of them an earlier run had finished."""
    picture, journal = sweep_files(out)
    identity = {
        "source_sha256": hashlib.sha256(job.content).hexdigest(),
        "overrides": list(job.overrides.items()),
        "options": job.options,
        "axes": list(axes.items()),
    }
    tasks = plan_tasks(axes, job.options, _starts_classic(job, axes))
    points = {index: point for task in tasks for index, point in task}
    finished = {
        row["point"]: row for row in open_journal(journal, identity, overwrite) if is_final(row)
    }
    resumed = len(finished)
    left = [rest for task in tasks if (rest := [each for each in task if each[0] not in finished])]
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
            write_csv(out, ["point", *axes, *RESULTS, *_REMARKS], [_cells(row) for row in rows])
            save_figure(_plot(axes, rows, job.options["utility"]), picture)
        else:  # Nothing to resume, and it would block the corrected command.
            journal.unlink()
    if not useful:
        raise InputError(f"every point failed; the first with: {rows[0]['error']}")
    return rows, resumed
