"""The sample-average rate (1/S)·Σ_s log₂(1 + δ(H_s(φ))) over S fixed draws, with the exact
precoder.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import fading_of
from torchstar.limits import require_memory
from torchstar.objectives.base import AutogradObjective, log_score
from torchstar.precoders.scheme import Scheme
from torchstar.precoders.sinr import SinrParameters
from torchstar.precoders.sumrate import HeldPowers
from torchstar.sources.source import Source
from torchstar.sources.statistics import stack_records
from torchstar.sources.subsets import singles
from torchstar.tensors import device_generator

FROZEN_SAMPLES = 256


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


def _mean(sinrs: Tensor) -> Tensor:
    """The SINR [...] whose rate is the mean rate of `sinrs` [..., S]."""
    return sinrs.log1p().mean(-1).expm1()


@dataclass
class SampleAverage(AutogradObjective):
    draws: Draws
    params: SinrParameters
    scheme: Scheme

    @property
    def entry_bytes(self) -> int:  # type: ignore[override]
        return self.draws.entry_bytes

    def mean_sinr(self, surface: Tensor) -> Tensor:
        return _mean(self.scheme.sinr(self.draws.channels(surface), self.params)[0])

    def score(self, surface: Tensor) -> Tensor:
        return log_score(self.mean_sinr(surface))

    def select(self, index: Tensor) -> Self:
        return replace(self, draws=self.draws.select(index), params=self.params.select(index))


@dataclass
class KnownChannels(SampleAverage):
    """The rate of one known channel for each entry (perfect instantaneous CSI).

    The precoder starts from the dual powers of the best surface so far. So the surface and the
    precoder converge together, and each evaluation needs only a few of the precoder's iterations.
    """

    duals: Tensor | None = None  # [E, F, K]
    best: Tensor | None = None  # their SINR, [E]

    def mean_sinr(self, surface: Tensor) -> Tensor:
        channels = self.draws.channels(surface)
        sinrs, duals = self.scheme.sinr(channels, self.params, True, self.duals)
        sinr = _mean(sinrs)
        best, winner = sinr.detach().view(-1, sinr.shape[-1]).max(0)
        duals = duals.view(-1, *duals.shape[-3:]).take_along_dim(winner.view(1, -1, 1, 1), 0)[0]
        if self.duals is not None and self.best is not None:
            duals = torch.where((best > self.best).view(-1, 1, 1), duals, self.duals)
            best = torch.fmax(best, self.best)
        self.duals, self.best = duals, best
        return sinr

    def select(self, index: Tensor) -> Self:
        chosen = super().select(index)
        if self.duals is not None and self.best is not None:
            chosen.duals, chosen.best = self.duals[index], self.best[index]
        return chosen


@dataclass
class ServedUsers(SampleAverage):
    """A snapshot for each entry, and the sum rate of a set of users that does not change."""

    duals: Tensor  # [E, 1, K], in any unit; 0 for a user who is not served

    def mean_sinr(self, surface: Tensor) -> Tensor:
        scheme = replace(self.scheme, utility=HeldPowers())
        return _mean(scheme.sinr(self.draws.channels(surface), self.params, True, self.duals)[0])

    def select(self, index: Tensor) -> Self:
        return replace(super().select(index), duals=self.duals[index])


def sample_average(source: Source, scheme: Scheme, seed: int) -> SampleAverage:
    return SampleAverage(
        frozen_draws(source, FROZEN_SAMPLES, seed), SinrParameters.of(source), scheme
    )
