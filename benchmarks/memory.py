"""Peak memory, measured in a fresh process so that nothing earlier hides it."""

import multiprocessing
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import psutil
import torch

from torchstar import ConvergenceWarning


def _watched(prepare: Callable[[], Callable[[], object]]) -> tuple[int, int]:
    process, stop = psutil.Process(), threading.Event()
    before = peak = process.memory_info().rss

    def watch() -> None:
        nonlocal peak
        while not stop.wait(0.001):
            peak = max(peak, process.memory_info().rss)

    warnings.simplefilter("ignore", ConvergenceWarning)  # The tables give the status.
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        prepare()()
    finally:
        stop.set()
        watcher.join()
    return before, max(peak, process.memory_info().rss)


def resident_megabytes(prepare: Callable[[], Callable[[], object]]) -> tuple[float, float]:
    """The process's size after its imports, and its peak while work is prepared and run."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        before, peak = pool.submit(_watched, prepare).result()
    return before / 1e6, peak / 1e6


def tensor_megabytes(work: Callable[[], object]) -> float:
    """The peak of the tensors that `work` allocates."""
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    events = sorted(profile.events() or [], key=lambda event: event.time_range.start)
    return (
        float(torch.tensor([event.self_cpu_memory_usage for event in events]).cumsum(0).max()) / 1e6
    )
