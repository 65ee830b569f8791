"""Channel estimation from uplink pilots, and what the pilots cost.

Pilots are orthogonal, so correlating with them leaves each unknown plus white noise. That noise is
drawn directly. Pilots are taken to be free of hardware distortion.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import fading_of
from torchstar.sources.source import Source, coherent_share
from torchstar.sources.statistics import Statistics
from torchstar.tensors import device_generator, white

_PRIOR_DRAWS = 512


def net_rate(rate: float, pilots: int, coherence: int) -> float:
    """The rate left after `pilots` of every `coherence` symbols."""
    return max(0.0, 1 - pilots / coherence) * rate


def crossing(cheap: tuple[float, int], costly: tuple[float, int]) -> float | None:
    """The coherence length above which the `costly` (rate, pilots) nets more; None if never."""
    (low, few), (high, many) = cheap, costly
    return (many * high - few * low) / (high - low) if high > low else None


def has_direct_links(source: Source) -> bool:
    if isinstance(source, Statistics):
        return source.sight is not None and bool(source.sight.direct_power().any())
    return getattr(source, "direct_link", None) is not None


def sub_phases(source: Source) -> int:
    """That sounding each element takes: one for each, and one more to tell direct links apart."""
    return source.elements + has_direct_links(source)


def per_element(draws: Draws) -> Tensor:
    """Each user's channel through each element, [S, K, M, N], of draws with their whole G."""
    assert draws.first_hop is not None
    return draws.first_hop.unsqueeze(1) * (draws.rays * draws.amplitude.unsqueeze(-1)).unsqueeze(2)


@dataclass(frozen=True)
class _Estimates(Draws):
    """A batch [S] of single draws whose `first_hop` [S, K, M, N] is each user's own."""

    def channels(self, surface: Tensor) -> Tensor:
        heard = torch.einsum("skmn,...skn->...smk", self.first_hop, self.mask @ surface).unsqueeze(
            -3
        )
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

    def estimate(self, truth: Tensor, variance: float, rng: torch.Generator) -> Tensor:
        """The LMMSE estimate of `truth` [S, K, M, N], seen in white noise of that `variance`."""
        (rows, basis), (columns, vectors) = self.left, self.right
        seen = truth - self.mean + variance**0.5 * white(rng, truth.dtype, *truth.shape)
        prior = rows.unsqueeze(-1) * columns.unsqueeze(-2)
        kept = prior / (prior + variance) * torch.einsum("skpn,kni->skpi", basis.mH @ seen, vectors)
        return self.mean + basis @ torch.einsum("skpi,kni->skpn", kept, vectors.conj())


class Estimator:
    """LMMSE estimates for one scenario, with `power` watts in each user's pilot symbols.

    The paper's channel has exact priors. Any other takes them from draws of `source`.
    """

    def __init__(self, source: Source, power: float, seed: int) -> None:
        self._source, self._seed, self._energy = source, seed, power * source.users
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
        """Estimates of `draws` with their whole G, as a batch of single draws.

        Over the sub-phases the surface shows the columns of a DFT matrix at amplitude 1/√2.
        """
        variance, apart = 1 / (self._energy * sub_phases(self._source)), draws.apart()
        direct, elements = (
            None,
            self._elements.estimate(per_element(draws), 2 * variance, self._rng),
        )
        if draws.direct is not None:
            estimate = self._direct.estimate(draws.direct.mT.unsqueeze(-1), variance, self._rng)
            direct = estimate.squeeze(-1).mT.unsqueeze(1)
        return _Estimates(apart.rays, apart.mask, apart.amplitude, elements, None, direct)
