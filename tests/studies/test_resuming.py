"""A sweep or a training resumes only over code that is known to be the same."""

import cmath
import dataclasses
import math
import re
import sys
import threading
import types

import numpy as np
import pytest
import scipy.special
import torch

import torchstar
from tests.helpers import link_arrays

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning"),
    pytest.mark.usefixtures("blank_figures"),
]
LINKS = torchstar.links_from_arrays(**link_arrays())
SHORT = {"steps": 1, "batch_size": 2, "validation_batches": 1, "max_iterations": 0, "samples": 4}


def swept(variable, folder):
    """How many points it solved."""

    def mine(problem):
        return problem.random() if variable is not None else None

    done = []
    out, note = folder / "s.csv", lambda _, count, __: done.append(count)
    torchstar.sweep(LINKS, {"method": [mine]}, out=out, callback=note)
    return done[-1] - done[0]


@dataclasses.dataclass
class Settings:
    rate: float
    lock: object = dataclasses.field(default_factory=threading.Lock)


class Options(dict):
    def __init__(self, rate):
        self.rate = rate


def with_attribute(rate):
    def helper():
        return helper.rate

    helper.rate = rate
    return helper


def in_module(rate):
    module = types.ModuleType("settings")
    module.__file__, module.rate = __file__, rate
    return module


def parametrised(weight):
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, weight)
    return torch.nn.utils.parametrize.register_parametrization(layer, "weight", torch.nn.Tanh())


CHANGES = {
    "NumPy": lambda new: np.cos if new else np.sin,
    "SciPy": lambda new: scipy.special.j1 if new else scipy.special.j0,
    "namesakes": lambda new: cmath.sqrt if new else math.sqrt,
    "pattern": lambda new: re.compile(str(new)),
    "library's closure": lambda new: torch.nn.modules.utils._ntuple(new),
    "dataclass": lambda new: [Settings(new), sys.__stderr__],
    "dictionary's attribute": Options,
    "function's attribute": with_attribute,
    "module's variable": in_module,
    "parametrised layer": parametrised,
}


@pytest.mark.parametrize("kind", CHANGES)
def test_a_sweep_resumes_over_an_equal_variable_and_not_over_another(kind, tmp_path):
    assert [swept(CHANGES[kind](0), tmp_path) for _ in range(2)] == [1, 0]
    with pytest.raises(torchstar.InputError, match="mine has changed"):
        swept(CHANGES[kind](1), tmp_path)


def test_a_sweep_over_a_value_that_cannot_be_read_says_so_and_never_resumes(tmp_path):
    steps = (each for each in range(3))
    with pytest.warns(UserWarning, match="mine uses a generator.*cannot be resumed"):
        assert swept(steps, tmp_path) == 1
    with (
        pytest.warns(UserWarning, match="cannot be resumed"),
        pytest.raises(torchstar.InputError, match="uses a generator.*--overwrite"),
    ):
        swept(steps, tmp_path)


class Net(torch.nn.Module):
    def __init__(self, helper=np.sin, activation="relu", offset=1.0):
        super().__init__()
        self.helper = helper
        self.layer = torch.nn.TransformerEncoderLayer(6, 1, 2, activation=activation)
        self.register_buffer("offset", torch.tensor(offset), persistent=False)

    def forward(self, problem):
        return problem.project(self.layer.linear2.weight.T + 1j * self.offset)


class Weighted(torchstar.Utility):
    def __init__(self, weight=1.0):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(weight), requires_grad=False)

    def forward(self, channels, system):
        return self.weight * channels.abs().square().sum((-2, -1))


def test_a_training_resumes_only_with_the_same_functions_layers_and_constants(tmp_path):
    def run(network, weight=1.0):
        options = {"network": network, "utility": Weighted(weight), "out": tmp_path}
        return torchstar.train(LINKS, **options, **SHORT).state_dict()

    torch.testing.assert_close(run(Net()), run(Net()))
    for network in (Net(helper=np.cos), Net(activation="gelu"), Net(offset=2.0)):
        with pytest.raises(torchstar.InputError, match=r"\(the network has other code or \w+\)"):
            run(network)
    with pytest.raises(torchstar.InputError, match="the utility has other code or settings"):
        run(Net(), weight=2.0)


def test_a_training_over_a_value_that_cannot_be_read_says_so_and_never_resumes(tmp_path):
    steps = (each for each in range(3))
    options = {"network": Net(helper=lambda: next(steps)), "out": tmp_path} | SHORT
    with pytest.warns(UserWarning, match="Net uses a generator.*cannot be resumed"):
        torchstar.train(LINKS, **options)
    with pytest.raises(torchstar.InputError, match="the network uses a generator"):
        torchstar.train(LINKS, **options)
