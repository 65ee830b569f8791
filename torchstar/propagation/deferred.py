"""A grid's correlations whose users' kernels are computed only if they are needed."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchstar.propagation.correlation import GridCorrelation
from torchstar.propagation.scattering import kernels
from torchstar.tensors import CPU


@dataclass(frozen=True)
class DeferredCorrelation:
    """It stands for a `GridCorrelation`, whose kernels would cost several steps of training.

    Drawing the users' links needs only their `scattering`.
    """

    incident: Tensor  # as in `GridCorrelation`
    scattering: Tensor
    grid: tuple[int, int]

    @property
    def elements(self) -> int:
        return math.prod(self.grid)

    def pick_users(self, index: Tensor) -> "DeferredCorrelation":
        links = torch.nn.functional.pad(index + 1, (1, 0))
        return DeferredCorrelation(self.incident, self.scattering[..., links, :], self.grid)

    @cached_property
    def whole(self) -> GridCorrelation:
        links = self.scattering[..., 1:, :].to(CPU, torch.float64)
        # One user's drops have similar spreads, and so share a quadrature.
        each = [kernels(user.reshape(-1, 6), self.grid) for user in links.unbind(-2)]
        if not each:  # An FFT takes no empty batch.
            none = self.incident.unsqueeze(-3)[..., :0, :, :]
            return GridCorrelation(self.incident, none, none.real, self.scattering)
        users = torch.stack(each, 1).view(*links.shape[:-1], *self.incident.shape[-2:])
        return GridCorrelation.from_kernels(self.incident, users.to(self.incident), self.scattering)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as `copy` and `pickle` ask
            raise AttributeError(name)
        return getattr(self.whole, name)
