"""The part of the statistics that no surface changes, as the fixed points need it."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchstar.sources.source import distortion_levels
from torchstar.sources.statistics import Statistics


@dataclass(frozen=True)
class FixedPointInputs:
    """Always float64: the fixed points are small, and ill-conditioned at high SNR."""

    eigenvalues: Tensor  # λ, [..., M]
    priority: Tensor  # a, [..., K]
    weight: Tensor  # w, [..., K]
    transmit: Tensor  # κ_t·tr(R_BS)/M, [..., 1]
    receive: Tensor  # κ_r, [..., 1]
    snr: Tensor  # P·ρ, [..., K]

    @classmethod
    def of(cls, statistics: Statistics) -> Self:
        eigenvalues = statistics.bs_eigenvalues.double()
        transmit, receive = distortion_levels(
            statistics.kappa_bs.double(), statistics.kappa_ue.double(), statistics.aggregate
        )
        return cls(
            eigenvalues,
            statistics.priority.double(),
            statistics.weight.double(),
            (transmit * eigenvalues.mean(-1)).unsqueeze(-1),
            receive.unsqueeze(-1),
            statistics.power.double().unsqueeze(-1) * statistics.path_gain.double(),
        )

    # The unknown that stands for δ is its margin below the receivers' ceiling,
    # t = 1/δ − κ_r·max(a). Unlike δ, log t keeps its slope when distortion dominates.

    def sinr(self, log_margin: Tensor) -> Tensor:
        """δ [...] for log t [..., 1]."""
        return (log_margin.exp() + self.receive * self._top).reciprocal().squeeze(-1)

    def demand(self, log_margin: Tensor) -> tuple[Tensor, Tensor]:
        """The log SINR [..., K] needed before receive distortion, and its derivative in log t."""
        margin = log_margin.exp()
        room = margin + self.receive * (self._top - self.priority)
        return (self.priority / room).log(), -margin / room

    def affordable_margin(self, cost: Tensor) -> Tensor:
        """The approximate log t [..., 1] at which the demands times `cost` [..., K] add up to 1."""
        cost, offset = cost * self.priority, self.receive * (self._top - self.priority)
        margin = (cost - offset).amax(-1, keepdim=True)
        for _ in range(4):  # Newton on the sum's reciprocal, which is concave, from below.
            terms = cost / (margin + offset)
            total = terms.sum(-1, keepdim=True)
            margin = margin + total * (total - 1) / (terms.square() / cost).sum(-1, keepdim=True)
        return margin.log()

    @property
    def _top(self) -> Tensor:
        return self.priority.detach().amax(-1, keepdim=True)


def bordered(block: Tensor, column: Tensor, row: Tensor) -> Tensor:
    """The matrix [[block, column], [row, 0]] from [..., D, D], [..., D] and [..., D]."""
    last = torch.nn.functional.pad(row, (0, 1)).unsqueeze(-2)
    return torch.cat([torch.cat([block, column.unsqueeze(-1)], -1), last], -2)
