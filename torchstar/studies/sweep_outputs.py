"""A sweep's points as plain rows, a CSV file, a plot and TensorBoard's runs."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchstar.io.atomic import PathLike
from torchstar.io.tables import write_csv
from torchstar.studies.arguments import named_methods
from torchstar.studies.grid import OBJECT, Axes
from torchstar.studies.rows import FURTHER_FIGURES, USUAL_FIGURES, Row

_REMARKS = ("status", "seconds", "error", "rate_is", "user_rates", "warnings", "algorithm")
_AXIS_COLUMNS = {"outage": "outage_rate"}  # since a result has that name

Results = Sequence[tuple[dict[str, Any], Row]]
"""Each finished point's values on the axes, and its figures, in the grid's order."""


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value).replace('"', "").replace("null", "none")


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


def named_points(axes: Axes, results: Results) -> Results:
    """With a user's methods and objects by their names."""
    names = {each: name for name, each in named_methods(axes.get("method", ())).items()}

    def named(key: str, value: Any) -> Any:
        if key == "method":
            return names[value]
        return value.removeprefix(OBJECT) if isinstance(value, str) else value

    return [({key: named(key, each) for key, each in at.items()}, row) for at, row in results]


def _table(results: Results, cell: Any) -> list[Row]:
    further = [key for key in FURTHER_FIGURES if any(key in row for _, row in results)]
    return [
        {"point": row["point"]}
        | {_AXIS_COLUMNS.get(key, key): cell(value) for key, value in point.items()}
        | {key: row.get(key) for key in (*USUAL_FIGURES, *further, *_REMARKS)}
        for point, row in results
    ]


def plain_rows(results: Results) -> list[Row]:
    """All have the CSV file's columns as their keys, with None for an empty cell."""
    return _table(results, _with_numbers)


def write_table(path: Path, results: Results) -> None:
    def cell(key: str, value: Any) -> Any:
        between = " | " if key == "warnings" else " "
        return between.join(map(str, value)) if isinstance(value, list) else value

    rows = [{key: cell(key, each) for key, each in row.items()} for row in _table(results, _text)]
    write_csv(path, list(rows[0]), rows)


def write_plot(path: Path, results: Results, utility: str) -> None:
    from torchstar.io.figures import save_figure  # slow to import
    from torchstar.pictures.curves import curves_figure
    from torchstar.studies.chart import sweep_panel

    pairs = [({key: _text(each) for key, each in point.items()}, row) for point, row in results]
    axes = {key: list(dict.fromkeys(point[key] for point, _ in pairs)) for key in pairs[0][0]}
    save_figure(curves_figure([sweep_panel(axes, pairs, utility)]), path)


def log_points(logdir: PathLike, results: Results, options: Mapping[str, Any]) -> None:
    from torchstar.io.tensorboard import log_run  # slow to import

    columns: dict[str, list[Any]] = {
        _AXIS_COLUMNS.get(key, key): [_text(point[key]) for point, _ in results]
        for key in results[0][0]
    }
    for key, column in columns.items():
        with suppress(ValueError):
            columns[key] = [float(each) for each in column]
    given = {key: value for key, value in options.items() if key != "method" or value}
    for place, (_, row) in enumerate(results):
        predicted = row["rate"] if row.get("rate_is") == "predicted" else None
        rates = {"predicted_rate": predicted, "delivered_rate": row.get("simulated_rate")}
        rates["power_dbm"] = row.get("power_dbm")  # the least power, and not an axis
        own = {key: column[place] for key, column in columns.items()}
        log_run(logdir, f"point-{row['point']}", given | own | row | rates, axes=own)
