"""A source with the options that apply to it."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchstar.errors import InputError
from torchstar.io.code import load_utility
from torchstar.io.states import load_states
from torchstar.objectives.utility import Metric
from torchstar.precoders.scheme import Scheme
from torchstar.protocols.base import FeasibleSet
from torchstar.protocols.states import on_table
from torchstar.solver.options import Options
from torchstar.solver.parts import OBJECTIVES, PROTOCOLS
from torchstar.solver.precoding import scheme_of
from torchstar.sources.links import LinkSet, held_out, snapshots_of
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import singles


def _metric(utility: Any) -> Metric:
    if isinstance(utility, str):
        return load_utility(utility)
    if isinstance(utility, type):
        raise InputError(
            f"utility: {utility.__name__} is a class; give one, as {utility.__name__}()"
        )
    return utility


@dataclass(frozen=True)
class Problem:
    source: Source
    options: Options
    scheme: Scheme  # Under `mmse` or an own utility, it only serves to find a start.
    own: Metric | None = None  # the user's utility
    past: Source | None = None  # the snapshots before these, if these are held out

    @classmethod
    def of(cls, source: Source, options: Options) -> "Problem":
        """Refuses parts that do not work with each other, or with this source."""
        options = options.on(source.kind, source.is_classic, source.pilots is not None)
        if options.states is not None:
            options = replace(options, states=load_states(options.states, source))
        if options.instantaneous and source.batch_shape:
            raise InputError("instantaneous: it draws for one scenario; pick one from the batch")
        users = source.users
        if options.own:
            scheme = scheme_of("sum_rate", "optimal", source.antennas, users)
            return cls(source, options, scheme, _metric(options.utility))
        if options.protocol == "ts":  # Only one side's users are served at a time.
            users = int(max((source.side == side).sum(-1).max() for side in (0, 1)))
        precoder = "optimal" if options.precoder == "mmse" else options.precoder
        return cls(
            source, options, scheme_of(options.utility_name, precoder, source.antennas, users)
        )

    @property
    def seen(self) -> Source:
        """What a design may look at."""
        return self.past or self.source

    @property
    def switching(self) -> bool:
        return self.options.protocol == "ts"

    @property
    def mmse(self) -> bool:
        return self.options.precoder == "mmse"

    @property
    def scale(self) -> Tensor:
        """The rate [...] over log₂(1 + δ)."""
        return self.scheme.utility.scale(self.source.priority)

    def at(self, power: Tensor) -> "Problem":
        """With another budget [...], in watts."""
        power = power.to(self.source.power)
        past = self.past and replace(self.past, power=power)
        return replace(self, source=replace(self.source, power=power), past=past)

    def picked(self, index: Tensor) -> "Problem":
        """The scenarios `index` of a batch. One scenario stands for itself."""
        batched = isinstance(self.source, Statistics) and self.source.batch_shape
        return replace(self, source=self.source[index]) if batched else self  # type: ignore[index]

    def singles(self) -> list["Problem"]:
        """For each scenario, with its own start and limit."""
        if not self.source.batch_shape:
            return [self]
        given: dict[str, Any] = vars(self.options)
        count, problems = self.source.batch_shape.numel(), []
        for index, source in enumerate(singles(self.source)):
            own = {
                name: given[name][index]
                for name, axes in (("start", 3), ("max_iterations", 1))
                if getattr(given[name], "ndim", 0) == axes and len(given[name]) == count
            }
            problems.append(replace(self, source=source, options=replace(self.options, **own)))
        return problems

    def split(self, share: float) -> tuple["Problem", "Problem"]:
        """The problem to design on and the one to report on, which has the last `share` of a link
        set's snapshots."""
        links = self.source
        if not isinstance(links, LinkSet) or not (count := held_out(links.snapshots, share)):
            return self, self
        first, last = (snapshots_of(links, part) for part in (slice(-count), slice(-count, None)))
        return replace(self, source=first), replace(self, source=last, past=first)

    def landscape(self) -> Any:
        """A `Landscape`, or a `NoisyLandscape` if the objective is stochastic."""
        return OBJECTIVES[self.options.objective].make(self.source, self.scheme, self.options.seed)

    def feasible(self, copies: int = 1) -> FeasibleSet:
        """The protocol's set, for so many `copies` of the batch."""
        source, options = self.source, self.options
        sides = source.side.view(-1, source.users).repeat(copies, 1)
        if options.states is not None:
            return on_table(options.states, sides, self.switching)
        return PROTOCOLS[options.protocol].make(
            sides, source.elements, options.phase_bits, options.coupled
        )
