"""Link sets from users' arrays, whichever way their axes lie."""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError, require_choice
from torchstar.limits import require_memory, require_sizes
from torchstar.scenario.section import lowered
from torchstar.sources.arrays import numeric, per_user, scalar, sides
from torchstar.sources.from_matrices import parse_impairments, parse_levels, parse_pilots
from torchstar.sources.from_scenario import shared_fields
from torchstar.sources.links import LinkSet
from torchstar.sources.source import user_name
from torchstar.sources.units import check_snr, watts
from torchstar.tensors import power_of

_AXES = {"bs_link": "MN", "user_link": "KN", "direct_link": "KM"}
_SNAPSHOT_AXES = ("first", "last")

Reading = tuple[dict[str, int], dict[str, str]]
"""The sizes S, M, N and K, and each link's axes as letters."""


def _spellings(axes: str, dimensions: int, where: str) -> list[str]:
    """The axes that an array of so many dimensions may have. Those left out have length 1."""
    whole = "S" + axes if where == "first" else axes + "S"
    kept = ("".join(each) for each in itertools.combinations(whole, dimensions))
    # Beside a missing S: MATLAB drops trailing axes, and one user's axis may go too.
    return [
        each
        for each in kept
        if any(form.startswith(each) for form in (whole, axes))
        or each in (whole.replace("K", ""), axes.replace("K", ""))
    ]


def _readings(shapes: dict[str, tuple[int, ...]], users: int | None, where: str) -> list[Reading]:
    options = (_spellings(_AXES[name], len(shape), where) for name, shape in shapes.items())
    found = []
    for spelled in itertools.product(*options):
        seen = {"S": {1}, "M": set(), "N": set(), "K": {users} if users else set()}
        for (name, shape), letters in zip(shapes.items(), spelled, strict=True):
            for letter in "S" + _AXES[name]:
                seen[letter].add(shape[letters.index(letter)] if letter in letters else 1)
        seen["S"] = seen["S"] - {1} or {1}
        if all(len(sizes) == 1 for sizes in seen.values()):
            sizes = {letter: each.pop() for letter, each in seen.items()}
            found.append((sizes, dict(zip(shapes, spelled, strict=True))))
    return found


def _reading(arrays: dict[str, np.ndarray], side: Any, snapshot_axis: str | None) -> Reading:
    shapes = {name: array.shape for name, array in arrays.items()}
    shown = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    places = _SNAPSHOT_AXES if snapshot_axis is None else (snapshot_axis,)
    candidates = [each for where in places for each in _readings(shapes, None, where)]
    fitting, fault = {}, None
    for sizes, letters in candidates:
        try:
            sides(side, sizes["K"])
        except InputError as error:
            fault = fault or error
            continue
        # Axes of length 1 can lie anywhere, and mean the same.
        meaning = [[x for x, n in zip(letters[k], shapes[k], strict=True) if n > 1] for k in shapes]
        fitting[repr(meaning)] = sizes, letters
    if len(fitting) > 1:
        ways = " and as ".join(
            ", ".join(f"{letter} = {size}" for letter, size in sizes.items())
            for sizes, _ in fitting.values()
        )
        raise InputError(
            f"{shown}: the axes are ambiguous, since they fit as {ways}; give all three axes, and "
            "add snapshot_axis as 'first' or 'last' (or --set snapshot_axis=last)"
        )
    if not fitting:
        raise InputError(
            f"{fault} ({shown})"
            if fault
            else f"{shown}: these shapes do not fit together; give bs_link (S, M, N), user_link "
            "(S, K, N) and direct_link (S, K, M), with S first in all, last in all, or missing"
        )
    return next(iter(fitting.values()))


def _arranged(name: str, array: np.ndarray, letters: str) -> Tensor:
    """As complex128 [S or 1, ·, ·]."""
    wanted = "S" + _AXES[name]
    missing = [letter for letter in wanted if letter not in letters]
    whole, order = array.reshape(array.shape + (1,) * len(missing)), [*letters, *missing]
    moved = whole.transpose([order.index(letter) for letter in wanted])
    return torch.from_numpy(np.array(moved, dtype=np.complex128, order="C"))


def _require_amplitudes(name: str, values: Tensor) -> None:
    # Levels in dB, with or without a phase, are large and of one sign; amplitudes centre on 0.
    used = values[values != 0]
    if used.numel() and (used.real.abs() > 10).all() and used.real.sign().sum().abs() == len(used):
        raise InputError(
            f"{name}: its values, around {used.real.mean():.0f}, look like dB; give linear complex "
            "amplitudes, such as 10^(dB/20)·exp(j·phase)"
        )


def links_from_arrays(
    bs_link: Any,
    user_link: Any,
    *,
    side: Any,
    noise_dbm: float,
    power_dbm: float,
    direct_link: Any = None,
    snapshot_axis: str | None = None,
    priority: Any = None,
    weight: Any = None,
    pilot_dbm: float | None = None,
    pilot_symbols: int | None = None,
    coherence_symbols: int | None = None,
    **impairments: Any,
) -> LinkSet:
    """A link set from arrays or tensors, as in a link file; float64 on the CPU.

    User k's channel is h_k = d_k + G·(φ ∘ q_k), and it receives h_kᴴx. Links are linear complex
    amplitudes with their path loss. The snapshots' axis S may be first, last or missing.

    Args:
        bs_link: [S, M, N], G.
        user_link: [S, K, N], q_k.
        side: [K], 0 or `t` for transmission and 1 or `r` for reflection.
        direct_link: [S, K, M], d_k.
        snapshot_axis: `first` or `last`, for shapes that fit both ways.
        priority, weight, the pilots' keys, impairments: as in `statistics_from_matrices`.
    """
    if snapshot_axis is not None:
        snapshot_axis = lowered(scalar("snapshot_axis", snapshot_axis))
        require_choice("snapshot_axis", snapshot_axis, _SNAPSHOT_AXES)
    given = {"bs_link": bs_link, "user_link": user_link, "direct_link": direct_link}
    if direct_link is None:
        del given["direct_link"]
    arrays = {name: numeric(name, value) for name, value in given.items()}
    levels, hardware = parse_levels(noise_dbm, power_dbm), parse_impairments(impairments)
    pilots = parse_pilots(pilot_dbm, pilot_symbols, coherence_symbols)
    sizes, letters = _reading(arrays, side, snapshot_axis)
    snapshots, antennas, elements, users = (sizes[letter] for letter in "SMNK")
    require_sizes(elements, antennas, users)
    size = sum(each.size for each in arrays.values()) + snapshots * users * elements
    require_memory(48 * size, "these links", "give fewer snapshots")
    links = {name: _arranged(name, array, letters[name]) for name, array in arrays.items()}
    for name, values in links.items():
        _require_amplitudes(name, values)

    hop, rays, direct = links["bs_link"], links["user_link"], links.get("direct_link")
    reach = (power_of(hop).mean((0, 1)) * power_of(rays).mean(0)).mean(-1)
    if direct is not None:
        reach = reach + power_of(direct).mean((0, 2)) / elements
    if not reach.all():
        raise InputError(
            f"{user_name(int(reach.argmin()))} has no path at all: its links are zero in every "
            "snapshot; check bs_link and user_link, or remove that user"
        )
    noise, power = levels.noise_dbm, levels.power_dbm
    check_snr(reach / watts(noise), noise, power, antennas, elements)
    shares = per_user("priority", priority, users), per_user("weight", weight, users)
    return LinkSet(
        first_hop=(hop[:1].clone() if (hop == hop[:1]).all() else hop).unsqueeze(1),
        second_hop=rays.unsqueeze(1),
        direct_hop=None if direct is None else direct.unsqueeze(1),
        extent=(snapshots, 1),
        noise_dbm=noise,
        **shared_fields(sides(side, users), power, *shares, hardware, pilots),
    )
