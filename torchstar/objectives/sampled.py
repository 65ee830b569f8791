"""The mean rate over frozen channel draws, through the exact precoder."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.channels.draws import Draws, draw_bytes, draw_fading, require_drawable
from torchstar.channels.statistics import Statistics, singles, stack_records
from torchstar.errors import require_integer
from torchstar.limits import MAX_SAMPLES, MAX_SEED, require_memory
from torchstar.objectives.base import AutogradLandscape, Objective, log_score
from torchstar.precoders.maxmin import Link, precode
from torchstar.tensors import map_tensors

FROZEN_SAMPLES = 256


def _frozen(statistics: Statistics, samples: int, seed: int) -> Draws:
    # The path gains are applied later, so that the objective is differentiable in them.
    unit = replace(statistics, path_gain=torch.ones_like(statistics.path_gain))
    pieces = [piece.folded() for piece in draw_fading(unit, samples, seed, "frozen")]
    mixing, rays = torch.cat([p.mixing for p in pieces]), torch.cat([p.rays for p in pieces])
    return replace(pieces[0], mixing=mixing, rays=rays)


@dataclass(frozen=True)
class _SampledLandscape(AutogradLandscape):
    draws: Draws
    link: Link  # with an axis for the draws
    amplitude: Tensor  # √ρ, [..., 1, 1, K]
    entry_bytes: int

    def mean_sinr(self, surface: Tensor) -> Tensor:
        sinr = precode(self.draws.channels(surface) * self.amplitude, self.link).sinr
        return sinr.double().log1p().mean(-1).expm1()

    def score(self, surface: Tensor) -> Tensor:
        return log_score(self.mean_sinr(surface))

    def select(self, index: Tensor) -> "_SampledLandscape":
        return self if self.amplitude.dim() == 3 else map_tensors(lambda t: t[index], self)


def _all_frozen(statistics: Statistics, samples: int, seed: int) -> Draws:
    require_drawable(statistics)
    size = samples * draw_bytes(statistics) * math.prod(statistics.batch_shape)
    require_memory(size, "the sampled objective", "use fewer draws or scenarios")
    draws = [_frozen(each, samples, seed) for each in singles(statistics)]
    return stack_records(draws, incident_root=None) if statistics.batch_shape else draws[0]


def _landscape(statistics: Statistics, draws: Draws) -> _SampledLandscape:
    link = map_tensors(lambda values: values.unsqueeze(-2), Link.of(statistics))
    amplitude = statistics.path_gain.sqrt()[..., None, None, :]
    return _SampledLandscape(draws, link, amplitude, draws.rays.shape[-3] * draw_bytes(statistics))


def sampled_landscape(statistics: Statistics, seed: int) -> _SampledLandscape:
    return _landscape(statistics, _all_frozen(statistics, FROZEN_SAMPLES, seed))


class SampledObjective(Objective):
    """2^(mean rate) − 1 over `samples` draws that are frozen by `seed`.

    A surface optimised on these draws flatters itself on them: report it on fresh ones, as
    `solve` and `evaluate` do. The phase noise is part of the draws, so it has no gradient.
    """

    def __init__(
        self, statistics: Statistics, samples: int = FROZEN_SAMPLES, seed: int = 0
    ) -> None:
        super().__init__(statistics)
        require_integer("samples", samples, 1, MAX_SAMPLES)
        require_integer("seed", seed, 0, MAX_SEED)
        self._draws = _all_frozen(statistics, samples, seed)

    def _sinr(self, coefficients: Tensor) -> Tensor:
        return _landscape(self.statistics, self._draws).mean_sinr(coefficients)

    def _convert(self, convert: Callable[[Tensor], Tensor]) -> None:
        super()._convert(convert)
        self._draws = map_tensors(convert, self._draws)
