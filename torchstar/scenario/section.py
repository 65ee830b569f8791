"""Validation of nested settings, with messages that name the key and the fix."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from torchstar.errors import InputError, suggestion

_DECIMAL_COMMA = re.compile(r"[-+]?[\d.]*\d,\d+([eE][-+]?\d+)?")
COMMA_ADVICE = "write decimals with a point, as in 0.25, and no thousands separator"


class Uneven(list[Any]):
    """A list typed with a space after only some of its commas, so that others may be decimal."""


class Section(BaseModel):
    """A mapping of known keys, in any letter case. Numbers may be given as text."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, cls):
            return data
        if data is None:
            return {}
        if not isinstance(data, Mapping):
            raise ValueError(f"got {_shown(data)}; give keys from: {', '.join(cls.model_fields)}")
        clean: dict[str, Any] = {}
        for written, value in data.items():
            key = str(written).strip().lower()
            if key[:1].isdigit():  # In braces, YAML reads `a: 0,25` as `a: 0` and a key `25`.
                raise ValueError(f"'{key}' follows what looks like a decimal comma; {COMMA_ADVICE}")
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{written}'; {suggestion(key, cls.model_fields)}")
            if key in clean:
                raise ValueError(f"duplicate key '{key}'; keep one")
            if isinstance(value, bool) and cls.model_fields[key].annotation is not bool:
                raise ValueError(f"{key}: got {value}; give a number or a name")
            clean[key] = value
        return clean

    @classmethod
    def parse(cls, data: Any) -> Self:
        """Validate `data`, raising InputError for the first fault."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            fault = error.errors()[0]
        key, given = ".".join(str(part) for part in fault["loc"]), fault["input"]
        if fault["type"] == "missing":
            advice = "this key is missing; add it"
        elif fault["type"] == "value_error":
            advice = str(fault["ctx"]["error"])
        elif isinstance(given, str) and _DECIMAL_COMMA.fullmatch(given.strip()):
            advice = f"{_shown(given)} has a decimal comma; {COMMA_ADVICE}"
        else:
            wanted = fault["msg"].split(", unable")[0].replace("Input should be", "it must be")
            advice = f"got {_shown(given)}; {wanted[0].lower()}{wanted[1:]}"
        raise InputError(f"{key}: {advice}" if key else advice)


class Intervals(Section):
    """A section of pairs [low, high], each within its `bounds`."""

    bounds: ClassVar[dict[str, tuple[float, float]]] = {}

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for name, (least, most) in self.bounds.items():
            low, high = getattr(self, name)
            if not least <= low <= high <= most:
                raise ValueError(f"{name}: give [low, high] with {least} ≤ low ≤ high ≤ {most}")
        return self


def _shown(value: object) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def lowered(value: Any) -> Any:
    """Names are accepted in any letter case."""
    return value.strip().lower() if isinstance(value, str) else value
