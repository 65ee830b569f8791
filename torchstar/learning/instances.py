"""Fresh batches of a source's instances for training, and fixed ones for its validation.

Each batch has a seed of its own, so it shares no drop and no draw with a solve of that source.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.api.entrance import case_of
from torchstar.api.networks import first_snapshot
from torchstar.api.responses import response_for
from torchstar.draws.draws import Draws
from torchstar.draws.fading import Fading, Snapshots, fading_of
from torchstar.draws.receiver import PilotReceiver
from torchstar.limits import MAX_SEED
from torchstar.networks.site import UserRanges
from torchstar.objectives.setting import Setting
from torchstar.precoders.budgets import limited
from torchstar.problem import instances
from torchstar.problem.case import Case, split
from torchstar.problem.options import HOLDOUT, Options
from torchstar.problem.problem import Problem
from torchstar.progress import Monitor
from torchstar.scenario.schema import Scenario
from torchstar.sources.drops import WithExample
from torchstar.sources.from_scenario import Scene
from torchstar.sources.links import LinkSet
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.response import through
from torchstar.tensors import cast, device_generator, map_tensors

VALIDATION_INSTANCES = 8  # in a batch
_VALIDATION_CHANNELS = 32  # in a batch under `instantaneous`, where they vary more
_VALIDATION_DRAWS = 200
_VALIDATION_SHARE = 0.1  # of the snapshots that a design may see


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(MAX_SEED, endpoint=True))


def within_budget(problem: Problem, beams: Tensor) -> Tensor:
    """`beams` in roots of the base station's budget, in roots of watts and scaled down to it."""
    source = problem.training
    return limited(None, beams * source.power.sqrt(), Setting.of(source).params)


class Instances:
    """Of a source as `solve` takes it: its drops, its channels, its scenarios, or itself."""

    def __init__(self, source: Source, options: Options) -> None:
        self.given = options
        case_of(source, options, Monitor())  # It refuses what `solve` would.
        share = HOLDOUT if options.holdout is None else options.holdout
        # Even under `instantaneous`, whose solve needs no training snapshots.
        training, self.validation_source = split(split(source, share)[0], _VALIDATION_SHARE)
        whole = replace(options, holdout=None, test_share=0.0)
        problem = case_of(training, whole, Monitor()).problem
        self.problem = replace(problem, instances=replace(problem.instances, inexact=True))
        self._exact = training

    def to(self, device: torch.device) -> None:
        """Its batches are made on that `device` from now on, in float32."""
        self._exact = self._exact.to(device)
        source = self._exact.to(torch.float32)
        # A user's surface is built for one device and precision.
        self.problem = self.problem.on(through(source, response_for(source, self.problem.options)))
        vars(self).pop("_fading", None)

    def record(self) -> dict[str, Any]:
        """Which snapshots are trained on, so that a solve can warn if it scores them."""
        if not isinstance(links := self._exact, LinkSet):
            return {}
        return {"snapshots": {"first": first_snapshot(links), "count": links.snapshots}}

    @property
    def fixed(self) -> bool:
        """Whether every batch is the same one instance."""
        source = self.problem.training
        return not (source.random_users or source.batch_shape or self.given.instantaneous)

    @cached_property
    def _fading(self) -> Fading:
        fading = fading_of(through(self._exact, self.problem.training.response), coarse=True)
        return map_tensors(lambda values: cast(values, None, torch.float32), fading)

    def _channels(self, size: int, rng: torch.Generator) -> Draws:
        fading = self._fading
        if not isinstance(fading, Snapshots):
            return fading.known_channels(size, rng)
        # As when they are scored, phase noise is drawn only for a single carrier under pilots.
        if self.problem.options.from_pilots and fading.extent[1] == 1:
            return replace(fading, noisy=True).draw(size, rng).apart()
        index = torch.randint(fading.extent[0], (size,), generator=rng, device=rng.device)
        return fading.known(slice(None)).select(index)

    def _scenarios(self, size: int, rng: np.random.Generator) -> Source:
        source = self.problem.training
        if isinstance(source, WithExample) and source.random_users:
            return source.drops(size, _seed(rng), training=True)[0]
        if isinstance(source, Statistics) and source.batch_shape:
            index = rng.permutation(source.batch_shape[0])[:size]
            return source[torch.as_tensor(index, device=source.device)]
        return source

    def batch(self, size: int, rng: np.random.Generator) -> tuple[Problem, Problem]:
        """The problem that a network is given, and the one whose objective scores its surfaces.

        They differ where channels are known only from pilots: the second has the true ones.
        """
        problem = self.problem.with_options(seed=_seed(rng))
        if not problem.options.instantaneous:
            problem = problem.on(through(self._scenarios(size, rng), problem.training.response))
            return problem, problem
        draws = device_generator(problem.training.device, problem.options.seed, "ascent")
        source, truth = problem.training, self._channels(size, draws)
        known = replace(problem, instances=instances.KnownChannels(source, True, known=truth))
        if (sounding := problem.sounding) is None:
            return known, known
        sounded = instances.SoundedChannels(
            source, True, pilots=PilotReceiver(truth, sounding, draws)
        )
        return replace(problem, instances=sounded), known

    def _case(self, source: Source, rng: np.random.Generator, **changes: int | None) -> Case:
        samples = self.given.samples or _VALIDATION_DRAWS
        options = replace(self.given, seed=_seed(rng), samples=samples, holdout=None)
        return case_of(source, replace(options, **changes), Monitor())  # type: ignore[arg-type]

    def validation(self, batches: int, rng: np.random.Generator) -> list[Case]:
        source, count = self._exact, batches * VALIDATION_INSTANCES
        if source.snapshots is not None:
            case = self._case(source, rng)
            source = through(source, response := case.problem.training.response)
            test = through(self.validation_source.to(source.device), response)
            known = case.problem.options.instantaneous and source.pilots is None
            problem = case.problem.on(test if known else source)
            return [Case(problem, test, held_out=not known)]
        if self.given.instantaneous:
            count = self.given.samples or batches * _VALIDATION_CHANNELS
            return [self._case(source, rng, samples=count)]
        if isinstance(source, Statistics) and source.batch_shape:
            source = source[:count]
        return [self._case(source, rng, drops=count if source.random_users else None)]


class SiteInstances(Instances):
    """Of a site whose users, their number and their sides come from a recipe's `ranges`."""

    def __init__(self, scenario: Scenario, ranges: UserRanges, options: Options) -> None:
        first, (fewest, most) = scenario.users[0], ranges.count
        self.ranges, self.scenes = ranges, {}
        for count in range(fewest, most + 1):  # Each has its own number of pilot symbols.
            users = [first.model_copy(update={"count": count, "served": True})]
            self.scenes[count] = Scene(scenario.model_copy(update={"users": users}))
        super().__init__(self.scenes[most].example(), options)

    fixed = False

    def drops(
        self, size: int, users: int, rng: np.random.Generator, deferred: bool = False
    ) -> Statistics:
        scene = self.scenes[users]
        drops = self.ranges.population(scene.layout, users).drops(_seed(rng), 0, size)
        return scene.statistics(drops, deferred)

    def _scenarios(self, size: int, rng: np.random.Generator) -> Source:
        users = int(rng.integers(*self.ranges.count, endpoint=True))
        return self.drops(size, users, rng, deferred=True).to(self._exact.device, torch.float32)

    def validation(self, batches: int, rng: np.random.Generator) -> list[Case]:
        fewest, most = self.ranges.count
        sizes = [round(fewest + (most - fewest) * (i + 0.5) / batches) for i in range(batches)]
        drops = [self.drops(VALIDATION_INSTANCES, users, rng) for users in sizes]
        return [self._case(each.to(self._exact.device), rng) for each in drops]
