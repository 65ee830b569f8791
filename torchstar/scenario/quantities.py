"""The kinds of number in a scenario, with their ranges and the slips that people make in them."""

import math
from contextlib import suppress
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter

from torchstar.scenario.section import COMMA_ADVICE, Uneven, lowered


def _position(value: Any) -> Any:
    entries = value if isinstance(value, list | tuple) else [value]
    if any(len(str(each).replace(";", " ").split()) > 1 for each in entries):
        raise ValueError("put commas between the coordinates, as in [42, 18]")
    if isinstance(value, Uneven) and len(value) == 3:
        raise ValueError(
            f"its spacing suggests a decimal comma; {COMMA_ADVICE}, or space [x, y, z] evenly"
        )
    if len(entries) not in (2, 3):
        comma = f"; beware of a decimal comma: {COMMA_ADVICE}" * (len(entries) > 3)
        raise ValueError(f"give [x, y] or [x, y, z] in metres{comma}")
    return value


def _extended(value: Any) -> Any:
    """Text for ±infinity, in YAML's spelling or Python's, as that number."""
    if isinstance(value, str) and lowered(value).lstrip("+-.") in ("inf", "infinity"):
        return -math.inf if value.strip().startswith("-") else math.inf
    return value


def _gain(value: float) -> float:
    if value > 0:
        raise ValueError(f"{value:g} dB looks like a loss; give the gain, {-value:g}")
    return value


def _concentration(value: Any) -> Any:
    return None if lowered(value) in ("none", "inf", ".inf", "infinity", math.inf) else value


def _noticeable(concentration: float | None) -> float | None:
    """Far above this the noise is lost in rounding, and drawing it overflows."""
    return None if concentration is None or concentration > 1e32 else concentration


def _number(value: Any) -> Any:
    """Text such as `1e3` as a number, which may then be whole."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def or_range(number: Any) -> BeforeValidator:
    """Accepts such a `number`, or a finite range [low, high] of them."""
    adapter: TypeAdapter[float] = TypeAdapter(number, config={"allow_inf_nan": False})

    def validate(value: Any) -> float | tuple[float, float]:
        if not isinstance(value, list | tuple):
            return adapter.validate_python(value)
        if len(value) != 2 or any(isinstance(each, bool) for each in value):
            comma = f"; beware of a decimal comma: {COMMA_ADVICE}" * (len(value) > 2)
            raise ValueError(f"give one number, or a range [low, high] with a comma{comma}")
        low, high = map(adapter.validate_python, value)
        if not math.isfinite(high - low):
            raise ValueError("a range is drawn uniformly, so give finite ends")
        if low > high:
            raise ValueError(f"the range [{low:g}, {high:g}] is empty; give [{high:g}, {low:g}]")
        return low, high

    return BeforeValidator(validate)


def ends(value: float | tuple[float, float]) -> tuple[float, float]:
    return value if isinstance(value, tuple) else (value, value)


def within(value: float | tuple[float, float], quantile: np.ndarray) -> np.ndarray:
    """A range's values [...] at `quantile` [...]. A single number is fixed."""
    if isinstance(value, tuple):
        return value[0] + (value[1] - value[0]) * quantile
    return np.full(quantile.shape, float(value))


Metres = Annotated[float, Field(ge=-1e9, le=1e9)]  # beyond the Moon
Position = Annotated[tuple[Metres, ...], BeforeValidator(_position)]
Exponent = Annotated[float, Field(ge=0, le=10)]
Share = Annotated[float, Field(ge=1e-6, le=1e6)]
Dbm = Annotated[float, Field(ge=-250, le=150)]
Symbols = Annotated[int, Field(ge=1, le=10**9), BeforeValidator(_number)]


Decibels = Annotated[float, Field(allow_inf_nan=True, ge=-math.inf), BeforeValidator(_extended)]
Gain = Annotated[Decibels, AfterValidator(_gain)]
DecibelRange = Annotated[Decibels | tuple[float, float], or_range(Decibels)]
GainRange = Annotated[Decibels | tuple[float, float], or_range(Gain)]
Spread = Annotated[float | tuple[float, float], or_range(Annotated[float, Field(ge=0, le=180)])]
Facing = Annotated[float, Field(ge=-360, le=360)]
Spacing = Annotated[float, Field(ge=1e-4, le=100)]
_ONE_SPACING: TypeAdapter[float] = TypeAdapter(Spacing)
_TWO_SPACINGS = TypeAdapter(tuple[Spacing, Spacing])


def _spacing(value: Any) -> Any:
    listed = isinstance(value, list | tuple)
    entries = value if listed else [value]
    run_on = any(str(each).count(".") > 1 or len(str(each).split()) > 1 for each in entries)
    if run_on or any(isinstance(each, bool) for each in entries) or len(entries) != 1 + listed:
        comma = f"; beware of a decimal comma: {COMMA_ADVICE}" * (len(entries) > 2)
        raise ValueError(f"give one number or [along x, along y], as in [0.5, 0.4]{comma}")
    return (_TWO_SPACINGS if listed else _ONE_SPACING).validate_python(value)


Concentration = Annotated[
    Annotated[float, Field(ge=0)] | None,
    BeforeValidator(_concentration),
    AfterValidator(_noticeable),
]
Spacings = Annotated[float | tuple[float, float], BeforeValidator(_spacing)]
