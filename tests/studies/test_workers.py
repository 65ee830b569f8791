"""A sweep on several cores: the same rows, also after Ctrl-C, a kill or a lack of memory."""

import importlib
import os
import signal
import threading
import time
from pathlib import Path

import psutil
import pytest

import torchstar
from tests.helpers import small
from torchstar import limits
from torchstar.studies import pool
from torchstar.studies.job import Job

QUICK = {"samples": 4, "max_iterations": 2}
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def long_enough(monkeypatch):
    """On two cores, any sweep repays the workers' start."""
    monkeypatch.setattr(pool.loky, "cpu_count", lambda: 2)
    monkeypatch.setattr(pool, "_RUN_SECONDS", 0)
    monkeypatch.setattr(pool, "_LEFT_SECONDS", 0)


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    raise TimeoutError


def timeless(rows):
    return [row | {"seconds": None} for row in rows]


@pytest.mark.usefixtures("long_enough")
def test_workers_join_a_long_sweep_end_on_ctrl_c_and_give_the_rows_of_one_job(
    monkeypatch, tmp_path
):
    Path("settings_of_mine.py").write_text("DRAWS = 1")
    monkeypatch.syspath_prepend(tmp_path)
    settings, here = importlib.import_module("settings_of_mine"), os.getpid()
    settings.DRAWS = 3  # as in a notebook

    def mine(problem):
        if os.getpid() != here:
            signal.raise_signal(signal.SIGINT)  # A terminal sends it to the workers too.
            Path(f"{os.getpid()}.pid").touch()
        wait_for(lambda: any(Path().glob("*.pid")))
        return [problem.random() for _ in range(settings.DRAWS)][-1]

    def ctrl_c(stage, done, total):
        if done == total - 1:
            raise KeyboardInterrupt

    curves = {"Mine": {"method": mine}, "Ours": {"method": "es"}}
    arguments = {"vary": {"power_dbm": [0, 10, 20]}, "curves": curves, **QUICK}
    with pytest.raises(KeyboardInterrupt):
        torchstar.sweep(small(), **arguments, out="s.csv", callback=ctrl_c)
    assert not any(psutil.pid_exists(int(each.stem)) for each in Path().glob("*.pid"))
    assert Path("s.journal").read_text().count('"point"') == 5
    rows = torchstar.sweep(small(), **arguments, out="s.csv")
    assert timeless(rows) == timeless(torchstar.sweep(small(), **arguments, jobs=1))
    assert not any(row["error"] for row in rows)


def test_a_task_that_lacks_memory_runs_alone_and_a_killed_one_is_left_for_resuming():
    def large(problem):
        limits.require_memory(0.5 * limits.host_memory(), "it", "shrink it")
        with open("allowed", "a") as file:
            file.write(str(limits._workers))
        return problem.random()

    def killed(problem):
        if not Path("mended").exists():
            os._exit(1)
        return problem.random()

    arguments = {"vary": {"method": [killed, large]}, "out": "s.csv", **QUICK}
    with pytest.warns(UserWarning, match="1 points failed"):
        rows = torchstar.sweep(small(), **arguments, jobs=2)
    assert [row["status"] for row in rows] == ["failed", "converged"]
    assert "the worker was lost" in rows[0]["error"]
    Path("mended").touch()
    assert torchstar.sweep(small(), **arguments)[0]["status"] == "converged"
    assert Path("allowed").read_text() == "1"


@pytest.mark.usefixtures("long_enough")
def test_code_that_cannot_be_sent_runs_here_and_says_so():
    lock = threading.Lock()

    def mine(problem):
        with lock:
            return problem.random()

    arguments = {"vary": {"seed": [0, 1]}, "method": mine, **QUICK}
    with pytest.warns(UserWarning, match="one core.*cannot be sent"):
        assert len(torchstar.sweep(small(), **arguments)) == 2
    with pytest.raises(torchstar.InputError, match="cannot be sent.*FILE.py:NAME"):
        torchstar.sweep(small(), **arguments, jobs=2)


def test_on_a_gpu_a_sweep_is_one_job(monkeypatch):
    monkeypatch.setattr(pool, "run_task", lambda *_: [os.getpid()])
    with pytest.warns(UserWarning, match="one job"):
        done = list(pool.run_locally(2, Job(".yaml", b"", {}, {}, "cuda:0", 1), [[], []]))
    assert done == [([os.getpid()], True)] * 2
