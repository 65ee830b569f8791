"""LMMSE estimates of every element's channel, from pilots under the columns of a DFT matrix."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.draws import Draws, Vjp
from torchstar.draws.fading import fading_of
from torchstar.draws.pilots import Sounding
from torchstar.propagation.gain import side_mask
from torchstar.propagation.scattering import phasor
from torchstar.sources.source import Source, coherent_share
from torchstar.sources.statistics import Statistics
from torchstar.tensors import autograd_vjp, device_generator, power_of

_PRIOR_DRAWS = 512
_AMPLITUDE = 0.5**0.5  # Both sides are sounded at once.


def sub_phases(source: Source) -> int:
    """The sub-phases that per-element estimates need: N, and one more for any direct links."""
    return source.elements + source.has_direct_links


def dft_patterns(source: Source) -> Tensor:
    """[sub-phases, 2, N] at amplitude 1/√2. The DFT's constant column is the direct links'."""
    phases = sub_phases(source)
    index = torch.arange(phases, dtype=torch.float64, device=source.device)
    waves = phasor(index.outer(index[-source.elements :]) * (-2 * math.pi / phases))
    return (_AMPLITUDE * waves).to(source.dtype.to_complex()).unsqueeze(1).expand(-1, 2, -1)


def per_element(draws: Draws) -> Tensor:
    """Each user's channel through each element, [..., S, K, M, N], of draws with their whole G."""
    assert draws.first_hop is not None
    user_links = draws.user_links * draws.amplitude[..., None, :, None]
    return draws.first_hop.unsqueeze(-3) * user_links.unsqueeze(-2)


def _eigenpairs(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """In the matrices' precision. On CUDA `eigh` needs complex128 for low ranks."""
    values, vectors = torch.linalg.eigh(matrices.to(torch.complex128))
    return values.to(matrices.dtype.to_real()), vectors.to(matrices.dtype)


@dataclass(frozen=True)
class _Estimates(Draws):
    """A batch [B] of known channels whose `first_hop` [B, F, K, M, N] is each user's own."""

    def channels(self, surface: Tensor) -> Tensor:
        received = torch.einsum("bfkmn,...bfkn->...bfmk", self.first_hop, self.leaving(surface))
        return received if self.direct is None else received + self.direct

    def channels_and_vjp(self, surface: Tensor) -> tuple[Tensor, Vjp]:
        return autograd_vjp(type(self).channels, self, surface)


@dataclass(frozen=True)
class _Prior:
    """The mean of each user's matrix X [K, M, N], and the eigenpairs of its two covariances.

    Those are E[XXᴴ] and E[XᴴX] about the mean.
    """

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
            values, vectors = _eigenpairs(moment / count - steady)
            # Few samples miss directions that later draws have, so each gets a sample's share.
            values = values.clamp_min(0)
            pairs.append((values + values.mean(-1, keepdim=True) / count, vectors))
        whole = pairs[0][0].sum(-1, keepdim=True).clamp_min(torch.finfo(mean.dtype).tiny)
        return cls(mean, (pairs[0][0] / whole, pairs[0][1]), pairs[1])

    def estimate(self, received: Tensor, variance: Tensor) -> Tensor:
        """The LMMSE estimate of X from `received` [S, K, M, N], in white noise of `variance`."""
        (rows, basis), (columns, vectors), centred = self.left, self.right, received - self.mean
        prior = rows.unsqueeze(-1) * columns.unsqueeze(-2)
        kept = (
            prior / (prior + variance) * torch.einsum("skpn,kni->skpi", basis.mH @ centred, vectors)
        )
        return self.mean + basis @ torch.einsum("skpi,kni->skpn", kept, vectors.conj())


class ElementEstimator:
    """LMMSE estimates for one scenario, whose `sounding` is that of each sub-phase.

    The paper's channel has exact priors. Any other takes them from draws of `source`.
    """

    def __init__(self, source: Source, sounding: Sounding, seed: int) -> None:
        self._source, self._seed, self._sounding = source, seed, sounding
        self._exact = source if isinstance(source, Statistics) and source.los is None else None

    def _samples(self, value: Callable[[Draws], Tensor]) -> _Prior:
        fading, rng = (
            fading_of(self._source),
            device_generator(self._source.device, self._seed, "pilots", 1),
        )
        draws = fading.pieces(_PRIOR_DRAWS, rng, self._source.antennas // 4 + 1)
        return _Prior.measured(value(fading.with_first_hop(each, rng)) for each in draws)

    def _at_station(self, statistics: Statistics) -> tuple[Tensor, Tensor]:
        basis, singular, _ = torch.linalg.svd(statistics.bs_factor, full_matrices=False)
        return singular.square(), basis

    @cached_property
    def _elements(self) -> _Prior:
        if (exact := self._exact) is None:
            return self._samples(per_element)
        matrices = exact.correlation.dense().operator(exact.side, coherent_share(exact)).matrices
        values, vectors = _eigenpairs(matrices)
        strengths = exact.path_gain.unsqueeze(-1) * values.clamp_min(0)
        return _Prior(0.0, self._at_station(exact), (strengths, vectors))

    @cached_property
    def _direct(self) -> _Prior:
        return self._samples(lambda draws: draws.direct.mT.unsqueeze(-1))  # type: ignore[union-attr]

    def estimated(self, received: Tensor) -> Draws:
        """A batch [B] of channels, from their pilots [B, T, F, M, K] under `dft_patterns`."""
        source, sounding, direct = self._source, self._sounding, None
        lead, phases = (received.shape[0], received.shape[2]), received.shape[1]
        parts = torch.fft.ifft(received.permute(0, 2, 4, 3, 1)).flatten(0, 1)  # [B·F, K, M, T]
        distortion = sounding.at_user + sounding.at_station
        power = power_of(parts).sum(1, True).mean((-2, -1), True)
        variance = (sounding.noise / phases + distortion * power).to(source.dtype)
        elements = parts[..., -source.elements :] / _AMPLITUDE
        elements = self._elements.estimate(elements, variance / _AMPLITUDE**2).unflatten(0, lead)
        if phases > source.elements:
            direct = self._direct.estimate(parts[..., :1], variance)[..., 0].mT.unflatten(0, lead)
        mask = side_mask(source.side).to(parts.dtype).expand(lead[0], -1, -1)
        user_links = parts.new_ones(()).expand(*lead, source.columns, source.elements)
        return _Estimates(
            user_links, mask, torch.ones_like(mask[..., 0].real), elements, None, direct
        )
