"""A resumable sweep over a grid, into one CSV file and a plot."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchstar.errors import InputError
from torchstar.io.journal import append_to_journal, open_journal
from torchstar.io.pictures import save_figure
from torchstar.io.tables import write_csv
from torchstar.progress import Monitor
from torchstar.studies.cluster import run_on_ray
from torchstar.studies.grid import plan_tasks
from torchstar.studies.worker import RESULTS, Job, Row, run_task

_LEGEND_ENTRIES = 24


def _shown(value: Any) -> str:
    return (
        value
        if isinstance(value, str)
        else json.dumps(value).replace('"', "").replace("null", "none")
    )


def _plot(axes: Mapping[str, list[Any]], rows: list[Row]) -> Figure:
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
    for label, own in lines.items():
        x = [places[row[first]] for row in own]
        (line,) = plot.plot(x, [row["rate"] for row in own], ".-", label=literal(label))
        if "simulated_rate" in own[0]:
            plot.plot(
                x,
                [row["simulated_rate"] for row in own],
                "o",
                color=line.get_color(),
                fillstyle="none",
            )
            plot.set_title("lines: predicted; circles: simulated")
    if names is not None:
        plot.set_xticks(range(len(names)), map(literal, names))
    plot.set(xlabel=literal(first), ylabel="minimum user rate (bit/s/Hz)")
    plot.grid(alpha=0.3)
    if others and 0 < len(lines) <= _LEGEND_ENTRIES:
        figure.legend(loc="outside right center", fontsize="small")
    return figure


def sweep_files(out: Path) -> tuple[Path, Path]:
    """The plot and the journal that go with the CSV file `out`."""
    return out.with_suffix(".png"), out.with_suffix(".journal")


def run_sweep(
    job: Job, axes: Mapping[str, list[Any]], out: Path, ray: str | None, monitor: Monitor
) -> tuple[list[Row], int]:
    """The rows in the grid's order, and how many of them an earlier run had finished."""
    picture, journal = sweep_files(out)
    identity = {
        "source_sha256": hashlib.sha256(job.content).hexdigest(),
        "overrides": list(job.overrides.items()),
        "options": job.options,
        "axes": list(axes.items()),
    }
    tasks = plan_tasks(axes, job.options)
    points = {index: point for task in tasks for index, point in task}
    finished = {row["point"]: row for row in open_journal(journal, identity)}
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
        rows = [
            {key: _shown(value) for key, value in points[index].items()} | finished[index]
            for index in sorted(finished)
        ]
        useful = any(row["status"] != "failed" for row in rows)
        if useful:
            write_csv(out, ["point", *axes, *RESULTS, "status", "seconds", "error"], rows)
            save_figure(_plot(axes, rows), picture)
        else:  # Nothing to resume, and it would block the corrected command.
            journal.unlink()
    if not useful:
        raise InputError(f"every point failed; the first with: {rows[0]['error']}")
    return rows, resumed
