import json
import subprocess
import sys
import time

import pytest
import torch
from safetensors.torch import load_file

import torchstar
from tests.helpers import ROOT, events, small
from torchstar.learning.recipe import Recipe, load_recipe
from torchstar.learning.tasks import training_batch
from torchstar.warmstart.checkpoint import SHIPPED, read_checkpoint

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
    options = ["--set", "steps=200", "--device", "cpu"]
    with subprocess.Popen([*COMMAND, *options, "--out", "killed"], cwd=tmp_path) as process:
        while process.poll() is None and not (tmp_path / "killed/resume.safetensors").exists():
            time.sleep(0.01)
        process.kill()
    resumed = cli("train recipe.yaml --json --out killed", *options).json
    whole = cli("train recipe.yaml --json --out whole", *options).json
    assert 0 < resumed["resumed_from_step"] < 200
    torch.testing.assert_close(load_file(resumed["checkpoint"]), load_file(whole["checkpoint"]))


def test_two_processes_draw_different_scenarios(tmp_path):
    command = [*COMMAND, "--processes", "2", "--set", "steps=20"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=250)
    assert run.returncode == 0, run.stderr
    log = events(tmp_path / json.loads(run.stdout)["logdir"])
    # The processes share their weights, so only their scenarios can set their losses apart.
    first, second = (log.Scalars(f"training/loss_of_process_{rank}")[0].value for rank in (0, 1))
    assert abs(first - second) > 0.01


def test_fine_tuning_starts_from_the_checkpoint(cli):
    options = "--set steps=2 --set validation_batches=1 --set batch_size=2 --set learning_rate=1e-5"
    tuned = load_file(cli("train --checkpoint shipped --json", options).json["checkpoint"])
    changes = [(tuned[name] - value).abs().max() for name, value in load_file(SHIPPED).items()]
    assert 0 < max(changes) < 1e-4
    cli("train recipe.yaml --checkpoint shipped --out other").refused("layers is 8")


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
    about = read_checkpoint(SHIPPED)[1]
    assert (about["recipe"], about["steps_done"]) == (recipe.model_dump(mode="json"), recipe.steps)


def test_bad_recipes_are_refused(cli):
    cli("train --set scenarios.rows=[9,4]").refused("rows", "low ≤ high")
    cli("train --set step=4").refused("did you mean 'steps'")
    cli("train nothing.yaml").refused("nothing.yaml")
