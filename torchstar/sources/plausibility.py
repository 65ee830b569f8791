"""Links that can be read, but perhaps not as they were meant."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchstar.errors import InputError, warn
from torchstar.sources.layouts import (
    Reading,
    Shapes,
    how_to_name,
    offered,
    with_one_antenna,
    with_one_snapshot,
)
from torchstar.sources.links import LinkSet
from torchstar.sources.source import Source, user_name
from torchstar.tensors import power_of

_CALLER = 3  # the stack level of whoever called `links_from_arrays`
_MANY_ANTENNAS = 64
_STEADY_SHARE = 0.3  # of a link's power, beyond what so many independent values would have
_PHYSICAL_NOISE_DBM = -30  # Above it, the links have been scaled to the noise.
_IMPLAUSIBLE_SNR = 1e8
_MANY_VALUES = 8


def _warn(reading: Reading, why: str, others: list[Reading]) -> None:
    warnings.warn(
        f"the links' axes are guessed as {reading.sizes()}, though {why}. Name them: "
        f"{offered(others)}; or to confirm the guess, {reading.settings()}",
        stacklevel=_CALLER + 1,
    )


def warn_of_squeezed(reading: Reading, shapes: Shapes, named: Mapping[str, str], side: Any) -> None:
    """A first hop of two axes may be one antenna's snapshots, as MATLAB's `squeeze` leaves them."""
    snapshots, antennas, elements = map(reading.size, "SMN")
    if "bs_link" in named or len(shapes["bs_link"]) != 2 or antennas == 1:
        return
    if antennas == snapshots:
        why = "the antennas are exactly as many as the snapshots"
    elif snapshots == 1 and antennas > max(elements, _MANY_ANTENNAS):
        why = "so many antennas may well be snapshots"
    else:
        return
    if others := with_one_antenna(shapes, named, side):
        _warn(reading, why, others)


def warn_of_one_user(reading: Reading, shapes: Shapes, named: Mapping[str, str], side: Any) -> None:
    """A single side may be that of several users, who would be taken for one user's snapshots."""
    squeezed = reading.size("S") == reading.size("M")  # `warn_of_squeezed` has spoken.
    guessed = reading.size("K") == 1 < reading.size("S") and not squeezed
    if guessed and (others := with_one_snapshot(shapes, named, side)):
        _warn(reading, "the one side may be that of several users", others)


def warn_of_one_element(reading: Reading, shapes: Shapes, named: Mapping[str, str]) -> None:
    """Two matrices with the elements first also fit as the snapshots of a single element."""
    unnamed = not {"bs_link", "user_link"} & {*named}
    if unnamed and reading.size("N") == 1 < reading.size("S") and len(shapes["bs_link"]) < 3:
        warnings.warn(
            f"the links' axes are guessed as {reading.sizes()}, which is a surface of one element; "
            f"{how_to_name(shapes)}",
            stacklevel=_CALLER,
        )


def _swapped(reading: Reading) -> Reading | None:
    """The reading with the elements first and the snapshots last, if the shapes allow it too."""
    whole = reading.letters == {"bs_link": "SMN", "user_link": "SKN"}
    if not whole or len({"S", "N"} & {*reading.axes["bs_link"]} & {*reading.axes["user_link"]}) < 2:
        return None
    letters = {name: each[::-1] for name, each in reading.letters.items()}
    turn = {"S": "N", "N": "S"}
    axes = {
        name: {turn.get(letter, letter): size for letter, size in own.items()}
        for name, own in reading.axes.items()
    }
    return Reading(axes, letters)


def _steady(link: Tensor, axis: int) -> bool:
    share = power_of(link.mean(axis)).mean() / power_of(link).mean()
    return bool(share > _STEADY_SHARE + 5 / link.shape[axis])


def other_layout(reading: Reading, links: list[Tensor]) -> str:
    """The options that put the elements first, if guessed `links` [S, F, ·, N] fit that too.

    Where their values speak for it, there is a warning at once, and nothing is left to say.
    """
    if (other := _swapped(reading)) is None:
        return ""
    if any(_steady(each, -1) for each in links) and not any(_steady(each, 0) for each in links):
        _warn(reading, "they are steady along their last axis and not along their first", [other])
        return ""
    return offered([other])


def check_amplitudes(name: str, values: Tensor, noise_dbm: float, snr: float) -> None:
    """Levels in dB are large and of one sign, where amplitudes centre on 0.

    But so is a steady link that was scaled to the noise, or against the other hop. `snr` is the
    best user's over this link, for each element.
    """
    levels = values.real
    if (levels.abs() <= 10).logical_and_(values != 0).any() or not levels.any():
        return
    if levels.min() < 0 < levels.max():
        return
    levels, plain = levels[levels != 0], not values.imag.any()
    message = (
        f"{name}: its values, around {levels.mean():.0f}, look like dB; give linear complex "
        "amplitudes, such as 10^(dB/20)·exp(j·phase)"
    )
    if noise_dbm < _PHYSICAL_NOISE_DBM and (plain or snr > _IMPLAUSIBLE_SNR):
        raise InputError(message)
    if plain and len(levels.unique()) >= _MANY_VALUES:
        warnings.warn(message, stacklevel=_CALLER)


def _without_path(links: LinkSet) -> Tensor:
    """[S, K]: whether a user's channel is zero in a snapshot, whatever the surface does."""
    lit = (links.first_hop != 0).any(-2, keepdim=True)
    reached = (lit & (links.second_hop != 0)).any(-1)
    if links.direct_hop is not None:
        reached = reached | (links.direct_hop != 0).any(-1)
    reached = links.receivers.summed(reached.any(1)) > 0
    return (~reached & links.served).expand(links.snapshots, -1)


def warn_of_zero_snapshots(scored: Source, training: Source | None = None) -> bool:
    """Count the snapshots in which a user has no path, as ray tracers leave them.

    `scored` has the snapshots that the result is computed on, and `training` those before them, if
    the others were held out. Returns whether every scored snapshot has such a user: then a rate of
    0 is not the surface's fault.
    """
    if not isinstance(scored, LinkSet):
        return False
    parts = {"held-out snapshots" if training else "snapshots": _without_path(scored)}
    if isinstance(training, LinkSet):
        parts["snapshots for the design"] = _without_path(training)
    counts = [
        f"{int(empty.any(-1).sum())} of the {len(empty)} {name}"
        for name, empty in parts.items()
        if empty.any()
    ]
    if counts:
        users = torch.cat([*parts.values()]).sum(0)
        who = user_name(int(users.argmax())) + " or another user" * (int((users > 0).sum()) > 1)
        warn(
            f"the links of {who} are all zero in {' and in '.join(counts)}, so no surface can "
            "serve that user there; remove those snapshots, unless they should count as outages",
        )
    return bool(next(iter(parts.values())).any(-1).all())
