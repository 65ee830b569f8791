"""What is learned. A task has a network, a loss and a yardstick; the training loop is shared."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.api.evaluate import evaluate
from torchstar.api.precoding import scheme_of
from torchstar.api.solve import solve
from torchstar.api.sources import load
from torchstar.draws.fading import Fading, RandomFading, fading_of
from torchstar.errors import InputError, blaming
from torchstar.learning.recipe import Recipe, Schedule, SiteRecipe
from torchstar.learning.stream import draw_batch
from torchstar.learning.validation import best_known_sinr, gap_db
from torchstar.networks.checkpoint import Network
from torchstar.networks.network import WarmStartNetwork
from torchstar.networks.site import Site
from torchstar.networks.site_network import MAX_ELEMENTS, SiteNetwork, Users
from torchstar.objectives.gaussian import DeterministicEquivalent
from torchstar.precoders.sinr import SinrParameters, rate_of
from torchstar.scenario.population import Drops
from torchstar.scenario.schema import PilotKeys, Scenario
from torchstar.sources.drops import RandomUsers
from torchstar.sources.from_scenario import Scene
from torchstar.sources.statistics import Statistics
from torchstar.tensors import cast, device_generator, generator, map_tensors

_TRAINING, _VALIDATION = 0, 1
_HELD_OUT = 8  # scenarios in a batch
_VALIDATION_DRAWS = 200


class Task(ABC):
    recipe: Schedule
    summary: str  # the key under which `validate`'s figures are kept
    tag: str  # the pattern of their names in TensorBoard
    gradient_norm: float
    held_out: list[tuple[Statistics, Tensor]]  # batches, with what full solves reach on them

    def about(self) -> dict[str, Any]:
        """What the checkpoint records, and a resumed run must agree in."""
        return {"recipe": self.recipe.model_dump(mode="json")}

    @abstractmethod
    def network(self) -> Network:
        """Untrained."""

    @abstractmethod
    def require_fit(self, network: Network, about: dict[str, Any]) -> None:
        """Refuse a checkpoint that this task cannot go on from."""

    @abstractmethod
    def scenario_bytes(self) -> int: ...

    @abstractmethod
    def loss(self, network: Any, step: int, rank: int, device: torch.device) -> Tensor:
        """On the scenarios that process `rank` trains on at `step`."""

    @abstractmethod
    def hold_out(self, device: torch.device) -> None: ...

    @abstractmethod
    def validate(self, network: Any) -> tuple[dict[str, float], Tensor]:
        """The figures on the held-out batches, and the last one's surfaces."""


def training_batch(recipe: Recipe, step: int, rank: int) -> Statistics:
    rng = generator(recipe.seed, "scenarios", _TRAINING, step, rank)
    return draw_batch(recipe.scenarios, recipe.batch_size, rng)


class AnyScenario(Task):
    """Maximises the deterministic equivalent's level, which distortion does not flatten."""

    recipe: Recipe
    summary, tag, gradient_norm = "validation_gap_db", "{}_gap_db", 0.1

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe

    def network(self) -> Network:
        return WarmStartNetwork(self.recipe.layers, self.recipe.width)

    def require_fit(self, network: Network, about: dict[str, Any]) -> None:
        if not isinstance(network, WarmStartNetwork):
            raise InputError("it is a site's network; name that site in the recipe")

    def scenario_bytes(self) -> int:
        recipe, ranges = self.recipe, self.recipe.scenarios
        each = recipe.layers * (40 * recipe.width + 2000) + 500 * ranges.users[1]
        return ranges.rows[1] * ranges.columns[1] * each

    def loss(self, network: Any, step: int, rank: int, device: torch.device) -> Tensor:
        batch = training_batch(self.recipe, step, rank).to(device, torch.float32)
        return -DeterministicEquivalent(batch).level(network(batch)).mean()

    def hold_out(self, device: torch.device) -> None:
        recipe, rng = self.recipe, generator(self.recipe.seed, "scenarios", _VALIDATION)
        plain, count = recipe.scenarios.plain(), recipe.validation_batches
        batches = [draw_batch(plain, _HELD_OUT, rng).to(device) for _ in range(count)]
        self.held_out = [(each, best_known_sinr(each, 3, 300)) for each in batches]

    def validate(self, network: Any) -> tuple[dict[str, float], Tensor]:
        parts = []
        for batch, best in self.held_out:
            surface = network(batch.to(torch.float32))
            parts.append(gap_db(best, DeterministicEquivalent(batch)(surface)))
        gaps = torch.cat(parts)
        figures = {"mean": gaps.mean(), "median": gaps.median(), "worst": gaps.max()}
        return {name: value.item() for name, value in figures.items()}, surface


class OneSite(Task):
    """Maximises the delivered rate of a few fresh draws for each set of users."""

    recipe: SiteRecipe
    summary, tag, gradient_norm = "validation_rate", "{}", 1.0

    def __init__(self, recipe: SiteRecipe) -> None:
        self.recipe = recipe
        with blaming("site"):
            source = load(recipe.site)
            keys = source.origin.get("scenario", {})
            if keys.get("surface", {}).get("facing_deg") is None or source.grid is None:
                raise InputError(
                    f"{recipe.site} is not placed; give a scenario with surface.facing_deg"
                )
            if source.elements > MAX_ELEMENTS:
                raise InputError(
                    f"it has {source.elements:,} elements; use at most {MAX_ELEMENTS:,}"
                )
            if isinstance(source, RandomUsers):
                raise InputError(
                    f"{recipe.site} has random users; give it fixed ones, and the ranges as the "
                    "recipe's users"
                )
        if source.pilots is not None:
            warnings.warn(
                f"{recipe.site}: pilot_dbm is ignored; the network learns on known channels",
                stacklevel=2,
            )
        keys = {key: value for key, value in keys.items() if key not in PilotKeys.model_fields}
        self.scene = Scene(Scenario.parse(keys))
        self.site = self.scene.example()
        self._fading = fading_of(self.site)
        self.scheme = scheme_of(
            recipe.utility, recipe.precoder, source.antennas, recipe.users.count[1]
        )

    def drops(self, size: int, rng: np.random.Generator, users: int | None = None) -> Drops:
        """`size` drops of so many `users`, or of a random number."""
        ranges = self.recipe.users
        users = users or int(rng.integers(*ranges.count, endpoint=True))
        return ranges.population(self.scene.layout, users).drops(int(rng.integers(2**63)), 0, size)

    def batch(self, drops: Drops, device: torch.device) -> tuple[Users, Fading]:
        """What the network is told of `drops`, and their fading, in float32."""
        links, power = self.scene.links(drops), self.site.power.expand(len(drops.side))
        assert isinstance(self._fading, RandomFading)
        assert links.los is not None
        users = Users.of(links.side, power, links.path_gain, links.scattering, links.los)
        fading = self._fading.with_users(links, self.scene.grid, coarse=True)
        return map_tensors(lambda each: cast(each, device, torch.float32), (users, fading))

    def about(self) -> dict[str, Any]:
        return super().about() | {"site": self.scene.scenario.described()}

    def network(self) -> Network:
        recipe, site = self.recipe, self.site
        return SiteNetwork(recipe.layers, recipe.width, site.elements, site.antennas).settle(site)

    def require_fit(self, network: Network, about: dict[str, Any]) -> None:
        if not isinstance(network, SiteNetwork):
            raise InputError("it is no site's network; leave --checkpoint out")
        Site(about).require_same(self.site, network.known)

    def scenario_bytes(self) -> int:
        recipe, users = self.recipe, self.recipe.users.count[1]
        fields = self.site.elements * (200 * recipe.draws + 100 * recipe.layers)
        return users * (fields + 20 * recipe.layers * recipe.width * (users + 4))

    def loss(self, network: Any, step: int, rank: int, device: torch.device) -> Tensor:
        recipe, key = self.recipe, (_TRAINING, step, rank)
        rng = generator(recipe.seed, "scenarios", *key)
        users, fading = self.batch(self.drops(recipe.batch_size, rng), device)
        draws = fading.draw(recipe.draws, device_generator(device, recipe.seed, "ascent", *key))
        site, ones = SinrParameters.of(self.site), torch.ones_like(users.snr[0]).double()
        params = SinrParameters(site.power, ones, ones, site.transmit, site.receive)
        params = map_tensors(lambda values: values.to(device), params)
        sinr = self.scheme.sinr(draws.channels(network(users)), params, inexact=True)[0]
        return -self.scheme.utility.scale(ones) * rate_of(sinr).mean()

    def _options(self) -> dict[str, Any]:
        names = {"utility": self.recipe.utility, "precoder": self.recipe.precoder}
        return {**names, "samples": _VALIDATION_DRAWS}

    def hold_out(self, device: torch.device) -> None:
        rng, count = (
            generator(self.recipe.seed, "scenarios", _VALIDATION),
            self.recipe.validation_batches,
        )
        fewest, most = self.recipe.users.count
        sizes = [round(fewest + (most - fewest) * (index + 0.5) / count) for index in range(count)]
        batches = [self.scene.statistics(self.drops(_HELD_OUT, rng, n)).to(device) for n in sizes]
        self.held_out = [(each, solve(each, **self._options()).rate) for each in batches]

    def validate(self, network: Any) -> tuple[dict[str, float], Tensor]:
        rates = []
        for batch, _ in self.held_out:
            surface = network(Users.at(batch))
            rates.append(evaluate(batch, surface, **self._options()).rate)
        one_pass, solved = (
            torch.cat(each).mean().item() for each in (rates, [best for _, best in self.held_out])
        )
        return {"one_pass": one_pass, "full_solve": solved, "shortfall": solved - one_pass}, surface


def task_of(recipe: Recipe | SiteRecipe) -> Task:
    return OneSite(recipe) if isinstance(recipe, SiteRecipe) else AnyScenario(recipe)
