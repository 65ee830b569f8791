"""Channel estimation from uplink pilots, and what the pilots cost.

Pilots are orthogonal, so correlating with them leaves each unknown plus white noise. That noise is
drawn directly. Pilots are taken to be free of hardware distortion.
"""

import numpy as np
import torch
from torch import Tensor

from torchstar.channels.correlation import DenseCorrelation
from torchstar.channels.statistics import Statistics, coherent_share
from torchstar.tensors import cast, complex_normal


def net_rate(rate: float, pilots: int, coherence: int) -> float:
    """The rate left after `pilots` of every `coherence` symbols."""
    return max(0.0, 1 - pilots / coherence) * rate


def crossing(cheap: tuple[float, int], costly: tuple[float, int]) -> float | None:
    """The coherence length above which the `costly` (rate, pilots) nets more; None if never."""
    (low, few), (high, many) = cheap, costly
    return (many * high - few * low) / (high - low) if high > low else None


class Estimator:
    """LMMSE estimates for one scenario, with `power` watts in each user's pilot symbols."""

    def __init__(self, statistics: Statistics, power: float) -> None:
        self.statistics, self.power = statistics, power
        self._basis, singular, _ = torch.linalg.svd(statistics.bs_factor, full_matrices=False)
        self._eigenvalues = singular.square()
        self._elements: tuple[Tensor, Tensor] | None = None

    def _observed(self, truth: Tensor, variance: float, rng: np.random.Generator) -> Tensor:
        noise = cast(complex_normal(rng, *truth.shape), truth.device, self.statistics.dtype)
        return self._basis.mH @ (truth + variance**0.5 * noise)

    def overall(self, channels: Tensor, surface: Tensor, rng: np.random.Generator) -> Tensor:
        """Estimates of `channels` [S, M, K] through a fixed `surface`, from K pilots."""
        statistics = self.statistics
        variance = 1 / (self.power * statistics.users)
        prior = self._eigenvalues[:, None] * (statistics.path_gain * statistics.gains(surface))
        return self._basis @ (prior / (prior + variance) * self._observed(channels, variance, rng))

    def per_element(self, channels: Tensor, rng: np.random.Generator) -> Tensor:
        """Estimates of `channels` [S, K, M, N], from N·K pilots.

        Over N sub-phases the surface shows the columns of a DFT matrix at amplitude 1/√2.
        """
        statistics = self.statistics
        if self._elements is None:
            dense: DenseCorrelation = statistics.correlation.dense()
            matrices = dense.operator(statistics.side, coherent_share(statistics)).matrices
            self._elements = tuple(torch.linalg.eigh(matrices))
        values, vectors = self._elements
        variance = 2 / (self.power * statistics.users * statistics.elements)
        strength = statistics.path_gain[:, None] * values.clamp_min(0)
        prior = self._eigenvalues[:, None] * strength[:, None, :]
        seen = torch.einsum("skpn,kni->skpi", self._observed(channels, variance, rng), vectors)
        kept = prior / (prior + variance) * seen
        return self._basis @ torch.einsum("skpi,kni->skpn", kept, vectors.conj())
