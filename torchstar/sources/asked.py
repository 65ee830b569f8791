"""What `links_from_arrays` knows while it is called from a user's channel function."""

from contextvars import ContextVar
from typing import NamedTuple


class Asked(NamedTuple):
    snapshots: int  # which tells the axes of the links apart
    again: bool  # whether an earlier call's levels have been checked


ASKED: ContextVar[Asked | None] = ContextVar("asked", default=None)
