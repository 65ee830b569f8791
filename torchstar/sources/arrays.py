"""Users' arrays, in whatever type and orientation they come, as checked values."""

import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import require_memory
from torchstar.scenario.schema import SIDES, side_name
from torchstar.tensors import CPU


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _tensors_in(each)


def device_of(given: Mapping[str, Any]) -> torch.device:
    """Where a source that is made of these arguments belongs: on the GPU, if any tensor is."""
    places = {each.device: name for name, value in given.items() for each in _tensors_in(value)}
    places.pop(CPU, None)
    if len(places) > 1:
        shown = " and ".join(f"{name} is on {device}" for device, name in places.items())
        raise InputError(f"{shown}; move them to one device with .to()")
    return next(iter(places), CPU)


def warn_of_cut_gradients(given: Mapping[str, Any], fix: str, kept: Collection[str] = ()) -> None:
    """Name the arguments that require a gradient and get none. Tensors that are `kept` get it."""
    cut = [
        name
        for name, value in given.items()
        if any(each.requires_grad for each in _tensors_in(value))
        and not (name in kept and isinstance(value, Tensor))
    ]
    if cut and torch.is_grad_enabled():
        message = (
            f"no gradient flows back to {', '.join(cut)}; {fix}. Call .detach() if none is needed"
        )
        warnings.warn(message, stacklevel=3)


def as_array(name: str, value: Any) -> np.ndarray:
    if scipy.sparse.issparse(value):
        require_memory(64.0 * value.shape[0] * value.shape[1], name, "use a smaller matrix")
        return np.asarray(value.toarray())
    if isinstance(value, Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    if next(_tensors_in(value), None) is not None:
        value = [as_array(name, each) for each in value]
    try:
        return np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        raise InputError(f"{name}: its parts differ in size; give one regular array") from None


def numeric(name: str, value: Any) -> np.ndarray:
    """A non-empty array of finite numbers."""
    array = as_array(name, value)
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError(f"{name}: it is empty or not numeric; give numbers, in --set as [1,2,3]")
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        first = f", first at index {place} (counted from 0)" * (array.size > 1)
        raise InputError(f"{name}: it holds NaN or infinite values{first}; give finite numbers")
    return array


def flattened(name: str, array: np.ndarray) -> np.ndarray:
    """A row or a column as a 1-D array."""
    if array.size != max(array.shape, default=1):
        raise InputError(f"{name}: got shape {array.shape}; give a row or column vector")
    return array.ravel()


def vector(name: str, value: Any) -> np.ndarray:
    """A row or column of real numbers as float64 [length]."""
    array = flattened(name, numeric(name, value))
    if np.abs(array.imag).max() > 1e-6 * np.abs(array.real.astype(float)).max():
        raise InputError(f"{name}: it is complex; give real numbers")
    return array.real.astype(np.float64)


def per_user(name: str, value: Any, users: int) -> Tensor:
    """One real number for each user, [K]; 1 if `value` is None, and a scalar serves for all."""
    values = np.ones(1) if value is None else vector(name, value)
    if len(values) not in (1, users):
        raise InputError(f"{name}: got {len(values)} values for {users} users; give one each")
    return torch.from_numpy(np.resize(values, users))


def scalar(name: str, value: Any) -> Any:
    """The one number or word in `value`; None for MATLAB's `[]`."""
    array = as_array(name, value)
    if array.size > 1:
        raise InputError(f"{name}: got {array.size} values; give one")
    item = array.item() if array.size else None
    if isinstance(item, bytes):
        return item.decode("latin-1")
    return int(item) if isinstance(item, bool) else item


def sides(value: Any, users: int) -> list[int]:
    """0 for transmission and 1 for reflection, from numbers, letters or words.

    A single side is that of all users.
    """
    if isinstance(value, list | tuple):
        entries = [scalar("side", each) for each in value]
    else:
        entries = [scalar("side", each) for each in flattened("side", as_array("side", value))]
    if len(entries) == 1 and isinstance(entries[0], str) and users > 1:
        words = re.findall(r"\w+", entries[0])
        letters = "".join(words).lower()
        entries = list(letters) if set(letters) <= set("tr012") else words
    entries = [int(each) if each in ("0", "1", "2") else each for each in entries]
    if len(entries) not in (1, users):
        raise InputError(
            f"side: got {len(entries)} sides for {users} users; give one each, or one for all"
        )
    if 2 in entries and all(each in (1, 2) for each in entries):
        raise InputError(
            "side: 1 and 2 are ambiguous; give 0 (or 't') for transmission and 1 (or 'r') for "
            "reflection"
        )
    try:
        return [SIDES.index(side_name(each)) for each in entries] * (users // len(entries))
    except ValueError as error:
        raise InputError(f"side: {error}") from None
