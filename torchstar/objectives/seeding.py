"""Seeds for a user's code, which may draw on the global generators."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import default_generator

from torchstar.tensors import generator


@contextmanager
def seeded_globally(device: torch.device, seed: int, *more: int) -> Iterator[None]:
    """PyTorch's, NumPy's and Python's generators follow the seed, and are then put back."""
    number, owners = int(generator(seed, "utility", *more).integers(2**32)), [default_generator]
    if device.type == "cuda":
        index = torch.cuda.current_device() if device.index is None else device.index
        owners.append(torch.cuda.default_generators[index])
    states = [each.get_state() for each in owners]
    of_numpy, of_python = np.random.get_state(), random.getstate()
    try:
        for each in owners:
            each.manual_seed(number)
        np.random.seed(number)
        random.seed(number)
        yield
    finally:
        for each, state in zip(owners, states, strict=True):
            each.set_state(state)
        np.random.set_state(of_numpy)
        random.setstate(of_python)
