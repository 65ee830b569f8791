"""How the axes of users' links lie: as they are named, or else as their shapes tell.

The letters are S for snapshots, F for subcarriers, M for antennas, N for elements, K for users
and R for a user's antennas.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torchstar.errors import InputError
from torchstar.sources.arrays import scalar, sides

AXES = {"bs_link": "MN", "user_link": "KN", "direct_link": "KM"}
SNAPSHOT_AXES = ("first", "last")
MEANINGS = {
    "S": "snapshots",
    "F": "subcarriers",
    "M": "antennas",
    "N": "elements",
    "K": "users",
    "R": "user antennas",
}
# The axes that a link cannot be the same along.
OWN_AXES = {name: axes.replace("K", "KR") for name, axes in AXES.items()}

Shapes = Mapping[str, tuple[int, ...]]
Axes = dict[str, int]
"""One link's lengths by letter, in the array's order. Axes of length 1 are left out."""


@dataclass(frozen=True)
class Reading:
    """One way to read all the links."""

    axes: dict[str, Axes]
    letters: dict[str, str]  # the same, as a user would write them

    def size(self, letter: str) -> int:
        return max(each.get(letter, 1) for each in self.axes.values())

    def misfit(self) -> str | None:
        """A letter on whose length the links disagree."""
        for letter in MEANINGS:
            lengths = {
                own.get(letter, 1)
                for name, own in self.axes.items()
                if letter in own or letter in OWN_AXES[name]
            }
            if len(lengths) > 1:
                return letter
        return None

    def meaning(self) -> str:
        return repr(self.axes)

    def sizes(self) -> str:
        shown = (letter for letter in MEANINGS if letter not in "FR" or self.size(letter) > 1)
        return ", ".join(f"{letter} = {self.size(letter)}" for letter in shown)

    def settings(self) -> str:
        """The options that name this reading."""
        return " ".join(f"--set {name}_axes={each or 'K'}" for name, each in self.letters.items())


def parse_letters(name: str, value: Any) -> str:
    """The letters of the key `name`_axes, such as `NMS`, `n,m,s` or `N×M×S`."""
    key, allowed = f"{name}_axes", "SF" + OWN_AXES[name]
    parts = value if isinstance(value, list | tuple) else [value]
    text = "".join(str(scalar(key, each)) for each in parts)
    letters = re.sub(r"[\s,;X×*()\[\]]", "", text.upper())
    if not letters or set(letters) - set(allowed) or len(set(letters)) < len(letters):
        known = ", ".join(f"{letter} ({MEANINGS[letter]})" for letter in allowed)
        raise InputError(
            f"{key}: got {text!r}; give a different letter for each axis, in the array's order, "
            f"from {known}"
        )
    return letters


def _axes(letters: str, shape: tuple[int, ...]) -> Axes | None:
    """None if the letters are too few. MATLAB drops trailing axes, and has no 1-D arrays."""
    if len(shape) > len(letters):
        long = tuple(size for size in shape if size > 1)
        if len(long) == len(letters):
            shape = long
        elif max(shape[len(letters) :]) > 1:
            return None
    return {letter: size for letter, size in zip(letters, shape, strict=False) if size > 1}


def _usual(name: str, dimensions: int, where: str) -> list[str]:
    """The axes that are understood without being named."""
    axes = AXES[name]
    whole = "S" + axes if where == "first" else axes + "S"
    kept = ("".join(each) for each in itertools.combinations(whole, dimensions))
    # Beside a missing S: MATLAB drops trailing axes, and one user's axis may go too.
    return [
        each
        for each in kept
        if any(form.startswith(each) for form in (whole, axes))
        or each in (whole.replace("K", ""), axes.replace("K", ""))
    ]


def _readings(shapes: Shapes, options: Mapping[str, Iterable[str]]) -> Iterator[Reading]:
    for spelled in itertools.product(*(options[name] for name in shapes)):
        letters = dict(zip(shapes, spelled, strict=True))
        axes = {name: _axes(letters[name], shape) for name, shape in shapes.items()}
        if None not in axes.values():
            yield Reading(axes, letters)  # type: ignore[arg-type]


def _distinct(readings: Iterable[Reading]) -> list[Reading]:
    found: dict[str, Reading] = {}
    for each in readings:
        if not each.misfit():
            found.setdefault(each.meaning(), each)
    return list(found.values())


def _side_fault(side: Any, reading: Reading) -> InputError | None:
    try:
        sides(side, reading.size("K"))
    except InputError as error:
        return error
    return None


def _with_sides(side: Any, readings: list[Reading]) -> list[Reading]:
    """Those that `side` fits. A single side is one user's if it can be, and else that of all."""
    fitting = [each for each in readings if not _side_fault(side, each)]
    return [each for each in fitting if each.size("K") == 1] or fitting


def _usual_readings(
    shapes: Shapes, named: Mapping[str, str], snapshot_axis: str | None = None
) -> list[Reading]:
    """Those that obey the `named` axes, and have the other links in a usual order."""
    found: list[Reading] = []
    for where in SNAPSHOT_AXES if snapshot_axis is None else (snapshot_axis,):
        usual = {name: _usual(name, len(shape), where) for name, shape in shapes.items()}
        found += _readings(shapes, usual | {name: [each] for name, each in named.items()})
    return _distinct(found)


def with_one_antenna(shapes: Shapes, named: Mapping[str, str], side: Any) -> list[Reading]:
    """The readings in which a `bs_link` of two axes holds one antenna's snapshots."""
    both = (_usual_readings(shapes, {**named, "bs_link": letters}) for letters in ("SN", "NS"))
    return _with_sides(side, [each for readings in both for each in readings])


def with_one_snapshot(shapes: Shapes, named: Mapping[str, str], side: Any) -> list[Reading]:
    """The readings that `side` fits in which no link has snapshots."""
    return _with_sides(
        side, [each for each in _usual_readings(shapes, named) if each.size("S") == 1]
    )


def how_to_name(shapes: Shapes) -> str:
    """Advice with blanks. Many orders fit any shapes, so none is suggested."""
    options = " ".join(f"--set {name}_axes=___" for name in shapes)
    letters = ", ".join(f"{letter} for {meaning}" for letter, meaning in MEANINGS.items())
    return f"name the axes with {options}, a letter for each axis in the array's order: {letters}"


def offered(readings: Iterable[Reading]) -> str:
    """The first two, as advice."""
    first = itertools.islice(readings, 2)
    return ", or ".join(f"{each.settings()} ({each.sizes()})" for each in first)


def _misfit(shapes: Shapes, named: Mapping[str, str]) -> str:
    for name, letters in named.items():
        if _axes(letters, shapes[name]) is None:
            return f"{name}_axes is {letters}, too few letters; give one for each axis of {name}"
    part = next(
        _readings({name: shapes[name] for name in named}, {k: [v] for k, v in named.items()})
    )
    if letter := part.misfit():
        given = " and ".join(
            f"{own.get(letter, 1)} in {name} ({named[name]})"
            for name, own in part.axes.items()
            if letter in own or letter in OWN_AXES[name]
        )
        keys = " and ".join(f"{name}_axes" for name in named)
        counted = f"the {MEANINGS[letter]} ({letter}) number {given}"
        return f"these shapes do not fit together, since {counted}; check {keys}"
    return (
        "these shapes do not fit together as bs_link (S, M, N), user_link (S, K, N) and "
        f"direct_link (S, K, M); {how_to_name(shapes)}"
    )


def _require_named_band(reading: Reading, named: Mapping[str, str], shown: str) -> None:
    """Beside named subcarriers, an axis of their length is not taken for snapshots."""
    band = reading.size("F")
    for name, own in reading.axes.items():
        if name not in named and own.get("S") == band:
            letters = reading.letters[name]
            raise InputError(
                f"{shown}: the axes of {name} are ambiguous, since {band} may count subcarriers "
                f"or snapshots; add --set {name}_axes={letters.replace('S', 'F')} or {letters}"
            )


def reading_of(
    shapes: Shapes,
    named: Mapping[str, str],
    side: Any,
    snapshot_axis: str | None,
    snapshots: int | None = None,
) -> Reading:
    """The one reading that obeys the `named` axes, and has the other links in a usual order.

    One with the number of `snapshots` that is expected goes before any other.
    """
    shown = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    if not (candidates := _usual_readings(shapes, named, snapshot_axis)):
        raise InputError(f"{shown}: {_misfit(shapes, named)}")
    candidates = [each for each in candidates if each.size("S") == snapshots] or candidates
    if not (fitting := _with_sides(side, candidates)):
        advice = f"; if they lie otherwise, {how_to_name(shapes)}" * (len(named) < len(shapes))
        raise InputError(f"{_side_fault(side, candidates[0])} ({shown}){advice}")
    if len(fitting) > 1:
        if all(each.size("N") == 1 for each in fitting):  # More likely, neither is meant.
            raise InputError(f"{shown}: the axes are ambiguous; {how_to_name(shapes)}")
        raise InputError(
            f"{shown}: the axes are ambiguous; name them with {offered(fitting)}. With three axes "
            "in every link, --set snapshot_axis=first or --set snapshot_axis=last does the same"
        )
    _require_named_band(fitting[0], named, shown)
    return fitting[0]
