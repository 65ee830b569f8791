"""Stated limits, checked before anything is allocated."""

from functools import cache
from pathlib import Path

import psutil

from torchstar.errors import InputError

MAX_ELEMENTS = 262_144
MAX_ANTENNAS = 4_096
MAX_USERS = 256
MAX_TEXT_BYTES = 1_000_000
MAX_SEED = 2**32 - 1
MAX_SAMPLES = 10_000_000
# These need N x N factorisations.
MAX_CASCADED_ELEMENTS = 1_024
MAX_SIMULATED_ELEMENTS = 4_096

# Work that can be split is done in pieces of about this size.
CHUNK_BYTES = 2**27


@cache
def _memory_bytes() -> int:
    total = int(psutil.virtual_memory().total)
    try:  # A container may be allowed less than its host has.
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(size: float, what: str, fix: str) -> None:
    """Refuse work whose estimated `size` in bytes exceeds three quarters of the memory."""
    if size > 0.75 * _memory_bytes():
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory and this machine has "
            f"{_memory_bytes() / 1e9:.1f} GB; {fix}"
        )


def require_sizes(elements: int, antennas: int, users: int) -> None:
    """Refuse a system that is empty or beyond the stated limits."""
    for count, limit, name in (
        (elements, MAX_ELEMENTS, "elements"),
        (antennas, MAX_ANTENNAS, "antennas"),
        (users, MAX_USERS, "users"),
    ):
        if not 1 <= count <= limit:
            raise InputError(f"there are {count:,} {name}; use 1 to {limit:,}")
