"""Precision, the default device, global state and memory. `test_gpu.py` has the cases on CUDA."""

import random

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchstar
from tests.helpers import UNEQUAL, link_arrays, load, random_surface, small, small_street
from torchstar import tensors
from torchstar.limits import require_memory
from torchstar.objectives.gaussian import GaussianObjective
from torchstar.problem.parts import OPTIMIZERS
from torchstar.surfaces.charts import Polar
from torchstar.tensors import holds_data, map_tensors, tensors_in

SOLVES = [
    {"certify": True, "samples": 10},
    {"optimizer": "lbfgs", "start": "spectral", "protocol": "ts"},
    {"optimizer": "lbfgs", "protocol": "ms", "phase_bits": 2, "starts": 1},
    {"optimizer": "ga", "start": "random", "coupled": True, "tolerance": 1},
    {"objective": "cascaded", "optimizer": "lbfgs"},
    {"objective": "sampled", "optimizer": "lbfgs", "samples": 10, "tolerance": 1e-2},
    {"utility": "sum_rate", "starts": 2, "samples": 10, "max_iterations": 20},
]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_step_on_the_equivalent_reads_no_values(optimizer):
    """Fake tensors have none to read."""
    objective, surface = GaussianObjective.of(small()), random_surface(3, 12)
    method, chart = OPTIMIZERS[optimizer].make(1e-8, 0), Polar()
    with FakeTensorMode() as mode, torch.no_grad():
        objective, surface = map_tensors(mode.from_tensor, (objective, surface))
        state = method.step(objective, chart, method.init(objective, chart, chart.point(surface)))
    assert not any(map(holds_data, tensors_in(state)))


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
@pytest.mark.parametrize("options", SOLVES, ids=str)
def test_solve_ignores_the_default_device_and_inference_mode(options):
    def run():
        statistics = small(rows=2, columns=3).to(torch.float32)
        return torchstar.solve(statistics.replace(priority=UNEQUAL["priority"]), **options)

    with torch.device("meta"), torch.inference_mode():
        solution = run()
    assert (solution.coefficients.dtype, solution.sinr.dtype) == (torch.complex64, torch.float32)
    assert torch.equal(solution.coefficients, run().coefficients)


def test_global_state_is_left_alone_and_seeds_repeat():
    def state():
        settings = (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled())
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            settings,
        )

    before = state()
    first, again, other = (
        torchstar.solve(small(), samples=10, certify=True, seed=seed) for seed in (1, 1, 2)
    )
    assert state() == before
    assert torch.equal(first.coefficients, again.coefficients)
    assert first.simulated_rate == again.simulated_rate != other.simulated_rate


class Counting(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operations += 1
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    "make",
    [
        torchstar.DeterministicEquivalent,
        lambda each: torchstar.DeterministicEquivalent(each.replace(**UNEQUAL)),
        torchstar.CascadedEquivalent,
        lambda each: torchstar.SampledObjective(each, 32),
        lambda each: torchstar.SampledObjective(each, 32, utility="sum_rate"),
    ],
    ids=["gaussian", "unequal", "cascaded", "sampled", "sum rate"],
)
@pytest.mark.parametrize("backward", [False, True])
def test_an_accelerators_loops_end_nearly_as_soon_as_the_cpus(make, backward, monkeypatch):
    def run():
        objective, surface = make(load("storefront")), random_surface(120).requires_grad_(backward)
        with torch.set_grad_enabled(backward), Counting() as counter:
            value = objective(surface)
            if backward:
                value.backward()
        return counter.operations, value

    on_cpu, expected = run()
    monkeypatch.setattr(tensors, "looks_freely", lambda values: False)
    on_accelerator, value = run()
    assert on_cpu != on_accelerator <= 1.5 * on_cpu
    torch.testing.assert_close(value, expected)


def test_memory_is_checked_against_what_the_gpu_has_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1e8, 8e10))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 5e8)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 3e8)
    require_memory(2e8, "this", "shrink it", torch.device("cuda"))
    require_memory(3e8, "this", "shrink it", torch.device("cpu"))
    with pytest.raises(torchstar.InputError, match="free memory is 0.3 GB"):
        require_memory(3e8, "this", "shrink it", torch.device("cuda"))


def test_placed_scenes_and_links_ignore_the_default_device():
    for make in (small_street, lambda: torchstar.links_from_arrays(**link_arrays())):
        options = {"starts": 2, "samples": 4, "tolerance": 1, "protocol": "ms"}
        with torch.device("meta"), torch.inference_mode():
            solution = torchstar.solve(make(), **options)
        assert torch.equal(solution.coefficients, torchstar.solve(make(), **options).coefficients)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
@pytest.mark.parametrize("options", SOLVES, ids=str)
def test_a_real_gpu_agrees_with_the_cpu(options):
    on_gpu = torchstar.solve(small().to("cuda"), **options)
    assert on_gpu.coefficients.is_cuda
    # The devices draw other channels, so both surfaces are scored on the CPU's.
    gpu, cpu = (
        torchstar.evaluate(small(), each, samples=1000).rate
        for each in (on_gpu, torchstar.solve(small(), **options))
    )
    torch.testing.assert_close(gpu, cpu, rtol=1e-2, atol=0)
    if on_gpu.settings["objective"] not in ("sampled", "delivered"):  # A prediction has no draws.
        expected = torchstar.solve(small(), **options).sinr
        torch.testing.assert_close(on_gpu.sinr.cpu(), expected, rtol=1e-2, atol=0)
