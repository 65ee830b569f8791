"""What is maximised: terms of each draw, and then a value and constraints of their means.

    outputs = (value, constraints) = F(E[terms(H(φ), θ)], θ)

H(φ) are the channels through the surface φ, and θ are the metric's parameters. The rates, the
precoder `mmse` and a user's utility all have this form.

Channels are [..., B, S, M, ·] and parameters [..., B, P], for B instances and S draws. The leading
axes are candidates. Terms, outputs and parameters are real float64.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchstar.objectives.outcome import Outcome
from torchstar.objectives.setting import Estimation, Setting
from torchstar.objectives.smoothing import Smoothing
from torchstar.precoders.scheme import Scheme

Parameters = dict[str, Tensor]
"""A metric's parameters by their public names, each [B, ...]."""


class Gradient(NamedTuple):
    channels: Tensor  # in PyTorch's convention, twice ∂/∂H*
    parameters: Tensor


class Linearised(NamedTuple):
    """A metric near one point, on one set of draws."""

    outputs: Tensor  # the value and then C constraints, [..., B, 1 + C]
    gradient: Callable[[Tensor], Gradient]  # of the outputs' sum under weights [..., B, 1 + C]
    parameters: Tensor  # with any buffers as the call has left them


@dataclass(frozen=True)
class Metric(ABC):
    """By default it has no parameters, and its value is the mean of its one term."""

    scheme: Scheme  # If this is not what is measured, it only guides the starts.
    setting: Setting
    # Whether a few of the precoder's iterations will do for `terms`.
    inexact: bool = field(default=False, kw_only=True)
    beams: Tensor | None = field(default=None, kw_only=True)  # see `under`

    # Whether the value is log₂(1 + δ) for an SINR δ. If not, the search measures its scale.
    is_rate: ClassVar[bool] = True
    on_estimates: ClassVar[bool] = False  # whether `terms` needs an `Estimation` under pilots

    @abstractmethod
    def terms(self, channels: Tensor, parameters: Tensor, estimation: Estimation | None) -> Tensor:
        """[..., B, S, J], differentiably."""

    @abstractmethod
    def measure(
        self, channels: Tensor, parameters: Tensor, estimation: Estimation | None
    ) -> Outcome:
        """What the true channels [B, S, M, ·] deliver, exactly."""

    def under(self, beams: Tensor | None) -> "Metric":
        """The metric of a design's own `beams` [..., B, S, M, K], which have their powers inside
        for a budget of 1 W. Its `terms` are differentiable in them."""
        return self if beams is None else replace(self, beams=beams)

    def outputs(self, means: Tensor, parameters: Tensor) -> Tensor:
        """[..., B, T, 1 + C], at T values [..., B, T, J] of the means."""
        return means

    @property
    def combines(self) -> bool:
        """Whether `outputs` does more than pass the mean on."""
        return False

    @property
    def constrained(self) -> bool:
        return False

    @property
    def scale(self) -> Tensor:
        """The reported value [B or 1] over the one that the search sees."""
        priority, receivers = self.setting.priority, self.setting.params.receivers
        if not receivers.all_served:
            priority = priority * receivers.repeated(
                receivers.is_served(self.setting.columns, priority.device)
            )
        return self.scheme.utility.scale(priority)

    def select(self, index: Tensor) -> Self:
        beams = None if self.beams is None else self.beams[..., index, :, :, :]
        return replace(self, setting=self.setting.select(index), beams=beams)

    def seeded(self, seed: int, *stream: int) -> AbstractContextManager[None]:
        """The context in which it is called."""
        return nullcontext()

    # The parameters.

    @property
    def counts(self) -> list[int]:
        """How many numbers each trained tensor has. Any further numbers take no steps."""
        return []

    def packed(self, given: Mapping[str, Tensor] | None, count: int) -> Tensor:
        """The parameters [count, P], from those `given` by name or else the metric's own."""
        return self.setting.params.power.new_zeros(count, 0)

    def named(self, parameters: Tensor) -> Parameters:
        return {}

    def guess(self, channels: Tensor) -> Tensor:
        """The parameters [..., B, P] that a search begins with, for these channels."""
        return self.packed(None, channels.shape[-4]).expand(*channels.shape[:-3], -1)

    @property
    def settles(self) -> bool:
        """Whether its parameters take a last step on many draws."""
        return False

    def settled(
        self, channels: Tensor, parameters: Tensor, estimation: Estimation | None
    ) -> Tensor:
        """The parameters [B, P] after that step, on these draws."""
        return parameters

    # Gradients. Autograd is the general way, and a metric may override it with a closed form.

    def check(self, channels: Tensor, parameters: Tensor, estimation: Estimation | None) -> None:
        """Refuses a metric that has no usable gradient here."""
        return

    def search_terms(
        self, channels: Tensor, parameters: Tensor, estimation: Estimation | None, training: bool
    ) -> tuple[Tensor, Tensor]:
        """`terms` for a gradient, and the parameters after the call."""
        return self.terms(channels, parameters, estimation), parameters.detach()

    def gradients(self, outputs: Tensor, weights: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        """Of the weighted sum of `outputs`. That in an unused input is zero."""
        if not outputs.requires_grad:
            return tuple(map(torch.zeros_like, inputs))
        weights = weights.expand_as(outputs)
        return torch.autograd.grad(outputs, inputs, weights, True, materialize_grads=True)

    def smoothed(self, means: Tensor, offsets: Tensor | None, parameters: Tensor) -> Tensor:
        """The mean `outputs` [..., B, 1 + C] at `means` + `offsets`, wherever they are defined."""
        if offsets is None:
            return self.outputs(means, parameters).squeeze(-2)
        around = means + offsets
        if around.requires_grad:  # A point outside the domain must not spoil the others' gradient.
            around.register_hook(lambda g: None if g is None else g.nan_to_num(0, 0, 0))
        outputs = self.outputs(around, parameters)
        return outputs.where(outputs.isfinite(), torch.nan).nanmean(-2)

    def of_terms(self, terms: Tensor, parameters: Tensor, smoothing: Smoothing) -> Tensor:
        """The outputs [..., B, 1 + C]. Draws whose `terms` are NaN are left out."""
        offsets = smoothing.offsets(terms) if self.combines else None
        return self.smoothed(terms.nanmean(-2, keepdim=True), offsets, parameters)

    def linearised(
        self,
        channels: Tensor,
        parameters: Tensor,
        estimation: Estimation | None,
        smoothing: Smoothing,
        training: bool = False,
    ) -> Linearised:
        with torch.enable_grad():
            at = channels.detach().requires_grad_(), parameters.detach().requires_grad_()
            terms, after = self.search_terms(*at, estimation, training)
            outputs = self.of_terms(terms, at[1], smoothing)

        def gradient(weights: Tensor) -> Gradient:
            parts = self.gradients(outputs, weights, *at)
            return Gradient(*(each.resolve_conj().nan_to_num(0, 0, 0) for each in parts))

        return Linearised(outputs.detach(), gradient, after)

    def each_draw(self, terms: Tensor, parameters: Tensor, smoothing: Smoothing) -> Tensor:
        """Numbers [..., B, S, 1 + C] whose means are the outputs of `terms` [..., B, S, J].

        Their spread gives the outputs' standard errors, to first order.
        """
        if not self.combines:
            return terms
        means = terms.nanmean(-2, keepdim=True)
        with torch.enable_grad():
            at = means.clone().requires_grad_()
            outputs = self.smoothed(at, smoothing.offsets(terms), parameters)
        alone = torch.eye(outputs.shape[-1], dtype=outputs.dtype, device=outputs.device)
        slopes = torch.cat([self.gradients(outputs, each, at)[0] for each in alone], -2)
        return outputs.detach().unsqueeze(-2) + (terms - means) @ slopes.nan_to_num(0, 0, 0).mT
