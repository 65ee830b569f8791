import json
import os
import re
import shutil
import subprocess
import sys
import time
import zipfile

import pytest
import torch
from safetensors.torch import load_file

import torchstar
from tests.helpers import ROOT, events, small
from torchstar.learning import training
from torchstar.learning.launch import devices_for
from torchstar.learning.recipe import Recipe, load_recipe
from torchstar.learning.tasks import training_batch
from torchstar.networks.checkpoint import SHIPPED, read_checkpoint

pytestmark = pytest.mark.usefixtures("blank_figures")

RECIPE = """
layers: 2
width: 8
steps: 60
batch_size: 4
save_every: 5
validate_every: 30
validation_batches: 2
scenarios: {rows: [3, 4], columns: [3, 5], users: [2, 4]}
"""
ONE_BATCH = "--set validation_batches=1"
COMMAND = [sys.executable, "-m", "torchstar", "train", "recipe.yaml", "--json", "--device", "cpu"]


@pytest.fixture(autouse=True)
def recipe(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    (tmp_path / "recipe.yaml").write_text(RECIPE)


def test_training_learns_logs_and_gives_usable_weights(cli, tmp_path):
    untrained = cli(
        "train recipe.yaml --json --out none --set steps=1 --set learning_rate=1e-9"
    ).json
    trained = cli("train recipe.yaml --json").json
    assert trained["validation_gap_db"]["mean"] < 0.8 * untrained["validation_gap_db"]["mean"]
    log = events(tmp_path / trained["logdir"])
    gaps = log.Scalars("validation/mean_gap_db")
    assert [event.step for event in gaps] == [30, 60]
    assert gaps[-1].value == pytest.approx(trained["validation_gap_db"]["mean"])
    assert (
        log.Scalars("training/learning_rate")[0].value
        > log.Scalars("training/learning_rate")[-1].value
    )
    assert "example/surface" in log.Tags()["images"]
    assert torchstar.solve(small(), checkpoint=trained["checkpoint"]).status == "converged"
    assert cli("train recipe.yaml --json").json["resumed_from_step"] == 60
    cli("train recipe.yaml --set steps=70").refused("steps was 60 and is now 70", "--out")


def test_a_killed_run_resumes_to_the_same_weights(cli, tmp_path):
    options = f"--set steps=50 --set validate_every=50 {ONE_BATCH} --device cpu".split()
    with subprocess.Popen([*COMMAND, *options, "--out", "killed"], cwd=tmp_path) as process:
        while process.poll() is None and not (tmp_path / "killed/resume.safetensors").exists():
            time.sleep(0.01)
        process.kill()
    resumed = cli("train recipe.yaml --json --out killed", *options).json
    whole = cli("train recipe.yaml --json --out whole", *options).json
    assert 0 < resumed["resumed_from_step"] < 50
    torch.testing.assert_close(load_file(resumed["checkpoint"]), load_file(whole["checkpoint"]))


def test_a_second_run_in_the_folder_is_refused_while_the_first_trains(cli, monkeypatch):
    seconds = []

    def start_another(*arguments):
        monkeypatch.setattr(training, "learning_rate", schedule)
        seconds.append(cli("train recipe.yaml --set steps=2"))
        return schedule(*arguments)

    schedule = training.learning_rate
    monkeypatch.setattr(training, "learning_rate", start_another)
    assert cli("train recipe.yaml --json --set steps=1", ONE_BATCH).json["steps"] == 1
    seconds[0].refused("another training", "--out")


def slurm_job(tasks):
    return {"SLURM_NTASKS": str(tasks), "SLURM_JOB_NAME": "train", "SLURM_JOB_ID": "7"}


def test_two_processes_draw_different_scenarios_from_a_zip_launcher_in_a_slurm_job(tmp_path):
    # This is how pip's launcher starts a command on Windows.
    with zipfile.ZipFile(tmp_path / "torchstar.exe", "w") as launcher:
        launcher.writestr("__main__.py", "from torchstar.cli.main import main; main()")
    command = [
        sys.executable,
        "torchstar.exe",
        *COMMAND[3:],
        "--processes",
        "2",
        "--set",
        "steps=2",
        *ONE_BATCH.split(),
    ]
    run = subprocess.run(
        command,
        cwd=tmp_path,
        env=os.environ | slurm_job(1),
        capture_output=True,
        text=True,
        timeout=250,
    )
    assert run.returncode == 0, run.stderr
    log = events(tmp_path / json.loads(run.stdout)["logdir"])
    # The processes share their weights, so only their scenarios can set their losses apart.
    first, second = (log.Scalars(f"training/loss_of_process_{rank}")[0].value for rank in (0, 1))
    assert abs(first - second) > 0.01


FAILS_IN_THE_SECOND_PROCESS = """
import os, torch

class Net(torch.nn.Linear):
    def __init__(self):
        super().__init__(2, 20)
        self.steps = 0

    def forward(self, problem):
        self.steps += self.training
        fails = self.steps == 2 and os.environ.get("LOCAL_RANK") == "1"
        return problem.project(problem.random() + self.weight.T) * (torch.nan if fails else 1)
"""


def test_a_fault_in_one_process_ends_all_with_its_message(tmp_path):
    (tmp_path / "net.py").write_text(FAILS_IN_THE_SECOND_PROCESS)
    keys = "site: half_circles\nbatch_size: 2\nsave_every: 1\nmax_iterations: 0\nsamples: 2"
    (tmp_path / "recipe.yaml").write_text(keys)
    command = [*COMMAND, "--network", "net.py:Net", "--processes", "2"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=250)
    assert run.returncode == 2, run.stderr
    assert "Traceback" not in run.stderr
    assert re.search("gave NaN.*after step 1.*keeps step 1", run.stderr)


def test_an_empty_recipe_gets_a_warning(tmp_path):
    (tmp_path / "empty.yaml").touch()
    with pytest.warns(UserWarning, match="holds no keys"):
        assert load_recipe(tmp_path / "empty.yaml", {}) == Recipe()


def test_fine_tuning_starts_from_the_checkpoint(cli):
    options = "--set steps=2 --set validation_batches=1 --set batch_size=2 --set learning_rate=1e-5"
    path = cli("train --checkpoint shipped --json", options).json["checkpoint"]
    tuned = load_file(path)
    changes = [(tuned[name] - value).abs().max() for name, value in load_file(SHIPPED).items()]
    assert 0 < max(changes) < 1e-4
    cli("train recipe.yaml --checkpoint shipped --out other").refused("layers is 8")
    cli("train --checkpoint", path, options).refused("that is the input")
    shutil.copy(path, SHIPPED.name)
    cli("train --checkpoint", SHIPPED.name, options).refused("--checkpoint has changed")


def test_the_stream_is_seeded_and_covers_its_ranges():
    recipe = Recipe(batch_size=2)
    batches = [training_batch(recipe, step, 0) for step in range(80)]
    assert torch.equal(batches[3].path_gain, training_batch(recipe, 3, 0).path_gain)
    assert {batch.users for batch in batches} == set(range(1, 13))
    assert {edge for batch in batches for edge in batch.correlation.grid} == set(range(4, 17))
    spans = [(batch.path_gain.amax(-1) / batch.path_gain.amin(-1)).max() for batch in batches]
    assert 500 < max(spans) <= 1000


def test_the_recipe_file_is_the_default_and_made_the_shipped_model():
    recipe = load_recipe(ROOT / "training/recipe.yaml", {})
    assert recipe.model_dump() == Recipe().model_dump()
    about = read_checkpoint(SHIPPED).about
    assert (about["recipe"], about["steps_done"]) == (recipe.model_dump(mode="json"), recipe.steps)


def test_bad_recipes_are_refused(cli):
    cli("train --set scenarios.rows=[9,4]").refused("rows", "low ≤ high")
    cli("train --set step=4").refused("did you mean 'steps'")
    cli("train nothing.yaml").refused("nothing.yaml")


def test_a_slurm_job_and_a_float64_default_change_nothing(cli, tmp_path, monkeypatch):
    command = f"train recipe.yaml --json --set steps=3 {ONE_BATCH} --out"
    plain = cli(command, "plain").json
    (tmp_path / "hpc_ckpt_1.ckpt").write_bytes(b"This must never be unpickled.")
    for name, value in slurm_job(4).items():
        monkeypatch.setenv(name, value)
    torch.set_default_dtype(torch.float64)
    try:
        in_job = cli(command, "job").json
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(load_file(in_job["checkpoint"]), load_file(plain["checkpoint"]))
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    cli(command, "srun").refused("srun started 4 tasks", "--ntasks-per-node 1")
    monkeypatch.setenv("SLURM_STEP_NUM_NODES", "2")
    cli(command, "srun --processes 4").refused("on 2 nodes", "--nodes 1")
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "3,1")
    cli(command, "srun --processes 2 --nodes 2").refused("--ntasks-per-node 2")


def test_a_named_gpu_is_the_first_of_the_processes(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    assert devices_for(torch.device("cuda:1"), 2) == [1, 2]
    with pytest.raises(torchstar.InputError, match="2 GPUs from cuda:1"):
        devices_for(torch.device("cuda:1"), 3)
