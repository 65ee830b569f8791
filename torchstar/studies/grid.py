"""A sweep's grid: its axes, its points, and the tasks that they are solved in."""

import itertools
import json
import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

from torchstar.errors import InputError, blaming, require_integer
from torchstar.io.atomic import code_file
from torchstar.io.overrides import key_path
from torchstar.io.text import parse_text
from torchstar.limits import MAX_ELEMENTS
from torchstar.problem.option_table import OPTIONS
from torchstar.problem.option_values import NUMBER_PATTERN, File
from torchstar.problem.options import AUTO, default_objective
from torchstar.problem.parts import METHODS, OBJECTIVES

MAX_POINTS = 1_000_000
OBJECT = "own:"  # It begins the text that stands for a Python object in the options and on an axis.
_TASK_POINTS = 16

# The values of these options may name files, or be objects.
FILE_KEYS = tuple(name for name, option in OPTIONS.items() if option.values.takes_objects)
# A method cannot be swept along an option that it sets. These are the exceptions: a baseline stands
# beside any curves, and release 0.3 took the pairs that are listed.
_REFERENCE_KINDS = ("baseline", "channel knowledge")
_ACCEPTED = {
    "optimizer": (
        "pgam",
        "pgam_spectral",
        "pgam_network",
        "delivered",
        "site_one_pass",
        "site_ascent",
    ),
    "start": ("site_one_pass", "site_ascent"),
}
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

Axes = Mapping[str, list[Any]]
Curves = Mapping[str, dict[str, Any]]
"""Each curve's own keys and values, by its label."""
Point = tuple[int, dict[str, Any]]
"""A point's place in the grid, and its values: on each axis, and its curve's."""


def _values(text: str) -> list[Any]:
    """`a,b,c`, or MATLAB's `first:last` and `first:step:last`."""
    if match := re.fullmatch(f"{NUMBER_PATTERN}:(?:{NUMBER_PATTERN}:)?{NUMBER_PATTERN}", text):
        first, step, last = (Decimal(part or 1) for part in match.groups())
        if not step or not 0 <= (last - first) / step < MAX_POINTS:
            raise InputError(f"give first:step:last with 1 to {MAX_POINTS:,} values")
        return [f"{first + index * step:f}" for index in range(int((last - first) / step) + 1)]
    values = parse_text(f"[{text}]")
    if not isinstance(values, list) or not values:
        raise InputError("give values as a,b,c or first:step:last")
    return values


def is_object(value: Any) -> bool:
    return isinstance(value, str) and value.startswith(OBJECT)


def file_in(key: str, value: Any) -> str | None:
    """The file or folder that an option's value names, if any."""
    if isinstance(OPTIONS[key].values, File) and not is_object(value):
        return value
    return code_file(value)


def option_values(axes: Axes, options: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Each option with each value that it is given, for all points or along an axis."""
    varied = [(key, each) for key in axes if key in OPTIONS for each in axes[key]]
    return [*options.items(), *varied]


def axis_value(
    key: str, given: Any, text_for: Callable[[str, Any], Any], also: Collection[str] = ()
) -> Any:
    """One value, as a point has it. `also` are options that are taken although they are no axes."""
    value = text_for(key, given) if key in FILE_KEYS else as_text(given)
    if key == "elements":
        count = int(value) if str(value).isdecimal() else value
        require_integer(key, count, 1, MAX_ELEMENTS)
        return count
    if (option := OPTIONS.get(key)) is None:
        return value
    if not option.axis and key not in also:
        raise InputError(f"{key}: it is the same for all points; give it as an option")
    if key in FILE_KEYS and (is_object(value) or not isinstance(value, str | int | float | None)):
        return value
    return None if value is option.default is None else option.values.from_text(key, value)


def axis_key(written: object) -> str:
    return ".".join(key_path(str(written))).replace("-", "_")


def split_axes(texts: Sequence[str]) -> dict[str, str]:
    """The command line's `key=values` texts, by their keys."""
    axes: dict[str, str] = {}
    for text in texts:
        key, equals, listed = text.partition("=")
        if not equals or key in axes:
            raise InputError(f"--vary {text}: give each key once, as key=a,b,c")
        axes[key] = listed
    return axes


def as_text(value: Any) -> Any:
    """With numbers and paths as the command line gives them, so that either resumes the other."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return list(map(as_text, value))
    if isinstance(value, Mapping):
        return {key: as_text(each) for key, each in value.items()}
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str | int | float | os.PathLike):
        return str(value)
    if value is not None:
        raise InputError(f"got {type(value).__name__}; give numbers, text or lists of those")
    return None


def _listed(key: str, given: Any) -> list[Any]:
    if not isinstance(given, str):
        several = isinstance(given, Iterable) and getattr(given, "shape", None) != ()
        values = list(given) if several else []
        if not values or isinstance(given, Mapping | set):
            raise InputError("give a list of one or more values")
        return values
    if key not in FILE_KEYS or (key in ("method", "start") and ".py" not in given.lower()):
        return _values(given)
    if "" in (values := [each.strip() for each in given.split(",")]):  # A path is not YAML.
        raise InputError("a name is missing; give them as a,b,c")
    return values


def parse_axes(vary: Mapping[str, Any], text_for: Callable[[str, Any], Any]) -> Axes:
    """The values of each axis, from lists or from texts such as `0:10:30`.

    `text_for(key, value)` gives the text for a value that may be a Python object.
    """
    if not isinstance(vary, Mapping):
        raise InputError('vary: give a dictionary such as {"power_dbm": [0, 10, 20]}')
    axes: dict[str, list[Any]] = {}
    for written, given in vary.items():
        key = axis_key(written)
        with blaming(f"--vary {written}={given}" if isinstance(given, str) else f"vary {written}"):
            if not key or key in axes:
                raise InputError("give each key once, as key=a,b,c")
            axes[key] = [axis_value(key, each, text_for) for each in _listed(key, given)]
    return axes


def _set_by_methods(axes: Axes, methods: Iterable[Any]) -> list[tuple[str, str]]:
    """Each built-in method that is no reference, with each axis whose option it sets."""
    return [
        (name, key)
        for name in methods
        if name in METHODS and METHODS[name].kind not in _REFERENCE_KINDS
        for key in sorted(set(METHODS[name].options) & set(axes))
    ]


def idle_axes(axes: Axes) -> list[str]:
    """A warning for each axis that one of the methods does not follow."""
    return [
        f"the method {name} sets {key} itself, so its rows are the same along that axis"
        for name, key in _set_by_methods(axes, axes.get("method", ()))
    ]


def require_apart(axes: Axes, options: Mapping[str, Any], keys: Iterable[str]) -> None:
    """Refuse an axis that something else would override. `keys` are those of `--set`."""
    stated = {".".join(key_path(key)) for key in keys} | set(axes)
    sized = stated & {"surface.rows", "surface.columns"} or set(axes) & {"surface"}
    if "elements" in axes and sized:
        raise InputError(f"elements: it sets the grid itself; drop {min(sized)}")
    for name, key in _set_by_methods(axes, axes.get("method", [options.get("method")])):
        if "method" not in axes or name not in _ACCEPTED.get(key, ()):
            raise InputError(f"{key}: the method {name} sets it; drop one of the two")
    if "power_dbm" in axes and any(axes.get("target_rate", [options.get("target_rate")])):
        raise InputError("power_dbm: with a target rate it is the result; drop one of the two")


def batches(options: Mapping[str, Any], classic: bool) -> bool:
    """Whether points with these options are solved together."""
    objective = options["objective"]
    if any(
        options.get(key) for key in ("method", "instantaneous", "states", "target_rate", "outage")
    ):
        return False
    if objective == AUTO:
        classic &= options.get("group_size") in (None, 1) and not options.get("surface_model")
        objective = default_objective(classic, options["utility"], options["precoder"])
    return OBJECTIVES[objective].batched


def _grouped(points: Iterable[Point], matters: Callable[[str], bool]) -> list[list[Point]]:
    """The points that agree in the keys that matter."""
    groups: dict[str, list[Point]] = {}
    for index, point in points:
        shared = [pair for pair in point.items() if matters(pair[0])]
        groups.setdefault(json.dumps(shared), []).append((index, point))
    return list(groups.values())


def places(axes: Axes, curves: Curves) -> list[tuple[dict[str, Any], str | None]]:
    """Each point's values on the axes, and the label of its curve. The curves vary fastest."""
    labels: list[str | None] = [*curves] or [None]
    if not (axes or curves) or math.prod(map(len, axes.values())) * len(labels) > MAX_POINTS:
        raise InputError(
            f"--vary: give a grid of 1 to {MAX_POINTS:,} points, as in power_dbm=0:10:30"
        )
    grid = itertools.product(*axes.values(), labels)
    return [(dict(zip(axes, values, strict=True)), label) for *values, label in grid]


def grids(axes: Axes, curves: Curves) -> list[Axes]:
    """Each curve as a grid of its own, in which its keys are axes of one value."""
    return [{**axes, **{k: [v] for k, v in each.items()}} for each in curves.values()] or [axes]


def plan_tasks(
    grid: Iterable[Point], options: Mapping[str, Any], classic: bool
) -> list[list[Point]]:
    """The points in tasks of one shape and one set of options.

    The plan depends on the grid alone, so resuming or using workers changes no batch and no number.
    `classic` says whether the source keeps to the keys of the paper's model.
    """
    tasks = []
    for points in _grouped(grid, lambda key: key in (*OPTIONS, *_SHAPE_KEYS)):
        netted = any(COHERENCE in point for _, point in points)
        if batches({**options, **points[0][1]}, classic) and not netted:
            tasks += [points[at : at + _TASK_POINTS] for at in range(0, len(points), _TASK_POINTS)]
        else:  # Batching does not speed up the costly objectives, and a kill would lose more.
            tasks += _grouped(points, lambda key: key != COHERENCE)
    return tasks
