"""What every array format is read into."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from torchstar.errors import InputError
from torchstar.limits import require_memory

MAX_DEPTH = 3


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    read: Callable[[], Any]


Tree = dict[str, "Variable | Tree"]
"""Variables by name; a struct is a nested tree."""


def require_room(name: str, shape: tuple[int, ...]) -> None:
    size = 64.0 * math.prod(shape)  # as complex128, with room for the copies that checks make
    require_memory(size, f"{name}, of shape {shape},", "save a smaller array")


def refuse_object(name: str) -> NoReturn:
    raise InputError(
        f"{name}: MATLAB's string, table and other objects cannot be read outside MATLAB; "
        "save numbers, or text in single quotes (convert with char or cellstr)"
    )
