"""The objectives on draws, as modules for users' own training loops."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.api.precoding import scheme_of
from torchstar.api.sources import SourceLike
from torchstar.draws.fading import amplitude_of, fading_of
from torchstar.errors import InputError, require_integer
from torchstar.io.sources import load_source
from torchstar.limits import MAX_SAMPLES, MAX_SEED
from torchstar.objectives.base import ObjectiveModule
from torchstar.objectives.frozen import FROZEN_SAMPLES, frozen_draws
from torchstar.precoders.sinr import SinrParameters, rate_of
from torchstar.problem.options import on_or_off
from torchstar.problem.parts import require_compatible
from torchstar.sources.source import Source
from torchstar.tensors import device_generator, map_tensors, own_precision


class _OnDraws(ObjectiveModule[Source]):
    def __init__(
        self, source: Source, samples: int, seed: int, utility: str, precoder: str
    ) -> None:
        super().__init__(source)
        source = self.statistics
        if source.pilots is not None:
            raise InputError(
                f"pilot_dbm: {type(self).__name__} precodes on the true channels, so it would "
                "overstate the rate with pilots; leave them out, or use solve or evaluate"
            )
        require_integer("samples", samples, 1, MAX_SAMPLES)
        require_integer("seed", seed, 0, MAX_SEED)
        several = source.receivers.several
        require_compatible(
            {"several antennas": on_or_off(several), "amplifier": on_or_off(source.amplifier)}
        )
        self._scheme = scheme_of(utility, precoder, source.antennas, source.users, several)


class SampledObjective(_OnDraws):
    """The linear SINR of the mean rate over `samples` draws that are frozen by `seed`.

    A surface optimised on these draws scores too high on them: report it on fresh ones, as
    `solve` and `evaluate` do. The phase noise is part of the draws, so it has no gradient.
    A second derivative raises an error.
    """

    def __init__(
        self,
        statistics: Source,
        samples: int = FROZEN_SAMPLES,
        seed: int = 0,
        *,
        utility: str = "max_min",
        precoder: str = "optimal",
    ) -> None:
        super().__init__(statistics, samples, seed, utility, precoder)
        with own_precision():
            self._draws = frozen_draws(self.statistics, samples, seed)

    def _value(self, coefficients: Tensor) -> Tensor:
        draws = replace(self._draws, amplitude=amplitude_of(self.statistics))
        sinrs, _ = self._scheme.sinr(
            draws.channels(coefficients), SinrParameters.of(self.statistics)
        )
        return sinrs.log1p().mean(-1).expm1()

    def _convert(self, convert: Callable[[Tensor], Tensor]) -> None:
        super()._convert(convert)
        self._draws = map_tensors(convert, self._draws)


class DeliveredRate(_OnDraws):
    """The mean utility in bit/s/Hz over `samples` draws, which are fresh at every call.

    Its value and its gradient are unbiased estimates; `seed` repeats their sequence. Of a link
    set it draws from all snapshots. The phase noise is part of the draws, so it has no gradient.
    A second derivative raises an error.

    Leading axes are surfaces that all meet the same draws. They are never paired with a link set's
    snapshots: `evaluate` does that.

    Args:
        source: statistics, single or batched, a link set, or anything that `load` takes.
        utility, precoder: the built-in names of `solve`, but for `mmse`.
    """

    def __init__(
        self,
        source: SourceLike,
        samples: int = FROZEN_SAMPLES,
        seed: int = 0,
        *,
        utility: str = "max_min",
        precoder: str = "optimal",
    ) -> None:
        loaded = source if isinstance(source, Source) else load_source(source, {})
        super().__init__(loaded, samples, seed, utility, precoder)
        self._samples, self._seed, self._calls = samples, seed, 0
        with own_precision():
            self._fading = fading_of(self.statistics)

    def _value(self, coefficients: Tensor) -> Tensor:
        source = self.statistics
        rng = device_generator(source.device, self._seed, "module", self._calls)
        self._calls += 1
        fading, params = (
            replace(self._fading, amplitude=amplitude_of(source)),
            SinrParameters.of(source),
        )
        sinrs = [
            self._scheme.sinr(draws.channels(coefficients), params)[0]
            for draws in fading.pieces(self._samples, rng)
        ]
        return self._scheme.utility.scale(source.priority) * rate_of(torch.cat(sinrs, -1)).mean(-1)

    def _convert(self, convert: Callable[[Tensor], Tensor]) -> None:
        super()._convert(convert)
        self._fading = map_tensors(convert, self._fading)
