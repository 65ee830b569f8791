"""The arguments that `compare` and `sweep` share: options of `solve`, methods and a source."""

import inspect
import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

from torchstar.api.solve import solve
from torchstar.api.sources import load
from torchstar.errors import InputError, require_choice
from torchstar.io.atomic import PathLike
from torchstar.io.overrides import apply_overrides
from torchstar.problem.options import AUTO, SIMULATION_SAMPLES, Options, is_own, recorded_name
from torchstar.problem.parts import METHODS, OBJECTIVES
from torchstar.scenario.schema import Scenario
from torchstar.sources.drops import source_from_scenario
from torchstar.sources.from_matrices import parse_levels
from torchstar.sources.source import Source, with_origin
from torchstar.sources.units import watts

_DEFAULTS = {
    each.name: each.default
    for each in fields(Options)
    if each.name in inspect.signature(solve).parameters
}


def design_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """All of `solve`'s options for the design: those `given`, over the defaults."""
    for name in given:
        require_choice("option", name, _DEFAULTS)
    return _DEFAULTS | dict(given)


def for_comparison(options: Mapping[str, Any], source: Source) -> dict[str, Any]:
    """Methods are compared by what they deliver, whatever they were designed for."""
    usual = 0 if source.random_users else SIMULATION_SAMPLES  # Drops always have draws.
    options = {**options, "samples": options["samples"] or usual}
    if options["target_rate"] is None:
        return options
    method, objective = options["method"], options["objective"]
    if method is not None and not is_own(method):
        objective = METHODS[method].options.get("objective", objective)
    if objective != AUTO and not OBJECTIVES[objective].drawn:
        raise InputError(
            f"{recorded_name(method)}: the power that {objective} predicts would not deliver the "
            "target rate; use the objective delivered"
        )
    automatic = options["objective"] == AUTO and not options["instantaneous"]
    return options | {"objective": "delivered"} if automatic else options


def unused_name(name: str, taken: Collection[str]) -> str:
    """`name`, or else the first of `name-2`, `name-3` and so on that is not `taken`."""
    names = itertools.chain([name], (f"{name}-{count}" for count in itertools.count(2)))
    return next(each for each in names if each not in taken)


def own_name(code: Any) -> str:
    """That of a user's function or class. It is fit for a folder, and no built-in method has it."""
    name = re.sub(r"[^\w-]", "", recorded_name(code).rpartition(":")[2]) or "method"
    return f"own_{name}" if name in METHODS else name


def named_methods(methods: Iterable[Any]) -> dict[str, Any]:
    """Each method once, by its name."""
    named: dict[str, Any] = {}
    for method in methods:
        if not any(method is each or method == each for each in named.values()):
            ours = isinstance(method, str) and method in METHODS
            named[method if ours else unused_name(own_name(method), named)] = method
    return named


def require_single(source: Source | PathLike) -> None:
    if isinstance(source, Source) and source.batch_shape:
        raise InputError("source: it is a batch of scenarios; pick one of them")


def scenario_of(source: Source) -> dict[str, Any] | None:
    """The keys that a source was made from, if it is an unchanged scenario."""
    return (source.origin or {}).get("scenario")


def with_keys(source: Source | PathLike, keys: Mapping[str, Any] | None) -> Source:
    """The source under keys as `--set` takes them. Loaded arrays can only change their power."""
    if not isinstance(source, Source):
        return load(source, overrides=keys)
    if not keys:
        return source
    if (scenario := scenario_of(source)) is not None:
        changed = Scenario.parse(apply_overrides(scenario, keys))
        return source_from_scenario(changed).to(source.device, source.dtype)
    if others := set(keys) - {"power_dbm"}:
        raise InputError(
            f"{min(others)}: of arrays that are already loaded, only power_dbm can change; give "
            "the name of their file as the source"
        )
    power = watts(parse_levels(0, keys["power_dbm"]).power_dbm)
    return with_origin(replace(source, power=source.power.new_tensor(power)), source.origin)
