"""Training networks that give beams, and under a utility's constraints."""

import json
import math
import runpy
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchstar
from examples.beam_network import MinimumRate, Unrolled, fixed_angles
from tests.helpers import ROOT, events
from torchstar.networks.checkpoint import read_checkpoint

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning"),
    pytest.mark.usefixtures("blank_figures"),
]
SHORT = {"instantaneous": True, "validation_batches": 1, "max_iterations": 0}
# Each user has one path, whose gain is uniform on [1, 2]. So a split of the energy is all there is.
PARTS = """
import numpy as np, torch, torchstar

def paths(rng, samples):
    second = np.sqrt(rng.uniform(1, 2, (samples, 2, 1))) + 0j
    first = np.full((samples, 1, 1), 1e-6 + 0j)
    return torchstar.links_from_arrays(first, second, side="tr", noise_dbm=-90, power_dbm=30)

class Split(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.angle = torch.nn.Parameter(torch.tensor([[0.5]]))

    def forward(self, problem):
        return problem.project(torch.cat([self.angle.cos(), self.angle.sin()]) + 0j)

class Floor(torchstar.Utility):
    def __init__(self, value_unit=1.0, constraint_unit=1.0):
        super().__init__()
        self.units = value_unit, constraint_unit

    def forward(self, channels, system):
        return channels[..., 0, :].abs().square()

    def overall(self, means):
        return self.units[0] * means[..., 0]

    def constraints(self, means):
        return self.units[1] * (means[..., 1:] - 0.6)
"""


@pytest.fixture
def parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts.py").write_text(PARTS)
    exec(PARTS, names := {"__name__": __name__})
    return names


def test_a_network_gives_up_just_enough_value_to_keep_a_constraint_in_any_units(parts):
    options = {"steps": 150, "batch_size": 256, "learning_rate": 0.03, "samples": 200}
    network = torchstar.train(
        parts["paths"],
        network=parts["Split"](),
        utility=parts["Floor"](1e-9, 1e6),
        out="run",
        **SHORT | options,
    )
    # A share s of the energy fails in 0.6/s − 1 of the channels.
    assert 0.6 / 1.02 < network.angle.sin().item() ** 2 < 0.63
    share = read_checkpoint("run/warmstart.safetensors").about["validation_value"]
    log = events("run/logs/run")
    assert log.Scalars("validation/infeasible_share")[0].value == 1
    assert share["infeasible_share"] < 0.03
    assert log.Scalars("training/infeasible_share")[0].value == 1
    assert max(each.value for each in log.Scalars("training/multiplier_0")) > 2


def test_a_utilitys_parameters_take_part_in_keeping_its_constraints(parts):
    class Shared(parts["Floor"]):
        """User 1 needs a product of its energy and its power of 0.125, and user 0 has the rest."""

        def __init__(self):
            super().__init__()
            self.logit = torch.nn.Parameter(torch.zeros(()))

        def forward(self, channels, system):
            shares = torch.stack([-self.logit, self.logit]).sigmoid()
            return channels[..., 0, :].abs().square() * shares

        def constraints(self, means):
            return means[..., 1:] - 0.125

    ones = np.ones((1, 2, 1), complex)
    links = torchstar.links_from_arrays(
        1e-6 * ones[:, :1], ones, side="tr", noise_dbm=-90, power_dbm=30
    )
    options = {"steps": 16, "batch_size": 2, "learning_rate": 0.05, "holdout": 0}
    network = torchstar.train(links, network=parts["Split"](), utility=Shared(), **SHORT | options)
    # (1 − s)·(1 − 0.125/s) is largest at s = √0.125. It starts at 0.23.
    assert network.angle.sin().item() ** 2 == pytest.approx(math.sqrt(0.125), abs=0.04)


IN_TWO_PROCESSES = """
import json, sys, torch, torchstar
from parts import Floor, Split, paths
from torchstar.learning.training import Training

Training._open_log = lambda *_: None  # Its pictures would take most of the time.

class OnlyTheSecondFails(Split):
    def forward(self, problem):
        second = self.training and torch.distributed.get_rank() == 1
        return super().forward(problem) if second else super().forward(problem).flip(1)

for out, stop in (("whole", 0), ("resumed", 3), ("resumed", 0)):
    torchstar.train(paths, network=OnlyTheSecondFails(), utility=Floor(), out=out, processes=2,
                    callback=lambda _, done, __: done == stop, **json.loads(sys.argv[1]))
    torch.distributed.barrier()
"""


def test_the_multipliers_count_all_processes_and_resume_exactly(parts, tmp_path):
    (tmp_path / "script.py").write_text(IN_TWO_PROCESSES)
    options = json.dumps(SHORT | {"steps": 8, "batch_size": 4, "samples": 4})
    run = subprocess.run(
        [sys.executable, "script.py", options], capture_output=True, text=True, timeout=250
    )
    assert run.returncode == 0, run.stderr
    ours, theirs = (read_checkpoint(f"{each}/resume.safetensors") for each in ("whole", "resumed"))
    assert ours.about["steps_done"] == theirs.about["steps_done"] == 8
    torch.testing.assert_close(ours.weights, theirs.weights, rtol=0, atol=0)
    torch.testing.assert_close(ours.training, theirs.training, rtol=0, atol=0)
    assert ours.training["multipliers"].item() == pytest.approx(math.exp(8 * 0.05))


def test_the_example_learns_its_surface_and_beams_for_a_utility_of_those_beams():
    source = torchstar.load(fixed_angles, overrides={"elements": 16})
    goal = {"utility": MinimumRate(0.5), "instantaneous": True, "samples": 50}
    torch.manual_seed(0)
    first = Unrolled(16, layers=2)
    trained = torchstar.train(
        source, network=first, steps=40, batch_size=16, learning_rate=0.1, **goal
    )
    before, after = (torchstar.solve(source, method=each, **goal) for each in (first, trained))
    assert after.value > before.value + 0.5
    assert after.infeasible < before.infeasible
    assert not torch.equal(trained.powers.bias, first.powers.bias)
    plain = torchstar.solve(source, method=trained, **goal | {"utility": "sum_rate"})
    assert plain.rate.item() == pytest.approx(after.value.item())


def test_the_example_runs(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["beam_network.py", "1"])
    runpy.run_path(str(ROOT / "examples/beam_network.py"), run_name="__main__")
    rate, kept = capsys.readouterr().out.splitlines()
    assert float(rate.split()[2]) > 20.46
    assert float(kept.split()[-1].rstrip("%")) >= 99


@pytest.mark.parametrize(
    ("options", "message"),
    [({"instantaneous": False}, "use instantaneous"), ({}, "times the budget")],
)
def test_beams_that_a_method_may_not_give_end_the_training(parts, options, message):
    class Loud(parts["Split"]):
        def forward(self, problem):
            surfaces = super().forward(problem)
            return surfaces, surfaces.new_ones(len(surfaces), 1, 2)

    with pytest.raises(torchstar.InputError, match=message):
        torchstar.train(parts["paths"], network=Loud(), steps=2, **SHORT | options)
