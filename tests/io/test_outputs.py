"""No output replaces an input, and a folder that denies writing is refused at once."""

import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import torchstar
from tests.helpers import FIXTURES, ROOT, link_arrays, random_surface

SWEEP = "sweep paper --vary seed=0"
# The file that would be lost, and the command. Links and odd endings reach the rarer pairs.
COMMANDS = [
    ("links.npz", "solve links.npz --out ./links.npz"),
    ("scene.svg", "solve scene.svg --plot scene.svg"),
    ("t.csv", "solve paper --states t.csv --out t.csv"),
    ("weights.npz", "solve paper --checkpoint weights.npz --out weights.npz"),
    ("own.py", "solve paper --utility own.py:mine --plot own.png"),
    ("cell/on.s2p", "solve paper --states cell --out on.csv"),
    ("scene.svg", "evaluate scene.svg --surface t.csv --plot scene.svg"),
    ("t.csv", "evaluate paper --surface t.csv --plot t.png"),
    ("own.py", "evaluate paper --surface t.csv --utility own.py:mine --plot own.png"),
    ("links.npz", "precode links.npz --out links.npz"),
    ("links.npz", "draw links.npz --out links.npz"),
    ("t.csv", f"{SWEEP} --states t.csv --out t.csv"),
    ("t.csv", f"{SWEEP} --vary states=none,t.csv --out t.csv"),
    ("t.csv", f"{SWEEP} --states t.csv --vary states=none --out t.csv"),
    ("own.py", f"{SWEEP} --vary utility=max_min,own.py:mine --out own.csv"),
    ("weights.npz", f"{SWEEP} --checkpoint weights.npz --out weights.csv --overwrite"),
    ("scene.svg", "sweep scene.svg --vary seed=0 --plot scene.svg"),
    ("figure2.csv", "figures figure2.csv --out ."),
    ("resume.safetensors", "train resume.safetensors --out ."),
    ("resume.safetensors", "train --set site=resume.safetensors --out ."),
]
CALLS = [
    ("links.npz", lambda: torchstar.solve("links.npz", out=Path("links.npz").resolve())),
    ("links.npz", lambda: torchstar.solve(torchstar.load("links.npz"), out="links.npz")),
    ("links.npz", lambda: torchstar.draw(torchstar.load("links.npz"), 2, out="links.npz")),
    ("scene.svg", lambda: torchstar.evaluate("scene.svg", random_surface(64), plot="scene.svg")),
]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cell").mkdir()
    np.savez("links.npz", **link_arrays(4))
    shutil.copy(FIXTURES / "states/diode.csv", "t.csv")
    shutil.copy(FIXTURES / "checkpoint_v1.safetensors", "weights.npz")
    for name in ("scene.svg", "figure2.csv"):
        shutil.copy(ROOT / "torchstar/scenario/presets/paper.yaml", name)
    Path("own.py").write_text("def mine(h, system):\n    return h.abs().sum((-2, -1))\n")
    Path("cell/on.s2p").write_text("# GHz S MA R 50\n")
    Path("resume.safetensors").write_text("steps: 1\n")
    os.link("own.py", "own.png")
    os.link("t.csv", "t.png")
    os.link("cell/on.s2p", "on.csv")
    os.link("weights.npz", "weights.journal")


@pytest.mark.parametrize(("file", "command"), COMMANDS)
def test_no_command_writes_over_an_input(file, command, cli):
    before = Path(file).read_bytes()
    cli(command).refused(f"that is the input {Path(file)};")
    assert Path(file).read_bytes() == before


@pytest.mark.parametrize(("file", "call"), CALLS)
def test_no_function_writes_over_an_input(file, call):
    with pytest.raises(torchstar.InputError, match=f"that is the input {file};"):
        call()


def test_a_folder_with_a_presets_name_is_no_input(cli):
    Path("paper").mkdir()
    Path("paper/links.npz").touch()
    assert cli("draw paper --samples 2 --json --out paper/links.npz").json["snapshots"] == 2


@pytest.mark.parametrize("option", ["--out cell/result.npz", "--logdir cell"])
def test_a_folder_that_denies_writing_is_tried_once(option, cli, monkeypatch):
    def denied(*arguments, **_):
        tries.append(arguments)
        assert len(tries) == 1
        raise PermissionError(13, "Access is denied")

    tries = []
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied)
        patch.setattr("tempfile._os", SimpleNamespace(**vars(os) | {"name": "nt"}))
        outcome = cli("solve paper", option)
    outcome.refused("cannot write there", "Access is denied")
