"""What is learned: a network, its objective and its validation. The training loop is shared."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchstar.api.entrance import case_of, method_of
from torchstar.api.sources import load, prepared
from torchstar.errors import ConvergenceWarning, InputError, MethodError, blaming, warn
from torchstar.io.code import load_code, user_object
from torchstar.learning.instances import (
    VALIDATION_INSTANCES,
    Instances,
    SiteInstances,
    within_budget,
)
from torchstar.learning.provenance import code_record, source_record
from torchstar.learning.recipe import Recipe, Schedule, SiteRecipe
from torchstar.learning.stream import draw_batch
from torchstar.learning.validation import best_known_sinr, gap_db
from torchstar.methods.own_method import checked, own_method
from torchstar.methods.running import designed
from torchstar.networks.checkpoint import writable_copy
from torchstar.networks.network import WarmStartNetwork
from torchstar.objectives.gaussian import DeterministicEquivalent
from torchstar.objectives.utility import has_constraints
from torchstar.problem.case import Case
from torchstar.problem.checks import check_rank
from torchstar.problem.options import AUTO, Options
from torchstar.problem.parts import NETWORKS, require_compatible
from torchstar.problem.problem import Method, Problem
from torchstar.problem.scorer import score
from torchstar.problem.slots import Slots
from torchstar.progress import Monitor
from torchstar.scenario.schema import PilotKeys, Scenario
from torchstar.sources.drops import example_of
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.response import through
from torchstar.tensors import CPU, digest_of, generator, white
from torchstar.user_code import name_of, place_of, text_digest

_TRAINING, _VALIDATION = 0, 1
_CONSTRAINED_DRAWS = 64  # of each drop; with fewer, their noise would pass for violations
_VALIDATION_KEYS = {"samples", "optimizer", "starts", "max_iterations", "tolerance"}

Example = tuple[Source, Tensor]
"""One validation instance's source, and the network's surface for it."""


class Task(ABC):
    recipe: Schedule
    kind: str  # its network's row of `NETWORKS`
    source: Source | None = None
    summary: str  # the key under which `validate`'s figures are kept
    tag: str  # the pattern of their names in TensorBoard

    def about(self) -> dict[str, Any]:
        """What the checkpoint records, and a resumed run must agree in."""
        return {"recipe": self.recipe.model_dump(mode="json")}

    @abstractmethod
    def network(self) -> nn.Module:
        """Untrained, on the CPU."""

    @abstractmethod
    def instance_bytes(self) -> int: ...

    @abstractmethod
    def to(self, device: torch.device) -> None:
        """Its batches are on that `device` from now on."""

    @abstractmethod
    def outputs(self, network: nn.Module, step: int, rank: int) -> Tensor:
        """The value and the constraints [B, 1 + C], each of about unit size, of the instances that
        process `rank` trains on at `step`."""

    def try_validation(self, network: nn.Module) -> None:  # noqa: B027
        """Refuse now a network that only the first validation would refuse."""

    @abstractmethod
    def hold_out(self) -> None:
        """Draw the validation instances, and solve them in full."""

    @abstractmethod
    def validate(self, network: nn.Module) -> tuple[dict[str, float], Example]: ...


def training_batch(recipe: Recipe, step: int, rank: int) -> Statistics:
    rng = generator(recipe.seed, "scenarios", _TRAINING, step, rank)
    return draw_batch(recipe.scenarios, recipe.batch_size, rng)


class AnyScenario(Task):
    """Maximises the deterministic equivalent's level, which distortion does not flatten."""

    recipe: Recipe
    kind, summary, tag = "general", "validation_gap_db", "{}_gap_db"

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.device = recipe, CPU

    def network(self) -> nn.Module:
        return WarmStartNetwork.untrained(self.recipe, None)

    def instance_bytes(self) -> int:
        recipe, ranges = self.recipe, self.recipe.scenarios
        each = recipe.layers * (40 * recipe.width + 2000) + 500 * ranges.users[1]
        return ranges.rows[1] * ranges.columns[1] * each

    def to(self, device: torch.device) -> None:
        self.device = device

    def _surfaces(self, network: nn.Module, batch: Statistics) -> Tensor:
        return _called(network, case_of(batch, Options(), Monitor()).problem)[0]

    def outputs(self, network: nn.Module, step: int, rank: int) -> Tensor:
        batch = training_batch(self.recipe, step, rank).to(self.device, torch.float32)
        return DeterministicEquivalent(batch).level(self._surfaces(network, batch)).unsqueeze(-1)

    def hold_out(self) -> None:
        recipe, rng = self.recipe, generator(self.recipe.seed, "scenarios", _VALIDATION)
        plain, count = recipe.scenarios.plain(), recipe.validation_batches
        batches = [draw_batch(plain, VALIDATION_INSTANCES, rng) for _ in range(count)]
        batches = [each.to(self.device) for each in batches]
        self.held_out = [(each, best_known_sinr(each, 3, 300)) for each in batches]

    def validate(self, network: nn.Module) -> tuple[dict[str, float], Example]:
        parts = []
        for batch, best in self.held_out:
            surfaces = self._surfaces(network, batch.to(torch.float32))
            parts.append(gap_db(best, DeterministicEquivalent(batch)(surfaces)))
        gaps = torch.cat(parts)
        figures = {"mean": gaps.mean(), "median": gaps.median(), "worst": gaps.max()}
        return {name: value.item() for name, value in figures.items()}, (batch[0], surfaces[0])


def _called(network: Callable[[Problem], Any], problem: Problem) -> tuple[Tensor, Tensor | None]:
    """The network's held surfaces and any beams, checked as a method's are, with their gradient."""
    name = name_of(network)
    try:
        given = network(problem)
    except Exception as error:
        message = f"network: {name} raised {type(error).__name__}{place_of(error)}: {error}"
        raise MethodError(message) from error
    try:
        surfaces, beams = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        for each in (surfaces, beams):
            if not isinstance(each, Tensor | None):
                raise ValueError(f"gave {type(each).__name__}; to train it, give tensors")
        checked(problem, given)
    except ValueError as error:
        raise MethodError(f"network: {name} {error}") from None
    dtype = problem.training.dtype.to_complex()
    return problem.response.held(surfaces), None if beams is None else beams.to(dtype)


def _with_random_beams(problem: Problem) -> tuple[Tensor, Tensor]:
    """Random surfaces, and beams at half the budget."""
    beams = white(problem.rng, problem.training.dtype.to_complex(), *problem.beam_shape)
    return problem.random(), within_budget(problem, beams) / 2**0.5


def _scored(cases: list[Case], method: Method) -> tuple[float, float | None, Tensor]:
    """A method's mean rate or value, the share of instances that fail any constraints, and the last
    case's surfaces."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        designs, results = zip(
            *(score(case, designed(case, method)) for case in cases), strict=True
        )
    values = [
        (each.simulated_rate if each.value is None else each.value).mean() for each in results
    ]
    share = None
    if results[0].infeasible is not None:
        share = sum(int(each.infeasible.sum()) for each in results) / sum(c.count for c in cases)
    return torch.stack(values).mean().item(), share, designs[-1].surfaces


def _placed(source: Source, name: Any) -> Scenario:
    keys = source.origin.get("scenario", {}) if isinstance(source.origin, dict) else {}
    if keys.get("surface", {}).get("facing_deg") is None:
        raise InputError(
            f"site: {name} is not placed; give a scenario with surface.facing_deg, or train a "
            "network of your own without the recipe's users"
        )
    return Scenario.parse(keys)


class OneSource(Task):
    """Maximises the objective of `solve`'s problem at the network's surfaces and any beams."""

    recipe: SiteRecipe
    source: Source
    tag = "{}"

    def __init__(self, recipe: SiteRecipe) -> None:
        self.recipe, self.kind, site = recipe, recipe.kind, recipe.site
        if isinstance(site, Source) and recipe.changes:
            raise InputError(f"{next(iter(recipe.changes))}: the source is loaded; give it to load")
        with blaming("site"):
            site = site if isinstance(site, Source) else load(site, overrides=recipe.changes)
        with prepared(site, None) as self.source:
            self.instances = self._instances(recipe.options())
        self.options = self.instances.problem.options
        constrained = has_constraints(getattr(self.instances.problem.metric_of, "utility", None))
        few_draws = not (self.instances.fixed or self.options.instantaneous)
        if constrained and few_draws and "draws" not in recipe.model_fields_set:
            self.recipe = recipe.model_copy(update={"draws": _CONSTRAINED_DRAWS})
        self.units: Tensor | None = None
        self.needs_beams = False  # whether the utility has a value only for a design's own beams
        self.summary = "validation_value" if self.options.own else "validation_rate"
        self.own = None if recipe.network is None else user_object("network", recipe.network)

    def _instances(self, options: Options) -> Instances:
        recipe, source = self.recipe, self.source
        scenario = _placed(source, recipe.site) if self.kind == "site" else None
        alike = bool(scenario) and not source.random_users and source.receivers.plain
        ranged = "users" in recipe.model_fields_set or alike
        switches = {
            "several antennas": source.receivers.several,
            "training": True,
            "a recipe's users": ranged,
            "random users": source.random_users,
            "pilot_dbm": source.pilots is not None,
            "amplifier": source.amplifier is not None,
        }
        chosen = options.chosen() | {name: "on" if on else "off" for name, on in switches.items()}
        del chosen["start"]  # Only the validation's solve has one, and chooses it itself.
        require_compatible(chosen | {"network": self.kind, "site": "given", "source": source.kind})
        if not ranged:
            return Instances(source, options)
        if source.pilots is not None and options.precoder == AUTO and not options.own:
            options = replace(options, precoder="optimal")  # as in release 0.3
            warn(
                f"{recipe.site}: the network learns for the optimal precoder on known channels; "
                "set precoder to mmse to learn with the pilots"
            )
        return SiteInstances(scenario or _placed(source, recipe.site), recipe.users, options)

    def about(self) -> dict[str, Any]:
        """Release 0.3 had only the keys of `recipe`, and recorded no pilots in the `site`."""
        recipe, options, site = self.recipe, self.options, source_record(self.source)
        unused = {"users"} if not isinstance(self.instances, SiteInstances) else set()
        unused |= {"patterns", "ports"}  # The network's own sizes and the table are recorded.
        unused |= {"layers", "width"} if self.kind == "own" else set()
        keys = recipe.model_dump(mode="json", include={*Schedule.model_fields, "users", "draws"})
        keys = {name: value for name, value in keys.items() if name not in unused}
        keys["site"] = recipe.site if isinstance(recipe.site, str) else "given"
        keys |= {"utility": options.utility_name, "precoder": options.precoder}
        problem = {
            name: value
            for name, value in recipe
            if name not in {*keys, *unused, *_VALIDATION_KEYS, "network", "observes", "states"}
            and value != SiteRecipe.model_fields[name].default
        }
        if options.states is not None:
            problem["states"] = digest_of(options.states.coefficients)[:16]
        if (model := options.surface_model) is not None:
            model = (
                load_code("surface_model", model, made=False) if isinstance(model, str) else model
            )
            problem["surface_model"] = code_record(model, saved=False)
        if options.own:
            utility = self.instances.problem.metric_of.utility  # type: ignore[attr-defined]
            problem["utility"] = code_record(utility, saved=False)
        pilots = {name: site[name] for name in PilotKeys.model_fields if name in site}
        if options.own or options.from_pilots or options.fixed_powers:
            problem |= pilots
        about = {"recipe": keys, "site": {k: v for k, v in site.items() if k not in pilots}}
        about |= self.instances.record()
        network = None
        if self.own is not None:
            network = code_record(self.own, saved=True) | {"text": text_digest(self.own)}
        return about | {"problem": problem or None, "network": network}

    def network(self) -> nn.Module:
        if self.own is None:
            # Of a link set, it may see only the training snapshots.
            source = self.instances.problem.training if self.source.snapshots else self.source
            return NETWORKS[self.kind].maker().untrained(self.recipe, source.to(CPU))
        if not isinstance(self.own, nn.Module):
            raise InputError(
                f"network: {name_of(self.own)} has no parameters to train; give a torch.nn.Module"
            )
        network = writable_copy(self.own)
        # Layers that were set to evaluation inside a module in training stay so.
        return network if network.training else network.train()

    def instance_bytes(self) -> int:
        recipe, source = self.recipe, self.instances.problem.training
        fields = source.elements * (200 * recipe.draws + 100 * recipe.layers)
        return source.columns * (fields + 20 * recipe.layers * recipe.width * (source.columns + 4))

    def to(self, device: torch.device) -> None:
        self.instances.to(device)

    def _outputs(self, network: Callable[[Problem], Any], step: int, rank: int) -> Tensor:
        recipe, instances, each = self.recipe, self.instances, []
        rng = generator(recipe.seed, "scenarios", _TRAINING, step, rank)
        batch = instances.batch(recipe.batch_size, rng)
        given, true = (Slots.of(each, every_node=True) for each in batch)
        draws = recipe.draws * (recipe.batch_size if instances.fixed else 1)
        for known, slot in zip(given.problems, true.problems, strict=True):
            surfaces, beams = _called(network, known)
            each.append(slot.outputs(surfaces, draws, beams, fitted=True).float())
        return true.rate(torch.stack(each)[..., 0]).unsqueeze(-1) if true.sides else each[0]

    def _units(self) -> Tensor:
        """The sizes of an own utility's outputs. Adam's ε and the clipping assume about 1."""
        try:
            outputs = self._outputs(Problem.random, 0, 0)
        except InputError:
            if not self.options.instantaneous:
                raise
            outputs, self.needs_beams = self._outputs(_with_random_beams, 0, 0), True
        sizes = outputs.detach().abs().nanmean(0)
        return sizes.where(sizes > 0, 1)

    def outputs(self, network: nn.Module, step: int, rank: int) -> Tensor:
        outputs = self._outputs(network, step, rank)
        if not self.options.own:
            return outputs
        self.units = (self._units() if self.units is None else self.units).to(outputs.device)
        return outputs / self.units

    def try_validation(self, network: nn.Module) -> None:
        """It runs a copy of the network, in the source's precision."""
        if self.own is not None:
            rng = generator(self.recipe.seed, "scenarios", _VALIDATION)
            designed(self.instances.validation(1, rng)[0], own_method(network))

    def hold_out(self) -> None:
        rng = generator(self.recipe.seed, "scenarios", _VALIDATION)
        self.cases = self.instances.validation(self.recipe.validation_batches, rng)
        check_rank(self.cases[-1].problem)
        self.solved: dict[str, float | None] = {}
        if not self.needs_beams:  # Our search gives none.
            value, share, _ = _scored(self.cases, method_of(self.cases[0].problem.options))
            self.solved = {"full_solve": value, "full_solve_infeasible_share": share}

    def validate(self, network: nn.Module) -> tuple[dict[str, float], Example]:
        one_pass, share, surfaces = _scored(self.cases, own_method(network))
        figures = {"one_pass": one_pass, "infeasible_share": share} | self.solved
        if (solved := figures.get("full_solve")) is not None:
            figures["shortfall"] = solved - one_pass
        first = next(self.cases[-1].groups()).problem.singles()[0].training
        example = through(example_of(first), first.response)
        return {name: x for name, x in figures.items() if x is not None}, (example, surfaces[0])


def task_of(recipe: Recipe | SiteRecipe) -> Task:
    return OneSource(recipe) if isinstance(recipe, SiteRecipe) else AnyScenario(recipe)
