"""Runs a sweep's tasks on Ray."""

import itertools
import logging
import os
import site
import socket
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

import loky

from torchstar.errors import InputError
from torchstar.io.atomic import scratch_folder
from torchstar.studies.grid import Point
from torchstar.studies.job import Job
from torchstar.studies.packing import packed, received
from torchstar.studies.rows import Row
from torchstar.studies.worker import Finished, lost, run_task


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
def _connected(address: str, gpu: str | None, cores: int) -> Iterator[Any]:
    with ExitStack() as stack:
        environment = {"RAY_USAGE_STATS_ENABLED": "0"}
        options: dict[str, Any] = {}
        if address == "local":
            environment |= stack.enter_context(_local_environment())
            options = {"include_dashboard": False, "num_cpus": cores}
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


def _run_packed(job: bytes, points: list[Point]) -> list[Row]:
    return run_task(received(job), points)


def run_on_ray(
    address: str, jobs: int | None, job: Job, tasks: list[list[Point]]
) -> Generator[Finished, None, None]:
    """Each task's rows as they arrive. `jobs` limits the tasks at once of a local Ray."""
    kind, _, gpu = job.device.partition(":")
    if kind == "cuda" and gpu and address != "local":
        raise InputError(
            f"--device {job.device}: a cluster hands out its own GPUs; use cuda or auto"
        )
    cores = jobs * job.threads if jobs else loky.cpu_count()  # Ray would ignore the CPU affinity.
    with _connected(address, gpu if kind == "cuda" and gpu else None, cores) as ray:
        resources = ray.cluster_resources()
        if address == "local" and resources.get("CPU", 0) < job.threads:
            raise InputError("--threads: this machine has fewer cores; lower it")
        if kind == "auto":
            kind = "cuda" if resources.get("GPU") else "cpu"
        job = replace(job, device=kind, loaded=job.loaded and job.loaded.to("cpu"))
        # Without max_calls, Ray starts a new Python for every task that has a GPU.
        remote = ray.remote(num_cpus=job.threads, num_gpus=int(kind == "cuda"), max_calls=0)(
            _run_packed
        )
        shared, waiting = ray.put(packed(job)), iter(tasks)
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
                yield lost(points, error), False
