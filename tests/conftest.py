import json
import os
from dataclasses import dataclass

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchstar.cli.main import main

# The problems are small, and the tests run side by side.
torch.set_num_threads(1)
os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # No sweep starts workers because the machine is slow.
torch.manual_seed(0)  # for the modules that are made while the tests are collected
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def refused(self, *words):
        assert (self.code, self.out) == (2, "")
        assert self.err.startswith("error: ")
        assert self.err.count("\n") == 1
        for word in words:
            assert word in self.err


@pytest.fixture(autouse=True)
def seeded_weights():
    """A new layer's weights must not depend on which tests ran before."""
    torch.default_generator.manual_seed(0)


@pytest.fixture
def undrawn(monkeypatch):
    """`compare` scores no iterates and draws nothing, which is most of a small comparison."""
    monkeypatch.setattr("torchstar.studies.compare.fill", lambda *_: None)
    monkeypatch.setattr("torchstar.studies.report.report", lambda *_: None)


@pytest.fixture
def blank_figures(monkeypatch):
    """Figures are built and saved, but not laid out or rendered. `pictures/` tests that."""
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *_: None)


@pytest.fixture
def short_searches(monkeypatch):
    """Every stage of a discrete search runs, but briefly. Not for tests of a design's quality."""
    for name, steps in {
        "LONGEST_ANNEALING": 8,
        "BRIEF_ITERATIONS": 2,
        "FULL_ITERATIONS": 4,
    }.items():
        monkeypatch.setattr(f"torchstar.search.discrete._{name}", steps)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        words = [w for a in arguments for w in (a.split() if isinstance(a, str) else [str(a)])]
        with pytest.raises(SystemExit) as stop:
            main(words)
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
