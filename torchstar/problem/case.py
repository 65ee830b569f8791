"""A problem together with the test set that scores its designs. Methods never get one."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchstar.draws.draws import Draws, load_bytes
from torchstar.draws.fading import DropFading, FunctionFading, Snapshots, fading_of
from torchstar.draws.receiver import PilotReceiver
from torchstar.draws.streams import Random, Streams
from torchstar.limits import CHUNK_BYTES, group_bytes, require_memory
from torchstar.problem.channels import scoring_count, scoring_draws
from torchstar.problem.design import Design
from torchstar.problem.instances import Instances, KnownChannels, SoundedChannels
from torchstar.problem.options import is_own
from torchstar.problem.parts import OPTIMIZERS
from torchstar.problem.problem import Problem
from torchstar.sources.drops import WithExample, drop_key
from torchstar.sources.links import LinkSet, held_out, snapshots_of
from torchstar.sources.source import Pilots, Source, with_origin
from torchstar.surfaces.response import response_of
from torchstar.tensors import device_generator
from torchstar.threads import threads_for

_MOST_DROPS = 128  # in a CPU's group; more would be no faster


def split(source: Source, share: float) -> tuple[Source, Source]:
    """A link set's first snapshots, and its last `share`. Any other source stands for both."""
    if not isinstance(source, LinkSet) or not (count := held_out(source.snapshots, share)):
        return source, source
    return snapshots_of(source, slice(-count)), snapshots_of(source, slice(-count, None))


def channels_at_once(problem: Problem) -> int:
    """How many channels' designs fit the memory, under `instantaneous`."""
    source, options = problem.training, problem.options
    links = (32 * source.antennas + 200 * source.columns) * source.subcarriers
    each = options.start_count * (OPTIMIZERS[options.optimizer].element_bytes + links)
    each *= source.elements * (source.columns if options.from_pilots else 1)
    each += 8 * options.start_count * response_of(source).entry_bytes(source.elements)
    if source.amplifier is not None:
        load = load_bytes(source.antennas, source.elements) * source.subcarriers
        each += options.start_count * load
    require_memory(each, "one snapshot's design", "use fewer starts", source.device)
    return max(1, group_bytes(source.device) // each)


class Group(NamedTuple):
    """Some of a case's instances: as a method gets them, and as they are scored."""

    problem: Problem
    test: Instances

    def at(self, power: Tensor) -> "Group":
        return Group(self.problem.at(power), self.test.at(power))


@dataclass(frozen=True)
class Case:
    problem: Problem
    test: Source  # the scenarios, or the snapshots that score the design
    held_out: bool = False  # whether those are other snapshots than the design's

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """From a problem that still has the whole source."""
        options = problem.options
        training, test = split(problem.training, options.test_share or 0)
        if options.instantaneous and not options.from_pilots:
            training = test
        return cls(problem.on(training), test, training is not test)

    @property
    def in_sample(self) -> bool:
        """Whether a choice would see the scored snapshots. A lone snapshot is a known channel."""
        return self.test.snapshots not in (None, 1) and not self.held_out

    @property
    def count(self) -> int:
        """How many instances its groups have in all."""
        options, test = self.problem.options, self.test
        if options.drops is not None:
            return options.drops
        if not options.instantaneous:
            return self.problem.count
        if options.from_pilots:  # Each look at a snapshot has other noise.
            return scoring_count(test, options.scored_samples, varied=True)
        return test.snapshots or options.scored_samples

    def threads(self) -> AbstractContextManager[None]:
        """As many as suit this work. Where a user's own code runs, the user's setting holds."""
        options = self.problem.options
        if options.own or is_own(options.method):
            return nullcontext()
        return threads_for(self.test.elements, self.test.batch_shape.numel())

    def with_pilots(self, pilots: Pilots | None) -> Self:
        training, test = (
            with_origin(replace(each, pilots=pilots), each.origin)
            for each in (self.problem.training, self.test)
        )
        return replace(self, problem=self.problem.on(training), test=test)

    def on_samples(self, samples: int) -> Self:
        """Scored on so many draws, or on at most so many test snapshots, picked at random."""
        case, links = replace(self, problem=self.problem.with_options(samples=samples)), self.test
        if not isinstance(links, LinkSet) or not 0 < samples < links.snapshots:
            return case
        rng = device_generator(links.device, self.problem.options.seed, "test")
        index = torch.randperm(links.snapshots, generator=rng, device=rng.device)[:samples]
        hops = {name: getattr(links, name) for name in ("first_hop", "second_hop", "direct_hop")}
        some = {name: hop[index] for name, hop in hops.items() if hop is not None and len(hop) > 1}
        return replace(case, test=replace(links, **some, extent=(samples, links.subcarriers)))

    def groups(self) -> Iterator[Group]:
        """The instances in groups that fit the memory. They are the same at every call."""
        problem, first = self.problem, 0
        for instances, test in self._instances():
            options = problem.options.part(first, instances.count, self.count)
            options = options if problem.options.pooled else problem.options
            yield Group(replace(problem, instances=instances, options=options, first=first), test)
            first += instances.count

    def parts(self, design: Design) -> Iterator[tuple[Group, Design]]:
        """Groups whose instances can be measured at once, each with its part of the `design`."""
        options, first = self.problem.options, 0
        # Predictions need no draws, and so no more room.
        whole = not (options.scored_samples or options.slotted or design.redrawn)
        for problem, test in self.groups():
            for part in [problem] if whole else problem.batches(max(options.scored_samples, 2048)):
                tested = part.instances if problem.training.batch_shape else test
                yield Group(part, tested), design.part(first, part.count)
                first += part.count

    def _instances(self) -> Iterator[tuple[Instances, Instances]]:
        """Those of each group: for the method, and for the scorer."""
        problem, options, source = self.problem, self.problem.options, self.test
        if options.instantaneous:
            sounding = problem.sounding
            rng = Streams.of(source.device, options.seed, "pilots", 2)
            for truth in self._channels():
                known = KnownChannels(problem.training, known=truth)
                seen: Instances = known
                if sounding is not None:
                    seen = SoundedChannels(
                        problem.training, pilots=PilotReceiver(truth, sounding, rng)
                    )
                yield seen, known
        elif isinstance(source, WithExample) and source.random_users:
            each = source.columns * (400 * source.elements + 64 * source.antennas**2)
            each += 32 * source.antennas * source.elements
            size = max(1, group_bytes(source.device) // 2 // max(each, CHUNK_BYTES // _MOST_DROPS))
            for first in range(0, self.count, size):
                drops = source.drops(min(size, self.count - first), options.seed, first)[0]
                yield (batch := Instances(drops)), batch
        else:
            same = source is problem.training
            yield problem.instances, problem.instances if same else Instances(source)

    def _channels(self) -> Iterator[Draws]:
        """A link set's snapshots, or a scenario's test draws with their whole G, as batches."""
        source, options, size = self.test, self.problem.options, channels_at_once(self.problem)
        fading = fading_of(source, apart=not options.one_generator)
        # Known snapshots are taken to hold their phase noise. Under pilots it is drawn.
        if isinstance(fading, Snapshots) and not (options.from_pilots and source.subcarriers == 1):
            index = torch.arange(self.count, device=source.device) % fading.extent[0]
            yield from map(fading.known(slice(None)).select, index.split(size))
            return
        if isinstance(fading, Snapshots):
            fading = replace(fading, noisy=True)
        if isinstance(fading, DropFading | FunctionFading):  # Every other method has these drops.
            fading = replace(fading, key=drop_key(options.seed))
        if isinstance(fading, FunctionFading):
            streams = Streams.of(source.device, options.seed, "test")
            yield from fading.channel_batches(self.count, size, streams)
            return
        rng: Random = Streams.of(source.device, options.seed, "links", 1)  # not those of `draw`
        pieces = scoring_draws(fading, self.count, options.seed)
        if options.one_generator:
            rng = device_generator(source.device, options.seed, "links")
            pieces = fading.pieces(
                self.count, device_generator(source.device, options.seed, "test")
            )
        for piece in pieces:
            yield from (each.apart() for each in fading.with_first_hop(piece, rng).split(size))
