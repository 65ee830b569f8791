"""Finding our variables among a user's, and writing arrays."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from torchstar.errors import InputError, require_choice
from torchstar.io.atomic import PathLike, atomic_write
from torchstar.io.containers import open_tree
from torchstar.io.listing import contents, with_fields
from torchstar.io.variables import Tree, Variable, require_room
from torchstar.scenario.schema import Impairments

ARRAY_SUFFIXES = (".npz", ".mat")
_HARDWARE = tuple(Impairments.model_fields)
_MAT_BYTES = 2**31  # of one variable, for MATLAB to read it
_LISTED = "user_correlation"

Place = tuple[str, ...]
"""The names of the structs around a variable."""


def _places(tree: Tree, path: Place = ()) -> dict[Place, Tree]:
    """The top level, and every struct in it."""
    places = {path: tree}
    for name, entry in tree.items():
        if isinstance(entry, dict):
            places |= _places(entry, (*path, name))
    return places


def _shown(place: Place) -> str:
    return f"the struct {'.'.join(place)}" if place else "the top level"


def _home(places: dict[Place, Tree], required: Sequence[str], named: Collection[Place]) -> Place:
    """The one place that holds the required keys. Copies deep in other structs do not compete.

    In a tie, it is one of the places that hold variables which the user `named`.
    """
    ranks = {
        place: (sum(key.lower() in required for key in tree), place in named, -max(len(place), 1))
        for place, tree in places.items()
    }
    best = [place for place, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1 and ranks[best[0]][0]:
        shown = " and ".join(map(_shown, best))
        raise InputError(f"{shown} each hold these variables, which is ambiguous; keep one")
    return best[0]


def _hardware(places: dict[Place, Tree], home: Place) -> Place | None:
    """The struct `impairments` that applies: the home's own, or else the only one deeper down."""
    named = [place for place in places if place and place[-1].lower() == "impairments"]
    if own := [place for place in named if place[:-1] == home]:
        return own[0]
    stated = any(key.lower() in _HARDWARE for key in places[home])
    if len(named) != 1 or stated or len(named[0]) == 1:
        return None
    warnings.warn(f"the impairments are taken from {_shown(named[0])}", stacklevel=2)
    return named[0]


def _variables(
    tree: Tree, required: Sequence[str], keys: Sequence[str], named: Collection[Place]
) -> dict[str, Variable]:
    """The variables of our keys' home, by lower-case names. No key of ours elsewhere is missed."""
    places = _places(tree)
    used = [home := _home(places, required, named)]
    if {*_HARDWARE} & {*keys} and (hardware := _hardware(places, home)):
        used.append(hardware)
        for key in places[hardware] if hardware not in named else ():
            require_choice(".".join(hardware), key.lower(), _HARDWARE)
    found: dict[str, Variable] = {}
    for name, entry in (item for place in used for item in places[place].items()):
        if name.lower() in keys and (name.lower() in found or isinstance(entry, dict)):
            raise InputError(f"{name}: it is given twice, or as a struct; keep one array")
        if isinstance(entry, Variable):
            found[name.lower()] = entry
    for place, entries in places.items():
        for name, entry in entries.items():
            key, full = name.lower(), ".".join((*place, name))
            if key in keys and place not in used:
                stray = f"{full}: it lies outside {_shown(home)}, which holds the rest"
                # Other structs often keep copies, and `weight` can mean anything.
                if not place or (len(place) == 1 and key in _HARDWARE and key not in found):
                    raise InputError(
                        f"{stray}, so its use is ambiguous; move it there or remove it"
                    )
                warnings.warn(f"{stray}, and is ignored", stacklevel=2)
            elif isinstance(entry, Variable) and key not in keys:
                _warn_of_contents(full, entry, keys)
    return found


def _warn_of_contents(name: str, variable: Variable, keys: Sequence[str]) -> None:
    fix = "save such keys as plain variables"
    if hidden := [key for key in variable.inside if key.lower() in keys]:
        warnings.warn(f"{name}: its {', '.join(hidden)} cannot be used there; {fix}", stacklevel=2)
    elif "distortion" in keys and (variable.sealed or name.lower().endswith("impairments")):
        warnings.warn(f"{name}: it cannot be opened, so no key in it is used; {fix}", stacklevel=2)


def flattened(tree: Tree) -> dict[str, Variable]:
    """All variables by their full names, as in `sim.H`."""
    return {
        ".".join((*place, name)): entry
        for place, entries in _places(tree).items()
        for name, entry in entries.items()
        if isinstance(entry, Variable)
    }


def variable_names(path: Path) -> set[str]:
    """In lower case, at any depth."""
    with open_tree(path) as tree:
        return {name.lower() for place in _places(tree).values() for name in place}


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


def _missing(key: str, strangers: Sequence[str], required: Sequence[str]) -> str:
    near = get_close_matches(key, strangers, n=1)
    fix = f"rename '{near[0]}' if it is meant" if near else "add it"
    return f"{key}: this variable is missing; {fix} (needed: {', '.join(required)})"


def read_arrays(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str],
    renamed: Mapping[str, str] | None = None,
    settled: Collection[str] | None = None,
) -> dict[str, Any]:
    """The values of the given keys in a .npz or .mat file. Other variables are left alone.

    Where `--set` applies, `settled` are the keys that it gives, and which are not looked for.
    Some of them may be `renamed`: those are read from the variables of these full names.
    """
    renamed, keys = (
        renamed or {},
        [key for key in (*required, *optional) if key not in (settled or ())],
    )
    with open_tree(path) as tree:
        every = flattened(tree)
        named = {tuple(name.split(".")[:-1]) for name in renamed.values()}
        found, values = _variables(tree, required, keys, named), {}
        taken = {
            *keys,
            *(settled or ()),
            *(name.split(".")[-1].lower() for name in renamed.values()),
        }
        strangers = [name for name in found if name not in taken]
        known = every if every.keys() >= {*renamed.values()} else with_fields(every)
        for key, name in renamed.items():
            require_room(key, known[name].shape)
            values[key] = known[name].read()
        for key in keys:
            parts = _parts(found, key)
            for part in parts:
                require_room(key, (len(parts), *part.shape) if len(parts) > 1 else part.shape)
            # Many a link's name is near to its axes' key.
            cutoff = 0.9 if key.endswith("_axes") else 0.77
            if parts:
                values[key] = parts[0].read() if key in found else [each.read() for each in parts]
            elif key in required:
                other = f", or give it with --set {key}=…; {contents(every)}"
                raise InputError(_missing(key, strangers, required) + other * (settled is not None))
            elif near := get_close_matches(key, strangers, n=1, cutoff=cutoff):
                warnings.warn(
                    f"{path}: '{near[0]}' is ignored; did you mean '{key}'?", stacklevel=2
                )
    return values


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write atomically, as .mat (v5, for MATLAB and Octave) or .npz by the name's ending."""
    with atomic_write(path) as file:
        if Path(path).suffix.lower() == ".mat":
            for name, array in arrays.items():
                if getattr(array, "nbytes", 0) >= _MAT_BYTES:
                    raise InputError(f"{path}: {name} is over the 2 GB that it can hold; use .npz")
            scipy.io.savemat(file, dict(arrays), oned_as="row")
        else:
            np.savez(file, **arrays)
