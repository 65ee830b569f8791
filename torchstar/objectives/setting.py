"""All that a metric knows of its instances besides their channels."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from torch import Tensor

from torchstar.draws.pilots import Estimator, PilotNoise, Sounding
from torchstar.precoders.sinr import SinrParameters
from torchstar.sources.source import Amplifier, Source
from torchstar.tensors import entries, map_tensors


@dataclass(frozen=True)
class Setting:
    """The budget, the users and the hardware. In a metric each tensor is [B or 1, ...]."""

    power: Tensor  # the base station's budget, in watts
    side: Tensor
    priority: Tensor
    weight: Tensor
    params: SinrParameters
    sounding: Sounding | None  # None if the base station knows the channels
    amplifier: Amplifier | None
    antennas: int
    # Known channels with a budget of their own come scaled to 1 W. This is that budget, in watts.
    budget: Tensor | None = None

    @classmethod
    def of(cls, source: Source) -> Self:
        """With the source's own batch axis, if it has one."""
        users = source.side, source.priority, source.weight
        hardware = SinrParameters.of(source), Sounding.of(source), source.amplifier
        return cls(source.power, *users, *hardware, source.antennas)

    @property
    def users(self) -> int:
        return self.params.receivers.count(self.columns)

    @property
    def columns(self) -> int:
        return self.side.shape[-1]

    def batched(self) -> Self:
        return self if self.power.dim() else map_tensors(lambda values: values[None], self)

    def select(self, index: Tensor) -> Self:
        """The instances `index`, which may repeat."""
        return map_tensors(lambda each: each if len(each) == 1 else entries(each, index), self)


class Estimation(NamedTuple):
    """How the base station estimates the channels [..., B, S, M, K] at hand."""

    estimator: Estimator  # [..., B, ...]
    sounding: Sounding
    noise: PilotNoise

    def of(self, channels: Tensor) -> Tensor:
        return self.estimator.estimate(channels, self.sounding, self.noise)

    def at(self, draws: slice) -> "Estimation":
        """For a part of the draws."""
        return self._replace(noise=map_tensors(lambda each: each[..., draws, :, :], self.noise))
