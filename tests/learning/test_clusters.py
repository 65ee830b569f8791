"""Full disks, time limits, file systems without locks, srun and notebooks."""

import errno
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import torchstar
from tests.helpers import events, link_arrays

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning"),
    pytest.mark.usefixtures("blank_figures"),
]
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock or SIGTERM")
LINKS = torchstar.links_from_arrays(**link_arrays())
SHORT = {"steps": 4, "batch_size": 2, "validation_batches": 1, "max_iterations": 0, "samples": 4}


class Free(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.raw = torch.nn.Parameter(torch.linspace(-1, 2, 12).view(2, 6))

    def forward(self, problem):
        return problem.project(self.raw + 1j)


def trained(**options):
    return torchstar.train(LINKS, network=Free(), **SHORT | options).raw


@pytest.fixture
def full_disk(monkeypatch):
    """Under a folder named full, files can be made, but hold nothing."""
    if not Path("/dev/full").exists():
        pytest.skip("this system has no device that is always full")
    usual = Path.open

    def opened(path, mode="r", *arguments, **options):
        if "full" in path.parts and "r" not in mode:
            return usual(Path("/dev/full"), "wb")
        return usual(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", opened)


@pytest.mark.filterwarnings("always:the (log|plot)")
@pytest.mark.parametrize(
    ("command", "result"),
    [
        ("compare paper --methods random --samples 4 --plot full/a.png", "methods"),
        ("solve paper --method random --samples 4 --plot full/a.png", "rate"),
        ("sweep paper --method random --vary power_dbm=0,10", "points"),
    ],
)
def test_a_full_disk_under_the_log_costs_no_result(cli, full_disk, command, result):
    Path("full").mkdir()
    outcome = cli(command, "--set surface.rows=2 --set surface.columns=2 --logdir full --json")
    assert outcome.json[result]
    assert outcome.err.count("the log could not be saved") == 1
    assert outcome.err.count("No space left") == 1 + ("--plot" in command)


def test_a_full_disk_under_the_log_costs_no_training(full_disk, tmp_path):
    with pytest.warns(UserWarning, match="the log from step 1 on.*No space left") as caught:
        weights = trained(out=tmp_path, logdir=tmp_path / "full")
    assert len(caught) == 1
    assert (tmp_path / "warmstart.safetensors").exists()
    torch.testing.assert_close(weights, trained())


def test_a_short_training_has_curves_in_a_named_run_that_a_resumed_one_continues(tmp_path):
    logs = tmp_path / "logs"
    trained(out=tmp_path / "a/mine", logdir=logs, steps=2)
    for callback in (lambda _, done, __: done == 7, None):
        trained(out=tmp_path / "b/mine", logdir=logs, steps=20, callback=callback)
    assert sorted(each.name for each in logs.iterdir()) == ["mine", "mine-2"]
    log = events(logs / "mine-2")
    assert [each.step for each in log.Scalars("training/loss_of_process_0")] == [*range(1, 21)]
    assert [each.step for each in log.Scalars("validation/one_pass")] == [1, 20]


@posix
def test_sigterm_saves_the_step_and_the_run_resumes_to_the_same_weights(tmp_path):
    def terminate(_, done, __):
        if done == 2:
            signal.raise_signal(signal.SIGTERM)

    before = signal.getsignal(signal.SIGTERM)
    with (
        pytest.warns(UserWarning, match="SIGTERM.*after step 2 of 4.*same command"),
        pytest.raises(SystemExit, match="143"),
    ):
        trained(out=tmp_path, callback=terminate)
    assert signal.getsignal(signal.SIGTERM) == before
    steps = []
    resumed = trained(out=tmp_path, callback=lambda _, done, __: steps.append(done))
    assert steps == [3, 4]
    torch.testing.assert_close(resumed, trained())


TERMINATED_IN_THE_SECOND_TASK = """
import os, signal, torch

class Net(torch.nn.Linear):
    def __init__(self):
        super().__init__(2, 20)
        self.register_buffer("coupling", torch.eye(20).to_sparse())
        self.register_buffer("offset", torch.ones(1).expand(2, 20))
        self.steps = 0

    def forward(self, problem):
        self.steps += self.training
        if self.steps == 2 and os.environ["SLURM_PROCID"] == "1":
            signal.raise_signal(signal.SIGTERM)
        return problem.project(problem.random() + (self.coupling @ self.weight).T + self.offset)
"""


@posix
def test_two_tasks_of_srun_train_together_and_save_on_sigterm(tmp_path):
    (tmp_path / "net.py").write_text(TERMINATED_IN_THE_SECOND_TASK)
    keys = "site: half_circles\nbatch_size: 2\nvalidation_batches: 1\nmax_iterations: 0\nsamples: 2"
    (tmp_path / "recipe.yaml").write_text(keys + "\nsteps: 9")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    # What `srun -n 2` sets, in a job that has two nodes.
    step = {"NTASKS": 2, "STEP_NUM_TASKS": 2, "STEP_NUM_NODES": 1, "NNODES": 2, "NODEID": 0}
    step |= {"STEP_TASKS_PER_NODE": 2, "STEP_NODELIST": "127.0.0.1", "JOB_NAME": "train"}
    command = "-m torchstar train recipe.yaml --network net.py:Net --processes 2 --device cpu"
    tasks = []
    for rank in (0, 1):
        own = {f"SLURM_{k}": str(v) for k, v in (step | {"PROCID": rank, "LOCALID": rank}).items()}
        env = os.environ | own | {"MASTER_PORT": str(port), "OMP_NUM_THREADS": "1"}
        words = [sys.executable, *command.split()]
        tasks.append(subprocess.Popen(words, cwd=tmp_path, env=env, stderr=subprocess.PIPE))
    try:
        errors = [each.communicate(timeout=250)[1].decode() for each in tasks]
    finally:
        for each in tasks:
            each.kill()
    assert [each.returncode for each in tasks] == [143, 0], errors
    assert "SIGTERM ended the training after step 2 of 9" in errors[0]
    assert (tmp_path / "runs/train/resume.safetensors").exists()
    log = events(tmp_path / "runs/train/logs/train")
    assert len(log.Scalars("training/loss_of_process_1")) == 2


@pytest.mark.parametrize("prompt", [True, False], ids=["notebook", "python -c"])
def test_several_processes_without_a_script_are_refused(prompt, tmp_path, monkeypatch):
    if prompt:
        monkeypatch.setattr(sys, "ps1", "In : ", raising=False)
    else:
        monkeypatch.setitem(sys.modules, "__main__", type(sys)("__main__"))
    with pytest.raises(torchstar.InputError, match=r"a notebook.*torchstar train --processes"):
        trained(out=tmp_path, processes=2)


@posix
@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def test_without_flock_a_running_sweep_blocks_another_and_a_killed_one_does_not(
    code, tmp_path, monkeypatch
):
    def flock(*_):
        raise OSError(getattr(errno, code), code)

    def sweep(callback=None):
        vary, out = {"power_dbm": [0]}, tmp_path / "s.csv"
        return torchstar.sweep(LINKS, vary, method="random", out=out, callback=callback)

    def refused(*_):
        with pytest.raises(torchstar.InputError, match=r"another sweep.*delete .*\.running"):
            sweep()

    monkeypatch.setattr("fcntl.flock", flock)
    rows, marker = sweep(refused), tmp_path / ".s.journal.running"
    assert not marker.exists()
    marker.write_text(f"{socket.gethostname()} {2**30}")  # No process has that number.
    assert sweep() == rows
    marker.write_text("another-node 1")
    refused()
    os.utime(marker, (time.time() - 301,) * 2)
    assert sweep() == rows


@posix
def test_without_flock_a_long_run_keeps_its_marker_fresh(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def wait_for_renewal(*_):
        os.utime(marker, (0, 0))
        deadline = time.monotonic() + 60
        while marker.stat().st_mtime == 0:
            assert time.monotonic() < deadline
            time.sleep(0.01)

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr("torchstar.io.lock._RENEWAL", 0.01)
    marker = tmp_path / ".resume.safetensors.running"
    trained(out=tmp_path, steps=1, callback=wait_for_renewal)
    assert not marker.exists()
