"""CSV files: written so that spreadsheets open them safely, and read as spreadsheets save them."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from torchstar.errors import InputError
from torchstar.io.atomic import PathLike, atomic_write
from torchstar.io.foreign import text_bytes
from torchstar.io.ports import column_name, with_commas_kept
from torchstar.io.text import _decode

_FORMULA = ("=", "+", "-", "@")
# What a spreadsheet would turn into a number, a date, a time or a truth value.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CONVERTED = re.compile(rf"(?=.*\d)([-+\d\s.,:/%$€£()e]|{_MONTH}|[ap]m?)+|true|false|['#].*", re.I)
_NUMBER = r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|-inf(inity)?"
_UNITS = ("", "db", "deg", "degrees", "linear", "hz", "khz", "mhz", "ghz", "thz")
_SUMMARY = re.compile(r"(grand_|sub)?total|sum|summe|average|mean")
_SEPARATORS = ",;\t| "
_TITLE_LINES = 200  # above the header, at most
# A spreadsheet's error, such as #DIV/0!, marks no remark.
_REMARK = re.compile(r'\s*"?\s*(?!#N/A|#[A-Z/0]{3,}[!?])(#+|!|%|//|```)')
_TWO_NUMBERS = re.compile(r'\d[\s"]*[,;\t| ][-+\s".]*\d')
_BLOCK_MARK = re.compile(r"\W*(BEGIN +\w+|END)\W*", re.I)  # around a network analyser's rows
_MAX_BYTES = 2**28

Known = Callable[[str], bool]
"""Whether a column's name is one that the reader looks for."""


class _NoHeaderError(Exception):
    pass


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str) or not value.lstrip().startswith(_FORMULA):
        return value
    try:
        float(value)
    except ValueError:
        return "'" + value
    return value


def as_text(label: str) -> str:
    """A cell that stays text in a spreadsheet: `01` and `1-2` get a leading apostrophe."""
    return "'" + label if label.startswith(_FORMULA) or _CONVERTED.fullmatch(label) else label


def write_csv(path: PathLike, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write atomically, in UTF-8. A missing value is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


@dataclass(frozen=True)
class TableRow:
    line: int  # from 1, as a spreadsheet counts its rows
    cells: dict[str, str]  # by the header's names

    def number(self, column: str, unit: str = "") -> float:
        """With a decimal point or comma. `unit` is a pattern for what may follow it."""
        cell = self.cells[column]
        if not cell:
            raise InputError(f"row {self.line}: {column} is missing; fill it in, or remove the row")
        match = re.fullmatch(rf"({_NUMBER})\s*({unit})?", cell.replace("\u2013", "-"), re.I)
        if match is None:
            raise InputError(f"row {self.line}: {column} is {cell[:40]!r}; give a plain number")
        return float(match[1].replace(",", "."))


def _plain(cell: str) -> str:
    """Without the marks by which spreadsheets keep a cell as text."""
    cell = " ".join(unicodedata.normalize("NFC", cell).replace("\0", "").split())
    return cell[2:-1] if re.fullmatch(r'=".*"', cell) else cell.removeprefix("'")


def _records(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _names(line: str, separator: str) -> list[str]:
    """A line as a header. It may be marked as a remark."""
    line = with_commas_kept(re.sub(r"^\s*[#!%]+ +(?=[\w\"])", "", line))
    return [column_name(cell) for cell in next(_records([line], separator), [])]


def _header(lines: list[str], known: Known) -> tuple[int, str] | None:
    """The first line with the most known names, from 0, and the separator that shows them.

    Among equals, one that is commented out comes last.
    """
    ranks = {
        (number, separator): (sum(map(known, {*_names(line, separator)})), not _REMARK.match(line))
        for separator in _SEPARATORS
        for number, line in enumerate(lines)
    }
    return max(ranks, key=ranks.__getitem__) if max(ranks.values(), default=(0,))[0] else None


def _remarks(path: Path, texts: dict[int, str], labelled: bool) -> set[int]:
    """The rows that are commented out, among these `texts` by their line numbers.

    If the first column holds labels, `#1` may be one. It is if all rows of numbers begin like that.
    """
    marks = {line: mark for line, text in texts.items() if (mark := _REMARK.match(text))}
    numeric = {line for line, text in texts.items() if _TWO_NUMBERS.search(text)}
    ambiguous = {
        line
        for line, mark in marks.items()
        if labelled and line in numeric and texts[line][mark.end()].isalnum()
    }
    if numeric <= marks.keys():
        return marks.keys() - ambiguous
    if ambiguous:
        warnings.warn(
            f"{path}: row {min(ambiguous)} starts with {marks[min(ambiguous)][1]}, so it is left "
            "out, like any such row; if that is part of its label, put an apostrophe before it",
            stacklevel=2,
        )
    return {*marks}


def rows_of(path: Path, lines: list[str], known: Known) -> Iterator[TableRow]:
    """The rows below the header."""
    if (header := _header(lines[:_TITLE_LINES], known)) is None:
        raise _NoHeaderError
    return rows_below(path, lines[header[0] :], header[0] + 1, header[1], known)


def rows_below(
    path: Path, lines: list[str], first: int, separator: str, known: Known
) -> Iterator[TableRow]:
    """`lines` begin with the header, which is the file's line `first`, from 1."""
    names = _names(lines[0], separator)
    if twice := [name for name in names if known(name) and names.count(name) > 1]:
        raise InputError(f"row {first}: there are two columns {twice[0]}; keep one")
    reader, records = _records(lines[1:], separator), {}
    for record in reader:
        records[first + reader.line_num] = record
    # A quoted cell may span several lines.
    spans = pairwise([first, *records])
    texts = {end: "".join(lines[start + 1 - first : end + 1 - first]) for start, end in spans}
    remarks = _remarks(path, texts, names[0] == "label")
    for line, record in records.items():
        cells, repeated = [*map(_plain, record)], texts[line].strip() == lines[0].strip()
        if line in remarks or repeated or all(column_name(cell) in _UNITS for cell in cells):
            continue
        if _BLOCK_MARK.fullmatch(texts[line]):
            continue
        if _SUMMARY.fullmatch(column_name(cells[0])):
            raise InputError(
                f"row {line}: {cells[0]!r} looks like a summary of the rest; remove it"
            )
        if any(cells[len(names) :]):
            raise InputError(
                f"row {line}: it has {len(cells)} cells and the header {len(names)}; name every "
                "column, and with decimal commas separate the cells by semicolons"
            )
        yield TableRow(line, dict(zip(names, cells + [""] * len(names), strict=False)))


def read_csv(
    path: Path,
    names: Collection[str],
    most: int,
    fix: str,
    reader: Callable[[Path, list[str], Known], Iterator[TableRow]] = rows_of,
) -> list[TableRow]:
    """The rows below the header, which is found by its `names`. Empty rows are left out.

    `fix` is the advice for a file of more than `most` rows.
    """
    limit = min(1_000_000 + 1000 * most, _MAX_BYTES)
    data = text_bytes(path, limit + 1)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive, not text; save the sheet as CSV")
    if len(data) > limit:
        raise InputError(f"it is too large for {most:,} rows; {fix}")
    lines = io.StringIO(_decode(data), None).readlines()
    try:
        rows = list(islice(reader(path, lines, names.__contains__), most + 1))
    except _NoHeaderError:
        message = f"no row names the columns; add a header with {', '.join(names)}"
        raise InputError(message) from None
    except csv.Error as error:
        raise InputError(f"this is not CSV text ({error}); save it again as CSV") from None
    if len(rows) > most:
        raise InputError(f"row {rows[-1].line}: there are more than {most:,} rows; {fix}")
    if not rows:
        raise InputError("there is nothing below the header; add the rows")
    plain = all(row.cells.get("label", "").isascii() for row in rows)
    if not plain and b"\0" not in data[:200] and "\ufffd" in data.decode(errors="replace"):
        message = f"{path}: it is not UTF-8, so its text is read as Western European; if labels "
        warnings.warn(message + "come out garbled, save it as CSV UTF-8", stacklevel=2)
    return rows
