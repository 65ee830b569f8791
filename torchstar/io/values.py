"""An array file's values under our keys, after `--set` has renamed or replaced some."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchstar.errors import require_choice
from torchstar.io.arrays import read_arrays
from torchstar.io.gathering import gathered
from torchstar.io.listing import Variables, find, unknown
from torchstar.io.overrides import key_path
from torchstar.io.variables import shape_of
from torchstar.scenario.schema import AmplifierKeys
from torchstar.sources.arrays import vector

_DEFAULTS = {
    "priority": 1,
    "weight": 1,
    "served": "true",
    "kappa_bs": 0,
    "kappa_ue": 0,
    "distortion": "per_antenna",
}
_NAME = re.compile(r"[^\W\d][\w./]*")
# Keys that take words. These words are values, even if a variable has such a name.
_WORDS = {
    "side": "[tr012]+|transmission|reflection",
    "served": "true|false",
    "distortion": "per_antenna|aggregate",
    "phase_concentration": "none",
    **dict.fromkeys(("pilot_dbm", *AmplifierKeys.model_fields), "none"),
    "snapshot_axis": "first|last",
    **dict.fromkeys(("bs_link_axes", "user_link_axes", "direct_link_axes"), "[sfmnkr]+"),
}


def _numbers_from_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers_from_text(each) for each in value]
    if isinstance(value, bool):
        return str(value)  # so that it is refused like any other word
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def changes_of(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`overrides` under our keys' own spelling."""
    return {
        ".".join(key_path(written)).removeprefix("impairments."): _numbers_from_text(value)
        for written, value in overrides.items()
    }


def renamings(changes: Mapping[str, Any], variables: Variables) -> dict[str, str]:
    """The keys that are set to one of the file's variables, with its full name."""
    names = {}
    for key, value in changes.items():
        if not isinstance(value, str) or re.fullmatch(_WORDS.get(key, ""), value.strip().lower()):
            continue
        name = find(variables, key, value) or find(gathered(variables), key, value)
        if name is not None:
            names[key] = name
        elif key not in _WORDS and _NAME.fullmatch(value):
            raise unknown(variables, key, value)
    return names


@dataclass(frozen=True)
class Values:
    by_key: dict[str, Any]
    renamed: dict[str, str]  # the variable that stands for a key

    def listing(self) -> dict[str, str]:
        """What was used: a few numbers or words by value, and the rest by shape."""
        listed = {}
        for key, value in self.by_key.items():
            if isinstance(value, list):
                listed[key] = f"{len(value)} entries"
            elif (np.size(value) == 1 and not hasattr(value, "toarray")) or isinstance(value, str):
                item = np.asarray(value).item()
                listed[key] = f"{item:g}" if isinstance(item, float) else str(item)
            else:
                listed[key] = shape_of(np.shape(value))
            if self.renamed.get(key, key) != key:
                listed[key] += f" (from {self.renamed[key]})"
        return listed


def read_values(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str],
    changes: Mapping[str, Any],
    variables: Variables,
) -> Values:
    """`changes` are from `changes_of`, and `variables` are all of the file's."""
    for key in changes:
        require_choice("key to set", key, (*required, *optional))
    renamed = renamings(changes, variables)
    stated = {key: value for key, value in changes.items() if key not in renamed}
    needed = [key for key in required if key not in changes]
    values = read_arrays(path, needed, optional, renamed, changes)
    for key in optional:
        if key not in stated and 0 in getattr(values.get(key), "shape", ()):  # MATLAB's []
            if key != "phase_concentration":  # There it is how MATLAB says "none".
                used = _DEFAULTS.get(key, "none")
                warnings.warn(f"{path}: {key} is empty, so {used} is used", stacklevel=2)
            del values[key]
    if "weight" in values and "weight" not in changes:
        weight = vector("weight", values["weight"])
        if (weight == weight[0]).all() and 0 < weight[0] != 1:
            warnings.warn(
                f"{path}: weight is {weight[0]:g} for every user, which only multiplies the power "
                f"budget by {1 / weight[0]:g}; rename it if it means something else",
                stacklevel=2,
            )
    return Values(values | stated, renamed)
