"""Lagrange multipliers for: maximise f subject to c ≥ 0, in whatever units the user has chosen.

Each output, f and then every c, has a measured scale s: what a step of one radian along its own
gradient would change it by. With the distance d = (c − margin)/s, the augmented Lagrangian is

    f/s + Σ (λ² − max(0, λ − ρ·d)²)/(2ρ),    ρ = penalty·(λ + (1 + Σλ)/C)

Its gradient weighs each constraint by max(0, λ − ρ·d), which is also the multiplier's step. Since ρ
follows λ, the multipliers can grow geometrically to any size they need. Without constraints only
the scale of f is left.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstar.objectives.mean import Local, Point
from torchstar.surfaces.response import energy_of
from torchstar.tensors import power_of

Penalty = float | Tensor
"""One for all, or one for each candidate."""


def _size(gradient: Point, point: Point, sizes: Tensor) -> Tensor:
    """The change [...] of an output with this `gradient`, in a step along it of one radian for each
    element and of their `sizes` for the parameters."""
    slope = power_of(gradient.surfaces).sum((-2, -1)).double()
    energy = energy_of(point.surfaces).double()
    return (slope * energy + (gradient.parameters * sizes).square().sum(-1)).sqrt()


@dataclass(frozen=True)
class Multipliers:
    """The dual state of candidates [...].

    Attributes:
        values: λ ≥ 0, [..., C].
        scales: s, [..., 1 + C].
        margins: by which the design is to exceed each bound, [..., C].
        memory: the weight of the old scales beside a new measurement, in their logarithms.
        largest: of Σλ. They would grow without end where there is no solution.
        least_margin: in scales. It puts the end of an exact search on the feasible side.
        near: a distance within which steps on few draws leave a bound.
        trusted: the largest multiplier that is taken for a price. Larger ones are still on the way.
        farthest: the largest distance d inside a bound, which keeps s from vanishing. An outage is
            flat far inside, and its gradient at the bound would then stall the following steps.
    """

    values: Tensor
    scales: Tensor
    margins: Tensor
    memory = 0.7
    largest = 1e3
    least_margin = 3e-5
    near, trusted, farthest = 0.08, 3.0, 2.0

    @classmethod
    def at(cls, local: Local, point: Point, sizes: Tensor) -> Self:
        """The constraints together begin with the weight of the value."""
        outputs = local.outputs.abs().nan_to_num(0, 0, 0)
        margins = torch.zeros_like(outputs[..., 1:])
        guess = cls(margins + 1 / max(1, margins.shape[-1]), outputs.where(outputs > 0, 1), margins)
        ratios = guess._measured(local, point, sizes, outputs.shape[-1])[1]
        return replace(guess, scales=guess.scales * ratios)

    def _measured(
        self, local: Local, point: Point, sizes: Tensor, count: int
    ) -> tuple[Point, Tensor]:
        """The value's gradient over its scale, and the first `count` scales over the present ones.

        Dividing by the scales first lets outputs of any size pass through float32.
        """
        alone = torch.eye(self.scales.shape[-1], dtype=self.scales.dtype, device=self.scales.device)
        parts = [local.gradient(each / self.scales) for each in alone[:count]]
        ratios = torch.stack([_size(each, point, sizes) for each in parts], -1)
        return parts[0], ratios.where((ratios > 0) & ratios.isfinite(), 1)

    def distances(self, outputs: Tensor) -> Tensor:
        """d [..., C] of `outputs` [..., 1 + C]."""
        return (outputs[..., 1:] - self.margins) / self.scales[..., 1:] - self.least_margin

    def penalties(self, penalty: Penalty) -> Tensor:
        """ρ [..., C]."""
        total = 1 + self.values.sum(-1, keepdim=True)
        return penalty * (self.values + total / max(1, self.values.shape[-1]))

    def _after(self, outputs: Tensor, penalty: Penalty, share: float = 1.0) -> Tensor:
        """max(0, λ − `share`·ρ·d). The distances are clipped, so that no far bound dominates."""
        distances = (penalty * self.distances(outputs).nan_to_num(0)).clamp(-2, 2)
        return (self.values - share * self.penalties(1.0) * distances).relu()

    def stepped(self, outputs: Tensor, penalty: Penalty, share: float = 1.0) -> Self:
        """After a `share` of the method of multipliers' step.

        At their limit the multipliers keep their ratios, which lead to the least violation.
        """
        values = self._after(outputs, penalty, share)
        excess = values.sum(-1, keepdim=True) / self.largest
        return replace(self, values=values / excess.clamp_min(1))

    @property
    def at_limit(self) -> Tensor:
        return self.values.sum(-1) > self.largest / 2

    def gradient(
        self, local: Local, point: Point, sizes: Tensor, penalty: Penalty, renewed: int
    ) -> tuple[Point, Self]:
        """That of the augmented Lagrangian, at a size of about 1; and the state with its first
        `renewed` scales measured again. Each of those costs a gradient."""
        count, state = self.scales.shape[-1], self
        if renewed:
            of_value, ratios = self._measured(local, point, sizes, renewed)
            ratios = pad(ratios.clamp(1 / 16, 16), (0, count - renewed), value=1)
            least = pad(local.outputs[..., 1:].nan_to_num(0, 0, 0), (1, 0)) / self.farthest
            state = replace(self, scales=(self.scales * ratios ** (1 - self.memory)).maximum(least))
            if count == 1:
                return of_value, state
        weights = pad(state._after(local.outputs, penalty), (1, 0), value=1)
        return local.gradient(weights / (state.scales * weights.sum(-1, keepdim=True))), state

    def penalised(self, values: Tensor, strict: bool) -> Tensor:
        """The value less the price of each broken constraint, [C', B, S], by which candidates with
        the `values` [C', B, S, 1 + C] of `Mean` compare.

        If `strict`, no value makes up for a broken one. Otherwise a candidate `near` a bound is
        off it only by chance, so its multiplier tells what it would have on the bound.
        """
        scales = self.scales.median(0).values
        distances = values[..., 1:].mean(2) / scales[..., 1:]
        prices = (distances < 0) * (self.largest**2 if strict else 1 + self.values.median(0).values)
        if not strict:
            prices = prices.where(distances.abs() > self.near, self.values.clamp_max(self.trusted))
        prices = prices * scales[..., :1] / scales[..., 1:]
        return values[..., 0] + (values[..., 1:] * prices.unsqueeze(-2)).sum(-1)


@dataclass(frozen=True)
class Lagrangian:
    """The `Merit` of a utility: its augmented Lagrangian over 1 + Σλ."""

    multipliers: Multipliers
    penalty: Penalty

    def __call__(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        dual, penalties = self.multipliers, self.multipliers.penalties(self.penalty)
        total = 1 + dual.values.sum(-1, keepdim=True)
        slack = dual.distances(outputs).minimum(dual.values / penalties)
        priced = (slack * (dual.values - penalties * slack / 2)).sum(-1, keepdim=True)
        weights = pad(dual.values - penalties * slack, (1, 0), value=1)
        score = (outputs[..., :1] / dual.scales[..., :1] + priced) / total
        return score[..., 0], weights / (dual.scales * total)
