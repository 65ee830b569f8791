"""What every array format is read into."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

from torchstar.errors import InputError
from torchstar.limits import require_memory

MAX_DEPTH = 32


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    read: Callable[[], Any]
    inside: tuple[str, ...] = ()  # the fields of a struct array, or of structs in a cell array
    sealed: bool = False  # whether it may hold names that cannot be looked at
    # What a cell or struct array holds, in MATLAB's column-major order.
    entries: Callable[[], list["Variable | Tree"]] | None = None


Tree = dict[str, "Variable | Tree"]
"""Variables by name; a struct is a nested tree."""


SEALED_CLASSES = ("containers.Map", "Map", "dictionary", "table")


def shape_of(shape: Iterable[int]) -> str:
    return "×".join(map(str, shape)) or "1"


def require_room(name: str, shape: tuple[int, ...]) -> None:
    size = 64.0 * math.prod(shape)  # as complex128, with room for the copies that checks make
    require_memory(size, f"{name}, of shape {shape},", "save a smaller array, or fewer snapshots")


def refuse_object(name: str) -> NoReturn:
    raise InputError(
        f"{name}: MATLAB's string, table and other objects cannot be read outside MATLAB; "
        "save numbers, or text in single quotes (convert with char or cellstr)"
    )
