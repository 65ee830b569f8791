"""What needs known channels refuses estimated ones, and their precoder."""

import pytest
import torch

import torchstar
from tests.helpers import load

MODULES = [torchstar.DeliveredRate, torchstar.SampledObjective]


@pytest.mark.parametrize("module", MODULES)
def test_a_module_refuses_pilots_and_mmse(module):
    with pytest.raises(torchstar.InputError, match="pilot_dbm: .* true channels"):
        module(load("street", pilot_dbm=10))
    with pytest.raises(torchstar.InputError, match="mmse has powers that are learnt"):
        module(load("street"), precoder="mmse")


def test_the_precoder_of_given_channels_refuses_mmse():
    with pytest.raises(torchstar.InputError, match="mmse has powers that are learnt"):
        torchstar.optimal_precoder(torch.eye(2), 1.0, precoder="mmse")
