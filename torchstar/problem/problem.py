"""What a method is given: B instances, with all that a design may know of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchstar.draws.draws import Draws, load_bytes
from torchstar.draws.fading import Fading, fading_of
from torchstar.draws.pilots import Sounding
from torchstar.draws.receiver import PilotReceiver
from torchstar.errors import InputError, blaming, require_integer
from torchstar.limits import CHUNK_BYTES, MAX_SAMPLES, require_memory
from torchstar.objectives.utility import System
from torchstar.precoders.sinr import SinrParameters
from torchstar.problem.design import Design
from torchstar.problem.metric import Metric
from torchstar.problem.options import Options
from torchstar.problem.parts import OBJECTIVES, OPTIMIZERS, PROTOCOLS
from torchstar.progress import Monitor
from torchstar.propagation.gain import side_mask
from torchstar.sources.drops import drop_seed
from torchstar.sources.source import Source, conform
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import singles
from torchstar.surfaces.amplified import Amplified
from torchstar.surfaces.base import FeasibleSet
from torchstar.surfaces.charts import Sphere
from torchstar.surfaces.states import on_table
from torchstar.surfaces.table import StateTable
from torchstar.tensors import device_generator, power_of, white

OBJECTIVE_SAMPLES = 32
_GAIN_DRAWS = 8


class Links(NamedTuple):
    """The channel is h_k = d_k + G·(φ ∘ q_k), at unit noise."""

    bs_link: Tensor  # G, [B, S, M, N]
    user_link: Tensor  # q_k over the root of the noise, with any phase noise, [B, S, K, N]
    direct_link: Tensor  # d_k over the root of the noise, [B, S, K, M]; 0 where there is none


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """B instances for a method to choose surfaces [B, 2, N] for.

    An instance is a scenario, a drop of random users, or under `instantaneous` one channel. Nothing
    in a problem holds a draw or a snapshot that scores the design. The public members are `random`,
    `project`, `objective`, `links`, `received_pilots`, `system` and `source`.
    """

    training: Source  # the scenarios, or the snapshots that a design may see
    options: Options
    metric: Metric
    monitor: Monitor = field(default_factory=Monitor)
    known: Draws | None = None  # a batch [B] of known channels, with their subcarriers as draws
    receiver: PilotReceiver | None = None  # for a batch [B] of channels that are not known
    warm: Tensor | None = None  # [B, 2, N], designed for a problem close to this one
    start: "Method | None" = None  # that gives the first start, if a network or a user's code does
    inexact: bool = False  # whether cheaper draws and precoders will do, as they do for training
    budgets: Tensor | None = None  # [B], in watts, of known channels that `at` has scaled
    first: int = 0  # the first instance's place among all, which keeps their random numbers apart
    takes_turns: bool = False  # whether it is a time slot, and the other side has users too
    memo: dict[Any, Any] = field(default_factory=dict)  # that all parts of one solve share

    def random(self) -> Tensor:
        """Random feasible surfaces [B, 2, N]. They follow the seed, and are new at every call.

        Where all users are on one side, the energy goes to that side.
        """
        shape = (self.count, 2, self.training.elements)
        uniform = Sphere().project(white(self.rng, self.training.dtype.to_complex(), *shape))
        return self.feasible_set.random_surface(uniform, self.occupied)

    def project(self, values: Tensor) -> Tensor:
        """The nearest feasible surfaces to complex `values` [..., B, 2, N].

        It is differentiable. On a discrete set the gradient passes straight through the rounding.
        """
        surfaces = self._surfaces("project", values)
        if surfaces.stride(-3) or self.training.batch_shape:
            return self.feasible_set.straight_through(surfaces)
        # Values that all channels share, such as pilot patterns, are projected only once.
        one = replace(self, known=None, receiver=None).feasible_set
        return one.straight_through(surfaces[..., :1, :, :]).expand_as(surfaces).contiguous()

    def objective(self, surfaces: Tensor, samples: int = OBJECTIVE_SAMPLES) -> Tensor:
        """What is to be maximised, [..., B], for `surfaces` [..., B, 2, N]. It is differentiable.

        It is in bit/s/Hz, or in an own utility's unit. Under `delivered` it is the mean of
        `samples` draws, which are fresh at every call. Feasibility is not checked.
        """
        self._require_open("objective")
        require_integer("samples", samples, 1, MAX_SAMPLES)
        values = self.metric.objective(self, self._surfaces("objective", surfaces), samples)
        self.monitor.count(values.numel())
        return values.to(self.training.dtype)

    def links(self, samples: int = 1) -> Links:
        """`samples` fresh draws of each instance, or at most so many of the training snapshots.

        A known channel gives itself, with its subcarriers along S. A channel that is not known
        gives other channels of the source, as a prior.
        """
        require_integer("samples", samples, 1, MAX_SAMPLES)
        source = self.training
        if self.known is not None:
            return _links(self.known, source)
        size = 48 * self.count * samples * source.elements * (source.antennas + source.users)
        require_memory(size, "samples: these links", "draw fewer", source.device)

        def drawn() -> Links:
            draws = self.fading.draw(samples, self.rng)
            return _links(self.fading.with_first_hop(draws, self.rng), source)

        if source.batch_shape:
            return drawn()
        return Links(*map(torch.stack, zip(*(drawn() for _ in range(self.count)), strict=True)))

    def received_pilots(self, patterns: Tensor) -> Tensor:
        """Each user's pilots y_k [B, T, M, K] at unit noise, while the surface shows `patterns`.

        Those are [T, 2, N] or [B, T, 2, N]. Every pattern costs τ symbols, in every call. With
        subcarriers the result is [B, T, F, M, K]. It is differentiable, so that a network can learn
        its patterns.
        """
        if self.receiver is None:
            raise InputError(
                "received_pilots: it needs instantaneous and a source with pilot_dbm, and only a "
                "method may call it; a start gets icsi's estimates from problem.links"
            )
        with blaming("received_pilots"):
            return self.receiver.receive(conform(self.training, patterns)).squeeze(2)

    @property
    def system(self) -> System:
        """The budget, the users' sides and the SINR under the hardware's distortion."""
        return System(self.training, SinrParameters.of(self.training))

    @property
    def source(self) -> Source:
        """The `Statistics`, or a `LinkSet` of the snapshots that a design may see."""
        self._require_open("source")
        return self.training

    def __repr__(self) -> str:
        source = self.training
        sizes = f"B={self.count}, M={source.antennas}, N={source.elements}, K={source.users}"
        return f"Problem({sizes}, protocol={self.options.protocol}, device='{source.device}')"

    def _require_open(self, name: str) -> None:
        if self.receiver is not None:
            raise InputError(
                f"{name}: it is withheld, since the channels are known only from pilots; use "
                "problem.received_pilots, and problem.links for a prior"
            )

    def _surfaces(self, name: str, values: Tensor) -> Tensor:
        with blaming(name):
            surfaces = conform(self.training, values)
            if surfaces.shape[-3:-2].numel() not in (1, self.count) and self.count > 1:
                raise InputError(
                    f"got shape {tuple(surfaces.shape)}; give [..., {self.count}, 2, N]"
                )
        return surfaces.expand(torch.broadcast_shapes(surfaces.shape, (self.count, 1, 1)))

    @property
    def count(self) -> int:
        """B."""
        if self.known is not None:
            return len(self.known.user_links)
        return self.training.batch_shape.numel() if self.receiver is None else self.receiver.count

    @property
    def occupied(self) -> Tensor:
        """[B or 1, 2], whether each side has users, in any time slot."""
        return side_mask(self.training.side).any(-2).view(-1, 2) | self.takes_turns

    @property
    def group_size(self) -> int:
        """How many channels fit the memory at once, under `instantaneous`."""
        source, options = self.training, self.options
        links = (32 * source.antennas + 200 * source.users) * source.subcarriers
        each = options.start_count * (OPTIMIZERS[options.optimizer].element_bytes + links)
        each *= source.elements * (source.users if options.from_pilots else 1)
        if source.amplifier is not None:
            load = load_bytes(source.antennas, source.elements) * source.subcarriers
            each += options.start_count * load
        require_memory(each, "one snapshot's design", "use fewer starts", source.device)
        return max(1, 2 * CHUNK_BYTES // each)

    @property
    def scale(self) -> Tensor:
        """The metric's `scale` for each instance, [B], in float64."""
        return self.metric.scale(self.training).double().expand(self.count)

    @property
    def sounding(self) -> Sounding | None:
        """What disturbs the pilots; None without any."""
        sounding = Sounding.of(self.training)
        if sounding is None or not self.options.ideal_pilots:
            return sounding
        return Sounding(sounding.noise, 0 * sounding.noise, 0 * sounding.noise)

    @cached_property
    def rng(self) -> torch.Generator:
        """For the draws and the random surfaces that a method asks for."""
        return device_generator(self.training.device, self.options.seed, "method", self.first)

    @cached_property
    def fading(self) -> Fading:
        return fading_of(self.training, coarse=self.inexact)

    @cached_property
    def objective_function(self) -> Any:
        """The objective for optimisers: an `ObjectiveFunction` or a `StochasticObjective`."""
        part = OBJECTIVES[self.options.objective]
        return part.make(self.training, self.metric.scheme, self.options.seed)

    @cached_property
    def batched_utility(self) -> Any:
        """The metric's utility with parameters, bound to this one scenario."""
        return self.metric.batched_utility(self)

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        return self.feasible()

    def feasible(self, copies: int = 1) -> FeasibleSet:
        """The protocol's set, for so many `copies` of the instances."""
        source, options = self.training, self.options
        sides = source.side.expand(self.count, -1).repeat(copies, 1)
        if options.states is not None:
            return on_table(options.states, sides, options.slotted)
        passive = PROTOCOLS[options.protocol].make(
            sides, source.elements, options.phase_bits, options.coupled
        )
        if (amplifier := source.amplifier) is None:
            return passive
        most = amplifier.limit / (amplifier.noise * source.elements)
        usual = self._filling_gain.clamp_max(amplifier.gain).repeat(copies).view(-1, 1, 1)
        return Amplified(passive, amplifier.gain, most, usual)

    def states_of(self, surfaces: Tensor) -> tuple[Tensor, StateTable] | None:
        """Each element's row, and the table that it is in; None for ideal elements."""
        table = self.options.states
        return None if table is None else (table.nearest(surfaces, self.options.slotted), table)

    @cached_property
    def _filling_gain(self) -> Tensor:
        """The common gain [B] at which an active surface gives out its budget on average, while the
        base station spreads its own evenly over its antennas."""
        source = self.training
        rng = device_generator(source.device, 0, "training")
        draws = self.known or self.fading.draw(_GAIN_DRAWS, rng)
        assert draws.first_hop is not None
        assert draws.amplification is not None
        incident = power_of(draws.first_hop).sum(-1).mean((-2, -1))
        incident = incident * source.power / source.weight.mean(-1)
        noise, inverse_budget = draws.amplification.noise, draws.amplification.inverse_budget
        gain = 1 / (inverse_budget * (incident + noise * source.elements))
        return gain.to(source.dtype).expand(self.count)

    def with_options(self, **changes: Any) -> Self:
        return replace(self, options=replace(self.options, **changes))

    def at(self, power: Tensor) -> Self:
        """With other budgets [B] in watts. Known channels are scaled instead, and have 1 W.

        That changes no rate. An own utility may use absolute powers, so it undoes the scaling.
        """
        source = self.training
        if self.known is None:
            power = power.to(source.power).view(source.batch_shape)
            return replace(self, training=replace(source, power=power))
        unit = replace(source, power=torch.ones_like(source.power))
        return replace(self, training=unit, known=self.known.scaled(power), budgets=power)

    def picked(self, index: Tensor) -> Self:
        """The scenarios `index` of a batch. One scenario stands for itself."""
        source = self.training
        if not (isinstance(source, Statistics) and source.batch_shape):
            return self
        return replace(self, training=source[index])

    def singles(self) -> list[Self]:
        """A problem for each scenario of a batch. Channels of one scenario stay together."""
        return self._singles if self.training.batch_shape else [self]

    @cached_property
    def _singles(self) -> list[Self]:
        problems = []
        for index, source in enumerate(singles(self.training)):
            options, first = self.options.part(index, 1, self.count), self.first
            if options.per_drop:  # Common draws would give all drops a common error.
                first += index
                options = replace(options, seed=drop_seed(options.seed, first))
            warm = None if self.warm is None else self.warm[index : index + 1]
            problems.append(replace(self, training=source, options=options, warm=warm, first=first))
        return problems

    def batches(self) -> list[Self]:
        """Parts whose instances share their users' sides. Drops do, and so stay together."""
        return [self] if self.options.per_drop else self.singles()


Method = Callable[[Problem], Design]
"""A way to choose surfaces."""


def _links(draws: Draws, source: Source) -> Links:
    """Of draws with their whole G."""
    assert draws.first_hop is not None
    user_links = draws.user_links
    level = torch.as_tensor(source.first_hop_amplitude, dtype=source.dtype, device=source.device)
    level = level[..., None, None, None]
    first = draws.first_hop.expand(*user_links.shape[:-2], -1, -1) * level
    second = user_links * (draws.amplitude[..., None, :, None] / level)
    if draws.direct is None:
        return Links(first, second, user_links.new_zeros(*user_links.shape[:-1], source.antennas))
    return Links(first, second, draws.direct.mT.clone(memory_format=torch.contiguous_format))
