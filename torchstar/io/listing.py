"""What an array file holds beside our variables: finding one by name, and advice on the rest."""

import math
import os
import shlex
import subprocess
import warnings
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches

import numpy as np

from torchstar.errors import InputError
from torchstar.io.gathering import gathered, shape_as_read
from torchstar.io.variables import Variable, shape_of
from torchstar.sources.layouts import AXES, MEANINGS
from torchstar.sources.links import LinkSet

Variables = Mapping[str, Variable]
"""By full name, as in `sim.H`."""

_LISTED = 12
_BLANK = "___"
_LINKS = {
    "bs_link": "the array between the base station and the surface",
    "user_link": "the array between the surface and the users",
    "direct_link": "the array between the base station and the users; omit it if there is none",
}
_LEVELS = {
    "side": "t (transmission) or r (reflection) for each user, as in ttr",
    "noise_dbm": "the noise power",
    "power_dbm": "the base station's power",
}


def with_fields(variables: Variables) -> dict[str, Variable]:
    """The variables, and the fields of the struct arrays and cells among them."""
    return gathered(variables) | dict(variables)


def contents(variables: Variables) -> str:
    """The largest variables, with their shapes. A struct array is shown by its fields."""
    fields = gathered(variables)
    shapes = {
        name: shape_as_read(variable)
        for name, variable in (fields | dict(variables)).items()
        if not any(field.startswith(f"{name}.") for field in fields)
    }
    names = sorted(shapes, key=lambda name: -math.prod(shapes[name]))
    shown = [f"{name} ({shape_of(shapes[name])})" for name in names[:_LISTED]]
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
    near = get_close_matches(name, with_fields(variables), n=1)
    fix = f"did you mean '{near[0]}'?" if near else contents(variables)
    return InputError(f"{key}: got {name!r}, which is neither a number nor a variable; {fix}")


def _quoted(word: str) -> str:
    return subprocess.list2cmdline([word]) if os.name == "nt" else shlex.quote(word)


def link_form(source: object, settings: Mapping[str, object], given: Collection[str]) -> list[str]:
    """The lines of a command that reads the file as links, with blanks for the user to fill.

    Shapes cannot tell which array is which link, so nothing is guessed. The user's own `settings`
    are kept, and the keys that are `given` by those or by the file need no blank.
    """
    keys = [*(key for link in AXES for key in (link, f"{link}_axes")), *_LEVELS]
    blanks = [key for key in keys if key not in given]
    options = [_quoted(f"{key}={value}") for key, value in settings.items()]
    options += [f"{key}={_BLANK}" for key in blanks]
    words = ["torchstar solve", _quoted(str(source)), *(f"--set {each}" for each in options)]
    return [
        f"If the file holds links, fill in each {_BLANK} in this command:",
        "  " + " ".join(words),
        *(f"{key}: {words}." for key, words in (_LINKS | _LEVELS).items() if key in blanks),
        "The axes take a letter for each axis of that array, in its order, as in NMS:",
        *(f"  {letter}  {meaning}" for letter, meaning in MEANINGS.items()),
        "bs_link has M and N, user_link K and N, and direct_link K and M. Each may have S and F.",
        "An axis of length 1 needs no letter.",
    ]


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
    sizes = {"M": links.antennas, "N": links.elements, "K": links.columns}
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
