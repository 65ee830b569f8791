"""On an accelerator's path, no step of a round waits for the host."""

import sys
import traceback

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchstar
from tests.helpers import link_arrays, small_street
from torchstar import tensors
from torchstar.progress import Monitor
from torchstar.search import schedules
from torchstar.search.rounds import Ascent

# Their results are on the host, or have a size or an error flag that the host must learn.
READS = {"item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__"}
READS |= {"nonzero", "unique", "masked_select", "equal", "allclose"}
READS |= {f"linalg_{name}" for name in ("inv", "solve", "cholesky", "eigh", "eigvalsh", "svd")}
STATES = np.array([[0.9, 0.1], [-0.9, 0.1j], [0.1, 0.9], [0.1j, -0.9]])


class Reads(TorchFunctionMode):
    """Where each read was made since the monitor last counted."""

    def __init__(self):
        super().__init__()
        self.places = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        index = args[1] if name in ("__getitem__", "__setitem__") else ()
        parts = index if isinstance(index, tuple) else (index,)
        if name in READS or any(getattr(each, "dtype", None) == torch.bool for each in parts):
            self.places.append(f"{name} at {traceback.extract_stack(limit=2)[0]}")
        return function(*args, **kwargs or {})


def reads_in_steps(monkeypatch, source, **options):
    """A list of reads for each step of a solve that follows another step."""
    reads, steps, last, count = Reads(), [], [False], Monitor.count

    def counted(monitor, evaluations):
        stepping = sys._getframe(1).f_code.co_name == "advance"
        if stepping and last[0]:
            steps.append(reads.places)
        reads.places, last[0] = [], stepping
        return count(monitor, evaluations)

    monkeypatch.setattr(tensors, "looks_freely", lambda values: False)
    monkeypatch.setattr(Monitor, "count", counted)
    with reads:
        torchstar.solve(source, **{"max_iterations": 8, "starts": 2, "samples": 8} | options)
    assert len(steps) >= 4
    return steps


def strength(channels, system):
    return channels.abs().square().sum(-2).log().sum(-1)


class Shares(torchstar.Utility):
    def __init__(self):
        super().__init__()
        self.shares = torch.nn.Parameter(torch.zeros(4))

    def forward(self, channels, system):
        beams = (
            channels
            * (system.power * self.shares.softmax(-1)).sqrt()
            / channels.norm(dim=-2, keepdim=True)
        )
        return system.sinrs(channels, beams).log1p()

    def overall(self, means):
        return means.amin(-1)


pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"protocol": "ms"},
        {"protocol": "ts", "phase_bits": 2},
        {"coupled": True},
        {"utility": "sum_rate"},
        {"precoder": "rzf"},
        {"states": STATES},
        {"utility": strength},
        {"utility": Shares()},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_step_reads_nothing(options, monkeypatch):
    assert not any(reads_in_steps(monkeypatch, small_street(), **options))


def test_nor_does_one_on_links_or_of_the_surrogate_search(monkeypatch):
    large = torchstar.load("street", overrides={"surface.rows": 32, "surface.columns": 32})
    for source in (torchstar.links_from_arrays(**link_arrays()), large):
        assert not any(reads_in_steps(monkeypatch, source))
    assert not any(reads_in_steps(monkeypatch, large, utility=strength))


def test_nor_does_one_of_mmse(monkeypatch):
    monkeypatch.setattr(schedules, "MEAN", (Ascent(2, 2),))
    monkeypatch.setattr(schedules, "FIRST_FIT", Ascent(24, 2))
    steps = reads_in_steps(
        monkeypatch, small_street(pilot_dbm=20), max_iterations=30, tolerance=1e9
    )
    assert len(steps) > 20  # All but one train the fixed powers too.
    assert not any(steps)


def test_a_utility_that_reads_is_seen_to(monkeypatch):
    def peeking(channels, system):
        return strength(channels, system) * float(system.power)

    assert all(reads_in_steps(monkeypatch, small_street(), utility=peeking))
