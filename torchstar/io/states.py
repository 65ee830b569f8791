"""Tables of an element's states, from CSV, array files or Python."""

import math
import os
import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchstar.errors import InputError, blaming
from torchstar.io.arrays import ARRAY_SUFFIXES, read_arrays, variable_names
from torchstar.io.tables import Row, read_csv
from torchstar.protocols.table import MAX_STATES, MOST_POWER, StateTable
from torchstar.scenario.schema import SIDES
from torchstar.sources.arrays import flattened, numeric

COLUMNS = tuple(f"{side}_{part}" for side in SIDES for part in ("amplitude", "db", "deg"))
STORED = ("states", "state_labels")  # a result's variables for its table
_FEWER = "keep one frequency, and fewer of the states"
_RADIANS = 6.3  # Angles that all stay below this are hardly degrees.


def _amplitude(row: Row, side: str) -> float:
    linear, decibels, found = f"{side}_amplitude", f"{side}_db", []
    if linear in row.cells:
        found.append(row.number(linear))
        if not 0 <= found[0] < math.inf:
            raise InputError(
                f"row {row.line}: {linear} is {found[0]:g}; give an amplitude from 0 to 1, or "
                f"name the column {decibels} if it holds decibels"
            )
    if decibels in row.cells:
        level = row.number(decibels, "db")
        if level > 10 * math.log10(MOST_POWER):
            raise InputError(
                f"row {row.line}: {decibels} is {level:+g}, which is a gain; a loss is negative, "
                f"so change the column's sign, or name it {linear} if it holds amplitudes"
            )
        found.append(10 ** (level / 20))
    if abs(found[0] - found[-1]) > 0.01:
        raise InputError(f"row {row.line}: {linear} and {decibels} disagree; keep one column")
    return found[0]


def _angle(row: Row, column: str) -> float:
    angle = row.number(column, "°|º|deg|degrees")
    if not math.isfinite(angle):
        raise InputError(f"row {row.line}: {column} is infinite; give an angle in degrees")
    return angle


def _given_sides(names: Sequence[str]) -> list[str]:
    """The sides that have columns. A side with a misspelt or a missing one must not become 0."""
    strangers, given = [name for name in names if name not in COLUMNS], []
    for side in SIDES:
        needs = [(f"{side}_amplitude", f"{side}_db"), (f"{side}_deg",)]
        missing = [each for each in needs if not {*each} & {*names}]
        if not missing:
            given.append(side)
            continue
        near = [
            match
            for column in missing[0]
            for match in get_close_matches(column, strangers, 1, 0.7 if missing != needs else 0.8)
        ]
        if near or missing != needs:
            fix = f"rename '{near[0]}' if it holds that" if near else "add it"
            raise InputError(f"the header has no column {' or '.join(missing[0])}; {fix}")
    if not given:
        raise InputError(f"the header has no coefficients; name columns {', '.join(COLUMNS)}")
    return given


def _require_degrees(rows: Sequence[Row], angles: dict[str, np.ndarray]) -> None:
    largest = {column: np.abs(values).max() for column, values in angles.items()}
    for column, values in angles.items():
        place = int(np.abs(values).argmax())
        doubt = (
            f"row {rows[place].line}: {column} is {values[place]:g} and goes no further, which "
            "looks like radians; multiply by 180/π, or add 360 to one angle if they are degrees"
        )
        if largest[column] > 0.1 and max(largest.values()) < _RADIANS:
            raise InputError(doubt)
        if largest[column] < _RADIANS and np.ptp(values) > 1.5:
            warnings.warn(doubt, stacklevel=2)


def coefficients_in(rows: Sequence[Row], trusted: bool = False) -> np.ndarray:
    """Complex [rows, 2] from the columns of amplitudes and angles. A side without any is 0.

    Small angles are taken for a mistake, unless the file is `trusted` to be in degrees.
    """
    values, angles = np.zeros((len(rows), 2), complex), {}
    for side in _given_sides(list(rows[0].cells)):
        amplitudes = np.array([_amplitude(row, side) for row in rows])
        angles[f"{side}_deg"] = degrees = np.array([_angle(row, f"{side}_deg") for row in rows])
        # Rounded, so that 300° and −60° give the same bits, and so the same design.
        turned = np.deg2rad(180 - ((180 - degrees) % 360).round(10))
        values[:, SIDES.index(side)] = amplitudes * np.exp(1j * turned)
    if not trusted:
        _require_degrees(rows, angles)
    return values


def _table(
    values: Any, labels: Sequence[str] | None, name: str = "", lines: Sequence[int] = ()
) -> StateTable:
    array = numeric("the table", values)
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"got shape {array.shape}; give complex [states, 2], transmission first")
    if len(array) > MAX_STATES:
        raise InputError(f"there are {len(array):,} states, more than {MAX_STATES:,}; {_FEWER}")
    labels = [""] * len(array) if labels is None else labels
    if len(labels) != len(array):
        raise InputError(f"label: got {len(labels)} for {len(array)} states; give one each")
    coefficients = torch.from_numpy(array.astype(np.complex128, order="C"))
    powers = coefficients.abs().square().sum(-1)
    if (powers > MOST_POWER + 1e-9).any():
        state = int((powers > MOST_POWER + 1e-9).nonzero()[0])
        place = f"row {lines[state]}" if lines else f"row {state} (counted from 0)"
        raise InputError(
            f"{place}: this state gives out {float(powers[state]):.3g} times the power that it "
            f"receives; keep |transmission|² + |reflection|² within {MOST_POWER:g}, with "
            "amplitudes from 0 to 1 that were measured in the same state"
        )
    if not powers.any():
        raise InputError("every coefficient is 0; give the element's amplitudes")
    return StateTable(coefficients, tuple(labels), name)


def _labels(given: Any) -> list[str] | None:
    """From text, numbers, a MATLAB character matrix or a cell array."""
    if given is None:
        return None
    cells = given if isinstance(given, list) else np.ravel(given)
    words = [np.ravel(cell).tolist() for cell in cells]
    return [
        "".join(w.decode("latin-1") if isinstance(w, bytes) else str(w) for w in each).strip()
        for each in words
    ]


def stored_table(values: dict[str, Any], name: str) -> StateTable:
    """The table among a result's variables."""
    labels = _labels(values.get(STORED[1]))  # MATLAB drops a column of empty ones.
    return _table(values[STORED[0]], labels if labels and any(labels) else None, name)


def _from_arrays(path: Path) -> StateTable:
    names = variable_names(path)
    if {"format_version", "sinr"} <= names:  # Its `transmission` is a surface, not a table.
        if STORED[0] not in names:
            raise InputError("this result was designed without states; give a table of them")
        return stored_table(read_arrays(path, STORED[:1], STORED[1:]), str(path))
    given = [side for side in SIDES if side in names] or list(SIDES)
    values = read_arrays(path, given, [*(side for side in SIDES if side not in given), "label"])
    columns = {side: flattened(side, numeric(side, values[side])) for side in given}
    counts = [len(each) for each in columns.values()]
    if counts[0] != counts[-1]:
        raise InputError(
            f"transmission has {counts[0]} states and reflection {counts[1]}; give both for each"
        )
    both = np.stack([columns.get(side, np.zeros(counts[0])) for side in SIDES], -1)
    return _table(both, _labels(values.get("label")), str(path))


def load_states(given: Any) -> StateTable:
    """The checked table in a CSV, .npz or .mat file, or in complex [states, 2]."""
    if isinstance(given, StateTable):
        with blaming(given.name or "states"):
            return _table(given.coefficients, given.labels, given.name)
    if not isinstance(given, str | os.PathLike):
        with blaming("states"):
            return _table(given, None)
    path = Path(given)
    with blaming(path):
        if path.suffix.lower() in ARRAY_SUFFIXES:
            return _from_arrays(path)
        rows = read_csv(path, (*COLUMNS, "label"), MAX_STATES, _FEWER)
        labels = [row.cells.get("label", "") for row in rows]
        return _table(coefficients_in(rows), labels, str(path), [row.line for row in rows])
