"""A metric on draws that stay, which makes it an objective that can be computed."""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import fading_of
from torchstar.limits import require_memory
from torchstar.objectives.base import UNKNOWN, ObjectiveFunction, log_score
from torchstar.objectives.mean import Point
from torchstar.objectives.metric import Metric
from torchstar.objectives.rates import Rate
from torchstar.objectives.samplers import FixedDraws
from torchstar.objectives.setting import Setting
from torchstar.objectives.smoothing import EXACT, Smoothing
from torchstar.precoders.scheme import Scheme
from torchstar.precoders.sinr import sinr_of
from torchstar.sources.source import Source
from torchstar.sources.statistics import stack_records
from torchstar.sources.subsets import singles
from torchstar.tensors import device_generator, map_tensors

FROZEN_SAMPLES = 256


class Merit(Protocol):
    def __call__(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The score [..., E] of a metric's `outputs` [..., E, 1 + C], and its derivatives."""


def log_sinr(outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The `Merit` of a rate: the logarithm of the SINR that gives it."""
    sinr = sinr_of(outputs)
    return log_score(sinr[..., 0]), (math.log(2) * (1 + sinr) / sinr).where(sinr > 1e-100, 0)


@dataclass(frozen=True)
class Frozen(ObjectiveFunction):
    """The `merit` of a metric's means over `draws`, for a flat batch of E entries."""

    draws: FixedDraws
    metric: Metric
    merit: Merit = log_sinr
    smoothing: Smoothing = EXACT
    parameters: Tensor | None = None  # the metric's [E, P], where only surfaces are given

    @property
    def entry_bytes(self) -> int:  # type: ignore[override]
        assert isinstance(self.draws, Draws)
        return self.draws.entry_bytes

    def outputs(self, point: Point) -> Tensor:
        """[..., E, 1 + C], differentiably."""
        terms = self.metric.terms(self.draws.channels(point.surfaces), point.parameters, None)
        return self.metric.of_terms(terms, point.parameters, self.smoothing)

    def differentiated(self, point: Point) -> tuple[Tensor, Point]:
        """The score [E] and its gradient."""
        channels, vjp = self.draws.channels_and_vjp(point.surfaces)
        local = self.metric.linearised(channels, point.parameters, None, self.smoothing)
        score, weights = self.merit(local.outputs)
        gradient = local.gradient(weights.nan_to_num(0, 0, 0))
        surfaces = vjp(gradient.channels).to(point.surfaces.dtype)
        return score.nan_to_num(*[UNKNOWN] * 3), Point(surfaces, gradient.parameters)

    def _point(self, surface: Tensor) -> Point:
        if self.parameters is None:
            return Point.of(surface)
        return Point(surface, self.parameters.expand(*surface.shape[:-2], -1))

    def score(self, surface: Tensor) -> Tensor:
        return self.merit(self.outputs(self._point(surface)))[0]

    def ascent(self, surface: Tensor) -> tuple[Tensor, Tensor]:
        score, gradient = self.differentiated(self._point(surface))
        return score, gradient.surfaces

    def select(self, index: Tensor) -> Self:
        assert isinstance(self.draws, Draws)
        merit, smoothing, parameters = map_tensors(
            lambda values: values[index], (self.merit, self.smoothing, self.parameters)
        )
        draws, metric = self.draws.select(index), self.metric.select(index)
        return type(self)(draws, metric, merit, smoothing, parameters)


def frozen_draws(source: Source, samples: int, seed: int) -> Draws:
    """The fixed draws of a source. Each scenario of a batch gets those that it would get alone."""
    fading = fading_of(source)
    size = samples * fading.draw_bytes * source.batch_shape.numel()
    require_memory(size, "the sampled objective", "use fewer draws or scenarios", source.device)
    if not source.batch_shape:
        return fading.draw(samples, device_generator(source.device, seed, "frozen"))
    each = [frozen_draws(single, samples, seed) for single in singles(source)]
    whole = fading.draw(1, device_generator(source.device, seed, "frozen"))
    if whole.scatter is None:
        whole = replace(whole, first_hop=torch.stack([one.first_hop for one in each]))  # type: ignore[misc]
    else:
        scatter = stack_records([one.scatter for one in each], incidence=whole.scatter.incidence)
        whole = replace(whole, scatter=scatter)
    direct = None if whole.direct is None else torch.stack([one.direct for one in each])  # type: ignore[misc]
    user_links = torch.stack([one.user_links for one in each])
    return replace(whole, user_links=user_links, direct=direct)


def sample_average(source: Source, scheme: Scheme, seed: int) -> Frozen:
    """The objective `sampled`: the mean rate of fixed draws, under the exact precoder.

    With several antennas that would be too slow for a search, so theirs is the inexact one.
    """
    rate = Rate(scheme, Setting.of(source).batched(), inexact=source.receivers.several)
    return Frozen(frozen_draws(source, FROZEN_SAMPLES, seed), rate)
