"""A digest of a Python object, which changes with its code and with the values that it uses."""

import functools
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch

_PLAIN = (type(None), bool, int, float, complex, str, bytes)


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


def _function_parts(function: FunctionType) -> list[Any]:
    cells = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It has no value yet.
            cells.append(cell.cell_contents)
    scope, code = function.__globals__, function.__code__
    used = {name: scope[name] for name in _names(code) if name in scope}
    return [code, function.__defaults__, function.__kwdefaults__, cells, used]


def _parts(value: Any) -> list[Any]:
    """What `value` consists of. A library's functions and classes are only their names."""
    if isinstance(value, torch.Tensor) and not torch.nn.parameter.is_lazy(value):
        dense = value.detach().to_dense().cpu().resolve_conj().resolve_neg().reshape(-1)
        data = dense.contiguous().view(torch.uint8).numpy().tobytes()
        return [str(value.dtype), tuple(value.shape), hashlib.sha256(data).digest()]
    if isinstance(value, ModuleType):
        file = users_file(value)
        return [value.__name__, file.read_bytes() if file and file.is_file() else None]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType | type):
        if not _is_users(value):  # A decorator may still hold a user's function.
            return [value.__module__, value.__qualname__, getattr(value, "__wrapped__", None)]
        if isinstance(value, FunctionType):
            return _function_parts(value)
        ignored = ("__module__", "__doc__", "__firstlineno__", "__slotnames__")
        return [value.__bases__, {k: v for k, v in vars(value).items() if k not in ignored}]
    if isinstance(value, MethodType | staticmethod | classmethod):
        return [value.__func__, getattr(value, "__self__", None)]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if is_dataclass(value) and not _is_users(type(value)):  # Its cached properties do not count.
        return [getattr(value, each.name) for each in fields(value)]
    try:
        return [type(value), value.__reduce_ex__(2), getattr(value, "__wrapped__", None)]
    except Exception:  # An open file or a lock cannot be pickled, and holds no setting.
        return [type(value)]


def fingerprint(root: Any, ignored: Iterable[Any] = ()) -> str:
    """It is the same in every process of one version of Python.

    It covers a function's code, defaults and closure and the globals that it names, and an object's
    class and attributes, through all of the user's own code that those lead to. It does not look
    inside the `ignored` objects.
    """
    digest, waiting = hashlib.sha256(), [root]
    # It keeps each value alive, so that no id is reused.
    visited = {id(each): (place, each) for place, each in enumerate(ignored)}
    while waiting:
        value = waiting.pop()
        if isinstance(value, _PLAIN):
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
