"""CST's ASCII export, which has a block with its own header for each curve of each run."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from torchstar.errors import InputError
from torchstar.io.ports import column_name, is_trace, trace_of
from torchstar.io.tables import Known, TableRow, rows_below, rows_of

_PARAMETERS = re.compile(r"#\s*Parameters\s*=\s*\{(.*)\}", re.IGNORECASE)
_HEADER = re.compile(r'\s*"?#"')  # A spreadsheet adds the first quote.
_RUN = re.compile(r" \((\d+)\)")  # as in S1,1 (12) [Re]


def _parameters(lines: list[str], header: str) -> dict[str, str]:
    """A block's, from the `lines` above its header. Without them, its run's number."""
    if stated := [match for line in lines if (match := _PARAMETERS.search(line))]:
        pairs = (each.partition("=") for each in stated[-1][1].split(";"))
        return {column_name(name): value.strip() for name, _, value in pairs}
    return {"run": run[1]} if (run := _RUN.search(header)) else {}


def _merged(path: Path, lines: list[str], headers: list[int]) -> Iterator[TableRow]:
    """A row for each run and frequency, with all of its curves."""
    runs = [_parameters(lines[above:at], lines[at]) for above, at in pairwise([0, *headers])]
    names = dict.fromkeys(name for run in runs for name in run)
    varied = [name for name in names if len({run.get(name) for run in runs}) > 1]
    rows: dict[object, TableRow] = {}
    for run, (first, end) in zip(runs, pairwise([*headers, len(lines)]), strict=True):
        header = _RUN.sub("", lines[first]).strip().removeprefix("#")
        separator = between[1] if (between := re.search(r'"([,;\t ])', header)) else "\t"
        block = [header, *lines[first + 1 : end]]
        for row in rows_below(path, block, first + 1, separator, is_trace):
            # The port's impedance is given beside each curve, and describes no state.
            axes = {k: v for k, v in row.cells.items() if not (trace_of(k) or "ref_imp" in k)}
            shared = {name: run.get(name, "") for name in varied} | axes
            cells = rows.setdefault(tuple(shared.items()), TableRow(row.line, shared)).cells
            for name in filter(trace_of, row.cells):
                if cells.setdefault(name, row.cells[name]) != row.cells[name]:
                    raise InputError(
                        f"row {row.line}: an earlier row has another {name} for the same "
                        "parameters; keep one of the two blocks"
                    )
    blank = dict.fromkeys((name for row in rows.values() for name in row.cells), "")
    return (TableRow(row.line, blank | row.cells) for row in rows.values())


def export_rows(path: Path, lines: list[str], known: Known) -> Iterator[TableRow]:
    """Those of such a file, or else of a plain table, in which S-parameters are known too."""
    headers = [number for number, line in enumerate(lines) if _HEADER.match(line)]
    if any(trace_of(column_name(lines[number])) for number in headers):
        return _merged(path, lines, headers)
    return rows_of(path, lines, lambda name: known(name) or is_trace(name))
