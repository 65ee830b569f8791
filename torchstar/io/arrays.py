"""Finding our variables among a user's, and writing arrays."""

import re
import warnings
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from torchstar.errors import InputError, require_choice
from torchstar.io.atomic import PathLike, atomic_write
from torchstar.io.containers import open_tree
from torchstar.io.variables import Tree, Variable, require_room
from torchstar.scenario.schema import Impairments

ARRAY_SUFFIXES = (".npz", ".mat")
_HARDWARE = tuple(Impairments.model_fields)
_LISTED = "user_correlation"


def _variables(tree: Tree, keys: Sequence[str]) -> dict[str, Variable]:
    """A tree's own variables under lower-case names, with those of a struct `impairments`."""
    entries = list(tree.items())
    for name, entry in tree.items():
        if name.lower() == "impairments" and isinstance(entry, dict):
            for key in entry if "distortion" in keys else ():
                require_choice(name, key.lower(), _HARDWARE)
            entries += entry.items()
    found: dict[str, Variable] = {}
    for name, entry in entries:
        if name.lower() in keys and (name.lower() in found or isinstance(entry, dict)):
            raise InputError(f"{name}: it is given twice, or as a struct; keep one array")
        if isinstance(entry, Variable):
            found[name.lower()] = entry
    return found


def _home(tree: Tree, required: Sequence[str], keys: Sequence[str]) -> dict[str, Variable]:
    """The variables of the one place, top level or struct, that holds the required keys."""
    places = {"": tree, **{name: each for name, each in tree.items() if isinstance(each, dict)}}
    counts = {name: sum(key.lower() in required for key in each) for name, each in places.items()}
    best = [name for name, count in counts.items() if count == max(counts.values())]
    if len(best) > 1 and counts[best[0]]:
        shown = " and ".join(f"the struct {name}" if name else "the top level" for name in best)
        raise InputError(f"{shown} each hold these variables, which is ambiguous; keep one")
    found = _variables(places[best[0]], keys)
    home = f"the struct {best[0]}" if best[0] else "the top level"
    for name, place in places.items():
        if name == best[0] or (name.lower() == "impairments" and not best[0]):
            continue
        for key in (each.lower() for each in (place if name else _variables(place, keys))):
            stray = f"{name}.{key}".lstrip(".") + f": it lies outside {home}, which holds the rest"
            # Other structs often keep copies, and `weight` can mean anything.
            if key in keys and (not name or (key in _HARDWARE and key not in found)):
                raise InputError(f"{stray}, so its use is ambiguous; move it there or remove it")
            if key in keys:
                warnings.warn(f"{stray}, and is ignored", stacklevel=2)
    return found


def _parts(found: Mapping[str, Variable], key: str) -> list[Variable]:
    """The variable `key`; or `user_correlation_1` to `_K`, which is how a .npz holds a list."""
    numbered = {name for name in found if key == _LISTED and re.fullmatch(rf"{key}_?\d+", name)}
    if not numbered:
        return [found[key]] if key in found else []
    wanted = [f"{key}_{number}" for number in range(1, len(numbered) + 1)]
    if key in found or len(wanted) < 2 or numbered != set(wanted):
        raise InputError(
            f"{min(numbered)}: give either {key} alone, or {key}_1 to {key}_K, one a user"
        )
    return [found[name] for name in wanted]


def read_arrays(path: Path, required: Sequence[str], optional: Sequence[str]) -> dict[str, Any]:
    """The values of the given keys in a .npz or .mat file. Other variables are left alone."""
    keys = (*required, *optional)
    with open_tree(path) as tree:
        found = _home(tree, required, keys)
        strangers, values = [name for name in found if name not in keys], {}
        for key in keys:
            parts = _parts(found, key)
            for part in parts:
                require_room(key, (len(parts), *part.shape) if len(parts) > 1 else part.shape)
            if parts:
                values[key] = parts[0].read() if key in found else [each.read() for each in parts]
            elif key in required:
                near = get_close_matches(key, strangers, n=1)
                fix = f"rename '{near[0]}' if it is meant" if near else "add it"
                raise InputError(
                    f"{key}: this variable is missing; {fix} (needed: {', '.join(required)})"
                )
            elif near := get_close_matches(key, strangers, n=1, cutoff=0.77):
                warnings.warn(
                    f"{path}: '{near[0]}' is ignored; did you mean '{key}'?", stacklevel=2
                )
    return values


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write atomically, as .mat (v5, for MATLAB and Octave) or .npz by the name's ending."""
    with atomic_write(path) as file:
        if Path(path).suffix.lower() == ".mat":
            scipy.io.savemat(file, dict(arrays), oned_as="row")
        else:
            np.savez(file, **arrays)
