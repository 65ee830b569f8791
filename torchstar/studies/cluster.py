"""Runs a sweep's tasks on Ray."""

import itertools
import logging
import os
import site
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pickle import PicklingError
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

from torchstar.errors import InputError
from torchstar.io.atomic import scratch_folder
from torchstar.io.fingerprint import users_file
from torchstar.studies.grid import Point
from torchstar.studies.job import Job
from torchstar.studies.rows import Row
from torchstar.studies.worker import failure, run_task


@contextmanager
def _local_environment() -> Iterator[dict[str, str]]:
    """Keeps a local Ray on the loopback interface.

    Even with usage reporting off, Ray asks the clouds' metadata servers where it runs, unless the
    home folder holds a cluster's configuration. So it gets a home with an empty one.
    """
    with scratch_folder([("ray_bootstrap_config.yaml", b"{}")]) as home:
        yield {
            "HOME": str(home),
            "USERPROFILE": str(home),
            "PYTHONUSERBASE": site.getuserbase(),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }


def _require_listening(address: str) -> None:
    # Ray itself retries a wrong address for minutes.
    parts = urlsplit(address if "://" in address else f"//{address}")
    if not parts.port:
        raise ValueError("it has no port")
    socket.create_connection((parts.hostname, parts.port), timeout=5).close()


@contextmanager
def _connected(address: str, gpu: str | None) -> Iterator[Any]:
    with ExitStack() as stack:
        environment = {"RAY_USAGE_STATS_ENABLED": "0"}
        options: dict[str, Any] = {}
        if address == "local":
            environment |= stack.enter_context(_local_environment())
            options = {"include_dashboard": False}
            if gpu is not None:  # Ray shows a task its GPU as the first, so it gets only this one.
                visible = os.environ.get("CUDA_VISIBLE_DEVICES")
                environment["CUDA_VISIBLE_DEVICES"] = (
                    visible.split(",")[int(gpu)] if visible else gpu
                )
        stack.enter_context(patch.dict(os.environ, environment))
        try:
            if address not in ("local", "auto"):
                _require_listening(address)
            import ray

            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except ImportError:
            raise InputError("--ray: Ray is missing; install torchstar's `ray` extra") from None
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"--ray {address}: cannot connect ({error}); give local, the head's HOST:PORT "
                "on one of the cluster's machines, or ray://HOST:10001 from any other"
            ) from None
        stack.callback(ray.shutdown)
        yield ray


def _sent(ray: Any, job: Job) -> Any:
    """The job in Ray's store. The modules that define its objects go along, as a script's do."""
    code = [getattr(each, "func", each) for each in job.objects.values() if callable(each)]
    modules = {sys.modules.get(each.__module__) for each in code}
    with ExitStack() as stack:
        for module in filter(users_file, modules):
            ray.cloudpickle.register_pickle_by_value(module)
            stack.callback(ray.cloudpickle.unregister_pickle_by_value, module)
        try:
            return ray.put(job)
        except (TypeError, PicklingError) as error:
            raise InputError(
                f"--ray: your code cannot be sent to the workers ({str(error).splitlines()[0]}); "
                "put it into a file, and give it as FILE.py:NAME"
            ) from None


def run_on_ray(
    address: str, job: Job, tasks: list[list[Point]]
) -> Iterator[tuple[list[Row], bool]]:
    """Each task's rows as they arrive, and whether they are final rather than a lost worker's."""
    kind, _, gpu = job.device.partition(":")
    if kind == "cuda" and gpu and address != "local":
        raise InputError(
            f"--device {job.device}: a cluster hands out its own GPUs; use cuda or auto"
        )
    with _connected(address, gpu if kind == "cuda" and gpu else None) as ray:
        resources = ray.cluster_resources()
        if address == "local" and resources.get("CPU", 0) < job.threads:
            raise InputError("--threads: this machine has fewer cores; lower it")
        if kind == "auto":
            kind = "cuda" if resources.get("GPU") else "cpu"
        job = replace(job, device=kind, loaded=job.loaded and job.loaded.to("cpu"))
        # Without max_calls, Ray starts a new Python for every task that has a GPU.
        remote = ray.remote(num_cpus=job.threads, num_gpus=int(kind == "cuda"), max_calls=0)(
            run_task
        )
        shared, waiting = _sent(ray, job), iter(tasks)
        running: dict[Any, list[Point]] = {}
        while True:
            # A bounded queue keeps the driver's memory flat on large grids.
            room = max(4, 2 * int(ray.cluster_resources().get("CPU", 1))) - len(running)
            for points in itertools.islice(waiting, max(room, 0)):
                running[remote.remote(shared, points)] = points
            if not running:
                return
            (ready,), _ = ray.wait(list(running))
            points = running.pop(ready)
            try:
                yield ray.get(ready), True
            except ray.exceptions.RayError as error:
                reason = f"{type(error).__name__}: the worker was lost; run the sweep again"
                if isinstance(cause := getattr(error, "cause", None), InputError):
                    reason = f"on a worker: {cause}"
                yield [failure(index, reason) for index, _ in points], False
