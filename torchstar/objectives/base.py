"""An objective that can be computed: as optimisers see it, and as a PyTorch module for users."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Self

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import CHUNK_BYTES
from torchstar.sources.source import S, Source, conform, with_origin
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import served_only
from torchstar.tensors import map_tensors, own_precision

# A gain this small counts as none. It keeps reciprocals finite in float32.
NO_GAIN = 1e-30
# The score of a surface that leaves a user without signal: finite, and below every other.
NO_SIGNAL = -300.0
# The score where there is no number. Unlike NaN it loses every comparison.
UNKNOWN = -math.inf


def log_score(sinr: Tensor) -> Tensor:
    """ln(`sinr`), with `NO_SIGNAL` for an SINR of 0 and `UNKNOWN` for NaN or infinity."""
    return torch.where(sinr <= 0, NO_SIGNAL, sinr.clamp_min(1e-100).log()).nan_to_num(
        *[UNKNOWN] * 3
    )


class ObjectiveFunction(ABC):
    """A deterministic objective for a flat batch of E entries, as optimisers see it.

    Its score is float64, on a logarithmic scale, and increases exactly when the SINR does. Surfaces
    are complex [..., E, 2, N]. The methods do not support autograd.
    """

    entry_bytes: int  # working memory of one evaluation
    cheap: bool = False  # whether hundreds of trial surfaces per move are affordable

    @abstractmethod
    def score(self, surface: Tensor) -> Tensor:
        """The score [..., E]."""

    @abstractmethod
    def ascent(self, surface: Tensor) -> tuple[Tensor, Tensor]:
        """The score [E] and its gradient [E, 2, N], in PyTorch's convention (twice ∂/∂φ*)."""

    @abstractmethod
    def select(self, index: Tensor) -> "ObjectiveFunction":
        """The objective of the entries `index`, which may repeat."""

    def sinr(self, score: Tensor) -> Tensor:
        """The linear SINR [..., E] that a score stands for."""
        return torch.where(score <= NO_SIGNAL, 0, score.exp()).masked_fill(
            score == UNKNOWN, math.nan
        )

    def sinr_history(self, scores: Tensor, iterations: Tensor) -> Tensor:
        """The SINRs of `scores` [E, T], whose rows are constant after `iterations` [E]."""
        return self.sinr(scores.mT).mT

    def score_many(self, surfaces: Tensor) -> Tensor:
        """Scores [C, E] of candidates [C, E, 2, N], in pieces of bounded memory."""
        size = max(1, CHUNK_BYTES // (self.entry_bytes * surfaces.shape[1]))
        return torch.cat([self.score(piece) for piece in surfaces.split(size)])


class AutogradObjective(ObjectiveFunction):
    """An objective whose gradient comes from autograd, through a differentiable `score`."""

    def ascent(self, surface: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            point = surface.clone().requires_grad_()
            score = self.score(point)
            (gradient,) = torch.autograd.grad(score.sum(), point)
        lost = ~gradient.sum((-2, -1)).isfinite()
        return score.detach().masked_fill(lost, UNKNOWN), gradient.resolve_conj().nan_to_num(
            0, 0, 0
        )


class ObjectiveModule(torch.nn.Module, ABC, Generic[S]):
    """A differentiable map from a surface to its SINR or rate for one source."""

    def __init__(self, statistics: S) -> None:
        super().__init__()
        if not isinstance(statistics, Source):
            raise InputError("an objective takes Statistics; get them from torchstar.load")
        self.statistics = served_only(statistics)

    def forward(self, coefficients: Tensor) -> Tensor:
        """The value [...] of complex `coefficients` [..., 2, N].

        Leading axes broadcast against the statistics' batch, which comes last: [starts, B, 2, N].
        """
        with own_precision():
            return self._value(conform(self.statistics, coefficients)).to(self.statistics.dtype)

    @abstractmethod
    def _value(self, coefficients: Tensor) -> Tensor: ...

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        # Module.to(float32) would drop imaginary parts, so complex tensors move as real pairs.
        def convert(values: Tensor) -> Tensor:
            if not values.is_complex():
                return fn(values)
            return torch.view_as_complex(fn(torch.view_as_real(values.resolve_conj())))

        self._convert(convert)
        return super()._apply(fn, *args, **kwargs)

    def _convert(self, convert: Callable[[Tensor], Tensor]) -> None:
        """Move or cast the tensors that this objective holds."""
        self.statistics = with_origin(map_tensors(convert, self.statistics), self.statistics.origin)


class Equivalent(ObjectiveModule[Statistics]):
    """A prediction of the linear max-min SINR, derived for the paper's channel."""

    def __init__(self, statistics: Statistics) -> None:
        super().__init__(statistics)
        if (
            not isinstance(statistics, Statistics)
            or statistics.los is not None
            or statistics.pilots
            or statistics.amplifier
            or statistics.receivers.several
        ):
            raise InputError(
                f"{type(self).__name__} was not derived for a line of sight, a direct link, "
                "pilots, amplifiers, several antennas or a link set; use DeliveredRate or "
                "SampledObjective"
            )
