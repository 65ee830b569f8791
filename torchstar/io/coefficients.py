"""The columns of a CSV file that hold an element's coefficients, under our names or a solver's."""

import math
import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from torchstar.errors import InputError, warn
from torchstar.io.ports import chosen_ports, numbered, trace_of, warn_of_modes
from torchstar.io.tables import TableRow
from torchstar.scenario.schema import SIDES
from torchstar.surfaces.table import MOST_POWER

COLUMNS = tuple(f"{side}_{part}" for side in SIDES for part in ("amplitude", "db", "deg"))
CARTESIAN = tuple(f"{side}_{part}" for side in SIDES for part in ("re", "im"))
_RADIANS = 6.3  # Angles that all stay below this are hardly degrees.
_LARGEST_DB = 200  # of an active element
ACTIVE_ADVICE = "; if the elements amplify, set amplifier_noise_dbm"


def with_sides(path: Path, rows: list[TableRow], wanted: str | None) -> list[TableRow] | None:
    """The rows with the S-parameters of the ports `wanted`, FRONT[,BACK], under our names.

    None if it has no S-parameters. Beside our own columns, they are just other columns.
    """
    names = list(rows[0].cells)
    traces = {name: trace for name in names if (trace := trace_of(name)) and trace[2]}
    if not traces or {*names} & {*COLUMNS}:
        return None
    ports = numbered(port for trace in traces.values() for port in trace[:2])
    front, *back = chosen = [ports[number] for number in chosen_ports(ports, wanted)]
    warn_of_modes(path, chosen)
    sides = dict(zip(((port, front) for port in chosen), reversed(SIDES), strict=False))
    renamed = {
        name: f"{sides[out, into]}_{part}"
        for name, (out, into, part) in traces.items()
        if (out, into) in sides
    }
    if twice := {*names} & {*renamed.values()}:
        raise InputError(f"there are two columns {min(twice)}; keep one")
    if wanted is None:  # What is left may show that a side was meant.
        renamed = {name: renamed.get(name, name) for name in names}
    else:
        lacking = sides.keys() - {trace[:2] for trace in traces.values()}
        if (pair := ((back or chosen)[0], front)) in lacking:
            raise InputError(f"it has no columns of S({','.join(pair)}); check --ports {wanted}")
        if lacking:
            warn(f"{path}: it has no columns of S({front},{front}), so the reflection is 0")
        renamed |= {name: name for name in names if not trace_of(name)}
    return [
        TableRow(row.line, {new: row.cells[old] for old, new in renamed.items()}) for row in rows
    ]


def is_coefficient(name: str) -> bool:
    return name.startswith(SIDES) or trace_of(name) is not None


def _amplitudes(row: TableRow, side: str, active: bool) -> list[float]:
    """From the linear column and from the one in decibels, where they exist."""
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
        if not level < (_LARGEST_DB if active else 10 * math.log10(MOST_POWER)):
            raise InputError(
                f"row {row.line}: {decibels} is {level:+g}, which is a gain; a loss is negative, "
                f"so change the column's sign, or name it {linear} if it holds amplitudes"
                + ACTIVE_ADVICE
                * (not active)
            )
        found.append(10 ** (level / 20))
    if found and abs(found[0] - found[-1]) > 0.01 * max(1, found[0]):
        raise InputError(f"row {row.line}: {linear} and {decibels} disagree; keep one column")
    return found


def _finite(row: TableRow, column: str, unit: str = "") -> float:
    value = row.number(column, unit)
    if not math.isfinite(value):
        raise InputError(f"row {row.line}: {column} is infinite; give a finite number")
    return value


def _require_no_trace(side: str, strangers: Sequence[str]) -> None:
    """A side without columns is 0, unless another column seems to be meant for it."""
    for name in strangers:
        trace = trace_of(name)
        # S22 beside S21 is the other face, and S12 beside S11 the other direction.
        if not trace or (trace[0] == trace[1]) != (side == "reflection"):
            continue
        fix = f"name it {side}_amplitude, {side}_db or {side}_deg if it holds that, or remove it"
        if trace[1] != "1" or not trace[2]:
            raise InputError(f"the column '{name}' is not understood; {fix}")
        warnings.warn(f"the column '{name}' is not used, so the {side} is 0; {fix}", stacklevel=2)


def _forms(names: Sequence[str]) -> dict[str, bool]:
    """The sides that have columns, and whether those are polar.

    A side with a misspelt or a missing column must not become 0.
    """
    strangers, forms = [name for name in names if name not in (*COLUMNS, *CARTESIAN)], {}
    for side in SIDES:
        polar = [(f"{side}_amplitude", f"{side}_db"), (f"{side}_deg",)]
        cartesian = [(f"{side}_re",), (f"{side}_im",)]
        lacking = [[each for each in form if not {*each} & {*names}] for form in (polar, cartesian)]
        if not (missing := min(lacking, key=len)):
            forms[side] = not lacking[0]
            continue
        absent = missing == polar
        near = [
            match
            for column in missing[0]
            for match in get_close_matches(column, strangers, 1, 0.8 if absent else 0.7)
        ]
        if near or not absent:
            fix = f"rename '{near[0]}' if it holds that" if near else "add it"
            raise InputError(f"the header has no column {' or '.join(missing[0])}; {fix}")
        _require_no_trace(side, strangers)
    if not forms:
        raise InputError(f"the header has no coefficients; name columns {', '.join(COLUMNS)}")
    return forms


def _require_degrees(rows: Sequence[TableRow], angles: dict[str, np.ndarray]) -> None:
    largest = {column: np.abs(values).max() for column, values in angles.items()}
    for column, values in angles.items():
        place = int(np.abs(values).argmax())
        message = (
            f"row {rows[place].line}: {column} is {values[place]:g} and goes no further, which "
            "looks like radians; multiply by 180/π, or add 360 to one angle if they are degrees"
        )
        if largest[column] > 0.1 and max(largest.values()) < _RADIANS:
            raise InputError(message)
        if largest[column] < _RADIANS and np.ptp(values) > 1.5:
            warnings.warn(message, stacklevel=2)


def coefficients_in(
    rows: Sequence[TableRow], trusted: bool = False, active: bool = False
) -> np.ndarray:
    """Complex [rows, 2] from amplitudes and angles, or else from real and imaginary parts.

    A side without columns is 0. Small angles are taken for a mistake, unless the file is `trusted`
    to be in degrees. Only `active` elements may have gains.
    """
    values, angles = np.zeros((len(rows), 2), complex), {}
    for side, polar in _forms(list(rows[0].cells)).items():
        column = values[:, SIDES.index(side)]
        if not polar:
            column.real = [_finite(row, f"{side}_re") for row in rows]
            column.imag = [_finite(row, f"{side}_im") for row in rows]
            continue
        amplitudes = np.array([_amplitudes(row, side, active)[0] for row in rows])
        degrees = np.array([_finite(row, f"{side}_deg", "°|º|deg|degrees") for row in rows])
        angles[f"{side}_deg"] = degrees
        # Rounded, so that 300° and −60° give the same bits, and so the same design.
        column[:] = amplitudes * np.exp(1j * np.deg2rad(180 - ((180 - degrees) % 360).round(10)))
    if not trusted:
        _require_degrees(rows, angles)
    return values
