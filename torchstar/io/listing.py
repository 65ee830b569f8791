"""What an array file holds beside our variables: finding one by name, and advice on the rest."""

import itertools
import math
import warnings
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches

import numpy as np

from torchstar.errors import InputError
from torchstar.io.variables import Variable
from torchstar.sources.layouts import AXES, Reading, possible_readings
from torchstar.sources.links import LinkSet

Variables = Mapping[str, Variable]
"""By full name, as in `sim.H`."""

_LISTED = 12
_TRIED = 5  # of the largest arrays, as links
_EXAMPLES = {"noise_dbm": -95, "power_dbm": 30}


def shape_of(shape: Iterable[int]) -> str:
    return "×".join(map(str, shape)) or "1"


def contents(variables: Variables) -> str:
    """The largest variables, with their shapes."""
    names = sorted(variables, key=lambda name: -math.prod(variables[name].shape))
    shown = [f"{name} ({shape_of(variables[name].shape)})" for name in names[:_LISTED]]
    more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    return f"the file holds {', '.join(shown) or 'no variables'}{more}"


def find(variables: Variables, key: str, name: str) -> str | None:
    """The full name of the variable meant for `key`. Its case and structs matter only in a tie."""
    wanted = name.strip().replace("/", ".")
    for fold in (str, str.lower):
        exact = [each for each in variables if fold(each) == fold(wanted)]
        found = exact or [each for each in variables if fold(each).endswith(fold(f".{wanted}"))]
        if len(found) > 1:
            raise InputError(f"{key}: '{name}' is ambiguous; give one of {', '.join(found)}")
        if found:
            return found[0]
    return None


def unknown(variables: Variables, key: str, name: str) -> InputError:
    near = get_close_matches(name, variables, n=1)
    fix = f"did you mean '{near[0]}'?" if near else contents(variables)
    return InputError(f"{key}: got {name!r}, which is neither a number nor a variable; {fix}")


def _best_roles(
    variables: Variables, known: Mapping[str, str]
) -> tuple[dict[str, str], Reading] | None:
    """The likeliest variables for the links, beside those that are `known`, and their axes."""
    arrays = [
        name
        for name, each in variables.items()
        if math.prod(each.shape) > 1 and len(each.shape) <= 4 and name not in known.values()
    ]
    arrays = sorted(arrays, key=lambda name: -math.prod(variables[name].shape))[:_TRIED]
    found = []
    for count in (2, 3):
        vacant = [link for link in list(AXES)[:count] if link not in known]
        for names in itertools.permutations(arrays, len(vacant)):
            given = {**known, **dict(zip(vacant, names, strict=True))}
            roles = {link: given[link] for link in AXES if link in given}
            shapes = {link: variables[name].shape for link, name in roles.items()}
            readings = [each for each in possible_readings(shapes, {}) if each.size("N") > 1]
            if readings:
                size = sum(map(math.prod, shapes.values()))
                found.append(((size, readings[0].plausibility()), roles, readings[0]))
    return max(found, key=lambda each: each[0])[1:] if found else None


def link_advice(
    source: object, variables: Variables, known: Mapping[str, str], given: Collection[str]
) -> str:
    """A command that reads the file as links, if its arrays could be; `given` keys are at hand."""
    if (best := _best_roles(variables, known)) is None:
        return ""
    roles, reading = best
    examples = {"side": "r" * reading.size("K"), **_EXAMPLES}
    lacking = {key: value for key, value in examples.items() if key not in given}
    keys = {link: name for link, name in roles.items() if link != name} | lacking
    options = " ".join(f"--set {key}={value}" for key, value in keys.items())
    own = f", with your own {', '.join(lacking)}" * bool(lacking)
    return (
        f". If they are links with {reading.sizes()}, try this{own}: "
        f"torchstar solve {source} {options} {reading.settings()}"
    )


def _long(sizes: Iterable[int]) -> list[int]:
    return sorted(size for size in sizes if size > 1)


def _could_be(variable: Variable, own: tuple[int, int], extent: tuple[int, int]) -> bool:
    """Whether it has a link's `own` two axes in any order, and perhaps S and F."""
    lengths = _long(variable.shape)
    leads = [(), extent[:1], extent[1:], extent]
    if all(lengths != _long((*lead, *own)) for lead in leads):
        return False
    try:
        values = variable.read()
    except InputError:
        return False
    # Positions, times and angles are real, and often have a link's shape by chance.
    kind = values.dtype.kind if isinstance(values, np.ndarray) else "O"
    return kind == "c" or (kind == "f" and len(lengths) > 2)


def warn_of_unused_links(
    source: object, unused: Variables, links: LinkSet, settled: Collection[str]
) -> None:
    """Of arrays that could be one of the links, unless `--set` has `settled` that link."""
    sizes = {"M": links.antennas, "N": links.elements, "K": links.users}
    for name, variable in unused.items():
        fitting = [
            link
            for link, own in reversed(AXES.items())
            if link not in settled
            and _could_be(variable, (sizes[own[0]], sizes[own[1]]), links.extent)
        ]
        if fitting:
            link = fitting[0]
            present = link if link != "direct_link" or links.has_direct_links else "null"
            warnings.warn(
                f"{source}: {name} ({shape_of(variable.shape)}) is not used, though it has the "
                f"shape of a {link}; add --set {link}={name} if it is one, or else "
                f"--set {link}={present}",
                stacklevel=2,
            )
