"""A source with the options that apply to it."""

from dataclasses import dataclass, replace
from typing import Any

from torchstar.precoders.scheme import Scheme
from torchstar.protocols.feasible import FeasibleSet
from torchstar.solver.options import Options
from torchstar.solver.parts import OBJECTIVES, PROTOCOLS
from torchstar.solver.precoding import scheme_of
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import users_on


def kind_of(source: Source) -> str:
    """Its row in the table of parts."""
    if isinstance(source, Statistics):
        return "rayleigh" if source.sight is None else "rician"
    return "links"


def is_classic(source: Source) -> bool:
    """Whether it keeps to the keys of the paper's model."""
    return isinstance(source, Statistics) and bool(source.classic.all())


@dataclass(frozen=True)
class Problem:
    source: Source
    options: Options
    scheme: Scheme

    @classmethod
    def of(cls, source: Source, options: Options) -> "Problem":
        """Refuses parts that do not work with each other, or with this source."""
        options, users = options.on(kind_of(source), is_classic(source)), source.users
        if options.protocol == "ts":  # Only one side's users are served at a time.
            users = int(max((source.side == side).sum(-1).max() for side in (0, 1)))
        scheme = scheme_of(options.utility, options.precoder, source.antennas, users)
        return cls(source, options, scheme)

    def on(self, source: Source) -> "Problem":
        """The same problem for a part of the source."""
        return replace(self, source=source)

    def slots(self) -> dict[int, "Problem"]:
        """One scenario's slots by side under `ts`, each with the full power; or else itself."""
        if self.options.protocol != "ts":
            return {0: self}
        parts = {side: users_on(self.source, side) for side in (0, 1)}
        return {side: self.on(part) for side, part in parts.items() if part is not None}

    def landscape(self) -> Any:
        """A `Landscape`, or a `NoisyLandscape` if the objective is stochastic."""
        return OBJECTIVES[self.options.objective].make(self.source, self.scheme, self.options.seed)

    def feasible(self, copies: int = 1) -> FeasibleSet:
        """The protocol's set, for so many `copies` of the batch."""
        source, options = self.source, self.options
        sides = source.side.view(-1, source.users).repeat(copies, 1)
        return PROTOCOLS[options.protocol].make(
            sides, source.elements, options.phase_bits, options.coupled
        )
