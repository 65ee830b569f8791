"""MATLAB's v7.3 files and Octave's -hdf5 files. Both store arrays with their axes reversed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import h5py
import numpy as np
import scipy.sparse

from torchstar.errors import InputError
from torchstar.io.variables import (
    MAX_DEPTH,
    SEALED_CLASSES,
    Tree,
    Variable,
    refuse_object,
    require_room,
)


def _label(node: Any, key: str) -> str:
    value = node.attrs.get(key, b"")
    return value.decode() if isinstance(value, bytes) else str(value)


def _children(group: h5py.Group) -> dict[str, Any]:
    # Links into other files are not followed.
    own = (key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink))
    return {key: group[key] for key in own if not key.startswith("#")}


def _numbers(dataset: h5py.Dataset) -> np.ndarray:
    require_room(dataset.name, dataset.shape)
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name}: its data lies in another file; save it in this one")
    data = np.asarray(dataset[()])
    return (data["real"] + 1j * data["imag"] if data.dtype.names else data).T


def _text(codes: np.ndarray) -> np.ndarray:
    return np.array(["".join(map(chr, row)).rstrip(" \0") for row in np.atleast_2d(codes)])


def _sparse(group: h5py.Group, keys: tuple[str, str, str], rows: int) -> Any:
    values, indices, starts = (
        _numbers(group[key]).ravel() if key in group else np.zeros(0) for key in keys
    )
    parts = (values, indices.astype(np.int64), starts.astype(np.int64))
    matrix = scipy.sparse.csc_matrix(parts, shape=(rows, len(starts) - 1))
    matrix.check_format(full_check=True)
    return matrix


def _octave_kind(node: Any) -> str:
    if isinstance(node, h5py.Group) and "OCTAVE_NEW_FORMAT" in node.attrs:
        return str(node["type"][()].decode())
    return ""


def _octave_value(kind: str, node: Any, depth: int) -> Any:
    if kind == "cell":
        return [_value(node[key], depth + 1) for key in sorted(node) if key.startswith("_")]
    if kind.startswith("sparse"):
        return _sparse(node, ("data", "ridx", "cidx"), int(node["nr"][()]))
    if "OCTAVE_EMPTY_MATRIX" in node.parent.attrs:
        return np.zeros(0)
    if "range" in kind:
        base, limit, step = (float(node[()][key]) for key in ("base", "limit", "increment"))
        count = int((limit - base) / step + 1e-9) + 1
        require_room(node.name, (count,))
        return base + step * np.arange(count)
    return _text(_numbers(node)) if "string" in kind else _numbers(node)


def _value(node: Any, depth: int = 0) -> Any:
    if depth > 1:
        raise InputError(f"{node.name}: cells inside cells are not read; use one cell array")
    if kind := _octave_kind(node):
        return _octave_value(kind, node["value"], depth)
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node, ("data", "ir", "jc"), int(node.attrs["MATLAB_sparse"]))
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    if "MATLAB_object_decode" in node.attrs:
        refuse_object(node.name[1:])
    data = _numbers(node)
    if h5py.check_ref_dtype(node.dtype):
        return [_value(node.file[each], depth + 1) for each in data.ravel(order="F")]
    return _text(data) if _label(node, "MATLAB_class") == "char" else data


def _fields(node: Any, seen: set[Any]) -> set[str]:
    """The field names at any depth of a cell or struct array."""
    if node.id in seen:
        return set()
    seen.add(node.id)
    if isinstance(node, h5py.Group):
        children = _children(node)
        return set(children).union(*(_fields(each, seen) for each in children.values()))
    if not h5py.check_ref_dtype(node.dtype):
        return set(node.dtype.names or ())
    return set().union(*(_fields(node.file[each], seen) for each in _numbers(node).flat if each))


def _is_cells(node: Any) -> bool:
    if _octave_kind(node):
        return _octave_kind(node) == "cell"
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def _cells(node: Any) -> list[Any]:
    if _octave_kind(node):
        return [node["value"][key] for key in sorted(node["value"]) if key.startswith("_")]
    return [node.file[each] if each else None for each in _numbers(node).ravel(order="F")]


def _shape(node: Any) -> tuple[int, ...]:
    body = node["value"] if _octave_kind(node) else node
    if _octave_kind(node) == "cell" and "dims" in body:
        return tuple(body["dims"][()].tolist())[::-1]
    return (0, 0) if node.attrs.get("MATLAB_empty") else tuple(getattr(body, "shape", ()))[::-1]


def _columns(node: Any) -> dict[str, Any]:
    """The fields of a struct array, each stored like a cell array. Empty for anything else."""
    if _octave_kind(node) == "struct":
        return _children(node["value"])
    if not isinstance(node, h5py.Group) or _label(node, "MATLAB_class") != "struct":
        return {}
    fields = _children(node)
    bare = all(_is_cells(each) and "MATLAB_class" not in each.attrs for each in fields.values())
    return fields if bare else {}


def _entries(node: Any, depth: int, around: set[Any]) -> list["Variable | Tree"]:
    """Of a cell or struct array."""
    if not (columns := _columns(node)):
        return [_entry(each, depth, {*around}) for each in _cells(node)]
    rows = zip(*map(_cells, columns.values()), strict=True)
    return [
        {name: _entry(each, depth, {*around}) for name, each in zip(columns, row, strict=True)}
        for row in rows
    ]


def _refuse_structs(name: str) -> NoReturn:
    raise InputError(f"{name}: it is a struct array; name one of its fields, as in {name}.FIELD")


def _entry(node: Any, depth: int, seen: set[Any]) -> "Variable | Tree":
    if node is None:  # a cell that was never filled
        return Variable((0, 0), partial(np.zeros, (0, 0)))
    kind, columns = _octave_kind(node), _columns(node)
    body = node["value"] if kind else node
    opens = depth < MAX_DEPTH and body.id not in seen  # Links may run in circles.
    plain = not kind and isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs
    if (plain or kind == "scalar struct") and opens and not columns:
        return _tree(body, depth + 1, seen)
    nests = opens and (columns or _is_cells(node))
    return Variable(
        _shape(next(iter(columns.values()), node)),
        partial(_refuse_structs, node.name[1:]) if columns else partial(_value, node),
        tuple(sorted(_fields(body, set()))),
        _label(node, "MATLAB_class") in SEALED_CLASSES,
        partial(_entries, node, depth + 1, {*seen, body.id}) if nests else None,
    )


def _tree(group: h5py.Group, depth: int, seen: set[Any]) -> Tree:
    seen.add(group.id)
    return {name: _entry(node, depth, seen) for name, node in _children(group).items()}


@contextmanager
def open_hdf5(path: Path) -> Iterator[Tree]:
    with h5py.File(path, "r") as file:
        yield _tree(file, 1, set())
