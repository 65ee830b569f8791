"""How many threads PyTorch uses while torchstar works.

Its threads spin while they wait for each other. On small operations they gain nothing, and beside
one busy core they make a solve several times slower.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import psutil
import torch

_ELEMENTS_PER_THREAD = 2048
_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
_AT_IMPORT = torch.get_num_threads()
_callers: ContextVar[int | None] = ContextVar("callers_threads", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Exactly `count` threads inside the block."""
    before = torch.get_num_threads()
    if count == before:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _is_default(count: int) -> bool:
    """PyTorch does not record whether a user set the count, but its own is a number of cores."""
    if count != _AT_IMPORT or any(os.environ.get(name) for name in _VARIABLES):
        return False
    cores = {psutil.cpu_count(logical=False), os.cpu_count()}
    if hasattr(os, "sched_getaffinity"):
        cores.add(len(os.sched_getaffinity(0)))
    return count in cores


@contextmanager
def threads_for(elements: int) -> Iterator[None]:
    """As many threads as pay on a surface of so many `elements`, unless the user set a count."""
    callers = _callers.get() or torch.get_num_threads()
    useful = max(1, min(callers, elements // _ELEMENTS_PER_THREAD))
    token = _callers.set(callers)
    try:
        with threads(useful if _is_default(callers) else callers):
            yield
    finally:
        _callers.reset(token)


def callers_threads() -> AbstractContextManager[None]:
    """The count that held before `threads_for`, to put around a user's own code."""
    return threads(_callers.get() or torch.get_num_threads())
