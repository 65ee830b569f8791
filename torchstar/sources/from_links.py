"""Link sets from users' arrays, whichever way their axes lie."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError, require_choice
from torchstar.limits import require_memory, require_sizes
from torchstar.scenario.schema import AmplifierKeys, Levels
from torchstar.scenario.section import lowered
from torchstar.sources.amplifier import amplifier_of, warn_of_lossless_link
from torchstar.sources.arrays import (
    device_of,
    numeric,
    per_user,
    scalar,
    sides,
    vector,
    warn_of_cut_gradients,
)
from torchstar.sources.asked import ASKED
from torchstar.sources.from_matrices import parse_impairments, parse_levels, parse_pilots
from torchstar.sources.from_scenario import shared_fields
from torchstar.sources.layouts import AXES, OWN_AXES, SNAPSHOT_AXES, Axes, parse_letters, reading_of
from torchstar.sources.links import LinkSet
from torchstar.sources.plausibility import (
    check_amplitudes,
    other_layout,
    warn_of_one_element,
    warn_of_one_user,
    warn_of_squeezed,
)
from torchstar.sources.receivers import Receivers, antennas_of, receivers_of
from torchstar.sources.source import user_name
from torchstar.sources.units import check_snr, watts
from torchstar.tensors import CPU, power_of

_OWNERS = "owner: got {} values; give one for each antenna along user_link's axis K"


def _named(keys: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, str]:
    """The letters of the links whose axes are named."""
    named = {name: parse_letters(name, value) for name, value in keys.items() if value is not None}
    if "direct_link" in named and "direct_link" not in arrays:
        del named["direct_link"]
        warnings.warn("direct_link_axes has no effect, since there is no direct_link", stacklevel=3)
    return named


def _arranged(name: str, value: Any, array: np.ndarray, axes: Axes) -> Tensor:
    """A copy as complex128 [S or 1, F or 1, ·, ·] on the CPU. A tensor keeps its gradient."""
    if isinstance(value, Tensor):
        link = value.to(CPU).to(torch.complex128).resolve_conj()
    else:
        link = torch.from_numpy(np.require(array, np.complex128, ["C", "W"]))
    wanted = "SF" + OWN_AXES[name]
    order = [*axes, *(letter for letter in wanted if letter not in axes)]
    whole = link.reshape([axes.get(letter, 1) for letter in order])
    moved = whole.permute([order.index(letter) for letter in wanted])
    return moved.flatten(2, -2).clone(memory_format=torch.contiguous_format)


def parse_carrier(value: Any) -> float | None:
    """`carrier_ghz`, within the range that a scenario allows."""
    carrier = scalar("carrier_ghz", value)
    if carrier is not None and not (isinstance(carrier, int | float) and 1e-4 <= carrier <= 1e6):
        raise InputError(f"carrier_ghz: got {carrier!r}; give the frequency in GHz, such as 3.5")
    return None if carrier is None else float(carrier)


def _frequencies(value: Any, subcarriers: int, carrier: float | None) -> tuple[float, ...] | None:
    if value is None:
        return None
    values = vector("frequencies_ghz", value)
    if len(values) != subcarriers:
        raise InputError(
            f"frequencies_ghz: got {len(values)} values for {subcarriers} subcarriers; give one "
            "each, and name the links' axis F, as in --set user_link_axes=SFKN"
        )
    if (wrong := values[(values < 1e-4) | (values > 1e6)]).size:
        raise InputError(
            f"frequencies_ghz: got {wrong[0]:g}; give each subcarrier's own frequency in GHz, such "
            "as 3.5, and not its offset from the carrier"
        )
    if carrier is not None and not 0.9 * values.min() <= carrier <= 1.1 * values.max():
        warnings.warn(
            f"frequencies_ghz: {values.min():g} to {values.max():g} GHz is far from the carrier of "
            f"{carrier:g} GHz; give each subcarrier's own frequency in GHz",
            stacklevel=3,
        )
    return tuple(values.tolist())


def _without_repeats(hop: Tensor) -> Tensor:
    """A first hop that never changes is one product for all draws."""
    if hop.requires_grad:  # Equal snapshots still have gradients of their own.
        return hop
    for axis in (0, 1):
        if hop.shape[axis] > 1 and (hop == hop.narrow(axis, 0, 1)).all():
            hop = hop.narrow(axis, 0, 1).clone()
    return hop


def _check_levels(links: Mapping[str, Tensor], levels: Levels, receivers: Receivers) -> None:
    noise, power = levels.noise_dbm, levels.power_dbm
    means = {name: power_of(link).mean((0, 1)) for name, link in links.items()}
    antennas, elements = means["bs_link"].shape
    through = (means["bs_link"].mean(0) * means["user_link"]).mean(-1) / watts(noise)
    direct = means.get("direct_link", through.new_zeros(1)).mean(-1) / watts(noise)
    for name, link in links.items():
        gain = direct if name == "direct_link" else through
        check_amplitudes(name, link, noise, float(gain.max()) * watts(power))
    if not (total_gain := receivers.summed(through + direct / elements)).all():
        raise InputError(
            f"{user_name(int(total_gain.argmin()))} has no path at all: its links are zero in "
            "every snapshot; check bs_link and user_link, or remove that user"
        )
    check_snr(total_gain, noise, power, antennas, elements)


def links_from_arrays(
    bs_link: Any,
    user_link: Any,
    *,
    side: Any,
    noise_dbm: float,
    power_dbm: float,
    direct_link: Any = None,
    snapshot_axis: str | None = None,
    bs_link_axes: str | None = None,
    user_link_axes: str | None = None,
    direct_link_axes: str | None = None,
    carrier_ghz: float | None = None,
    frequencies_ghz: Any = None,
    priority: Any = None,
    weight: Any = None,
    served: Any = None,
    owner: Any = None,
    pilot_dbm: float | None = None,
    pilot_symbols: int | None = None,
    coherence_symbols: int | None = None,
    amplifier_dbm: float | None = None,
    amplifier_gain_db: float | None = None,
    amplifier_noise_dbm: float | None = None,
    **impairments: Any,
) -> LinkSet:
    """A link set from arrays or tensors, as in a link file; float64 on the tensors' device.

    User k's channel is h_k = d_k + G·(φ ∘ q_k), and it receives h_kᴴx. Links are linear complex
    amplitudes with their path loss. Unless a link's axes are named, the snapshots' axis S may be
    first, last or missing. Links that are tensors keep their gradients.

    Args:
        bs_link: [S, M, N], G.
        user_link: [S, K, N], q_k.
        side: [K], or one for all: 0 or `t` for transmission and 1 or `r` for reflection.
        direct_link: [S, K, M], d_k.
        snapshot_axis: `first` or `last`, for shapes that fit both ways.
        bs_link_axes, user_link_axes, direct_link_axes: a letter for each axis, as in `NMS`; F
            stands for subcarriers, and R for a user's antennas. A link is the same along an S or F
            that it lacks.
        served: [K], False for a sensing target, an eavesdropper or a harvester.
        owner: in place of the axis R, for users with different numbers of antennas: the axis K then
            runs over all antennas, and this gives the user of each, as in [0, 0, 1].
        carrier_ghz: the carrier frequency, which picks the rows of a table of states. By default
            it is the middle one of `frequencies_ghz`.
        frequencies_ghz: [F], the frequency of each subcarrier.
        amplifier_dbm, amplifier_gain_db, amplifier_noise_dbm: an active surface's output budget,
            an element's largest gain, and its noise. Each link then needs its true amplitude.
        priority, weight, the pilots' keys, impairments: as in `statistics_from_matrices`.
    """
    arguments = locals() | impairments
    device = device_of(arguments)
    warn_of_cut_gradients(arguments, "only links that are tensors keep theirs", AXES)
    if snapshot_axis is not None:
        snapshot_axis = lowered(scalar("snapshot_axis", snapshot_axis))
        require_choice("snapshot_axis", snapshot_axis, SNAPSHOT_AXES)
    given = {"bs_link": bs_link, "user_link": user_link, "direct_link": direct_link}
    if direct_link is None:
        del given["direct_link"]
    arrays = {name: numeric(name, value) for name, value in given.items()}
    levels, hardware = parse_levels(noise_dbm, power_dbm), parse_impairments(impairments)
    pilots = parse_pilots(pilot_dbm, pilot_symbols, coherence_symbols)
    keys = bs_link_axes, user_link_axes, direct_link_axes
    named = _named(dict(zip(AXES, keys, strict=True)), arrays)
    shapes = {name: array.shape for name, array in arrays.items()}
    if owner is not None:  # The shapes are matched with a side for each antenna.
        counts = antennas_of(owner)
        if any("R" in letters for letters in named.values()):
            raise InputError("owner: the links' axis R says whose each antenna is; keep only one")
        if sum(counts) not in (1, *shapes["user_link"]):
            raise InputError(_OWNERS.format(sum(counts)))
        user_sides = sides(side, len(counts))
        side = np.repeat(user_sides, counts).tolist()
    asked = ASKED.get()
    reading = reading_of(shapes, named, side, snapshot_axis, asked and asked.snapshots)
    snapshots, subcarriers, antennas, elements, rows, each = map(reading.size, "SFMNKR")
    if owner is None:
        counts, user_sides = [each] * rows, sides(side, rows)
    elif sum(counts) != rows:
        raise InputError(_OWNERS.format(sum(counts)))
    require_sizes(elements, antennas, sum(counts))
    receivers, users = receivers_of(counts, served), len(counts)
    size = 48 * sum(array.size for array in arrays.values())
    require_memory(size, "these links", "give fewer snapshots")
    hops = {name: _arranged(name, given[name], arrays[name], reading.axes[name]) for name in given}
    links = {name: hop.detach() for name, hop in hops.items()}

    other, again = "", asked is not None and asked.again
    if asked is None:
        warn_of_squeezed(reading, shapes, named, side)
        warn_of_one_user(reading, shapes, named, side)
        warn_of_one_element(reading, shapes, named)
        other = "" if named or snapshot_axis else other_layout(reading, list(links.values()))
    if not again:  # In a few of a function's snapshots, a user may well be blocked.
        _check_levels(links, levels, receivers)
    active = AmplifierKeys.parse({k: scalar(k, arguments[k]) for k in AmplifierKeys.model_fields})
    if (amplifier := amplifier_of(active, levels.noise_dbm, elements)) and not again:
        warn_of_lossless_link(links["bs_link"], links["user_link"])
    shares = per_user("priority", priority, users), per_user("weight", weight, users)
    return LinkSet(
        first_hop=_without_repeats(hops["bs_link"]),
        second_hop=hops["user_link"],
        direct_hop=hops.get("direct_link"),
        extent=(snapshots, subcarriers),
        noise_dbm=levels.noise_dbm,
        carrier_ghz=(carrier := parse_carrier(carrier_ghz)),
        frequencies_ghz=_frequencies(frequencies_ghz, subcarriers, carrier),
        other_layout=other,
        amplifier=amplifier,
        **shared_fields(user_sides, levels.power_dbm, *shares, hardware, pilots, receivers),
    ).to(device)
