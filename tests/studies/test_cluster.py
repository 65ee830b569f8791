"""What is asked of Ray, shown on a mock that runs nothing."""

import os
import sys
from types import SimpleNamespace

import pytest

import torchstar
from torchstar.studies.cluster import run_on_ray
from torchstar.studies.job import Job
from torchstar.studies.packing import received


def asked(monkeypatch, address, device, resources):
    seen = {}
    ray = SimpleNamespace(
        init=lambda *_, num_cpus=None, **__: seen.update(
            visible=os.environ.get("CUDA_VISIBLE_DEVICES"), cores=num_cpus
        ),
        shutdown=lambda: None,
        cluster_resources=lambda: {"CPU": 2, **resources},
        remote=lambda **options: seen.update(options) or (lambda function: None),
        put=lambda job: seen.update(device=received(job).device),
    )
    monkeypatch.setitem(sys.modules, "ray", ray)
    assert not list(run_on_ray(address, None, Job(".yaml", b"", {}, {}, device, 1), []))
    return seen


@pytest.mark.parametrize(("resources", "device", "gpus"), [({"GPU": 4}, "cuda", 1), ({}, "cpu", 0)])
def test_under_auto_each_task_gets_a_gpu_if_there_are_any(resources, device, gpus, monkeypatch):
    seen = asked(monkeypatch, "auto", "auto", resources)
    assert (seen["device"], seen["num_gpus"], seen["max_calls"]) == (device, gpus, 0)


def test_a_named_gpu_is_the_only_one_locally_and_refused_on_a_cluster(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    seen = asked(monkeypatch, "local", "cuda:1", {"GPU": 1})
    assert (seen["visible"], seen["device"]) == ("6", "cuda")
    with pytest.raises(torchstar.InputError, match="hands out its own GPUs"):
        asked(monkeypatch, "auto", "cuda:1", {"GPU": 4})


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="no CPU affinity here")
def test_a_local_ray_keeps_to_the_cpu_affinity(monkeypatch):
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert asked(monkeypatch, "local", "cpu", {})["cores"] == 1
    finally:
        os.sched_setaffinity(0, allowed)
