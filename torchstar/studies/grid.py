"""A sweep's grid: its axes, its points, and the tasks that they are solved in."""

import itertools
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

from torchstar.errors import InputError, blaming, require_choice, require_integer
from torchstar.io.atomic import code_file
from torchstar.io.overrides import key_path
from torchstar.io.text import parse_text
from torchstar.limits import MAX_ELEMENTS
from torchstar.problem.options import AUTO, default_objective
from torchstar.problem.parts import METHODS, PARTS

MAX_POINTS = 1_000_000
_TASK_POINTS = 16

_COUNTED = ("starts", "max_iterations", "phase_bits", "seed")
_SWITCHES = ("coupled", "instantaneous")
_RATES = ("target_rate", "outage")
OPTION_KEYS = (*PARTS, *_COUNTED, *_SWITCHES, *_RATES, "states", "method")
_PATH_OPTIONS = ("states", "checkpoint")  # Any other option names a file only as FILE.py:NAME.
_FILE_AXES = ("states", "utility")  # whose values may name files
COHERENCE = "coherence_symbols"  # It changes the net rate alone, so its points are solved once.
# Points that agree in these can share a batch.
_SHAPE_KEYS = (
    "elements",
    "surface",
    "surface.rows",
    "surface.columns",
    "base_station",
    "base_station.antennas",
    "users",
)

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"
Point = tuple[int, dict[str, Any]]
"""A point's place in the grid, and its value on each axis."""


def _values(text: str) -> list[Any]:
    """`a,b,c`, or MATLAB's `first:last` and `first:step:last`."""
    if match := re.fullmatch(f"{_NUMBER}:(?:{_NUMBER}:)?{_NUMBER}", text):
        first, step, last = (Decimal(part or 1) for part in match.groups())
        if not step or not 0 <= (last - first) / step < MAX_POINTS:
            raise InputError(f"give first:step:last with 1 to {MAX_POINTS:,} values")
        return [f"{first + index * step:f}" for index in range(int((last - first) / step) + 1)]
    values = parse_text(f"[{text}]")
    if not isinstance(values, list) or not values:
        raise InputError("give values as a,b,c or first:step:last")
    return values


def file_in(key: str, value: Any) -> str | None:
    """The file or folder that an option's value names, if any."""
    return value if key in _PATH_OPTIONS else code_file(value)


def option_values(
    axes: Mapping[str, list[Any]], options: Mapping[str, Any]
) -> list[tuple[str, Any]]:
    """Each option with each value that it is given, for all points or along an axis."""
    varied = [(key, each) for key in axes if key in OPTION_KEYS for each in axes[key]]
    return [*options.items(), *varied]


def _axis_value(key: str, value: Any) -> Any:
    word = str(value).lower()
    if key in _FILE_AXES and word != "none" and file_in(key, value):
        return value
    if key in PARTS or key == "method":
        names = PARTS.get(key, METHODS)
        require_choice(key, word, [*names, *[AUTO] * (key in ("objective", "precoder", "max_min"))])
        return word
    if key in _SWITCHES:
        require_choice(key, word, ("true", "false"))
        return word == "true"
    if key == "elements":
        require_integer(key, int(word) if word.isdecimal() else value, 1, MAX_ELEMENTS)
        return int(word)
    if key not in OPTION_KEYS:
        return value
    if word == "none":
        return None
    if key in _RATES:
        if not re.fullmatch(_NUMBER, word):
            raise InputError(f"{key}: got {value!r}; give rates in bit/s/Hz")
        return float(word)
    if not word.isdecimal():
        raise InputError(f"{key}: got {value!r}; give whole numbers, or none")
    return int(word)


def parse_axes(texts: Sequence[str]) -> dict[str, list[Any]]:
    """`key=values` texts as the values of each axis."""
    axes: dict[str, list[Any]] = {}
    for text in texts:
        written, equals, listed = text.partition("=")
        key = ".".join(key_path(written)).replace("-", "_")
        with blaming(f"--vary {text}"):
            if not (key and equals) or key in axes:
                raise InputError("give each key once, as key=a,b,c")
            named = key in _FILE_AXES  # A path is not YAML.
            values = [each.strip() for each in listed.split(",")] if named else _values(listed)
            if "" in values and named:
                raise InputError("a name is missing; give them as a,b,c")
            axes[key] = [_axis_value(key, each) for each in values]
    if not axes or math.prod(map(len, axes.values())) > MAX_POINTS:
        raise InputError(
            f"--vary: give a grid of 1 to {MAX_POINTS:,} points, as in power_dbm=0:10:30"
        )
    return axes


def require_apart(
    axes: Mapping[str, list[Any]], options: Mapping[str, Any], keys: Iterable[str]
) -> None:
    """Refuse an axis that something else would override. `keys` are those of `--set`."""
    stated = {".".join(key_path(key)) for key in keys} | set(axes)
    sized = stated & {"surface.rows", "surface.columns"} or set(axes) & {"surface"}
    if "elements" in axes and sized:
        raise InputError(f"--vary elements: it sets the grid itself; drop {min(sized)}")
    for name in axes.get("method", ()):
        if taken := set(METHODS[name].options) & set(axes):
            raise InputError(f"--vary {min(taken)}: the method {name} sets it; drop one of the two")
    if "power_dbm" in axes and any(axes.get("target_rate", [options.get("target_rate")])):
        raise InputError(
            "--vary power_dbm: with a target rate it is the result; drop one of the two"
        )


def batches(options: Mapping[str, Any], classic: bool) -> bool:
    """Whether points with these options are solved together."""
    objective = options["objective"]
    if any(options.get(key) for key in ("method", "instantaneous", "states", *_RATES)):
        return False
    if objective == AUTO:
        objective = default_objective(classic, options["utility"], options["precoder"])
    return objective == "gaussian"


def _grouped(points: Iterable[Point], matters: Callable[[str], bool]) -> list[list[Point]]:
    """The points that agree in the keys that matter."""
    groups: dict[str, list[Point]] = {}
    for index, point in points:
        shared = [value for key, value in point.items() if matters(key)]
        groups.setdefault(json.dumps(shared), []).append((index, point))
    return list(groups.values())


def plan_tasks(
    axes: Mapping[str, list[Any]], options: Mapping[str, Any], classic: bool
) -> list[list[Point]]:
    """The points in tasks of one shape and one set of options.

    The plan depends on the grid alone, so resuming or using Ray changes no batch and no number.
    `classic` says whether the source keeps to the keys of the paper's model.
    """
    grid = (dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values()))
    tasks = []
    for points in _grouped(enumerate(grid), lambda key: key in (*OPTION_KEYS, *_SHAPE_KEYS)):
        if batches({**options, **points[0][1]}, classic) and COHERENCE not in axes:
            tasks += [points[at : at + _TASK_POINTS] for at in range(0, len(points), _TASK_POINTS)]
        else:  # Batching does not speed up the costly objectives, and a kill would lose more.
            tasks += _grouped(points, lambda key: key != COHERENCE)
    return tasks
