"""The examples run. tests/learning trains the site's, and the ray tracer's is run by hand."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchstar
from tests.helpers import ROOT


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return [float(each) for each in re.findall(r"\d+\.\d+", capsys.readouterr().out)]

    return run


def test_own_matrices(example):
    delivered, _, by_hand = example("own_matrices.py")
    assert delivered == by_hand > 1


def test_power_sweep(example, tmp_path):
    rates = example("power_sweep.py")
    assert rates[:3] == sorted(rates[:3])
    assert all(star > plain for star, plain in zip(rates[:3], rates[3:], strict=True))
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")


def test_known_channels(example):
    random, _, optimised, _ = example("known_channels.py", "30")
    assert optimised > random + 2


def test_real_surface(example, tmp_path):
    ideal, _, nearest, _, designed, _ = example("real_surface.py")
    assert ideal > designed > nearest + 0.1
    assert len((tmp_path / "surface.csv").read_text().splitlines()) == 121


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_from_octave(tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["octave", "--no-gui", "--quiet", str(ROOT / "examples/from_matlab.m")]
    run = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert 1 < float(re.search(r"delivered: ([\d.]+)", run.stdout)[1]) < 10


def test_channel_network(example):
    random, _, network, _, optimised, _ = example("channel_network.py", "60")
    assert 0.9 * (optimised - random) < network - random < optimised - random


def test_millimetre_wave(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = ROOT / "examples/millimetre_wave.py"
    names = runpy.run_path(str(path))
    links = torchstar.draw(names["mmwave"], 300, overrides={"paths": 2})
    assert (torch.linalg.matrix_rank(links.bs_link, rtol=1e-9) == 2).all()
    assert float(links.user_link.abs().square().mean()) == pytest.approx(10**-7.5, rel=0.1)
    rates = {}
    for row in names["figure"](samples=4, elements=(8, 32)):
        rates.setdefault(row["curve"], []).append(row["rate"])
    best, one_bit, random, without = rates.values()
    assert list(rates)[::3] == ["Continuous phases", "Without RIS"]
    assert best[1] > one_bit[1] > one_bit[0] > max(random[0], without[0])
    assert without[0] == pytest.approx(without[1])
    assert (tmp_path / "rate.pdf").read_bytes().startswith(b"%PDF")
    assert len(path.read_text().splitlines()) < 40
