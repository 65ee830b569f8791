"""The arguments that `compare` and `sweep` share: options of `solve`, methods and a source."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from torchstar.errors import InputError, require_choice
from torchstar.io.atomic import PathLike
from torchstar.problem.option_table import OPTIONS
from torchstar.problem.options import recorded_name
from torchstar.problem.parts import METHODS
from torchstar.sources.source import Source


def design_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """All of `solve`'s options for the design: those `given`, over the defaults."""
    for name in given:
        require_choice("option", name, OPTIONS)
    return {name: given.get(name, option.default) for name, option in OPTIONS.items()}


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
