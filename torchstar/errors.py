"""The exceptions and warnings that torchstar raises on purpose."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """A file, option or argument cannot be used. The message names it and says what to change."""


class MethodError(InputError):
    """A user's own method raised an exception, or gave something that cannot be scored."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""


class StatusWarning(ConvergenceWarning):
    """It repeats a result's status, so a table that has a column for the status leaves it out."""


class ZeroGainWarning(UserWarning):
    """It explains a rate of 0, so a table or a figure that shows the rate leaves it out."""


def warn(message: str, kind: type[Warning] = UserWarning) -> None:
    """Warn at the line that called torchstar."""
    # A warning at one of Lightning's lines would be hidden along with Lightning's own.
    inner = ("torchstar.", "contextlib", "torch.utils._contextlib", "lightning.")
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(inner):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Advice for an unknown name: the nearest known one, or all of them."""
    names = list(known)
    nearest = get_close_matches(word, names, n=1, cutoff=0.6)
    return f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(names)}"


def require_choice(option: str, value: object, known: Iterable[str]) -> None:
    """Refuse a value that is not among the known names."""
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"{option}: unknown value {value!r}; {suggestion(str(value), names)}")


def require_integer(option: str, value: object, low: int, high: int) -> None:
    """Refuse anything but a whole number from `low` to `high`."""
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not (whole and low <= value <= high):  # type: ignore[operator]
        raise InputError(f"{option}: got {value!r}; give a whole number from {low:,} to {high:,}")


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put the file's name in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
