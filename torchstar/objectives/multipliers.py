"""Lagrange multipliers for an own utility's constraints: maximise f subject to c ≥ 0.

`outputs` [E, T, 1 + C] are f and then c, at T values of the means. Each has its own scale, which is
measured, so that no constant here depends on the user's units.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchstar.objectives.batched_utility import BatchedUtility, PilotData
from torchstar.tensors import white

_PERTURBATION = 0.25  # of the channels, and of the parameters in their sizes, to measure the scales
_DIFFERENCE = 0.1  # the share of a change at which the outputs' finite differences are taken
_RENEWAL = 0.3  # the weight of a new measurement of the scales
_STEP_PENALTY, _DUAL_STEP = 3.0, 0.3  # of the gradient steps; see `Multipliers.penalties`
_LARGEST = 1e3  # times the objective's scale; multipliers grow without end if there is no solution
_LARGE_VIOLATION = 0.3  # in scales
_LEAST_MARGIN = 1e-3  # in scales, for a constraint that does not vary with the draws


def _changes(utility: BatchedUtility, point: Tensor, terms: Tensor, *other: Tensor) -> Tensor:
    """The outputs' linear change [E, S, 1 + C] from a `point` and mean `terms` to `other` ones."""
    means, (other_point, other_terms) = terms.nanmean(1, keepdim=True), other
    moved = point.lerp(other_point, _DIFFERENCE), means + _DIFFERENCE * (other_terms - terms)
    changes = (utility.outputs(*moved) - utility.outputs(point, means)) / _DIFFERENCE
    return changes.where(changes.isfinite(), torch.nan)


def responses(
    utility: BatchedUtility,
    point: Tensor,
    lengths: Tensor | float,
    channels: Tensor,
    pilot_data: PilotData | None,
    rng: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """The outputs' scales [E, 1 + C], and the constraints' standard deviations [E, C] in one draw.

    A scale is the mean change from a random change of the `channels` [E, S, M, K] by their own
    size, and of the parameters by their `lengths`. It is 0 if nothing changes.
    """
    normal = white(rng, torch.complex128, *point.shape).real
    move = lengths * (normal + normal.sign() / 2)  # None is near 0, and no two cancel.
    other = point + _PERTURBATION * move
    changed = channels * (1 + _PERTURBATION * white(rng, channels.dtype, *channels.shape))
    terms, others = (utility.terms(*at, pilot_data) for at in ((point, channels), (other, changed)))
    terms = terms.where(terms.isfinite(), torch.nan)
    scales = _changes(utility, point, terms, other, others).abs().nanmean(1) / _PERTURBATION
    each_draw = _changes(utility, point, terms.nanmean(1, keepdim=True), point, terms)
    return scales.nan_to_num(0), each_draw[..., 1:].square().nanmean(1).sqrt().nan_to_num(0)


def usable(scales: Tensor, outputs: Tensor) -> Tensor:
    """Where a scale is 0, the size of its output; and where that is 0 too, 1."""
    sizes = outputs.abs().nan_to_num(0, 0, 0)
    return scales.where(scales > 0, sizes.where(sizes > 0, 1))


class Multipliers(NamedTuple):
    """The dual state of E candidates."""

    values: Tensor  # λ ≥ 0, in the objective's unit over the constraint's, [E, C]
    scales: Tensor  # of the outputs, [E, 1 + C]
    margins: Tensor  # by which the design exceeds each bound, [E, C]

    @classmethod
    def at(cls, scales: Tensor) -> Self:
        """The constraints together weigh as much as the objective."""
        values = scales[:, :1] / (scales[:, 1:] * (scales.shape[1] - 1))
        return cls(values, scales, _LEAST_MARGIN * scales[:, 1:])

    def renewed(self, scales: Tensor, margins: Tensor) -> Self:
        """With running means of the measured `scales` and `margins`."""
        ratios = (scales / self.scales).where(scales > 0, 1).clamp(1 / 16, 16)
        scales = self.scales * ratios**_RENEWAL
        margins = self.margins.lerp(margins.maximum(_LEAST_MARGIN * scales[:, 1:]), _RENEWAL)
        return self._replace(scales=scales, margins=margins)

    def total(self, values: Tensor | None = None) -> Tensor:
        """The Lagrangian's scale [E, 1], under these multipliers or other `values`."""
        values = self.values if values is None else values
        return self.scales[:, :1] + (values * self.scales[:, 1:]).sum(-1, keepdim=True)

    def penalties(self, factor: Tensor | float) -> Tensor:
        """ρ [E, C]. A violation of one scale changes a multiplier by about `factor` times itself.

        So the multipliers can grow geometrically, whatever size they need.
        """
        scales = self.scales[:, 1:]
        return factor * (self.values * scales + self.total() / scales.shape[1]) / (2 * scales**2)

    def after(self, constraints: Tensor, factor: Tensor | float) -> Tensor:
        """The multipliers max(0, λ − ρ·(c − margin)) [E, C], for `constraints` [E, C].

        A slack counts as at most one scale, so that a distant bound does not dominate.
        """
        scales = self.scales[:, 1:]
        slack = (constraints - self.margins).nan_to_num(0).clamp(-scales, scales)
        return (self.values - self.penalties(factor) * slack).relu()

    def limited(self, values: Tensor) -> Self:
        """With new `values`. Their ratios stay, since they lead to the least violation."""
        excess = self.total(values) / (_LARGEST * self.scales[:, :1])
        return self._replace(values=values / excess.clamp_min(1))

    @property
    def at_limit(self) -> Tensor:
        """Where [E] they have grown as they do when there is no solution."""
        return self.total()[:, 0] > _LARGEST / 2 * self.scales[:, 0]

    def stepped(self, constraints: Tensor) -> tuple[Tensor, Self]:
        """The outputs' weights [E, 1 + C] in the augmented Lagrangian's gradient; and a dual step.

        The weights are in the Lagrangian's scale, so the gradient's size hardly varies.
        """
        values = self.after(constraints, _STEP_PENALTY)
        weights = torch.cat([torch.ones_like(values[:, :1]), values], -1) / self.total(values)
        return weights, self.limited(self.after(constraints, _DUAL_STEP))

    def exaggerated(self, constraints: Tensor) -> Tensor:
        """`constraints` [E, C] in which even a small violation moves the multipliers quickly."""
        large = constraints.minimum(-_LARGE_VIOLATION * self.scales[:, 1:])
        return constraints.where(constraints >= self.margins, large)

    def exact_penalty(self, outputs: Tensor) -> Tensor:
        """A value [E, T] under which any violation is worse than a loss of the objective."""
        scales = self.scales.unsqueeze(1)
        violations = (self.margins.unsqueeze(1) - outputs[..., 1:]).relu() / scales[..., 1:]
        return outputs[..., 0] - _LARGEST * scales[..., 0] * violations.sum(-1)

    def lagrangian(self, outputs: Tensor, factor: Tensor | float) -> Tensor:
        """The augmented Lagrangian [E, T]: f + Σ (λ² − max(0, λ − ρ·(c − margin))²)/(2ρ)."""
        values, penalties = self.values.unsqueeze(1), self.penalties(factor).unsqueeze(1)
        slack = (outputs[..., 1:] - self.margins.unsqueeze(1)).minimum(values / penalties)
        return outputs[..., 0] + (slack * (values - penalties * slack / 2)).sum(-1)
