"""An inexact step reads nothing back from an accelerator, whatever the utility and the precoder."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchstar import tensors
from torchstar.api.precoding import scheme_of
from torchstar.precoders.sinr import SinrParameters


class NoReads(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert not any(word in str(function) for word in ("_local_scalar", "nonzero", "check_err"))
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("utility", ["max_min", "sum_rate"])
@pytest.mark.parametrize(
    ("precoder", "antennas"), [("optimal", 4), ("optimal", 2), ("rzf", 4), ("zf", 4), ("mrt", 2)]
)
@pytest.mark.parametrize(("weight", "kappa"), [([1, 1, 1], 0), ([1, 2, 3], 0), ([1, 1, 1], 0.01)])
def test_it_gives_the_cpus_gradient_without_a_read(
    utility, precoder, weight, kappa, antennas, monkeypatch
):
    channels = tensors.complex_normal(np.random.default_rng(0), 80, antennas, 3)
    values = [30], [1, 2, 1], weight, [kappa], [kappa]
    params = SinrParameters(*(torch.tensor([each], dtype=torch.float64) for each in values))
    scheme = scheme_of(utility, precoder, 4, 3)
    wanted = scheme.value_and_gradient(channels, params)[1]()
    monkeypatch.setattr(tensors, "looks_freely", lambda values: False)
    with NoReads():
        found = scheme.value_and_gradient(channels, params)[1]()
    assert (found - wanted).norm() < 0.03 * wanted.norm()
