"""The arguments that `compare` and `sweep` share: options of `solve`, methods and a source."""

import itertools
import math
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from torchstar.api.sources import SourceLike, scenario_of
from torchstar.errors import InputError, require_choice
from torchstar.io.arrays import ARRAY_SUFFIXES
from torchstar.problem.option_table import OPTIONS
from torchstar.problem.options import is_own
from torchstar.problem.parts import METHODS
from torchstar.sources.source import Source
from torchstar.user_code import name_of

_OBLONG = 4  # columns for each row, above which a grid is no longer what `elements` suggests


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
    """That of a user's function or class, as it was typed. No built-in method has it."""
    name = code.rpartition(":")[2] if isinstance(code, str) else str(name_of(code))
    name = "lambda" if name == "<lambda>" else name.strip() or "method"
    return f"own_{name}" if name in METHODS else name


def named_methods(methods: Iterable[Any]) -> dict[str, Any]:
    """Each method once, by its name."""
    named: dict[str, Any] = {}
    for method in methods:
        if not any(method is each or method == each for each in named.values()):
            ours = isinstance(method, str) and method in METHODS
            named[method if ours else unused_name(own_name(method), named)] = method
    return named


def grid_for(elements: int) -> dict[str, int]:
    """The grid nearest to square, and no taller than it is wide."""
    rows = next(count for count in range(math.isqrt(elements), 0, -1) if not elements % count)
    if elements // rows > _OBLONG * rows:
        message = f"{elements} elements make no squarer grid than {rows}×{elements // rows}"
        warnings.warn(message, stacklevel=2)
    return {"surface.rows": rows, "surface.columns": elements // rows}


def source_keys(point: Mapping[str, Any], source: SourceLike) -> dict[str, Any]:
    """Those of a point's or a curve's values that change the source, as `--set` takes them."""
    keys = {key: value for key, value in point.items() if key not in OPTIONS}
    if "elements" not in keys or is_own(source) or getattr(source, "kind", None) == "function":
        return keys
    if isinstance(source, Source):
        fixed = scenario_of(source) is None
    else:
        fixed = str(source).lower().endswith(tuple(ARRAY_SUFFIXES))
    if fixed:
        raise InputError("elements: an array file's are fixed; vary them on a scenario")
    grid = grid_for(keys.pop("elements"))
    return keys | grid


def require_single(source: SourceLike) -> None:
    if isinstance(source, Source) and source.batch_shape:
        raise InputError("source: it is a batch of scenarios; pick one of them")
