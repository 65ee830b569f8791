"""A sweep's points as plain rows, a CSV file, a plot and TensorBoard's runs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchstar.io.atomic import PathLike
from torchstar.io.tables import as_text, write_csv
from torchstar.problem.parts import METHODS
from torchstar.studies.arguments import own_name, unused_name
from torchstar.studies.curves import CURVE
from torchstar.studies.grid import OBJECT, Axes, is_object, places
from torchstar.studies.job import Job
from torchstar.studies.labels import Labels
from torchstar.studies.rows import AXIS_COLUMNS, AXIS_SUFFIX, FURTHER_FIGURES, USUAL_FIGURES, Row
from torchstar.studies.wording import is_typed, text_of

_REMARKS = ("status", "seconds", "error", "rate_is", "user_rates", "warnings", "algorithm")

Results = Sequence[tuple[dict[str, Any], Row]]
"""Each finished point's values on the axes with its curve's label, and its figures, in order."""


def _with_numbers(value: Any) -> Any:
    """The values of a source's keys are text until the source reads them."""
    if isinstance(value, list):
        return list(map(_with_numbers, value))
    if not isinstance(value, str):
        return value
    for kind in (int, float):
        with suppress(ValueError):
            return kind(value)
    return None if value.lower() in ("none", "null") else value


def _names(job: Job, key: str, values: Sequence[Any]) -> dict[str, str]:
    """Of the user's own methods and objects among an option's `values`."""
    names: dict[str, str] = {}
    for value in dict.fromkeys(each for each in values if isinstance(each, str)):
        code = job.objects.get(value, value)
        if callable(code) or (key == "method" and value not in METHODS):
            names[value] = unused_name(own_name(code), names.values())
        elif is_object(value):
            names[value] = value.removeprefix(OBJECT)
    return names


def named_points(job: Job, axes: Axes, rows: Mapping[int, Row]) -> Results:
    """With a user's methods and objects by their names. `rows` are by their points' numbers."""
    names = {key: _names(job, key, values) for key, values in axes.items()}
    utilities = [{**job.options, **each}["utility"] for each in (*job.curves.values(), {})]
    names.setdefault("utility", _names(job, "utility", utilities))

    def named(key: str, value: Any) -> Any:
        return names[key].get(value, value) if isinstance(value, str) else value

    results, grid = [], places(axes, job.curves)
    for index, row in sorted(rows.items()):
        at, label = grid[index]
        utility = {**job.options, **at, **job.curves.get(label or "", {})}["utility"]
        point = {key: named(key, each) for key, each in at.items()}
        point |= {CURVE: label} if label else {}
        results.append((point, row | {"utility": named("utility", utility)}))
    return results


def _table(results: Results, cell: Callable[[str, Any], Any]) -> list[Row]:
    further = [key for key in FURTHER_FIGURES if any(key in row for _, row in results)]
    figures = (*USUAL_FIGURES, *further, *_REMARKS)
    columns = {key: key + AXIS_SUFFIX for key in ("point", *figures)} | AXIS_COLUMNS
    return [
        {"point": row["point"]}
        | {columns.get(key, key): cell(key, value) for key, value in point.items()}
        | {key: row.get(key) for key in (*figures, "utility")}
        for point, row in results
    ]


def plain_rows(results: Results) -> list[Row]:
    """All have the CSV file's columns as their keys, with None for an empty cell."""
    return _table(results, lambda key, x: x if is_typed(key, x) else _with_numbers(x))


def write_table(path: Path, results: Results) -> None:
    def cell(key: str, value: Any) -> Any:
        between = " | " if key == "warnings" else " "
        return between.join(map(str, value)) if isinstance(value, list) else value

    table = _table(results, lambda key, x: as_text(x) if is_typed(key, x) else text_of(x))
    rows = [{key: cell(key, each) for key, each in row.items()} for row in table]
    write_csv(path, list(rows[0]), rows)


def write_plot(path: Path, results: Results, labels: Labels) -> None:
    from torchstar.io.figures import save_figure  # slow to import
    from torchstar.studies.plotting import figure_of

    save_figure(figure_of(plain_rows(results), labels), path)


def log_points(logdir: PathLike, results: Results, job: Job) -> None:
    from torchstar.io.tensorboard import log_run  # slow to import

    columns: dict[str, list[Any]] = {
        AXIS_COLUMNS.get(key, key): [text_of(point[key]) for point, _ in results]
        for key in results[0][0]
    }
    for key, column in columns.items():
        with suppress(ValueError):
            columns[key] = [each if is_typed(key, each) else float(each) for each in column]
    for place, (point, row) in enumerate(results):
        options = {**job.options, **job.curves.get(point.get(CURVE, ""), {})}
        given = {key: value for key, value in options.items() if key != "method" or value}
        predicted = row["rate"] if row.get("rate_is") == "predicted" else None
        rates = {"predicted_rate": predicted, "delivered_rate": row.get("simulated_rate")}
        rates["power_dbm"] = row.get("power_dbm")  # the least power, and not an axis
        own = {key: column[place] for key, column in columns.items()}
        log_run(logdir, f"point-{row['point']}", given | own | row | rates, axes=own)
