"""A sweep's grid: its axes, its points, and the tasks that they are solved in."""

import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

from torchstar.errors import InputError, blaming, require_choice
from torchstar.io.overrides import key_path
from torchstar.io.text import parse_text
from torchstar.solver.options import AUTO, default_objective
from torchstar.solver.parts import PARTS

MAX_POINTS = 1_000_000
_TASK_POINTS = 16

_COUNTED = ("starts", "max_iterations", "phase_bits", "seed")
OPTION_KEYS = (*PARTS, *_COUNTED, "coupled")
# Points that agree in these can share a batch.
_SHAPE_KEYS = (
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


def _option_value(key: str, value: Any) -> Any:
    word = str(value).lower()
    if key in PARTS:
        require_choice(key, word, [*PARTS[key], *[AUTO] * (key == "objective")])
        return word
    if key == "coupled":
        require_choice(key, word, ("true", "false"))
        return word == "true"
    if word != "none" and not word.isdecimal():
        raise InputError(f"{key}: got {value!r}; give whole numbers, or none")
    return None if word == "none" else int(word)


def parse_axes(texts: Sequence[str]) -> dict[str, list[Any]]:
    """`key=values` texts as the values of each axis."""
    axes: dict[str, list[Any]] = {}
    for text in texts:
        written, equals, listed = text.partition("=")
        key = ".".join(key_path(written)).replace("-", "_")
        with blaming(f"--vary {text}"):
            if not (key and equals) or key in axes:
                raise InputError("give each key once, as key=a,b,c")
            values = _values(listed)
            axes[key] = (
                [_option_value(key, each) for each in values] if key in OPTION_KEYS else values
            )
    if not axes or math.prod(map(len, axes.values())) > MAX_POINTS:
        raise InputError(
            f"--vary: give a grid of 1 to {MAX_POINTS:,} points, as in power_dbm=0:10:30"
        )
    return axes


def batches(options: Mapping[str, Any], classic: bool) -> bool:
    """Whether points with these options are solved together."""
    objective = options["objective"]
    if objective == AUTO:
        objective = default_objective(classic, options["utility"], options["precoder"])
    return objective == "gaussian"


def plan_tasks(
    axes: Mapping[str, list[Any]], options: Mapping[str, Any], classic: bool
) -> list[list[Point]]:
    """The points in tasks of one shape and one set of options.

    The plan depends on the grid alone, so resuming or using Ray changes no batch and no number.
    `classic` says whether the source keeps to the keys of the paper's model.
    """
    groups: dict[str, list[Point]] = {}
    for index, values in enumerate(itertools.product(*axes.values())):
        point = dict(zip(axes, values, strict=True))
        shared = {key: value for key, value in point.items() if key in (*OPTION_KEYS, *_SHAPE_KEYS)}
        groups.setdefault(json.dumps(shared), []).append((index, point))
    tasks = []
    for points in groups.values():
        # Batching does not speed up the costly objectives, and a kill would lose more.
        size = _TASK_POINTS if batches({**options, **points[0][1]}, classic) else 1
        tasks += [points[first : first + size] for first in range(0, len(points), size)]
    return tasks
