"""Random users: a scenario with regions or ranges, as a source of drops."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstar.scenario.population import Population
from torchstar.scenario.schema import Scenario
from torchstar.sources.from_scenario import Scene, statistics_from_scenario
from torchstar.sources.source import Source, common_fields, with_origin
from torchstar.sources.statistics import Statistics
from torchstar.tensors import generator, map_tensors


def drop_key(seed: int, training: bool = False) -> int:
    """The key of a seed's drops. Those for `training` are independent of those that are scored."""
    return int(generator(seed, "drops", int(training)).integers(2**63))


def drop_seed(seed: int, drop: int) -> int:
    """The seed of one drop's own draws, which are independent of every other drop's."""
    return int(generator(seed, "drops", 2, drop).integers(2**32))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WithExample(Source):
    """A source that makes its links on demand, and knows their sizes from an example."""

    example: Source  # The power, hardware and pilots are this source's, and not the example's.

    @property
    def antennas(self) -> int:
        return self.example.antennas

    @property
    def elements(self) -> int:
        return self.example.elements

    @property
    def has_direct_links(self) -> bool:
        return self.example.has_direct_links

    @abstractmethod
    def drops(
        self, count: int, seed: int, first: int = 0, training: bool = False
    ) -> tuple[Source, Tensor | None]:
        """Drops `first` to `first + count` as one batch [D], and any positions [D, K, 3]."""

    def _for_drops(self, count: int) -> dict[str, Any]:
        return {
            name: map_tensors(lambda values: values.expand(count, *values.shape), value)
            for name, value in common_fields(self).items()
        }


def example_of(source: Source) -> Any:
    """One drop of random users, or some of a function's snapshots. Others stand for themselves."""
    return source.example if isinstance(source, WithExample) else source


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RandomUsers(WithExample):
    """A scenario whose K users are placed anew in every drop. Each keeps its side."""

    scene: Scene
    population: Population
    example: Statistics  # the links of one drop

    @property
    def kind(self) -> str:
        return self.example.kind

    @property
    def is_classic(self) -> bool:
        return self.pilots is None and self.scene.scenario.classic

    @property
    def random_users(self) -> bool:
        return True

    @property
    def grid(self) -> tuple[int, int]:
        return self.scene.grid

    @property
    def first_hop_amplitude(self) -> Tensor:
        return self.example.first_hop_amplitude

    def positions(self, count: int, seed: int) -> Tensor:
        """Of the users in the first `count` drops, [D, K, 3] in metres."""
        places = self._tensor(self.population.drops(drop_key(seed), 0, count).position)
        return self.receivers.of_users(places, -2)

    def drops(
        self, count: int, seed: int, first: int = 0, training: bool = False
    ) -> tuple[Statistics, Tensor]:
        drops = self.population.drops(drop_key(seed, training), first, count)
        batch = self.scene.statistics(drops, deferred=training).to(self.device, self.dtype)
        return replace(batch, **self._for_drops(count)), self._tensor(drops.position)

    def _tensor(self, values: object) -> Tensor:
        return torch.as_tensor(values, dtype=self.dtype, device=self.device)


def source_from_scenario(scenario: Scenario) -> Statistics | RandomUsers:
    """Its statistics, or its random users if it has a region or a range."""
    if not scenario.random:
        return statistics_from_scenario(scenario)
    scene = Scene(scenario)
    source = RandomUsers(
        scene=scene, population=scene.population, example=scene.example(), **scene.common
    )
    return with_origin(source, {"scenario": scenario.described()})
