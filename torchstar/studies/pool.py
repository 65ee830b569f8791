"""Runs a sweep's tasks on this machine: in this process, or in workers that loky starts."""

import os
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import loky

from torchstar.errors import InputError, warn
from torchstar.io.atomic import scratch_folder
from torchstar.limits import CrowdedError, host_memory, out_of_memory
from torchstar.studies import process
from torchstar.studies.grid import Point
from torchstar.studies.job import Job
from torchstar.studies.packing import packed
from torchstar.studies.rows import Row
from torchstar.studies.worker import Finished, lost, run_task
from torchstar.tensors import tensors_in

# Workers take a few seconds to import torch. So unless their number is given, they start once a
# sweep has run for so many seconds, and seems to need so many more.
_RUN_SECONDS, _LEFT_SECONDS = 1.0, 6.0
_WORKER_BYTES, _SOURCE_COPIES = 1e9, 4  # the least memory that each is to have, and for its source
_MOST_WORKERS = 96  # Each keeps about ten files open, of the usual limit of 1,024.
_POLL_SECONDS = 0.1  # On Windows, Ctrl-C does not end a wait without a limit.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# glibc would return each step's large tensors to the system, which took a fifth of the time.
_ALLOCATOR = dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**28))

Task = list[Point]


class _Workers:
    """They take tasks from the end of `waiting`, since a grid's last points are often its slowest.

    Each has its own executor and a thread that feeds it. So a killed worker loses only its own
    task, and they go on while this process solves another.
    """

    def __init__(self, file: Path, waiting: deque[Task], count: int, threads: int) -> None:
        self.outcomes: queue.SimpleQueue[tuple[Task, list[Row] | BaseException]]
        self.outcomes = queue.SimpleQueue()
        self.ready = False  # whether one of them has loaded the job
        self.obstacle: Exception | None = None  # why one could not
        self._file, self._waiting, self._count = file, waiting, count
        self._environment = _ALLOCATOR | dict.fromkeys(_THREAD_VARIABLES, str(threads))
        # A killed worker cannot remove its temporary files, so they go beside the job.
        self._environment |= dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(file.parent))
        self._environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e18"  # A larger point is no leak.
        self._executors: set[loky.ProcessPoolExecutor] = set()
        self._feeders: list[threading.Thread] = []
        self._lock, self._closed = threading.Lock(), threading.Event()

    def start(self, when: Callable[[], bool]) -> None:
        for _ in range(self._count):
            self._feeders.append(threading.Thread(target=self._feed, args=(when,), daemon=True))
            self._feeders[-1].start()

    @property
    def alive(self) -> bool:
        return any(each.is_alive() for each in self._feeders)

    def _started(self) -> loky.ProcessPoolExecutor | None:
        try:
            with self._lock:
                if self._closed.is_set():
                    return None
                executor = loky.ProcessPoolExecutor(
                    1,
                    initializer=process.begin,
                    initargs=(os.getpid(), self._count),
                    env=self._environment,
                )
                self._executors.add(executor)
                loaded = executor.submit(process.solve, self._file, [])
            loaded.result()
        except Exception as error:
            self.obstacle = error
            return None
        self.ready = True
        return executor

    def _feed(self, when: Callable[[], bool]) -> None:
        while not when():
            if self._closed.wait(2 * _POLL_SECONDS):
                return
        executor = None
        with suppress(IndexError):  # Another has taken the last task.
            while self._waiting and (executor := executor or self._started()):
                points = self._waiting.pop()
                try:
                    with self._lock:
                        future = executor.submit(process.solve, self._file, points)
                    self.outcomes.put((points, future.result()))
                except BaseException as error:
                    self.outcomes.put((points, error))
                    self._end(executor)
                    executor = None

    def _end(self, executor: loky.ProcessPoolExecutor) -> None:
        with self._lock:
            if executor in self._executors:
                self._executors.remove(executor)
                executor.shutdown(kill_workers=True)

    def close(self) -> None:
        with self._lock:
            self._closed.set()
        for executor in list(self._executors):
            self._end(executor)
        for feeder in self._feeders:
            feeder.join()


def _is_worth_repeating(outcome: list[Row] | BaseException) -> bool:
    """Whether the task may succeed beside fewer others. Memory is what usually kills a worker."""
    if isinstance(outcome, list):
        return any(out_of_memory(row.get("error", "")) for row in outcome)
    return isinstance(outcome, CrowdedError | loky.BrokenProcessPool)


def _shared(
    job: Job, file: Path, tasks: list[Task], count: int, eager: bool
) -> Generator[Finished, None, None]:
    """With `count` workers. Unless they are `eager`, this process solves until one is ready."""
    waiting, left, again = deque(tasks), len(tasks), []
    began = time.perf_counter()

    def repays() -> bool:
        seconds = time.perf_counter() - began
        expected = seconds * len(waiting) / max(1, len(tasks) - len(waiting))
        return eager or (seconds > _RUN_SECONDS and expected > _LEFT_SECONDS)

    with closing(_Workers(file, waiting, count, job.threads)) as workers:
        workers.start(repays)
        try:
            while left:
                if not (eager or workers.ready):
                    try:
                        points = waiting.popleft()
                    except IndexError:  # A worker has just become ready.
                        continue
                    left -= 1
                    yield run_task(job, points), True
                    continue
                alive = workers.alive
                try:
                    points, outcome = workers.outcomes.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    if alive:
                        continue
                    raise InputError(f"{_unable(workers.obstacle)}; use --jobs 1") from None
                left -= 1
                if count > 1 and _is_worth_repeating(outcome):
                    again.append(points)
                elif isinstance(outcome, list):
                    yield outcome, True
                elif isinstance(outcome, loky.BrokenProcessPool):
                    yield lost(points, outcome), False
                else:
                    raise outcome
        except KeyboardInterrupt:
            while not workers.outcomes.empty():  # They came while this process was solving.
                if isinstance(rows := workers.outcomes.get()[1], list):
                    yield rows, True
            raise
        if workers.obstacle and not workers.ready:
            warn(f"the sweep ran on one core, since {_unable(workers.obstacle)}")
    if again:
        yield from _shared(job, file, again, min(len(again), max(1, count // 4)), eager=True)


def _unable(error: Exception | None) -> str:
    reason = str(error).partition("\n")[0]
    return f"no worker could start ({type(error).__name__}: {reason})"


def _default_count(job: Job) -> int:
    """One for each core that this process may use, as far as the memory holds their sources."""
    loaded = () if job.loaded is None else tensors_in(job.loaded)
    size = _WORKER_BYTES + _SOURCE_COPIES * (len(job.content) + sum(x.nbytes for x in loaded))
    return min(loky.cpu_count() // job.threads, int(host_memory() / size), _MOST_WORKERS)


def run_locally(jobs: int | None, job: Job, tasks: list[Task]) -> Generator[Finished, None, None]:
    """In so many processes; by default on every core, if that saves time."""
    on_gpu, began, obstacle = job.device.startswith("cuda"), time.perf_counter(), None
    if on_gpu and (jobs or 1) > 1:
        warn("jobs: on a GPU a sweep is one job; for the CPU's cores, give --device cpu")
    count = 1 if on_gpu else min(jobs or _default_count(job), len(tasks))
    with ExitStack() as stack:
        try:
            folder = count > 1 and stack.enter_context(scratch_folder([("job", packed(job))]))
        except InputError as error:
            if jobs:
                raise
            folder, obstacle = False, error
        if folder:
            yield from _shared(job, folder / "job", tasks, count, eager=jobs is not None)
            return
    for points in tasks:
        yield run_task(job, points), True
        if obstacle and time.perf_counter() - began > _LEFT_SECONDS:
            warn(f"the sweep runs on one core, since {obstacle}")
            obstacle = None
