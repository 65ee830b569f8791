"""A figure's curves: each is a label, with its own options and keys of the source."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torchstar.errors import InputError, blaming
from torchstar.io.text import parse_text
from torchstar.problem.options import HOLDOUT
from torchstar.studies.grid import FILE_KEYS, Axes, Curves, axis_key, axis_value, require_apart

CURVE = "curve"  # the column of the labels
_BESIDE_AXES = ("checkpoint", "ports", "tolerance")  # They belong to a method, or to a table.
_KEY = r"[A-Za-z_][\w.*\[\]-]*\s*="
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def require_label(name: str, label: object) -> None:
    if not isinstance(label, str) or _CONTROL.search(label):
        raise InputError(f"{name}: got {label!r}; give text, without control characters")


def split_curves(texts: Sequence[str]) -> Curves:
    """The command line's `LABEL: key=value key=value` texts, by their labels."""
    curves: dict[str, dict[str, Any]] = {}
    for text in texts:
        with blaming(f"--curve {text}"):
            # A label may hold colons too, so it ends at the last one that a key follows.
            if not (match := re.fullmatch(rf"(.*):\s*({_KEY}.*)?", text, re.DOTALL)):
                raise InputError('write it as "LABEL: key=value key=value", or as "LABEL:"')
            if (label := match[1].strip()) in curves:
                raise InputError("another curve has that label; give each its own")
            curves[label] = {}
            for setting in re.split(rf"[,;]?\s+(?={_KEY})", match[2]) if match[2] else ():
                key, _, value = (part.strip() for part in setting.partition("="))
                if key in curves[label] or not value:
                    raise InputError(f"give {key} once, as {key}=value")
                is_path = axis_key(key) in FILE_KEYS  # A path is not YAML.
                curves[label][key] = value.strip("'\"") if is_path else parse_text(value)
    return curves


def parse_curves(given: Mapping[str, Any] | None, text_for: Callable[[str, Any], Any]) -> Curves:
    """With each key and value as on an axis. `text_for` is as in `parse_axes`."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(x, Mapping) for x in given.values()):
        raise InputError('curves: give a dictionary such as {"Coupled phases": {"coupled": True}}')
    curves: dict[str, dict[str, Any]] = {}
    for label, settings in given.items():
        require_label("a curve's label", label)
        if not label.strip():
            raise InputError("a curve's label is empty; give it one")
        curves[label] = {}
        with blaming(f"curve {label}"):
            for written, value in settings.items():
                if not (key := axis_key(written)) or key in curves[label]:
                    raise InputError(f"give each key once; got {written!r}")
                curves[label][key] = axis_value(key, value, text_for, _BESIDE_AXES)
    return curves


def require_curves_apart(
    curves: Curves, axes: Axes, options: Mapping[str, Any], keys: Sequence[str]
) -> None:
    """Refuse a curve's key that something else would override. `keys` are those of `--set`."""
    for label, curve in curves.items():
        with blaming(f"curve {label}"):
            if shared := {CURVE, *curve} & set(axes):
                raise InputError(f"{min(shared)} is an axis too; drop one of the two")
            own = {key: [value] for key, value in curve.items() if key != "method"}
            require_apart({**axes, **own}, {**options, **curve}, keys)


def common_holdout(curves: Curves, options: Mapping[str, Any]) -> float | None:
    """The share of a link set that scores every curve, or None if they need no other default.

    On its own, a design for each known channel would be scored on all snapshots.
    """
    known = ({**options, **x}["instantaneous"] and "pilot_dbm" not in x for x in curves.values())
    return None if all(known) else HOLDOUT
