"""The kinds of value that an option takes: how each is checked, and how it is read from text."""

import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar

from torchstar.errors import InputError, require_choice, require_integer
from torchstar.limits import MAX_SAMPLES

AUTO, ALL = "auto", "all"
NUMBER_PATTERN = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"
_MOST_BITS = 200  # bit/s/Hz; far more is no rate that float64 could show


def is_own(value: object) -> bool:
    """Whether it is a user's code, or `FILE.py:NAME`, rather than the name of one of ours."""
    if isinstance(value, str):
        return re.fullmatch(r".+\.py:\w+", value, re.IGNORECASE) is not None
    return callable(value)


class Values:
    """What an option takes. In both methods, `name` is the option's, for the message."""

    flag_type: ClassVar[type] = str  # what the command line reads it as
    takes_objects = False  # whether a file, or an object in Python, may be given

    def checked(self, name: str, value: Any) -> Any:
        """The value in the form that the code uses. Raises `InputError` for a bad one."""
        return value

    def from_text(self, name: str, text: Any) -> Any:
        """A value on a sweep's axis. Its range is checked when its point is solved."""
        return None if str(text).lower() == "none" else text


class Switch(Values):
    flag_type = bool

    def checked(self, name: str, value: Any) -> Any:
        if value not in (False, True):
            raise InputError(f"{name}: got {value!r}; give True or False")
        return value

    def from_text(self, name: str, text: Any) -> bool:
        word = str(text).lower()
        require_choice(name, word, ("true", "false"))
        return word == "true"


@dataclass
class Whole(Values):
    """A whole number from `low` to `high`."""

    low: int
    high: int
    or_array: bool = False  # whether each instance may have its own
    flag_type: ClassVar[type] = int

    def checked(self, name: str, value: Any) -> Any:
        if self.or_array and getattr(value, "shape", ()) != ():
            return value
        require_integer(name, value, self.low, self.high)
        return int(value)

    def from_text(self, name: str, text: Any) -> int | None:
        word = str(text).lower()
        if word == "none":
            return None
        if not word.isdecimal():
            raise InputError(f"{name}: got {text!r}; give whole numbers, or none")
        return int(word)


@dataclass
class WholeOrAll(Whole):
    flag_type = str

    def checked(self, name: str, value: Any) -> Any:
        value = self.from_text(name, value) if isinstance(value, str) else value
        return value if value in (None, ALL) else super().checked(name, value)

    def from_text(self, name: str, text: Any) -> Any:
        if str(text).lower() not in (ALL, "none") and not str(text).isdecimal():
            raise InputError(f"{name}: got {text!r}; give a whole number, or {ALL}")
        return ALL if str(text).lower() == ALL else super().from_text(name, text)


@dataclass
class Draws(Whole):
    low: int = 0
    high: int = MAX_SAMPLES

    def checked(self, name: str, value: Any) -> int:
        count = super().checked(name, value)
        if count == 1:
            raise InputError(f"{name}: one draw has no standard error; give 0, or 2 or more")
        return count


@dataclass
class Number(Values):
    """A finite number that `allowed` accepts."""

    allowed: Callable[[Any], bool]
    advice: str  # what to give in place of a bad value
    plural: str = "numbers"  # what to give on an axis
    flag_type = float

    def checked(self, name: str, value: Any) -> Any:
        if not (isinstance(value, Real) and math.isfinite(value) and self.allowed(value)):
            raise InputError(f"{name}: got {value!r}; give {self.advice}")
        return value

    def from_text(self, name: str, text: Any) -> float | None:
        word = str(text).lower()
        if word == "none":
            return None
        if not re.fullmatch(NUMBER_PATTERN, word):
            raise InputError(f"{name}: got {text!r}; give {self.plural}")
        return float(word)


RATE = Number(
    lambda rate: not isinstance(rate, bool) and 0 < rate <= _MOST_BITS,
    f"bit/s/Hz above 0, up to {_MOST_BITS}",
    plural="rates in bit/s/Hz",
)
UTILITY_VALUE = Number(lambda value: not isinstance(value, bool), "a number, in the utility's unit")


@dataclass
class Name(Values):
    """The name of a row in a table of parts, in any letter case on an axis or in a recipe."""

    rows: Collection[str]
    or_auto: bool = False

    def checked(self, name: str, value: Any) -> Any:
        require_choice(name, value, [*self.rows, AUTO] if self.or_auto else self.rows)
        return value

    def from_text(self, name: str, text: Any) -> Any:
        return self.checked(name, str(text).lower())


@dataclass
class NameOrOwn(Name):
    """That, or the user's own code."""

    or_array: bool = False  # whether a surface may be given
    takes_objects = True

    def checked(self, name: str, value: Any) -> Any:
        if is_own(value) or (self.or_array and hasattr(value, "shape")):
            return value
        if isinstance(value, str) and ".py" in value:
            raise InputError(f"{name}: got {value!r}; give your own as FILE.py:NAME")
        return super().checked(name, value)

    def from_text(self, name: str, text: Any) -> Any:
        if ".py" in str(text).lower():
            return self.checked(name, text)
        return super().from_text(name, text)


class Code(Values):
    """The user's own, and none of ours."""

    takes_objects = True

    def checked(self, name: str, value: Any) -> Any:
        if not is_own(value):
            raise InputError(f"{name}: got {value!r}; give a class, or FILE.py:NAME")
        return value


class File(Values):
    """It is checked when it is read."""

    flag_type = Path
    takes_objects = True


class Ports(Values):
    def checked(self, name: str, value: Any) -> str:
        """`FRONT[,BACK]`, from that text, or from one or two numbers or names."""
        listed = value.tolist() if hasattr(value, "tolist") else value
        parts = listed if isinstance(listed, list | tuple) else str(listed).split(",")
        ports = [str(each).strip() for each in parts]
        if len(ports) not in (1, 2) or not all(ports) or any("," in port for port in ports):
            raise InputError(f"{name}: got {value!r}; give FRONT or FRONT,BACK, by number or name")
        return ",".join(ports)
