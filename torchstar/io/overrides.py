"""`key.path=value` settings on top of a file's own."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from torchstar.errors import InputError, blaming
from torchstar.io.text import parse_text

# Setting a key removes those that it takes the place of.
_REPLACES = {
    "wavelength_m": ("carrier_ghz",),
    "carrier_ghz": ("wavelength_m",),
    "noise_dbm": ("bandwidth_hz", "noise_figure_db"),
    "path_gain_db": ("path_loss_exponent", "gain_at_1m_db"),
}


def merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Overrides in the order of their last mention, since keys with `*` can overlap others."""
    result: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            result.pop(key, None)
            result[key] = value
    return result


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`key.path=value` texts as a mapping; values are YAML."""
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        with blaming(f"--set {assignment}"):
            if not (key.strip() and equals and value.strip()):
                raise InputError("write it as key.path=value")
            overrides = merged(overrides, {key.strip(): parse_text(value)})
    return overrides


def key_path(key: str) -> list[str]:
    """`users[0].Side` and `users.0.side` are the same path."""
    return re.findall(r"[^.\[\]\s]+", key.lower())


def _assigned(data: Any, path: list[str], value: Any, whole: str) -> Any:
    # Copies along the path, since YAML's aliases share their values.
    if not path:
        return value
    head, rest = path[0], path[1:]
    if isinstance(data, list):
        if head != "*" and not (head.isdecimal() and int(head) < len(data)):
            raise InputError(
                f"{whole}: '{head}' is not in the list; use 0 to {len(data) - 1}, or *"
            )
        return [
            _assigned(item, rest, value, whole) if head == "*" or int(head) == index else item
            for index, item in enumerate(data)
        ]
    if head.isdecimal():
        raise InputError(f"{whole}: there is no list to index here; set the whole list")
    given = data if isinstance(data, Mapping) else {}
    old = next((item for key, item in given.items() if key.strip().lower() == head), None)
    gone = (head, *(() if value is None else _REPLACES.get(head, ())))
    kept = {key: item for key, item in given.items() if key.strip().lower() not in gone}
    return {**kept, head: _assigned(old, rest, value, whole)}


def _lists_users(data: Any) -> bool:
    items = data.items() if isinstance(data, Mapping) else ()
    return any(key_path(str(key)) == ["users"] and isinstance(each, list) for key, each in items)


def apply_overrides(data: Any, overrides: Mapping[str, Any]) -> Any:
    """A copy of nested `data` with each dotted key set."""
    for key, value in overrides.items():
        if not key_path(key):
            raise InputError(f"'{key}' is no key; give one such as surface.rows")
        path = key_path(key)
        if path == ["side"] and _lists_users(data):  # As in an array file, it is that of all.
            path = ["users", "*", "side"]
        data = _assigned(data, path, value, key)
    return data
