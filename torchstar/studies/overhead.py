"""The pilots of a comparison, and what their time costs."""

import math
from dataclasses import dataclass

from torchstar.errors import InputError, require_integer
from torchstar.sources.source import Pilots, Source
from torchstar.sources.units import watts

COHERENCE = 400  # symbols, unless the source or the user says otherwise


@dataclass(frozen=True)
class PilotSettings:
    """They win over the source's own."""

    coherence: int | None = None  # symbols
    pilot_dbm: float | None = None  # of each user; if none is stated, the base station's power
    perfect_csi: bool = False

    def __post_init__(self) -> None:
        if self.coherence is not None:
            require_integer("coherence", self.coherence, 1, 10**12)
        if self.pilot_dbm is not None and self.perfect_csi:
            raise InputError("pilot_dbm: perfect CSI needs no pilot power; drop one of the two")
        if self.pilot_dbm is not None and not abs(self.pilot_dbm) <= 150:
            raise InputError(f"pilot_dbm: got {self.pilot_dbm}; give -150 to 150")

    def pilots(self, source: Source) -> Pilots:
        number, own = source.power.new_tensor, source.pilots
        own = own or Pilots(source.power, number(source.columns), number(math.inf))
        stated = own.coherence if own.coherence.isfinite() else number(COHERENCE)
        power = own.power if self.pilot_dbm is None else number(watts(self.pilot_dbm))
        return Pilots(power, own.symbols, number(self.coherence) if self.coherence else stated)


def net_rate(rate: float, pilots: int, coherence: float) -> float:
    """The rate left after `pilots` of every `coherence` symbols."""
    return max(0.0, 1 - pilots / coherence) * rate


def crossing(cheap: tuple[float, int], costly: tuple[float, int]) -> float | None:
    """The coherence length above which the `costly` (rate, pilots) nets more; None if never."""
    (low, few), (high, many) = cheap, costly
    return (many * high - few * low) / (high - low) if high > low else None
