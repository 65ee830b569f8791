import os

import pytest
import torch

import torchstar
from torchstar import threads as module
from torchstar.threads import fixed_threads, threads, threads_for


@pytest.fixture
def four_cores(monkeypatch):
    monkeypatch.setattr(module, "_AT_IMPORT", 4)
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    with threads(4):
        yield


@pytest.mark.parametrize(
    ("size", "count"), [((120,), 1), ((4096,), 2), ((65536,), 4), ((64, 256), 1), ((64, 1024), 2)]
)
def test_the_count_follows_the_work_and_is_restored(four_cores, size, count):
    def work():
        with threads_for(*size):
            assert torch.get_num_threads() == count
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        work()
    assert torch.get_num_threads() == 4


def test_a_user_s_count_is_obeyed(four_cores, monkeypatch):
    with threads(3), threads_for(120):
        assert torch.get_num_threads() == 3
    with fixed_threads(4), threads_for(120):
        assert torch.get_num_threads() == 4
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    with threads_for(120):
        assert torch.get_num_threads() == 4


def test_a_small_solve_takes_one_thread_unless_it_runs_a_user_s_code(four_cores):
    seen = []

    def method(problem):
        seen.append(torch.get_num_threads())
        return problem.random()

    def callback(*_):
        seen.append(torch.get_num_threads())

    torchstar.solve("paper", max_iterations=0, samples=2, callback=callback)
    assert set(seen) == {1}
    torchstar.solve("paper", method=method)
    assert seen[-1] == torch.get_num_threads() == 4
