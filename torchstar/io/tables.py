"""CSV files that spreadsheets open safely."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

from torchstar.io.atomic import PathLike, atomic_write


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str) or not value.lstrip().startswith(("=", "+", "-", "@")):
        return value
    try:
        float(value)
    except ValueError:
        return "'" + value
    return value


def write_csv(path: PathLike, columns: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """Write atomically, in UTF-8. A missing value is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode(errors="replace"))
