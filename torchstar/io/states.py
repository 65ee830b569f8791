"""Tables of an element's states, from CSV, array files, Touchstone files or Python."""

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchstar.errors import InputError, blaming, warn
from torchstar.io.arrays import ARRAY_SUFFIXES, read_arrays, variable_names
from torchstar.io.atomic import TOUCHSTONE
from torchstar.io.bands import Series, over_band, series_of
from torchstar.io.coefficients import (
    ACTIVE_ADVICE,
    CARTESIAN,
    COLUMNS,
    coefficients_in,
    is_coefficient,
    with_sides,
)
from torchstar.io.cst import export_rows
from torchstar.io.frequencies import (
    at_carrier,
    band_of,
    carriers_of,
    frequencies_in,
    frequency_name,
    in_ghz,
)
from torchstar.io.tables import read_csv
from torchstar.io.touchstone import read_touchstone, require_one_reference
from torchstar.scenario.schema import SIDES
from torchstar.sources.arrays import flattened, numeric, vector
from torchstar.sources.source import Source
from torchstar.surfaces.table import MAX_STATES, MOST_POWER, StateTable, most_gain

STORED = ("states", "state_labels", "states_over_band", "states_ghz")  # a result's variables
_FOR_DESIGN = "in the design, for the source's carrier"
_MAX_ROWS = 200_000  # at all frequencies together
# Columns that describe the measurement, and not the state.
_CONDITION = re.compile(
    r"inciden|theta|scan|azimuth|elevation|wavelength|lambda|polari[sz]ation"
    r"|(^|_|inc)(phi|aoi|pol|angle|az|el)(inc)?(\d|_|$)"
)

Carriers = Sequence[float] | None
"""A source's carriers in GHz, or None if the table is only being checked."""
Read = tuple[StateTable, Callable[[], list[Series]] | None]
"""The table at the carrier, and if it has several frequencies, what gives its states at all."""


def _table(
    values: Any,
    labels: Sequence[str] | None,
    most: float,
    name: str = "",
    places: Sequence[str] = (),
) -> StateTable:
    """`most` is the largest gain of a state."""
    array = numeric("the table", values)
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"got shape {array.shape}; give complex [states, 2], transmission first")
    if len(array) > MAX_STATES:
        raise InputError(
            f"{f'{places[MAX_STATES]}: ' if places else ''}there are {len(array):,} states, more "
            f"than {MAX_STATES:,}; keep fewer"
        )
    labels = [""] * len(array) if labels is None else labels
    if len(labels) != len(array):
        raise InputError(f"label: got {len(labels)} for {len(array)} states; give one each")
    coefficients = torch.from_numpy(array.astype(np.complex128, order="C"))
    powers = coefficients.abs().square().sum(-1)
    if (powers > most + 1e-9).any():
        state = int((powers > most + 1e-9).nonzero()[0])
        place = places[state] if places else f"row {state} (counted from 0)"
        fix = (
            f"keep |transmission|² + |reflection|² within {MOST_POWER:g}, with amplitudes from 0 "
            f"to 1 that were measured in the same state{ACTIVE_ADVICE}"
            if most == MOST_POWER
            else "raise amplifier_gain_db, or leave it out"
        )
        raise InputError(
            f"{place}: this state gives out {float(powers[state]):.3g} times the power that it "
            f"receives; {fix}"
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


def stored_table(values: dict[str, Any], name: str, most: float = math.inf) -> StateTable:
    """The table among a result's variables."""
    labels = _labels(values.get(STORED[1]))  # MATLAB drops a column of empty ones.
    table = _table(values[STORED[0]], labels if labels and any(labels) else None, most, name)
    if STORED[2] not in values:
        return table
    band, ghz = (numeric(key, values[key]) for key in STORED[2:])
    rows = torch.from_numpy(band.astype(np.complex128, order="C"))
    return replace(table, band=rows, band_ghz=tuple(ghz.real.ravel().tolist()))


def stored_arrays(table: StateTable) -> dict[str, np.ndarray]:
    """The inverse of `stored_table`."""
    band = () if table.band is None else (table.band.numpy(), np.array(table.band_ghz))
    arrays = table.coefficients.numpy(), np.array(table.labels), *band
    return dict(zip(STORED, arrays, strict=False))


def _with_series(table: StateTable) -> Read:
    if (band := table.band) is None:
        return table, None
    return table, lambda: [(np.array(table.band_ghz), each) for each in band.numpy().swapaxes(0, 1)]


def _chosen(
    path: Path, count: int, frequencies: np.ndarray | None, carriers: Carriers
) -> list[int]:
    """Which of `count` rows are at the carrier."""
    if frequencies is None:
        return list(range(count))
    counts = Counter(frequencies.round(9).tolist())
    ((commonest, most),) = counts.most_common(1)
    rows = at_carrier(frequencies, [commonest] if carriers is None else carriers).tolist()
    if len(rows) == count:
        return rows
    where = f"{frequencies[rows[0]]:g} GHz"
    if len(rows) == 1:
        raise InputError(f"only one state is at {where}; give all states at the same frequencies")
    if carriers is not None:
        fewer = f", though {commonest:g} GHz has {most}" * (len(rows) < most)
        message = f"{path}: the {len(rows)} rows at {where} are used {_FOR_DESIGN}"
        warnings.warn(message + fewer, stacklevel=2)
    return rows


def _from_arrays(path: Path, carriers: Carriers, most: float) -> Read:
    names = variable_names(path)
    if {"format_version", "sinr"} <= names:  # Its `transmission` is a surface, not a table.
        if STORED[0] not in names:
            raise InputError("this result was designed without states; give a table of them")
        stored = read_arrays(path, STORED[:1], [each for each in STORED[1:] if each in names])
        return _with_series(stored_table(stored, str(path), most))
    given = [side for side in SIDES if side in names] or list(SIDES)
    frequency = frequency_name(names)
    others = [*(side for side in SIDES if side not in given), "label", frequency or "label"]
    values = read_arrays(path, given, list(dict.fromkeys(others)))
    columns = {side: flattened(side, numeric(side, values[side])) for side in given}
    counts = [len(each) for each in columns.values()]
    if counts[0] != counts[-1]:
        raise InputError(
            f"transmission has {counts[0]} states and reflection {counts[1]}; give both for each"
        )
    both = np.stack([columns.get(side, np.zeros(counts[0])) for side in SIDES], -1)
    labels, ghz = _labels(values.get("label")), None
    if frequency in values and np.size(values[frequency]) in (1, len(both)):
        ghz = in_ghz(frequency, np.resize(vector(frequency, values[frequency]), len(both)))
    rows = _chosen(path, len(both), ghz, carriers)
    series = None if ghz is None or len(rows) == len(both) else partial(series_of, both, ghz)
    every = labels if labels is not None and len(labels) == len(both) else None
    labels = labels if every is None else [every[row] for row in rows]
    places = [f"row {row} (counted from 0)" for row in rows]
    table = _table(both[rows], labels, most, str(path), places)
    return table, series and partial(series, every, rows)


def _varying(rows: Sequence[Mapping[str, str]]) -> list[str]:
    """The columns beside the coefficients that differ among the rows."""
    others = [name for name in rows[0] if name and not is_coefficient(name)]
    return [name for name in others if len({row.get(name) for row in rows}) > 1]


def _warn_of_mixtures(path: Path, rows: Sequence[Mapping[str, str]]) -> None:
    """An element cannot choose its angle of incidence, but a design would choose among the rows."""
    labels = Counter(filter(None, (row.get("label") for row in rows)))
    signs = [f"the states differ in {name}" for name in _varying(rows) if _CONDITION.search(name)]
    signs += [
        f"{count} rows are labelled {label!r}" for label, count in labels.items() if count > 1
    ]
    if marked := [label for label in labels if label.startswith("# ")]:
        message = f"{path}: the row {marked[0]!r} is used; to leave it out, start its line with #"
        warnings.warn(message, stacklevel=2)
    if signs:
        warnings.warn(
            f"{path}: {signs[0]}, and an element is taken to choose among them all; "
            "keep those of one frequency, angle of incidence and polarisation",
            stacklevel=2,
        )


def _warn_of_ports(given: object, ports: str | None) -> None:
    if ports is not None:
        warn(f"{given}: it states the two sides itself, so the ports {ports} are not used")


def _from_csv(path: Path, carriers: Carriers, most: float, ports: str | None) -> Read:
    known = (*COLUMNS, *CARTESIAN, "label")
    every = read_csv(path, known, _MAX_ROWS, "keep fewer frequencies", export_rows)
    chosen = _chosen(path, len(every), ghz := frequencies_in(every), carriers)
    rows = [every[row] for row in chosen]
    if (renamed := with_sides(path, rows, ports)) is None:
        _warn_of_ports(path, ports)
    rows = renamed or rows
    cells = [row.cells for row in rows]
    values, varying = coefficients_in(rows, active=most > MOST_POWER), _varying(cells)
    # Without labels, a state is known by what the solver varied, such as a capacitance.
    labels = [
        row.cells.get("label", " ".join(f"{name}={row.cells[name]}" for name in varying))
        for row in rows
    ]
    _warn_of_mixtures(path, cells)

    def series() -> list[Series]:
        assert ghz is not None
        with warnings.catch_warnings(action="ignore"):  # The carrier's rows have given them.
            sides = with_sides(path, every, ports) or every
            values = coefficients_in(sides, trusted=True, active=True)
        # What the solver varied has the same values at each frequency, unlike what it computed.
        swept = [k for k in varying if {x.cells[k] for x in every} == {x[k] for x in cells}]
        names = [x.cells.get("label") or " ".join(x.cells[k] for k in swept) for x in every]
        return series_of(values, ghz, names, chosen)

    table = _table(values, labels, most, str(path), [f"row {row.line}" for row in rows])
    return table, series if len(rows) < len(every) else None


def _from_touchstone(folder: Path, carriers: Carriers, most: float, ports: str | None) -> Read:
    files, states, used, ohms = read_touchstone(folder, ports), [], set(), {}
    for path, file in files.items():
        if carriers is None:  # At a frequency that is not used, noise may look like a gain.
            states.append(file.values[np.abs(file.values).sum(-1).argmin()])
            continue
        with blaming(path.name):
            row = at_carrier(file.ghz, carriers)[0]
        states.append(file.values[row])
        used.add(round(float(file.ghz[row]), 9))
        ohms[path] = file.ohms[row]
    if ohms:
        require_one_reference(ohms)
    _warn_of_mixtures(folder, [file.variables for file in files.values()])
    if len(used) > 1 and not carriers:  # Each file has one frequency, but not the same one.
        at_carrier(np.array([*used]), [])
    if used and (len(used) > 1 or any(len(each.ghz) > 1 for each in files.values())):
        where = f"{min(used):g}" + f" to {max(used):g}" * (len(used) > 1)
        message = f"{folder}: the values at {where} GHz are used {_FOR_DESIGN}"
        warnings.warn(message, stacklevel=2)
    labels, places = [path.stem for path in files], [path.name for path in files]
    series = [(each.ghz, each.values) for each in files.values()]
    several = any(len(ghz) > 1 for ghz, _ in series)
    return _table(states, labels, most, str(folder), places), series.copy if several else None


def _read(given: Any, carriers: Carriers, most: float, ports: str | None) -> Read:
    if isinstance(given, StateTable):
        with blaming(given.name or "states"):
            table = _table(given.coefficients, given.labels, most, given.name)
        return table, _with_series(given)[1]
    if not isinstance(given, str | os.PathLike):
        _warn_of_ports("states", ports)
        with blaming("states"):
            return _table(given, None, most), None
    path = Path(given)
    with blaming(path):
        if os.path.isdir(path):
            return _from_touchstone(path, carriers, most, ports)
        if TOUCHSTONE.fullmatch(path.suffix):
            raise InputError("a Touchstone file is one state; give a folder with a file for each")
        if path.suffix.lower() not in ARRAY_SUFFIXES:
            return _from_csv(path, carriers, most, ports)
        _warn_of_ports(path, ports)
        return _from_arrays(path, carriers, most)


def load_states(given: Any, source: Source | None = None, ports: str | None = None) -> StateTable:
    """The checked table of states, at the carrier of `source` if it states frequencies.

    If the subcarriers' frequencies are known, it has its `band` too.

    `given` is a CSV, .npz or .mat file, a folder of Touchstone files, or complex [states, 2].
    `ports` is FRONT[,BACK], for S-parameters.
    """
    most = MOST_POWER if source is None else most_gain(source)
    table, series = _read(given, carriers_of(source), most, ports)
    if source is None or source.subcarriers == 1:
        return table
    name, band = table.name or "states", band_of(source)
    if not (series and band):
        warn(
            f"{name}: the table is taken to be flat, with the same coefficients on all "
            f"{source.subcarriers} subcarriers" + "; give the links frequencies_ghz" * bool(series)
        )
        return table
    with blaming(name):
        values = over_band(name, series(), band)
        for ghz, each in zip(band, values, strict=True):
            _table(each, None, most, places=[f"state {n} at {ghz:g} GHz" for n in range(len(each))])
    return replace(table, band=torch.from_numpy(values), band_ghz=tuple(band))


def check_states(given: Any, ports: str | None = None) -> None:
    """Refuse a table that is wrong at any carrier and gain, before a source is at hand."""
    _read(given, None, math.inf, ports)
