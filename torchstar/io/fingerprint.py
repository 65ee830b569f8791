"""A digest of a Python object, which changes with its code and with the values that it uses."""

import abc
import copyreg
import functools
import hashlib
import io
import site
import sys
import sysconfig
import threading
import uuid
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MethodType,
    ModuleType,
    UnionType,
)
from typing import Any

import numpy as np
import torch

from torchstar.errors import warn

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
# They hold no setting: locks, annotations, and what Python adds to a class.
_EMPTY = (
    type(threading.Lock()),
    type(threading.RLock()),
    type(vars(abc.ABC).get("_abc_impl")),
    GetSetDescriptorType,
    UnionType,
)
# Release 0.4 lacked these fields. At their defaults they are left out, so that its journals resume.
_NEWER = ("band", "band_ghz", "frequencies_ghz", "receivers", "response")
_UNKNOWN = "unknown:"  # begins the fingerprint of what cannot be read in full


class _UnreadableError(Exception):
    """Its argument is the name of the type whose value cannot be read."""


@functools.cache
def _library_folders() -> list[Path]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return [Path(__file__).parents[1], *map(Path, folders)]


def users_file(module: ModuleType | None) -> Path | None:
    """The file of a module that is neither installed nor part of Python or torchstar."""
    file = getattr(module, "__file__", None)
    if file is None or any(map(Path(file).is_relative_to, _library_folders())):
        return None
    return Path(file)


def _is_users(code: Any) -> bool:
    """A notebook's code has no file."""
    name = getattr(code, "__module__", None) or "__main__"
    return name == "__main__" or name not in sys.modules or bool(users_file(sys.modules[name]))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def _cells(function: FunctionType) -> list[Any]:
    cells = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It has no value yet.
            cells.append(cell.cell_contents)
    return cells


def _public(value: Any) -> dict[str, Any]:
    return {name: each for name, each in vars(value).items() if not name.startswith("_")}


def _function_parts(function: FunctionType) -> list[Any]:
    if compiled := getattr(function, "_torchdynamo_orig_callable", None):  # by `torch.compile`
        return [compiled]
    scope, code = function.__globals__, function.__code__
    used = {name: scope[name] for name in _names(code) if name in scope}
    parts = [code, function.__defaults__, function.__kwdefaults__, _cells(function), used]
    return [*parts, *_public(function).items()]


def _library_parts(code: FunctionType | type) -> list[Any]:
    """Its name, and a user's function that it decorates."""
    parts = [code.__module__, code.__qualname__, getattr(code, "__wrapped__", None)]
    if isinstance(code, FunctionType) and "<" in code.__qualname__:  # Others have that name too.
        parts += [code.__code__, code.__defaults__, _cells(code)]
    return parts


def _subclass_parts(container: Any) -> list[Any]:
    """What a user's kind of list, tuple or mapping has beside its entries."""
    kind = type(container)
    return [kind, getattr(container, "__dict__", None)] if _is_users(kind) else []


def _pickled_parts(value: Any) -> list[Any]:
    """What `pickle` would store. Nothing is pickled."""
    kind = type(value)
    if isinstance(value, _EMPTY):
        return [kind]
    try:
        reduce: Any = copyreg.dispatch_table.get(kind)  # NumPy's functions are there.
        parts = [kind, reduce(value) if reduce else value.__reduce_ex__(2)]
        parts.append(getattr(value, "__wrapped__", None))
    except Exception:
        if isinstance(value, io.IOBase) and (value.closed or not value.readable()):  # a log
            return [kind]
        if isinstance(value, torch.nn.Module):  # One with a parametrisation refuses pickling.
            return [kind, vars(value)]
        raise _UnreadableError(kind.__name__) from None
    if isinstance(value, BuiltinFunctionType) and isinstance(parts[1], str):
        # math and cmath share their names. Release 0.4's digests stay valid for the modules
        # whose functions are part of every class and array.
        module = value.__module__ or "builtins"
        if module != "builtins" and "._" not in f".{module}":
            parts.append(module)
    return parts


def _parts(value: Any) -> list[Any]:
    """What `value` consists of. A library's functions and classes are only their names."""
    if isinstance(value, torch.Tensor) and not torch.nn.parameter.is_lazy(value):
        dense = value.detach().to_dense().cpu().resolve_conj().resolve_neg().reshape(-1)
        data = dense.contiguous().view(torch.uint8).numpy().tobytes()
        return [str(value.dtype), tuple(value.shape), hashlib.sha256(data).digest()]
    if isinstance(value, ModuleType):
        if (file := users_file(value)) is None:
            return [value.__name__, None]
        variables = {name: each for name, each in vars(value).items() if not name.startswith("__")}
        return [value.__name__, file.read_bytes() if file.is_file() else None, variables]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType | type):
        if not _is_users(value):
            return _library_parts(value)
        if isinstance(value, FunctionType):
            return _function_parts(value)
        ignored = ("__module__", "__doc__", "__firstlineno__", "__slotnames__")
        return [value.__bases__, {k: v for k, v in vars(value).items() if k not in ignored}]
    if isinstance(value, MethodType | staticmethod | classmethod):
        return [value.__func__, getattr(value, "__self__", None)]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, Mapping):
        return [*value.items(), *_subclass_parts(value)]
    if isinstance(value, list | tuple):
        return [*value, *_subclass_parts(value)]
    if isinstance(value, weakref.ref):
        return [value()]
    if isinstance(value, set | frozenset):
        return sorted(map(_digest, value))
    if is_dataclass(value) and not _is_users(type(value)):  # Its cached properties do not count.
        values = {each: getattr(value, each.name) for each in fields(value)}
        return [x for each, x in values.items() if each.name not in _NEWER or x != each.default]
    return _pickled_parts(value)


def _digest(root: Any, ignored: Iterable[Any] = (), quick: bool = False) -> str:
    digest, waiting = hashlib.sha256(), [root]
    # It keeps each value alive, so that no id is reused.
    visited = {id(each): (place, each) for place, each in enumerate(ignored)}
    while waiting:
        value = waiting.pop()
        if quick and isinstance(value, np.ndarray) and not value.dtype.hasobject:
            digest.update(f"{value.dtype}{value.shape}".encode())
            digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif isinstance(value, _PLAIN):
            digest.update(repr(value).encode())
        elif id(value) in visited:
            digest.update(f"@{visited[id(value)][0]}".encode())
        else:
            if not isinstance(value, tuple):  # Python shares equal tuples at will.
                visited[id(value)] = len(visited), value
            waiting += (parts := _parts(value))
            digest.update(f"{type(value).__name__}({len(parts)})".encode())
        digest.update(b",")
    return digest.hexdigest()


def fingerprint(root: Any, ignored: Iterable[Any] = (), quick: bool = False) -> str:
    """It is the same in every process of one version of Python.

    It covers a function's code, defaults and closure and the globals that it names, and an object's
    class and attributes, through all of the user's own code that those lead to. It does not look
    inside the `ignored` objects. If it meets a value that cannot be read, such as a generator, the
    fingerprint equals no other. A `quick` one reads large arrays many times faster, but it differs
    from that of release 0.4.
    """
    try:
        return _digest(root, ignored, quick)
    except _UnreadableError as error:
        return f"{_UNKNOWN}{error}:{uuid.uuid4().hex}"


def obstacle(name: str, digest: str) -> str | None:
    """Why the code `name` with this fingerprint cannot be compared, or None if it can."""
    if not digest.startswith(_UNKNOWN):
        return None
    return f"{name} uses a {digest.split(':')[1]} object, which cannot be checked for changes"


def warn_unless_comparable(name: str, digest: str, work: str) -> None:
    if reason := obstacle(name, digest):
        warn(
            f"{reason}, so this {work} cannot be resumed; make that object inside the function "
            "that uses it"
        )
