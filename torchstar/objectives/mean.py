"""The one objective on draws: a metric of the means over a sampler's channels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchstar.draws.draws import Vjp
from torchstar.draws.pilots import Estimator, Moments, PilotNoise
from torchstar.objectives.metric import Metric
from torchstar.objectives.samplers import Sampler
from torchstar.objectives.setting import Estimation
from torchstar.objectives.smoothing import Smoothing, distance
from torchstar.tensors import white


@dataclass(frozen=True)
class Point:
    """What a search moves: surfaces, and the metric's parameters."""

    surfaces: Tensor  # complex [..., B, 2, N]
    parameters: Tensor  # [..., B, P]

    @classmethod
    def of(cls, surfaces: Tensor) -> Self:
        """Without parameters."""
        return cls(surfaces, surfaces.new_zeros(*surfaces.shape[:-2], 0, dtype=torch.float64))


class Local(NamedTuple):
    """An objective near a point, on one set of draws. See `Linearised`."""

    outputs: Tensor
    gradient: Callable[[Tensor], Point]
    parameters: Tensor


def perturbed(channels: Tensor, rng: torch.Generator) -> Tensor:
    """Multiplies each channel by 1 + CN(0, 1). A metric's changes are measured against this."""
    return channels * (1 + white(rng, channels.dtype, *channels.shape))


@dataclass(frozen=True)
class Mean:
    """For C candidates [C, B, ...] in each of B instances.

    Attributes:
        snapshots: how many draws the sampler has in all; None if they never end.
        moment_draws: from which the pilots' estimator takes the channels' moments.
        comparison_width: of the smoothing in `values`, in standard errors. Without it the minima of
            two candidates would fall on different terms, and their common noise would not cancel.
    """

    metric: Metric
    sampler: Sampler
    rng: torch.Generator
    snapshots: int | None = None
    moment_draws: int = 512
    comparison_width: float = 2.0

    @property
    def exact(self) -> bool:
        return self.sampler.exact

    def select(self, index: Tensor) -> Self:
        return replace(self, metric=self.metric.select(index), sampler=self.sampler.select(index))

    def channels(self, surfaces: Tensor, count: int, paired: bool = False) -> tuple[Tensor, Vjp]:
        """Those of about `count` draws [C, B, S, M, ·], and their vector-Jacobian product."""
        pieces = list(self.sampler.pieces(surfaces, count, self.rng, paired))
        if len(pieces) == 1:
            return pieces[0]
        channels, vjps = zip(*pieces, strict=True)

        def vjp(gradient: Tensor) -> Tensor:
            parts = gradient.split([each.shape[2] for each in channels], 2)
            return torch.stack([f(part) for f, part in zip(vjps, parts, strict=True)]).sum(0)

        return torch.cat(channels, 2), vjp

    def estimator(self, surfaces: Tensor, share: float = 1.0) -> Estimator | None:
        """The LMMSE estimator for these surfaces, from a `share` of the usual draws."""
        setting = self.metric.setting
        if setting.sounding is None or not self.metric.on_estimates:
            return None
        count = max(round(share * self.moment_draws), 2 * setting.antennas)
        pieces = self.sampler.pieces(surfaces, count, self.rng, True)
        return Estimator.of(Moments.of(channels for channels, _ in pieces), setting.sounding)

    def estimation(self, channels: Tensor, estimator: Estimator | None) -> Estimation | None:
        """With new noise on the pilots of these `channels`."""
        if estimator is None or (sounding := self.metric.setting.sounding) is None:
            return None
        return Estimation(estimator, sounding, PilotNoise.like(channels, self.rng))

    def sample(self, surfaces: Tensor, count: int) -> tuple[Tensor, Estimation | None]:
        """A few draws' channels and their estimation, for a look at the metric."""
        channels = self.channels(surfaces, count)[0]
        return channels, self.estimation(channels, self.estimator(surfaces, 0.25))

    def linearised(
        self,
        point: Point,
        count: int,
        estimator: Estimator | None,
        smoothing: Smoothing,
        training: bool = False,
    ) -> Local:
        """On about `count` fresh draws."""
        channels, vjp = self.channels(point.surfaces, count, paired=True)
        estimation = self.estimation(channels, estimator)
        local = self.metric.linearised(channels, point.parameters, estimation, smoothing, training)

        def gradient(weights: Tensor) -> Point:
            in_channels, in_parameters = local.gradient(weights)
            return Point(vjp(in_channels).to(point.surfaces.dtype), in_parameters)

        return Local(local.outputs, gradient, local.parameters)

    def spread(self, point: Point, count: int) -> Tensor | None:
        """2·`count` offsets [B, T, J] to smooth known channels, which have no sampling error.

        They are Gaussian, and about as large as the change that `perturbed` channels make.
        """
        if not (self.exact and self.metric.combines):
            return None
        channels = self.channels(point.surfaces, 1)[0]
        copies = torch.cat([channels] * -(-4 // channels.shape[2]), 2)
        usual, others = (
            self.metric.terms(each, point.parameters, None)
            for each in (copies, perturbed(copies, self.rng))
        )
        unit = distance(usual, others).mean(0).unsqueeze(-2)
        normal = white(self.rng, torch.complex128, count, unit.shape[-1]).real * 2**0.5
        return unit * torch.cat([normal, -normal])

    def values(self, point: Point, count: int) -> Tensor:
        """Numbers [C, B, S, 1 + constraints] on `count` draws, whose means are the outputs."""
        metric, estimator = self.metric, self.estimator(point.surfaces)
        terms = [
            metric.terms(channels, point.parameters, self.estimation(channels, estimator))
            for channels, _ in self.sampler.pieces(point.surfaces, count, self.rng, False)
        ]
        smoothing = Smoothing(0 if self.exact else self.comparison_width)
        values = metric.each_draw(torch.cat(terms, 2), point.parameters, smoothing)
        # A surface must not win by leaving its bad draws without a value.
        worst = values.nan_to_num(torch.inf, torch.inf).amin(2, keepdim=True)
        return values.where(~values.isnan() | worst.isinf(), worst)
