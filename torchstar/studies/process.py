"""What a local worker runs. It imports torch only after it has stopped listening to Ctrl-C."""

import functools
import os
import signal
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from torchstar import limits


def _end_with(parent: int) -> None:
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.status() != psutil.STATUS_ZOMBIE:
            with suppress(psutil.TimeoutExpired):
                process.wait(1)
    os._exit(1)


def begin(parent: int, workers: int) -> None:
    """The `parent` ends its workers. If it is killed, they end themselves."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    limits.share_memory(workers)


@functools.cache
def _job_in(file: Path) -> Any:
    from torchstar.studies.packing import received

    return received(file.read_bytes())


def solve(file: Path, points: list[Any]) -> list[dict[str, Any]]:
    """The rows of these points of the job in `file`. Without any, it only loads the job."""
    from torchstar.studies.worker import run_task

    job = _job_in(file)
    return run_task(job, points) if points else []
