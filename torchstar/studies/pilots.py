"""Estimates of every element's channel from uplink pilots, and what pilots cost.

Pilots are orthogonal, so correlating with them leaves each unknown plus noise and distortion,
which are drawn directly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import fading_of
from torchstar.draws.pilots import Sounding
from torchstar.sources.source import Source, coherent_share
from torchstar.sources.statistics import Statistics
from torchstar.tensors import device_generator, power_of, white

_PRIOR_DRAWS = 512
_AMPLITUDE = 0.5**0.5  # Both sides are sounded at once.


def net_rate(rate: float, pilots: int, coherence: float) -> float:
    """The rate left after `pilots` of every `coherence` symbols."""
    return max(0.0, 1 - pilots / coherence) * rate


def crossing(cheap: tuple[float, int], costly: tuple[float, int]) -> float | None:
    """The coherence length above which the `costly` (rate, pilots) nets more; None if never."""
    (low, few), (high, many) = cheap, costly
    return (many * high - few * low) / (high - low) if high > low else None


def sub_phases(source: Source) -> int:
    """That sounding each element takes: one for each, and one more to tell direct links apart."""
    return source.elements + source.has_direct_links


def per_element(draws: Draws) -> Tensor:
    """Each user's channel through each element, [..., S, K, M, N], of draws with their whole G."""
    assert draws.first_hop is not None
    rays = draws.rays * draws.amplitude[..., None, :, None]
    return draws.first_hop.unsqueeze(-3) * rays.unsqueeze(-2)


@dataclass(frozen=True)
class _Estimates(Draws):
    """A batch [B] of known channels whose `first_hop` [B, F, K, M, N] is each user's own."""

    def channels(self, surface: Tensor) -> Tensor:
        heard = torch.einsum("bfkmn,...bkn->...bfmk", self.first_hop, self.mask @ surface)
        return heard if self.direct is None else heard + self.direct


@dataclass(frozen=True)
class _Prior:
    """Of each user's matrix X [K, M, N]: its mean, and E[XXᴴ] and E[XᴴX] about it as eigenpairs."""

    mean: Tensor | float
    left: tuple[Tensor, Tensor]
    right: tuple[Tensor, Tensor]

    @classmethod
    def measured(cls, pieces: Iterator[Tensor]) -> "_Prior":
        """From samples [S, K, M, N], taking the covariance to separate into the two."""
        sums: list[Any] = [0, 0, 0, 0]
        for x in pieces:
            terms = len(x), x.sum(0), (x @ x.mH).sum(0), torch.einsum("skmi,skmj->kij", x.conj(), x)
            sums = [total + term for total, term in zip(sums, terms, strict=True)]
        count, total, left, right = sums
        mean, pairs = total / count, []
        for moment, steady in ((left, mean @ mean.mH), (right, mean.mH @ mean)):
            values, vectors = torch.linalg.eigh(moment / count - steady)
            # Few samples miss directions that later draws have, so each gets a sample's share.
            values = values.clamp_min(0)
            pairs.append((values + values.mean(-1, keepdim=True) / count, vectors))
        whole = pairs[0][0].sum(-1, keepdim=True).clamp_min(torch.finfo(mean.dtype).tiny)
        return cls(mean, (pairs[0][0] / whole, pairs[0][1]), pairs[1])

    def estimate(self, heard: Tensor, variance: Tensor) -> Tensor:
        """The LMMSE estimate of X from `heard` [S, K, M, N], in white noise of that `variance`."""
        (rows, basis), (columns, vectors), seen = self.left, self.right, heard - self.mean
        prior = rows.unsqueeze(-1) * columns.unsqueeze(-2)
        kept = prior / (prior + variance) * torch.einsum("skpn,kni->skpi", basis.mH @ seen, vectors)
        return self.mean + basis @ torch.einsum("skpi,kni->skpn", kept, vectors.conj())


def _distortion(parts: Tensor, sounding: Sounding, rng: torch.Generator) -> Tensor:
    """What the hardware adds to the P `parts` [S, K, M, P] that the P sub-phases tell apart."""
    channels, (count, users, _, phases) = torch.fft.fft(parts), parts.shape
    mixing = white(rng, parts.dtype, count, users, users, phases)
    at_users = torch.einsum("simp,sikp->skmp", channels, mixing)
    at_station = power_of(channels).sum(1, keepdim=True).sqrt() * white(
        rng, parts.dtype, *parts.shape
    )
    return torch.fft.ifft(
        sounding.at_user.sqrt() * at_users + sounding.at_station.sqrt() * at_station
    )


class ElementEstimator:
    """LMMSE estimates for one scenario, whose `sounding` is that of each sub-phase.

    The paper's channel has exact priors. Any other takes them from draws of `source`.
    """

    def __init__(self, source: Source, sounding: Sounding, seed: int) -> None:
        self._source, self._seed, self._sounding = source, seed, sounding
        self._exact = source if isinstance(source, Statistics) and source.sight is None else None
        self._rng = device_generator(source.device, seed, "pilots", 0)

    def _samples(self, value: Callable[[Draws], Tensor]) -> _Prior:
        fading, rng = (
            fading_of(self._source),
            device_generator(self._source.device, self._seed, "pilots", 1),
        )
        draws = fading.pieces(_PRIOR_DRAWS, rng, self._source.antennas // 4 + 1)
        return _Prior.measured(value(fading.revealed(each, rng)) for each in draws)

    def _at_station(self, statistics: Statistics) -> tuple[Tensor, Tensor]:
        basis, singular, _ = torch.linalg.svd(statistics.bs_factor, full_matrices=False)
        return singular.square(), basis

    @cached_property
    def _elements(self) -> _Prior:
        if (exact := self._exact) is None:
            return self._samples(per_element)
        matrices = exact.correlation.dense().operator(exact.side, coherent_share(exact)).matrices
        values, vectors = torch.linalg.eigh(matrices)
        strengths = exact.path_gain.unsqueeze(-1) * values.clamp_min(0)
        return _Prior(0.0, self._at_station(exact), (strengths, vectors))

    @cached_property
    def _direct(self) -> _Prior:
        return self._samples(lambda draws: draws.direct.mT.unsqueeze(-1))  # type: ignore[union-attr]

    def sounded(self, draws: Draws) -> Draws:
        """Estimates of a batch [B] of known channels. Each subcarrier is sounded by itself.

        Over the sub-phases the surface shows the columns of a DFT matrix at amplitude 1/√2.
        """
        sounding, phases, lead = self._sounding, sub_phases(self._source), draws.rays.shape[:2]
        parts = [_AMPLITUDE * per_element(draws).flatten(0, 1)]
        if draws.direct is not None:
            parts.append(draws.direct.flatten(0, 1).mT.unsqueeze(-1))
        variance = (sounding.noise / phases).to(self._source.dtype)
        heard = torch.cat(
            [x + variance.sqrt() * white(self._rng, x.dtype, *x.shape) for x in parts], -1
        )
        if harm := sounding.at_user + sounding.at_station:
            heard += _distortion(torch.cat(parts, -1), sounding, self._rng)
            variance = variance + harm * power_of(heard).sum(1, True).mean((-2, -1), True)
        elements, direct = heard[..., : self._source.elements] / _AMPLITUDE, None
        elements = self._elements.estimate(elements, variance / _AMPLITUDE**2).unflatten(0, lead)
        if draws.direct is not None:
            direct = (
                self._direct.estimate(heard[..., -1:], variance).squeeze(-1).mT.unflatten(0, lead)
            )
        return _Estimates(draws.rays, draws.mask, draws.amplitude, elements, None, direct)
