import os

import pytest
import torch

from torchstar import threads as module
from torchstar.threads import callers_threads, threads, threads_for


@pytest.fixture
def four_cores(monkeypatch):
    monkeypatch.setattr(module, "_AT_IMPORT", 4)
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    with threads(4):
        yield


@pytest.mark.parametrize(("elements", "count"), [(120, 1), (4096, 2), (65536, 4)])
def test_the_count_follows_the_work_and_is_restored(four_cores, elements, count):
    def work():
        with threads_for(elements):
            assert torch.get_num_threads() == count
            with callers_threads():
                assert torch.get_num_threads() == 4
            assert torch.get_num_threads() == count
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        work()
    assert torch.get_num_threads() == 4


def test_a_user_s_count_is_obeyed(four_cores, monkeypatch):
    with threads(3), threads_for(120):
        assert torch.get_num_threads() == 3
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    with threads_for(120):
        assert torch.get_num_threads() == 4
