"""A problem together with the test set that scores its designs. Methods never get one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Snapshots, fading_of
from torchstar.draws.receiver import PilotReceiver
from torchstar.problem.channels import scoring_count, scoring_draws
from torchstar.problem.problem import Problem
from torchstar.sources.links import LinkSet, held_out, snapshots_of
from torchstar.sources.source import Pilots, Source, with_origin
from torchstar.sources.subsets import singles
from torchstar.tensors import device_generator


def split(source: Source, share: float) -> tuple[Source, Source]:
    """A link set's first snapshots, and its last `share`. Any other source stands for both."""
    if not isinstance(source, LinkSet) or not (count := held_out(source.snapshots, share)):
        return source, source
    return snapshots_of(source, slice(-count)), snapshots_of(source, slice(-count, None))


@dataclass(frozen=True)
class Case:
    problem: Problem
    test: Source  # the scenarios, or the snapshots that score the design
    held_out: bool = False  # whether those are other snapshots than the design's
    truth: Draws | None = None  # in a group under `instantaneous`: its channels, a batch [B]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """From a problem that still has the whole source."""
        options = problem.options
        training, test = split(problem.training, options.test_share or 0)
        if options.instantaneous and not options.from_pilots:
            training = test
        return cls(replace(problem, training=training), test, training is not test)

    @property
    def in_sample(self) -> bool:
        """Whether a choice would see the scored snapshots. A lone snapshot is a known channel."""
        return self.test.snapshots not in (None, 1) and not self.held_out

    @property
    def count(self) -> int:
        """How many instances its groups have in all."""
        options, test = self.problem.options, self.test
        if not options.instantaneous:
            return self.problem.count
        if options.from_pilots:  # Each look at a snapshot has other noise.
            return scoring_count(test, options.scored_samples, varied=True)
        return test.snapshots or options.scored_samples

    def with_pilots(self, pilots: Pilots | None) -> Self:
        training, test = (
            with_origin(replace(each, pilots=pilots), each.origin)
            for each in (self.problem.training, self.test)
        )
        return replace(self, problem=replace(self.problem, training=training), test=test)

    def on_samples(self, samples: int) -> Self:
        """Scored on so many draws, or on at most so many test snapshots, picked at random."""
        case, links = replace(self, problem=self.problem.with_options(samples=samples)), self.test
        if not isinstance(links, LinkSet) or not 0 < samples < links.snapshots:
            return case
        rng = device_generator(links.device, self.problem.options.seed, "scoring")
        index = torch.randperm(links.snapshots, generator=rng, device=rng.device)[:samples]
        hops = {name: getattr(links, name) for name in ("first_hop", "second_hop", "direct_hop")}
        some = {name: hop[index] for name, hop in hops.items() if hop is not None and len(hop) > 1}
        return replace(case, test=replace(links, **some, extent=(samples, links.subcarriers)))

    def singles(self) -> list[Self]:
        """A case for each scenario of a batch."""
        pairs = zip(self.problem.singles(), singles(self.test), strict=True)
        return [replace(self, problem=problem, test=test) for problem, test in pairs]

    def groups(self) -> Iterator[Self]:
        """The instances in groups that fit the memory. They are the same at every call."""
        problem = self.problem
        if not problem.options.instantaneous:
            yield self
            return
        first, total, sounding = 0, self.count, problem.sounding
        for truth in self._channels():
            options = problem.options.part(first, len(truth.user_links), total)
            group = replace(problem, options=options, first=first, known=truth)
            if sounding is not None:
                rng = device_generator(self.test.device, options.seed, "pilots", 2, first)
                group = replace(group, known=None, receiver=PilotReceiver(truth, sounding, rng))
            yield replace(self, problem=group, truth=truth)
            first += len(truth.user_links)

    def _channels(self) -> Iterator[Draws]:
        """A link set's snapshots, or a scenario's test draws with their whole G, as batches."""
        source, options, size = self.test, self.problem.options, self.problem.group_size
        fading = fading_of(source)
        # Known snapshots are taken to hold their phase noise. Under pilots it is drawn.
        if isinstance(fading, Snapshots) and not (options.from_pilots and source.subcarriers == 1):
            index = torch.arange(self.count, device=source.device) % fading.extent[0]
            yield from map(fading.known(slice(None)).select, index.split(size))
            return
        if isinstance(fading, Snapshots):
            fading = replace(fading, noisy=True)
        rng = device_generator(source.device, options.seed, "links")
        for piece in scoring_draws(fading, self.count, options.seed):
            yield from (each.apart() for each in fading.with_first_hop(piece, rng).split(size))
