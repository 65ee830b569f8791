"""A surface as CSV, with a row for each element: the file for a controller."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.io.atomic import PathLike
from torchstar.io.coefficients import COLUMNS, coefficients_in
from torchstar.io.tables import TableRow, as_text, read_csv, write_csv
from torchstar.limits import MAX_ELEMENTS
from torchstar.problem.parts import PROTOCOLS
from torchstar.problem.solution import Solution
from torchstar.scenario.schema import SIDES
from torchstar.sources.source import Source
from torchstar.surfaces.table import phase_levels
from torchstar.tensors import power_of

Grid = tuple[int, int] | None
_DIGITS = 9


def _degrees(angles: np.ndarray) -> np.ndarray:
    """Above −180 and up to 180, and never −0, so that a phase has one spelling."""
    return (180 - (180 - angles.round(_DIGITS)) % 360).round(_DIGITS) + 0.0


def _amplifier_columns(
    solution: Solution, surfaces: Tensor, slotted: bool
) -> dict[str, np.ndarray]:
    """Each element's gain, and the result's means in every row."""
    gains = power_of(surfaces)
    if slotted:
        columns = {f"{side}_gain_db": gains[:, index] for index, side in enumerate(SIDES)}
    else:
        columns = {"gain_db": gains.sum(1)}
    columns = {name: 10 * each.log10() for name, each in columns.items()}
    if solution.surface_power_dbm is not None and solution.binding_shares is not None:
        station, surface = solution.binding_shares.view(-1, 2).split(1, -1)
        columns["surface_power_dbm"] = solution.surface_power_dbm.view(-1, 1)
        columns |= {"station_binding_share": station, "surface_binding_share": surface}
    return {name: each.double().numpy(force=True).round(4) for name, each in columns.items()}


def _columns(solution: Solution, grid: Grid) -> dict[str, np.ndarray]:
    """Each broadcasts to [surfaces, N]."""
    settings, table, elements = solution.settings, solution.states, solution.coefficients.shape[-1]
    protocol, bits = PROTOCOLS.get(settings.get("protocol", "")), settings.get("phase_bits")
    slotted = protocol is not None and protocol.slotted
    surfaces = solution.coefficients.cpu().reshape(-1, 2, elements).to(torch.complex128)
    columns: dict[str, np.ndarray] = {}
    if solution.coefficients.dim() > 2:
        name = "snapshot" if settings.get("instantaneous") else "scenario"
        columns["drop" if settings.get("drops") else name] = np.arange(len(surfaces))[:, None]
    columns["element"] = np.arange(elements)
    if grid is not None:
        columns["row"], columns["column"] = np.divmod(columns["element"], grid[1])
    if table is not None and solution.state is not None:
        state = solution.state.cpu().reshape(len(surfaces), -1, elements)
        surfaces = table.surface(state.squeeze(1), slotted)  # These are exact in any precision.
        labels = np.array([as_text(label) for label in table.labels], object)
        for slot, prefix in enumerate([f"{side}_" for side in SIDES] if slotted else [""]):
            rows = state[:, slot].numpy()
            columns |= {f"{prefix}state": rows, f"{prefix}label": labels[rows]}
    for side, values in zip(SIDES, surfaces.unbind(1), strict=True):
        single = table is None and solution.coefficients.dtype == torch.complex64
        amplitudes = values.abs().numpy().round(6 if single else _DIGITS)
        angles = values.angle().rad2deg().numpy().round(4 if single else _DIGITS)
        levels = {}
        if bits:
            steps = phase_levels(values, bits).numpy() * (amplitudes > 0)
            angles, levels = steps * (360 / 2**bits), {f"{side}_level": steps}
        columns[f"{side}_amplitude"] = amplitudes
        columns |= {f"{side}_deg": _degrees(angles * (amplitudes > 0)), **levels}
    if solution.gain_db is not None:
        columns |= _amplifier_columns(solution, surfaces, slotted)
    if slotted and solution.time_share is not None:
        columns["time_share"] = solution.time_share.numpy(force=True).reshape(-1, 1).round(_DIGITS)
    return columns


def save_elements(solution: Solution, path: PathLike, grid: Grid) -> None:
    """Several surfaces, of snapshots or of scenarios, follow each other."""
    columns = _columns(solution, grid)

    def rows() -> Iterator[dict[str, Any]]:
        for surface in zip(*np.broadcast_arrays(*columns.values()), strict=True):
            for cells in zip(*(each.tolist() for each in surface), strict=True):
                yield dict(zip(columns, cells, strict=True))

    write_csv(path, list(columns), rows())


def _in_order(rows: list[TableRow]) -> list[TableRow]:
    """A spreadsheet may have sorted them."""
    if "element" not in rows[0].cells:
        return rows
    places: dict[float, TableRow] = {}
    for row in rows:
        if (index := row.number("element")) in places or not 0 <= index < len(rows) or index % 1:
            raise InputError(
                f"row {row.line}: element is {index:g}; give each of 0 to {len(rows) - 1} once"
            )
        places[index] = row
    return [places[index] for index in range(len(rows))]


def _surface(path: Path, rows: list[TableRow], source: Source) -> np.ndarray:
    """[2, N]."""
    elements, grid = source.elements, source.grid
    if len(rows) != elements:
        raise InputError(
            f"got {len(rows)} rows for {elements} elements; use the source and the settings that "
            "the surface was made for"
        )
    rows = _in_order(rows)
    if grid is not None and {"row", "column"} <= rows[0].cells.keys():
        places = [(row.number("row"), row.number("column")) for row in rows]
        if places != [divmod(index, grid[1]) for index in range(elements)]:
            message = f"{path}: its rows and columns are not those of a grid of {grid}, from 0"
            warnings.warn(f"{message}; the elements are taken by their index", stacklevel=2)
    # Our own files may rightly have only small angles. They are known by their index.
    return coefficients_in(rows, "element" in rows[0].cells, source.amplifier is not None).T


def load_elements(path: Path, source: Source) -> tuple[Tensor, dict[str, Any], Tensor | None]:
    """What `load_surface` gives, from such a file."""
    known = (*COLUMNS, "element", "row", "column", "snapshot", "drop", "scenario", "time_share")
    rows = read_csv(path, known, MAX_ELEMENTS, "give a .npz or .mat file")
    if len({row.cells.get("scenario") for row in rows}) > 1:
        raise InputError("it holds a surface for each scenario; keep the rows of one")
    groups: dict[float, list[TableRow]] = {}
    name = next((each for each in ("snapshot", "drop") if each in rows[0].cells), None)
    for row in rows:
        groups.setdefault(row.number(name) if name else 0, []).append(row)
    parts = [groups[index] for index in sorted(groups)]
    surfaces = torch.from_numpy(np.stack([_surface(path, each, source) for each in parts]))
    if "time_share" not in rows[0].cells:
        return surfaces.squeeze(0), {}, None
    shares = np.array([each[0].number("time_share") for each in parts])
    return surfaces.squeeze(0), {"protocol": "ts"}, torch.from_numpy(shares)
