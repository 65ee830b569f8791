"""What a method is given: B instances, with all that a design may know of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchstar.draws.fading import precoder_bytes
from torchstar.draws.pilots import Sounding
from torchstar.errors import InputError, blaming, require_integer
from torchstar.limits import MAX_SAMPLES, group_bytes
from torchstar.objectives.base import ObjectiveFunction
from torchstar.objectives.metric import Metric
from torchstar.objectives.setting import Setting
from torchstar.objectives.utility import System
from torchstar.precoders.sinr import rate_of
from torchstar.problem.design import Design
from torchstar.problem.instances import Instances, Links
from torchstar.problem.mean_value import mean_value
from torchstar.problem.options import Options
from torchstar.problem.own_surface import Controls, OwnSurface
from torchstar.problem.parts import OBJECTIVES, PROTOCOLS
from torchstar.progress import Monitor
from torchstar.propagation.gain import side_mask
from torchstar.sources.drops import drop_seed
from torchstar.sources.receivers import indices
from torchstar.sources.source import Source, conform
from torchstar.sources.subsets import served_only
from torchstar.surfaces.amplified import Amplified
from torchstar.surfaces.base import FeasibleSet
from torchstar.surfaces.charts import Sphere
from torchstar.surfaces.connected import Connected
from torchstar.surfaces.response import Response, response_of, shape_of, through
from torchstar.surfaces.states import on_table
from torchstar.surfaces.table import StateTable
from torchstar.tensors import device_generator, power_of, white

OBJECTIVE_SAMPLES = 32
PIECE_DRAWS = 128  # of each drop, which are measured at once
_GAIN_DRAWS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """B instances for a method to choose surfaces [B, 2, N] for.

    An instance is a scenario, a drop of random users, or under `instantaneous` one channel. Nothing
    in a problem holds a draw or a snapshot that scores the design. Connected elements have surfaces
    [B, 2, N, L], and a `surface_model` has real controls [B, P].

    The public members are `random`, `project`, `objective`, `constraints`, `links`,
    `received_pilots`, `system` and `source`.
    """

    instances: Instances
    options: Options
    metric_of: Callable[[Setting], Metric]
    monitor: Monitor = field(default_factory=Monitor)
    warm: Tensor | None = None  # [B, 2, N], designed for a problem close to this one
    start: "Method | None" = None  # that gives the first start, if a network or a user's code does
    first: int = 0  # the first instance's place among all, which keeps their random numbers apart
    memo: dict[Any, Any] = field(default_factory=dict)  # that all parts of one solve share

    def random(self) -> Tensor:
        """Random feasible surfaces [B, 2, N]. They follow the seed, and are new at every call.

        Where all users are on one side, the energy goes to that side.
        """
        return self.response.shown(self.random_surfaces())

    def project(self, values: Tensor) -> Tensor:
        """The nearest feasible surfaces to complex `values` [..., B, 2, N].

        It is differentiable. On a discrete set the gradient passes straight through the rounding.
        """
        surfaces = self._surfaces("project", values)
        if surfaces.stride(-3) or self.training.batch_shape:
            return self.response.shown(self.feasible_set.straight_through(surfaces))
        # Values that all channels share, such as pilot patterns, are projected only once.
        one = replace(self, instances=Instances(self.training)).feasible_set
        projected = one.straight_through(surfaces[..., :1, :, :]).expand_as(surfaces)
        return self.response.shown(projected.contiguous())

    def objective(
        self, surfaces: Tensor, samples: int = OBJECTIVE_SAMPLES, beams: Tensor | None = None
    ) -> Tensor:
        """What is to be maximised, [..., B], for `surfaces` [..., B, 2, N]. It is differentiable.

        It is in bit/s/Hz, or in an own utility's unit. Under `delivered` it is the mean of
        `samples` draws, which are fresh at every call. Feasibility is not checked. Under
        `instantaneous`, your own `beams` [..., B, M, A] may take the place of the precoder.
        """
        return self._checked_outputs("objective", surfaces, samples, beams)[..., 0]

    def constraints(
        self, surfaces: Tensor, samples: int = OBJECTIVE_SAMPLES, beams: Tensor | None = None
    ) -> Tensor:
        """An own utility's constraints [..., B, C], none of which may be negative.

        They are computed as `objective` is, on draws of their own. Without any, C is 0.
        """
        return self._checked_outputs("constraints", surfaces, samples, beams)[..., 1:]

    def links(self, samples: int = 1) -> Links:
        """`samples` fresh draws of each instance, or at most so many of the training snapshots.

        A known channel gives itself, with its subcarriers along S. A channel that is not known
        gives other channels of the source, as a prior.
        """
        require_integer("samples", samples, 1, MAX_SAMPLES)
        return self.instances.links(samples, self.rng)

    def received_pilots(self, patterns: Tensor) -> Tensor:
        """Each user's pilots y_k [B, T, M, K] at unit noise, while the surface shows `patterns`.

        Those are [T, 2, N] or [B, T, 2, N]. Every pattern costs τ symbols, in every call. With
        subcarriers the result is [B, T, F, M, K]. It is differentiable, so that a network can learn
        its patterns.
        """
        receiver = self.instances.receiver()
        with blaming("received_pilots"):
            return receiver.receive(conform(self.training, patterns)).squeeze(2)

    @property
    def system(self) -> System:
        """The budget, the users' sides and the SINR under the hardware's distortion."""
        return System(Setting.of(self.training))

    @property
    def source(self) -> Source:
        """The `Statistics`, or a `LinkSet` of the snapshots that a design may see."""
        self.instances.require_open("source")
        return through(self.training, None)  # Another solve of it has its own kind of surface.

    def __repr__(self) -> str:
        source = self.training
        sizes = f"B={self.count}, M={source.antennas}, N={source.elements}, K={source.users}"
        return f"Problem({sizes}, protocol={self.options.protocol}, device='{source.device}')"

    def _surfaces(self, name: str, values: Tensor) -> Tensor:
        with blaming(name):
            surfaces = self.response.taken(self.training, values)
            if surfaces.shape[-3:-2].numel() not in (1, self.count) and self.count > 1:
                wanted = ", ".join(map(str, self.surface_shape))
                raise InputError(f"got shape {tuple(values.shape)}; give [..., {wanted}]")
        return surfaces.expand(torch.broadcast_shapes(surfaces.shape, (self.count, 1, 1)))

    def _checked_outputs(self, name: str, surfaces: Tensor, samples: int, beams: Any) -> Tensor:
        self.instances.require_open(name)
        require_integer("samples", samples, 1, MAX_SAMPLES)
        surfaces, source = self._surfaces(name, surfaces), self.training
        if beams is not None:
            if not self.options.instantaneous:
                raise InputError(f"{name}: beams belong to one channel; use instantaneous")
            beams = torch.as_tensor(beams, dtype=source.dtype.to_complex(), device=source.device)
            shape = (*surfaces.shape[:-3], *self.beam_shape)
            if beams.shape not in (shape, self.beam_shape):
                raise InputError(f"{name}: got beams of shape {tuple(beams.shape)}; give {shape}")
        outputs = self.outputs(surfaces, samples, beams)
        self.monitor.count(outputs[..., 0].numel())
        return outputs.to(source.dtype)

    @property
    def response(self) -> Response:
        return response_of(self.training)

    @property
    def surface_shape(self) -> tuple[int, ...]:
        """Of a method's surfaces."""
        return self.count, *self.response.shown_shape(self.training.elements)

    def random_surfaces(self) -> Tensor:
        """`random`, as the search holds them."""
        source = self.training
        uniform = white(self.rng, source.dtype.to_complex(), self.count, *shape_of(source))
        return self.feasible_set.random_surface(Sphere().project(uniform), self.occupied)

    @property
    def beam_shape(self) -> tuple[int, ...]:
        """Of a method's own beams: [B, M, A], or with subcarriers [B, F, M, A]."""
        source = self.training
        band = [source.subcarriers] if source.subcarriers > 1 else []
        return (self.count, *band, source.antennas, source.columns)

    def outputs(
        self, surfaces: Tensor, samples: int, beams: Tensor | None = None, fitted: bool = False
    ) -> Tensor:
        """`objective` and then `constraints`, [..., B, 1 + C], on common draws and without checks.

        An own utility's parameters may be `fitted` first.
        """
        if beams is None and self.served is not self:
            return self.served.outputs(surfaces, samples, None, fitted)
        metric, instances, source = self.metric, self.instances, self.training
        if beams is not None:
            beams = beams.reshape(-1, self.count, source.subcarriers, *beams.shape[-2:])
            metric = metric.under(beams / source.power.sqrt())
        if OBJECTIVES[self.options.objective].stochastic or instances.exact or metric.on_estimates:
            fitted &= not metric.is_rate
            return mean_value(instances, metric, surfaces, samples, self.rng, fitted)
        objective = self.objective_function
        return (self.scale * rate_of(objective.sinr(objective.score(surfaces)))).unsqueeze(-1)

    @property
    def training(self) -> Source:
        """The scenarios, or the snapshots that a design may see."""
        return self.instances.source

    @property
    def served(self) -> Self:
        """Without the nodes that are not served, which a built-in utility leaves out."""
        return self if self.options.own or self.training.receivers.all_served else self._served

    @cached_property
    def _served(self) -> Self:
        source = self.training
        columns = indices(tuple(source.receivers.served_columns(source.columns)), source.device)
        return replace(self, instances=self.instances.of_users(served_only(source), columns))

    @property
    def count(self) -> int:
        """B."""
        return self.instances.count

    @property
    def sounding(self) -> Sounding | None:
        """What disturbs the pilots; None without any."""
        return self._ideal(Sounding.of(self.training))

    def _ideal(self, sounding: Sounding | None) -> Sounding | None:
        if sounding is None or not self.options.ideal_pilots:
            return sounding
        return Sounding(sounding.noise, 0 * sounding.noise, 0 * sounding.noise)

    @cached_property
    def metric(self) -> Metric:
        setting = self.instances.setting
        setting = replace(setting, sounding=self._ideal(setting.sounding))
        return replace(self.metric_of(setting), inexact=self.instances.inexact)

    @property
    def occupied(self) -> Tensor:
        """[B or 1, 2], whether each side has users. A time slot has those of one side."""
        return side_mask(self.served.training.side).any(-2).view(-1, 2)

    @property
    def scale(self) -> Tensor:
        """The metric's `scale` for each instance, [B], in float64."""
        return self.metric.scale.double().expand(self.count)

    @property
    def tolerance(self) -> float:
        """The gain below which a round of the sampled loop counts as none."""
        if self.options.tolerance is not None:
            return self.options.tolerance
        on_draws = OBJECTIVES["delivered"].tolerance
        return self.options.known_tolerance if self.instances.exact else on_draws

    @cached_property
    def rng(self) -> torch.Generator:
        """For the draws and the random surfaces that a method asks for."""
        return device_generator(self.training.device, self.options.seed, "method", self.first)

    @cached_property
    def objective_function(self) -> ObjectiveFunction:
        """The objective, if it is one that can be computed."""
        part = OBJECTIVES[self.options.objective]
        return part.make(self.training, self.metric.scheme, self.options.seed)

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        return self.feasible()

    def feasible(self, copies: int = 1) -> FeasibleSet:
        """The protocol's set, for so many `copies` of the instances."""
        source, options = self.training, self.options
        sides = self.served.training.side.expand(self.count, -1).repeat(copies, 1)
        protocol = PROTOCOLS[options.protocol]
        if isinstance(source.response, OwnSurface):
            return Controls(source.response)
        if self.response.group > 1:
            return Connected(self.response.group, protocol.transmits, options.reciprocal)
        if options.states is not None:
            return on_table(options.states, sides, options.slotted, protocol.transmits)
        passive = protocol.make(sides, source.elements, options.phase_bits, options.coupled)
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
        draws = next(iter(self.instances.draws(_GAIN_DRAWS, rng)))
        assert draws.first_hop is not None
        assert draws.amplification is not None
        incident = power_of(draws.first_hop).sum(-1).mean((-2, -1))
        incident = incident * source.power / source.weight.mean(-1)
        noise, inverse_budget = draws.amplification.noise, draws.amplification.inverse_budget
        gain = 1 / (inverse_budget * (incident + noise * source.elements))
        return gain.to(source.dtype).expand(self.count)

    def with_options(self, **changes: Any) -> Self:
        return replace(self, options=replace(self.options, **changes))

    def on(self, source: Source) -> Self:
        """For the same kind of instances of another source."""
        return replace(self, instances=replace(self.instances, source=source))

    def at(self, power: Tensor) -> Self:
        """With other budgets [B], in watts."""
        return replace(self, instances=self.instances.at(power))

    def known_to_search(self) -> Self | None:
        """This problem on known channels, if an own utility's search is to take them for such.

        Constraints and a target must be met exactly on a lone snapshot in which nothing is random.
        """
        exactly = self.metric.constrained or self.options.target_rate is not None
        if self.metric.is_rate or not (self.instances.exact or exactly):
            return None
        known = self.instances.as_known()
        return None if known is None else replace(self, instances=known)

    def part(self, first: int, instances: Instances) -> Self:
        """For some of the instances, from `first` on."""
        options = self.options.part(first, instances.count, self.count)
        warm = None if self.warm is None else self.warm[first : first + instances.count]
        return replace(
            self, instances=instances, options=options, warm=warm, first=self.first + first
        )

    def singles(self) -> list[Self]:
        """A problem for each scenario of a batch. Channels of one scenario stay together."""
        if not self.training.batch_shape:
            return [self]
        problems = [self.part(*each) for each in enumerate(self.instances.singles)]
        if not self.options.per_drop:
            return [replace(each, first=self.first) for each in problems]
        # Common draws would give all drops a common error.
        return [
            each.with_options(seed=drop_seed(self.options.seed, each.first)) for each in problems
        ]

    def batches(self, draws: int = 0) -> list[Self]:
        """Parts whose instances share their users' sides, and have room for so many `draws` each.

        Only drops stay together.
        """
        if not self.options.per_drop:
            return self.singles()
        antennas, users = self.training.antennas, self.training.columns
        each = 48 * draws * antennas * users + min(draws, PIECE_DRAWS) * precoder_bytes(
            antennas, users
        )
        if (size := max(1, group_bytes(self.training.device) // max(1, each))) >= self.count:
            return [self]
        firsts = range(0, self.count, size)
        return [self.part(at, self.instances.picked(slice(at, at + size))) for at in firsts]


Method = Callable[[Problem], Design]
"""A way to choose surfaces."""
