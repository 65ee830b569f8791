import csv
import errno
import shutil
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import FIXTURES, ROOT, link_arrays, load
from torchstar.studies import job as jobs
from torchstar.studies import worker
from torchstar.studies.grid import parse_axes, split_axes

pytestmark = pytest.mark.usefixtures("blank_figures")

GRID = "sweep storefront --json --set surface.rows=3 --vary power_dbm=0:10:20 "
GRID += "--vary surface.columns=4,-1,5 --vary optimizer=pgam,lbfgs --samples 8"


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return [row | {"seconds": None} for row in csv.DictReader(file)]


def batch_sizes(path):
    """The points of a batch have equal shares of its time."""
    with path.open(newline="", encoding="utf-8") as file:
        return list(Counter(row["seconds"] for row in csv.DictReader(file)).values())


def test_points_match_single_solves_and_failures_are_recorded(cli, tmp_path):
    assert cli(GRID).json["failed"] == 6
    rows = table(tmp_path / "sweep.csv")
    assert [row["point"] for row in rows] == [str(index) for index in range(18)]
    for row in rows:
        if row["surface.columns"] == "-1":
            assert row["status"] == "failed"
            assert row["error"].startswith("surface.columns")
            continue
        statistics = load(
            "storefront",
            surface__rows=3,
            surface__columns=row["surface.columns"],
            power_dbm=row["power_dbm"],
        )
        alone = torchstar.solve(statistics, optimizer=row["optimizer"])
        assert float(row["sinr"]) == pytest.approx(alone.sinr.item(), rel=1e-5)
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    cli(GRID, "--seed 1").refused("sweep.journal", "--seed was 0 and is now 1", "--overwrite")
    again = cli("sweep paper --json --vary power_dbm=3 --overwrite")
    assert (again.json["points"], again.json["resumed"]) == (1, 0)
    assert "only predictions" in again.err


def test_ray_gives_the_same_numbers(cli, tmp_path):
    cli(GRID)
    command = [
        sys.executable,
        "-m",
        "torchstar",
        *GRID.split(),
        "--ray",
        "local",
        "--out",
        "ray.csv",
    ]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=250)
    assert run.returncode == 0, run.stderr
    assert table(tmp_path / "ray.csv") == table(tmp_path / "sweep.csv")


def test_a_killed_sweep_resumes_without_redoing_or_losing_points(cli, tmp_path):
    grid = "sweep storefront --json --vary surface.rows=2:9 --vary power_dbm=0,10 --starts 2"
    journal = tmp_path / "sweep.journal"
    with subprocess.Popen(
        [sys.executable, "-m", "torchstar", *grid.split()], cwd=tmp_path
    ) as process:
        while process.poll() is None and not (
            journal.exists() and journal.read_text().count("\n") > 2
        ):
            time.sleep(0.01)
        process.kill()
    finished = 2 * (journal.read_text().count("\n") - 1)
    with journal.open("a") as file:
        file.write('[{"point": 15, "sta')
    assert 4 <= cli(grid).json["resumed"] == finished < 16
    assert journal.read_text().count('"point"') == 16
    assert batch_sizes(tmp_path / "sweep.csv") == [2] * 8
    cli(grid, "--out whole.csv")
    assert table(tmp_path / "sweep.csv") == table(tmp_path / "whole.csv")


def test_a_journal_of_format_1_resumes(cli, tmp_path):
    shutil.copy(FIXTURES / "sweep_v1.journal", tmp_path / "sweep.journal")
    assert (
        cli(
            "sweep --json --vary power_dbm=10,20 --vary protocol=es,ts",
            FIXTURES / "saved_by_octave.mat",
        ).json["resumed"]
        == 2
    )
    assert [row["status"] for row in table(tmp_path / "sweep.csv")] == ["converged"] * 4


def test_batches_respect_the_memory_bound(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "CHUNK_BYTES", 500_000)
    assert cli("sweep paper --json --vary power_dbm=1:5").json["points"] == 5
    assert batch_sizes(tmp_path / "sweep.csv") == [2, 2, 1]


def test_axes_take_lists_ranges_and_positions():
    texts = ["a=0:0.1:0.3", "b=3:-1:2", "Users[0].position=[1,2],[3,4]", "phase-bits=none,2"]
    axes = parse_axes(split_axes(texts), lambda _, value: value)
    assert axes == {
        "a": ["0.0", "0.1", "0.2", "0.3"],
        "b": ["3", "2"],
        "users.0.position": [["1", "2"], ["3", "4"]],
        "phase_bits": [None, 2],
    }


def test_a_sweep_that_cannot_work_is_refused_and_leaves_nothing(cli, tmp_path):
    cli("sweep paper --vary powr_dbm=1,2").refused("did you mean 'power_dbm'")
    cli("sweep paper --vary protocol=es,mz").refused("protocol")
    cli("sweep paper --vary power_dbm=1,2 --ray no-port").refused("--ray", "HOST:PORT")
    assert not list(tmp_path.iterdir())


def test_resuming_retries_the_points_that_ran_out_of_memory_and_no_others(cli, monkeypatch):
    faults = [
        RuntimeError("the matrix is singular"),
        MemoryError(),
        torch.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("std::bad_alloc"),
        RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 8 bytes."),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
        torchstar.InputError("this solve would need about 9.0 GB of memory"),
    ]

    def failing(case, options, origin, run=worker.run):
        if options.seed < len(faults):
            raise faults[options.seed]
        return run(case, options, origin)

    grid = f"sweep paper --json --max-iterations 0 --vary seed=0:{len(faults)}"
    with monkeypatch.context() as patch:
        patch.setattr(worker, "run", failing)
        assert cli(grid).json["failed"] == len(faults)
    again = cli(grid).json
    assert (again["resumed"], again["failed"]) == (2, 1)


QUICK = "sweep paper --json --max-iterations 0 --vary"


def quick_sweep(vary, meanwhile, after=0, **options):
    """It calls `meanwhile` when so many points are done."""

    def callback(stage, done, total):
        if done == after:
            meanwhile()

    options |= {"max_iterations": 0, "out": "sweep.csv", "plot": "sweep.png"}
    return torchstar.sweep("paper", vary, **options, callback=callback)


def test_a_second_sweep_on_the_same_out_is_refused_while_the_first_runs(cli, tmp_path):
    seconds = []

    def start_another():
        seconds.append(cli(QUICK, "power_dbm=30 --overwrite --out", tmp_path / "sweep.csv"))

    (row,) = quick_sweep({"power_dbm": [0]}, start_another)
    assert row["status"] == "not_designed"
    seconds[0].refused("sweep.journal", "another sweep")
    cli(QUICK, "power_dbm=30").refused("a different sweep")
    assert {each.name for each in tmp_path.iterdir()} == {"sweep.csv", "sweep.journal", "sweep.png"}


def test_a_replaced_checkpoint_changes_no_running_sweep_and_is_not_resumed(cli):
    def replace():
        shutil.copy(FIXTURES / "checkpoint_v1.safetensors", "mine.safetensors")

    shutil.copy(ROOT / "checkpoints/warmstart.safetensors", "mine.safetensors")
    (row,) = quick_sweep({"power_dbm": [20]}, replace, checkpoint="mine.safetensors")
    shipped = torchstar.solve(load("paper", power_dbm=20), max_iterations=0)
    assert row["sinr"] == pytest.approx(shipped.sinr.item(), rel=1e-9)
    cli(QUICK, "power_dbm=20 --checkpoint mine.safetensors").refused("mine.safetensors has changed")


def test_a_job_carries_and_hashes_a_folder_and_any_options_code(tmp_path, monkeypatch):
    def job():
        options = {"states": "cell"}
        files = jobs.named_files({"method": ["es", "own.py:mine"]}, options)
        return jobs.Job(".yaml", b"", {}, options, "cpu", 1, files)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jobs, "check_states", lambda *_: None)
    Path("cell").mkdir()
    hashes = []
    for name in ("own.py", "cell/on.s2p", "cell/off.S2P", "cell/on.s2p", "own.py", "cell/out.csv"):
        Path(name).write_text(str(len(hashes)))
        with job().identified({}) as identity:
            hashes.append(str(identity))
    assert (len(set(hashes)), hashes[-1]) == (5, hashes[-2])
    sent = job()
    shutil.rmtree("cell")
    Path("own.py").unlink()
    with jobs.unpacked(sent) as files:
        options = files.options_at({"method": "own.py:mine"})
        states = {each.name: each.read_text() for each in Path(options["states"]).iterdir()}
        assert states == {"on.s2p": "3", "off.S2P": "2"}
        assert Path(options["method"].removesuffix(":mine")).read_text() == "4"


def test_each_point_reads_a_folder_of_states_at_its_own_carrier(cli, tmp_path):
    """One element of amplitude a, between links of gain 1, gives an SNR of a²."""
    one = np.ones((1, 1))
    np.savez("one.npz", bs_link=one, user_link=one, side=1, noise_dbm=0, power_dbm=0)
    Path("cell").mkdir()
    for name, angle in (("on", 0), ("off", 180)):
        Path(f"cell/{name}.s1p").write_text(f"# GHz S MA R 50\n9 0.5 {angle}\n10 0.8 {angle}\n")
    assert cli("sweep one.npz --json --states cell --vary carrier_ghz=9,10").json["failed"] == 0
    rates = [float(row["rate"]) for row in table(tmp_path / "sweep.csv")]
    assert rates == pytest.approx(np.log2([1.25, 1.64]))


def test_a_full_disk_is_an_error_and_the_sweep_resumes(cli, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(torchstar.InputError, match="No space left.*TMPDIR"),
    ):
        quick_sweep({"seed": [0, 1]}, lambda: patch.setattr(Path, "write_bytes", full), after=1)
    assert cli(QUICK, "seed=0,1").json["resumed"] == 1


def test_a_link_file_is_swept_over_utilities_and_its_warnings_are_told(cli, tmp_path):
    np.savez("links.npz", **link_arrays(6))
    outcome = cli("sweep links.npz --vary utility=max_min,sum_rate --starts 1 --logdir logs")
    assert "at 2 of 2 points: only 4 snapshots" in outcome.err
    assert "predictions" not in outcome.err
    for row, utility in zip(table(tmp_path / "sweep.csv"), (min, sum), strict=True):
        assert row["rate_is"] == "delivered"
        assert float(row["rate"]) == pytest.approx(utility(map(float, row["user_rates"].split())))


def test_a_journal_of_release_0_2_resumes(cli, tmp_path):
    shutil.copy(FIXTURES / "sweep_0.2.journal", tmp_path / "sweep.journal")
    grid = "sweep --json --vary precoder=optimal,mrt --utility sum_rate --starts 1"
    assert cli(grid, FIXTURES / "links_0.2.mat").json["resumed"] == 2
