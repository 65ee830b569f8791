"""The ports of an export: how S-parameters name them, and which are the element's two sides."""

import re
from collections.abc import Iterable, Mapping

from torchstar.errors import InputError, warn

Ports = Mapping[int, str]
"""Each port's name by its number, from 1. A port without a name has its number as text."""

_KEPT_COMMA = "\ue000"
_PORT = rf'[^\s(),"\]{_KEPT_COMMA}]+(?:\(\d+\))?'
_CST_PORT = r"(?:[xyz]m(?:in|ax)|\d+)(?:\(\d+\))?"
_SPELLINGS = [
    re.compile(rf"(?<![^\W_]){each}(?![^\W_])", re.IGNORECASE)
    for each in (
        rf"st?[(\[] *({_PORT}) *, *({_PORT}) *[)\]]",  # S(FloquetPort2:1,FloquetPort1:1)
        rf"s({_CST_PORT}),({_CST_PORT})",  # SZmin(1),Zmax(1)
        r"s[\W_]*([1-9])[\W_]*([1-9])",  # S21
    )
]
# The words of a column's name beside its S-parameter, in alphabetical order.
_PARTS = {
    "amplitude": "(abs|amplitude|mag|magnitude)( lin| linear)?|(lin|linear)( mag| magnitude)?",
    "db": "(abs |amplitude )?db(20)?( db20)?( log)?( logmag| mag| magnitude)?",
    "deg": "(ang |angle |arg |cang )?(deg|degree|degrees)( phase)?",
    "re": "(part )?(re|real)",
    "im": "(im|imag|imaginary)( part)?",
}
_FILLER = re.compile(r"in|of|u|trc\d+")  # U is an analyser's unit for a plain number.
_TRACE = re.compile(r"S\((.+),(.+)\) ?(.*)")
_MODE = re.compile(r"(:\d+|\(\d+\))$")


def with_commas_kept(header: str) -> str:
    """So that the comma of S(1,1) splits no cell. `column_name` puts it back."""
    for spelling in _SPELLINGS[:2]:
        header = spelling.sub(lambda match: match[0].replace(",", _KEPT_COMMA), header)
    return header


def column_name(cell: str) -> str:
    """`Reflection (dB)` is `reflection_db`, and `mag(S21)` is `S(2,1) amplitude`."""
    cell = cell.replace(_KEPT_COMMA, ",").replace("°", " deg ")
    match = next(filter(None, (each.search(cell) for each in _SPELLINGS)), None)
    words = re.findall(r"[^\W_]+", (cell.replace(match[0], " ", 1) if match else cell).lower())
    if match is None:
        return "_".join(words)
    rest = " ".join(sorted({word for word in words if not _FILLER.fullmatch(word)}))
    part = next((part for part in _PARTS if re.fullmatch(_PARTS[part], rest)), rest)
    return f"S({match[1]},{match[2]}) {part}".strip()


def trace_of(name: str) -> tuple[str, str, str | None] | None:
    """An S-parameter column's outgoing and incoming port, and its part if that is understood."""
    match = _TRACE.fullmatch(name)
    return match and (match[1], match[2], match[3] if match[3] in _PARTS else None)


def is_trace(name: str) -> bool:
    """Whether the column holds a part of an S-parameter that is understood."""
    return (trace := trace_of(name)) is not None and trace[2] is not None


def natural_key(name: str) -> list[str | float]:
    """`2V` comes before `10V`. A dash is a sign only where it joins no words or numbers."""
    parts = re.split(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)", name.lower())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def numbered(names: Iterable[str]) -> Ports:
    """The ports that a table's columns mention. Names are counted in alphabetical order."""
    ordered = sorted(set(names), key=lambda name: (natural_key(name), name))
    if all(re.fullmatch(r"[1-9]\d{0,3}", name) for name in ordered):
        return {int(name): name for name in ordered}
    return dict(enumerate(ordered, 1))


def _listing(ports: Ports) -> str:
    return ", ".join(name if name == str(at) else f"{at} = {name}" for at, name in ports.items())


def _number(ports: Ports, word: str) -> int:
    found = [number for number in ports if word == str(number)]
    found = found or [number for number in ports if word.lower() == ports[number].lower()]
    if len(found) != 1:
        raise InputError(f"ports: {word!r} is not one port of {_listing(ports)}; give its number")
    return found[0]


def chosen_ports(ports: Ports, wanted: str | None) -> list[int]:
    """The number of the front port, and of the back port if there is one.

    `wanted` is FRONT[,BACK]. Only a single port, or ports 1 and 2 without names, do without it.
    """
    if wanted is None:
        if len(ports) == 1 or ports == {1: "1", 2: "2"}:
            return list(ports)
        raise InputError(
            f"its ports are {_listing(ports)}; add --ports FRONT,BACK with the port that the wave "
            "arrives at and the one behind the element, or --ports FRONT if it only reflects"
        )
    numbers = [_number(ports, word) for word in wanted.split(",")]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"ports: {wanted} is the same port twice; give two, or the front alone")
    return numbers


def warn_of_modes(path: object, names: Iterable[str]) -> None:
    """`names` are those of the chosen ports."""
    front, *back = names
    if back and _MODE.sub("", front) == _MODE.sub("", back[0]):
        warn(
            f"{path}: {front} and {back[0]} seem to be modes of one port, so a cross-polarised "
            f"reflection is used as the transmission; if it only reflects, give --ports {front}"
        )
