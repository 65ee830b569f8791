"""The surfaces in a result file, or in a user's own, for `evaluate`."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError, blaming, warn
from torchstar.io.arrays import read_arrays, variable_names
from torchstar.io.atomic import PathLike, as_path
from torchstar.io.elements import load_elements
from torchstar.io.results import AXES, CONTROL, grid_in, settings_in
from torchstar.scenario.schema import SIDES
from torchstar.sources.arrays import flattened, numeric, scalar
from torchstar.sources.source import Source

_LETTERS = "SFNL"
_NAMING = f"name its axes in a variable {AXES}, with S, F, N and L, as in 'NL' or 'NLS'"


def _diagonal(name: str, array: np.ndarray, source: Source, count: int | None) -> np.ndarray:
    """[N], or [S, N] for `count` channels."""
    if count and array.shape == (count, source.elements) and (count > 1 or array.ndim > 1):
        return array
    if array.size != source.elements:
        got = array.size if array.squeeze().ndim < 2 else " × ".join(map(str, array.shape))
        raise InputError(
            f"{name}: got {got} coefficients for {source.elements} elements; "
            "use the source and the settings that the surface was made for"
        )
    return flattened(name, array)


def _told_axes(shape: tuple[int, ...], source: Source, count: int | None, groups: bool) -> str:
    """Of one side of a user's file, from its `shape`. Empty if it is diagonal and flat."""
    elements, sizes = source.elements, [each for each in shape if each > 1]
    if len(sizes) > 2:
        raise InputError(f"the surface has the shape {shape}; {_NAMING}")
    if len(sizes) < 2:
        return ""
    if sizes == [count, elements] and not (groups and count == elements):
        if count in (elements, source.subcarriers):
            warn(f"the shape {shape} is read as {count} diagonal surfaces; if it is one, {_NAMING}")
        return ""
    matrix = sizes[0] == elements and elements % sizes[1] == 0
    if matrix and not groups and sizes[1] in (source.snapshots, source.subcarriers):
        raise InputError(f"the shape {shape} is a matrix, or {sizes[1]} diagonals; {_NAMING}")
    if sizes == [source.subcarriers, elements] and not matrix:
        return "FN"
    return "NL" if matrix else ""


def _in_order(name: str, array: np.ndarray, axes: str) -> np.ndarray:
    """With its `axes` in the order S, F, N, L. MATLAB drops trailing axes of length 1."""
    if not ("N" in axes and len(set(axes)) == len(axes) and set(axes) <= set(_LETTERS)):
        raise InputError(f"{AXES}: got {axes!r}; give N, and any of S, F and L, each once")
    array = array.squeeze() if array.ndim > len(axes) else array
    if array.ndim > len(axes):
        raise InputError(f"{name}: the shape {array.shape} has more axes than {axes}; correct one")
    array = array.reshape(array.shape + (1,) * (len(axes) - array.ndim))
    return array.transpose([axes.index(each) for each in _LETTERS if each in axes])


def is_table(path: PathLike) -> bool:
    """Whether it has a row for each element."""
    return as_path(path).suffix.lower() in (".csv", ".tsv", ".txt")


def load_surface(
    path: PathLike, source: Source, groups: bool = False
) -> tuple[Tensor, dict[str, Any], Tensor | None]:
    """The coefficients as a `Solution` has them, a result's settings with any `surface_axes`, and
    transmission's share of time [1] or [S] if the file has one.

    If the caller expects `groups`, a square array is a matrix.
    """
    with blaming(path):
        if is_table(path):
            return load_elements(as_path(path), source)
        others = ("format_version", "settings", "time_share", AXES)
        values = read_arrays(as_path(path), SIDES, others)
        settings, share = settings_in(values), None
        arrays = [numeric(side, values[side]) for side in SIDES]
        largest = max(arrays, key=np.size)
        arrays = [0 * largest if x.size == 1 and not x.any() else x for x in arrays]
        count = source.snapshots if source.snapshots != 1 else None
        several = source.random_users and largest.size > source.elements
        if settings.get("instantaneous") or settings.get("drops") or several:
            count = largest.size // source.elements
        axes = str(scalar(AXES, values[AXES])).strip().upper() if AXES in values else ""
        if not (axes or settings):
            axes = _told_axes(largest.shape, source, count, groups)
        rows = [
            _in_order(side, array, axes) if axes else _diagonal(side, array, source, count)
            for side, array in zip(SIDES, arrays, strict=True)
        ]
        if rows[0].shape != rows[1].shape:
            raise InputError("reflection: give it the shape of transmission")
        if {"F", "L"} & set(axes):
            settings[AXES] = "".join(each for each in _LETTERS if each in axes)
        made_for = grid_in(settings)
        if made_for and source.grid not in (None, made_for):
            warn(f"{path} was made for a grid of {made_for}, not {source.grid}")
        if "time_share" in values:
            shares = numeric("time_share", values["time_share"]).real.ravel()
            share = torch.from_numpy(shares.copy())
            settings.setdefault("protocol", "ts")
        both = np.stack(rows, int("S" in axes) if axes else -2).astype(np.complex128)
        return torch.from_numpy(both), settings, share


def load_controls(path: PathLike) -> dict[str, Tensor]:
    """The variables `control_NAME` of a user's own file, by NAME in lower case."""
    with blaming(path):
        names = [each for each in variable_names(Path(path)) if each.startswith(CONTROL)]
        values = read_arrays(Path(path), names, ())
        return {k.removeprefix(CONTROL): torch.tensor(numeric(k, v)) for k, v in values.items()}
