"""Stated limits, checked before anything is allocated."""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import psutil

from torchstar.errors import InputError

if TYPE_CHECKING:
    import torch

MAX_ELEMENTS = 262_144
MAX_ANTENNAS = 4_096
MAX_USERS = 256
MAX_TEXT_BYTES = 1_000_000
MAX_SEED = 2**32 - 1
MAX_SAMPLES = 10_000_000
MAX_CASCADED_ELEMENTS = 1_024  # It needs N×N factorisations.

# Work that can be split is done in pieces of about this size.
CHUNK_BYTES = 2**27
_NEGLIGIBLE_BYTES = 2**24
# In lower case, as said by `require_memory`, Python, the system, PyTorch, C++ and CUDA's libraries.
_OUT_OF_MEMORY = (
    "gb of memory",
    "memoryerror",
    "cannot allocate memory",
    "can't allocate memory",
    "not enough memory",
    "out of memory",
    "bad_alloc",
    "bad allocation",
    "alloc_failed",
)
_workers = 1  # that share this machine's memory, if this process is one of a sweep's


class CrowdedError(BaseException):
    """A worker's task needs more than its share of the memory. No row may take it for a failure."""


def share_memory(workers: int) -> None:
    global _workers
    _workers = workers


def container_limit(membership: Path, mount: Path) -> float:
    """The least memory limit of this process's control groups, v1 or v2, and of their parents."""
    limits = [math.inf]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = PurePosixPath(group.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # Absent, or "max".
                    limits.append(int((mount / controllers / folder / name).read_text()))
    return min(limits)


@cache
def _host_limits() -> tuple[int, float]:
    """The machine's memory, and its container's."""
    container = container_limit(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    return int(psutil.virtual_memory().total), container


def _rooms() -> Iterator[tuple[float, str]]:
    """The bytes that each limit leaves, and whose it is."""
    total, container = _host_limits()
    yield total, "this machine has"
    # Tight limits are not much above what PyTorch takes by itself, so that is counted.
    limits = {"rss": (container if container < total else math.inf, "the container")}
    if sys.platform != "win32":
        import resource

        for used, kind, flag in (
            ("vms", resource.RLIMIT_AS, "v"),
            ("data", resource.RLIMIT_DATA, "d"),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits[used] = limit, f"ulimit -{flag}"
    for used, (most, owner) in limits.items():
        if most < math.inf:
            yield max(0, most - getattr(psutil.Process().memory_info(), used, 0)), f"{owner} leaves"


def host_memory() -> float:
    """The bytes that this process may use."""
    return min(_rooms())[0]


def group_bytes(device: "torch.device") -> int:
    """The working memory of instances that are solved together. A GPU is fastest on few groups."""
    if device.type != "cuda":
        return 2 * CHUNK_BYTES
    import torch

    # Its total memory, unlike what is free, gives the same groups in every run.
    return max(2 * CHUNK_BYTES, torch.cuda.mem_get_info(device)[1] // 8)


def require_memory(size: float, what: str, fix: str, device: "torch.device | None" = None) -> None:
    """Refuse work whose estimated `size` in bytes exceeds three quarters of the device's memory.

    On a GPU only free memory counts, since other programs often hold much of it.
    """
    if size < _NEGLIGIBLE_BYTES:
        return
    total, owner = min(_rooms())
    if device is not None and device.type == "cuda":
        import torch

        # The driver counts what PyTorch keeps for reuse as taken.
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        total, owner = torch.cuda.mem_get_info(device)[0] + cached, "the GPU's free memory is"
    if size > 0.75 * total:
        raise InputError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory and {owner} "
            f"{total / 1e9:.1f} GB; {fix}"
        )
    if size * _workers > 0.75 * total:
        raise CrowdedError


def out_of_memory(error: BaseException | str) -> bool:
    """Whether an error, or its recorded text, says that memory ran short."""
    text = str(error).lower()
    return isinstance(error, MemoryError) or any(words in text for words in _OUT_OF_MEMORY)


def require_sizes(elements: int, antennas: int, users: int) -> None:
    """Refuse a system that is empty or beyond the stated limits."""
    for count, limit, name in (
        (elements, MAX_ELEMENTS, "elements"),
        (antennas, MAX_ANTENNAS, "antennas"),
        (users, MAX_USERS, "users"),
    ):
        if not 1 <= count <= limit:
            raise InputError(f"there are {count:,} {name}; use 1 to {limit:,}")
