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

# The elements that repay a thread: of one surface, and of a batch, which shrinks as it converges.
_OF_A_SURFACE, _OF_A_BATCH = 2048, 32768
_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
_AT_IMPORT = torch.get_num_threads()
_FIXED = ContextVar("fixed", default=False)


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


@contextmanager
def fixed_threads(count: int) -> Iterator[None]:
    """As if the user had set them, so that `threads_for` changes nothing inside."""
    token = _FIXED.set(True)
    try:
        with threads(count):
            yield
    finally:
        _FIXED.reset(token)


def _is_default(count: int) -> bool:
    """PyTorch does not record whether a user set the count, but its own is a number of cores."""
    if _FIXED.get() or count != _AT_IMPORT or any(os.environ.get(name) for name in _VARIABLES):
        return False
    cores = {psutil.cpu_count(logical=False), os.cpu_count()}
    if hasattr(os, "sched_getaffinity"):
        cores.add(len(os.sched_getaffinity(0)))
    return count in cores


def threads_for(elements: int, scenarios: int = 1) -> AbstractContextManager[None]:
    """As many threads as pay for a batch of surfaces, unless the user has set a count."""
    count = torch.get_num_threads()
    useful = max(1, elements // _OF_A_SURFACE, elements * scenarios // _OF_A_BATCH)
    return threads(min(count, useful) if _is_default(count) else count)
