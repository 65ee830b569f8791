"""The arguments that `compare` and `sweep` share: options of `solve`, methods and a source."""

import inspect
import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from typing import Any

from torchstar.api.solve import solve
from torchstar.errors import InputError, require_choice
from torchstar.io.atomic import PathLike
from torchstar.problem.options import AUTO, SIMULATION_SAMPLES, Options, is_own, recorded_name
from torchstar.problem.parts import METHODS, OBJECTIVES
from torchstar.sources.source import Source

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
