"""Loads a channel function, given itself or as `FILE.py:NAME`, under its keys."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError, blaming, require_choice, warn
from torchstar.io.atomic import code_file
from torchstar.io.code import user_object
from torchstar.io.fingerprint import fingerprint
from torchstar.io.links import keys_of_links
from torchstar.io.overrides import merged
from torchstar.io.values import changes_of
from torchstar.scenario.schema import Impairments
from torchstar.sources.from_links import links_from_arrays
from torchstar.sources.function import FIRST_SNAPSHOTS, ChannelFunction, FunctionSource, Hops
from torchstar.sources.source import common_fields, with_origin
from torchstar.tensors import power_of
from torchstar.user_code import name_of

# A link file's keys, but for the links and their axes. A direct link can be set to null.
_OF_LINKS = [
    key
    for key in (*inspect.signature(links_from_arrays).parameters, *Impairments.model_fields)
    if not key.endswith(("bs_link", "user_link", "_axis", "_axes", "impairments"))
]
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)", re.IGNORECASE)
_CONSTANTS = {"true": True, "false": False, "none": None}
_ROUNDING = 1e-5  # of a link's size
_TRIED_DROPS = 64  # Drops that choose among a few positions may be alike by chance.
_LISTED_CHARACTERS = 24


def _typed(value: Any, default: Any) -> Any:
    """The texts and lists of a command or a sweep, as what the keyword's `default` suggests."""
    if isinstance(value, list):
        values = [_typed(each, None) for each in value]
        if isinstance(default, np.ndarray):
            return np.array(values)
        return tuple(values) if isinstance(default, tuple) else values
    if isinstance(value, Mapping):
        return {key: _typed(each, None) for key, each in value.items()}
    if not isinstance(value, str) or (isinstance(default, str) and _NUMBER.fullmatch(default)):
        return value
    if _NUMBER.fullmatch(value):
        return int(value) if value.lstrip("+-").isdecimal() else float(value)
    return value if isinstance(default, str) else _CONSTANTS.get(value.lower(), value)


def _as_json(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    if isinstance(value, Mapping):
        return {str(key): _as_json(each) for key, each in value.items()}
    if isinstance(value, str | int | float | None):
        return value
    return name_of(value) if callable(value) else str(value)


def _keywords(code: Callable[..., Any]) -> tuple[dict[str, Any], bool]:
    """The defaults of the arguments after `rng` and `samples`, and whether it takes any others."""
    try:
        signature = inspect.signature(getattr(code, "forward", code))
        leading = signature.bind_partial(None, None).arguments
    except (TypeError, ValueError):
        leading = None
    if leading is None or "drop" in leading:
        raise InputError("a channel function must begin its arguments with (rng, samples)")
    others = [each for each in signature.parameters.values() if each.name not in leading]
    named = (each for each in others if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    return {each.name: each.default for each in named}, any(x.kind == x.VAR_KEYWORD for x in others)


def _sorted_out(
    overrides: Mapping[str, Any], defaults: Mapping[str, Any], any_key: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The function's own keys, and those of a link file, which change its links."""
    own, changes = {}, {}
    for written, value in overrides.items():
        ((key, change),) = changes_of({written: value}).items()
        names = [name for name in defaults if name.lower() == key]  # Keys have no case.
        if len(names) > 1:
            raise InputError(f"{written}: {' and '.join(names)} differ only in case; rename one")
        if names:
            own[names[0]] = _typed(value, defaults[names[0]])
        elif any_key and key not in _OF_LINKS:
            own[written] = _typed(value, None)
        else:
            require_choice("key to set", key, dict.fromkeys([*defaults, *_OF_LINKS]))
            changes[key] = change
    if changes.get("direct_link") is not None:
        raise InputError("direct_link: the function makes it; it can only be set to null")
    for name, default in defaults.items():
        if default is inspect.Parameter.empty and name not in own:
            raise InputError(f"{name}: it has no default; give it one, or add --set {name}=VALUE")
    return own, changes


def _alike(one: Hops, other: Hops) -> bool:
    pairs = [(a, b) for a, b in zip(one, other, strict=True) if a is not None and b is not None]
    return all((a - b).norm() <= _ROUNDING * a.norm() for a, b in pairs)


def _features(link: Tensor) -> Tensor:
    """[S, ·]: each row's power, and its correlation between neighbours, which follows an angle."""
    rows = link[:, 0].expand(FIRST_SNAPSHOTS, -1, -1)
    neighbours = (rows[..., 1:] * rows[..., :-1].conj()).sum(-1)
    return torch.cat([power_of(rows).sum(-1), neighbours.real, neighbours.imag], -1)


def _told_apart(one: Tensor, other: Tensor) -> bool:
    """Whether a feature is higher in all snapshots of one call than in any of the other.

    For independent snapshots, whatever their distribution, a feature has a chance of 1e-9 of that.
    """
    a, b = _features(one), _features(other)
    gaps = torch.maximum(a.amin(0) - b.amax(0), b.amin(0) - a.amax(0))
    return bool((gaps > _ROUNDING * a.abs().max()).any())


def _check_randomness(function: ChannelFunction) -> None:
    """All that is random must come from the generators, and be new in each snapshot or drop."""
    name, links = function.name, function.first
    first = Hops(links.first_hop, links.second_hop, links.direct_hop)
    if not _alike(first, function(FIRST_SNAPSHOTS, [0], [0])):
        raise InputError(
            f"{name} gave other snapshots from the same rng, so no result could be repeated; draw "
            "every random number from rng, and not from np.random or torch's global generator"
        )
    other = function(FIRST_SNAPSHOTS, [1], [0])
    drops = (function(FIRST_SNAPSHOTS, [0], [drop]) for drop in range(1, _TRIED_DROPS))
    if function.takes_drop and all(_alike(first, each) for each in drops):
        raise InputError(
            f"{name} gave the same snapshots in every drop, so it ignores drop; draw the users' "
            "positions from it, or remove that argument"
        )
    if function.takes_drop and function.draws_snapshots_from_drop():
        raise InputError(
            f"{name} draws from drop for each snapshot, so every call repeats those numbers and a "
            "design would see what scores it; draw one position for each user from drop, and the "
            "rest from rng"
        )
    if not function.takes_drop and _alike(first, other):
        raise InputError(
            f"{name} gave the same snapshots at every call, so it ignores rng; draw from rng, or "
            "for fixed snapshots give the links themselves as the source"
        )
    for link, a, b in zip(("bs_link", "user_link", "direct_link"), first, other, strict=True):
        if a is not None and b is not None and _told_apart(a, b):
            warn(
                f"{name} draws a part of {link} from rng only once in each call, so its snapshots "
                "are not independent and the standard errors are too small; draw it for each "
                "snapshot, or from the argument drop if it belongs to the users' positions"
            )
            break


def _listing(keys: Mapping[str, Any]) -> dict[str, str]:
    texts = {key: f"{x:g}" if isinstance(x, float) else str(x) for key, x in keys.items()}
    most = _LISTED_CHARACTERS
    return {key: text if len(text) <= most else f"{text[:most]}…" for key, text in texts.items()}


def _under_keys(
    name: str, code: Callable[..., Any], about: Mapping[str, Any], overrides: Mapping[str, Any]
) -> FunctionSource:
    """`about` is what a result records of the `code`."""
    with blaming(name):
        defaults, any_key = _keywords(code)
        takes_drop = "drop" in defaults
        defaults.pop("drop", None)
        own, changes = _sorted_out(overrides, defaults, any_key)
    function = ChannelFunction(name, code, own, takes_drop)
    _check_randomness(function)
    example = function.first
    if changes:
        with blaming(name):
            example = links_from_arrays(**keys_of_links(example) | changes)
    function.direct = example.has_direct_links
    source = FunctionSource(function=function, example=example, **common_fields(example))
    keys, changes = _as_json(defaults | own), _as_json(changes)
    recorded = {"keys": keys, "overrides": changes, "variables": _listing(keys | changes)}
    return with_origin(source, {**about, **recorded})


def load_function(given: Any, overrides: Mapping[str, Any]) -> FunctionSource:
    """`overrides` may have the function's keywords, and the keys of a link file."""
    code, file = user_object("source", given), code_file(given)
    name = given if file else name_of(code)
    about = {"function": name.rpartition(":")[2], "sha256": fingerprint(code, quick=True)}
    return _under_keys(name, code, about | ({"file": file} if file else {}), overrides)


def with_more_keys(source: FunctionSource, overrides: Mapping[str, Any]) -> FunctionSource:
    """A loaded function under further keys. Its file does not run again."""
    function, origin = source.function, source.origin
    keys = merged(function.keys, origin["overrides"], overrides)
    return _under_keys(function.name, function.code, origin, keys)
