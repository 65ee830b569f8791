"""A field of a struct array or of nested cells as one array, as in `user.channel`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from torchstar.errors import InputError
from torchstar.io.variables import Tree, Variable, shape_of
from torchstar.sources.arrays import as_array

FieldPath = tuple[str, ...]


@dataclass(frozen=True)
class _Parts:
    """What one field holds in all entries."""

    outer: tuple[int, ...]  # the axes of the cells and struct arrays around it, outermost first
    inner: tuple[int, ...]  # those of the first entry
    variables: list[Variable]  # in row-major order of `outer`
    fault: str = ""  # why they make no regular array


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _joined(shape: tuple[int, ...], parts: list[_Parts | None]) -> _Parts:
    """The `parts` of the entries of an array of this `shape`, in MATLAB's column-major order."""
    present = [each for each in parts if each is not None]
    first, fault = present[0], next((each.fault for each in present if each.fault), "")
    outer = (*_long(shape), *first.outer)
    for number, each in enumerate(parts, 1):
        if each is None:
            fault = fault or f"entry {number} (counted from 1) lacks this field"
        elif each.outer != first.outer:
            fault = fault or f"entry {number} (counted from 1) has another number of entries"
    if fault:
        return _Parts(outer, first.inner, [], fault)
    order = np.arange(len(parts)).reshape(shape, order="F").ravel()
    return _Parts(outer, first.inner, [each for at in order for each in present[at].variables])


def _fields(entry: "Variable | Tree") -> dict[FieldPath, _Parts]:
    if isinstance(entry, dict):
        return {
            (name, *field): parts
            for name, inner in entry.items()
            for field, parts in _fields(inner).items()
        }
    if entry.entries is None or not (inside := [*map(_fields, entry.entries())]):
        return {(): _Parts((), _long(entry.shape), [entry])}
    fields = dict.fromkeys(field for each in inside for field in each)
    return {field: _joined(entry.shape, [each.get(field) for each in inside]) for field in fields}


def _stacked(name: str, parts: _Parts) -> np.ndarray:
    fix = "give every entry an array of the same shape, or remove the entries that have none"
    if parts.fault:
        raise InputError(f"{name}: {parts.fault}; {fix}")
    arrays = [as_array(name, each.read()) for each in parts.variables]
    for number, array in enumerate(arrays, 1):
        if array.shape != arrays[0].shape:
            raise InputError(
                f"{name}: entry {number} (counted from 1) is {shape_of(array.shape)} and the "
                f"first is {shape_of(arrays[0].shape)}; {fix}"
            )
    return np.stack(arrays).reshape((*(parts.outer or (1,)), *_long(arrays[0].shape)))


def expanded(entry: Any) -> Any:
    """A variable or a struct whose entries can still be listed after its file is closed."""
    if isinstance(entry, dict):
        return {name: expanded(inner) for name, inner in entry.items()}
    if entry.entries is None:
        return entry
    return replace(entry, entries=[*map(expanded, entry.entries())].copy)


def gathered(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """The fields inside the struct arrays and cells among `variables`, by their full names.

    The entries' axes come first and then the field's own, without those of length 1. A lone entry
    keeps one axis, so that one user is laid out as several are.
    """
    found = {}
    for name, variable in variables.items():
        for field, parts in _fields(variable).items() if variable.inside else ():
            if field:
                full, shape = ".".join((name, *field)), (*(parts.outer or (1,)), *parts.inner)
                found[full] = Variable(shape, partial(_stacked, full, parts))
    return found


def shape_as_read(variable: Variable) -> tuple[int, ...]:
    """A cell array of matrices is read with its cells along a first axis."""
    entries = variable.entries() if variable.entries else []
    if not entries or not isinstance(entries[0], Variable):
        return variable.shape
    return (len(entries), *shape_as_read(entries[0]))
