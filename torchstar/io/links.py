"""Writing link files. `sources` reads them."""

import math
from typing import Any

from torch import Tensor

from torchstar.io.arrays import write_arrays
from torchstar.io.atomic import PathLike
from torchstar.sources.amplifier import keys_of
from torchstar.sources.links import LinkSet


def _dbm(watts: Tensor) -> float:
    return 30 + 10 * math.log10(watts)


def _laid_out(links: LinkSet) -> dict[str, Any]:
    """The links, and the keys that say how their axes lie."""
    if links.subcarriers == 1:
        steady = len(links.first_hop) < links.snapshots
        hop = links.first_hop[0, 0] if steady else links.bs_link
        named = {"bs_link": hop, "user_link": links.user_link, "direct_link": links.direct_link}
        return named | {"snapshot_axis": "first", "bs_link_axes": "MN" if steady else None}
    hops = {
        "bs_link": links.first_hop,
        "user_link": links.second_hop,
        "direct_link": links.direct_hop,
    }
    # An axis that no link varies along would be lost, so the users' link keeps it.
    varied = [
        max(each.shape[axis] for each in hops.values() if each is not None) for axis in (0, 1)
    ]
    kept = [
        -1 if size == whole else whole for size, whole in zip(varied, links.extent, strict=True)
    ]
    hops["user_link"] = links.second_hop.expand(*kept, -1, -1)
    axes = {"bs_link_axes": "SFMN", "user_link_axes": "SFKN"}
    return hops | axes | {"direct_link_axes": "SFKM" if links.has_direct_links else None}


def keys_of_links(links: LinkSet) -> dict[str, Any]:
    """What `links_from_arrays` makes these links from. Keys at their default are left out."""
    receivers = links.receivers
    values = _laid_out(links) | {"side": receivers.of_users(links.side)}
    values["owner"] = links.owner if receivers.several else None
    values["served"] = None if receivers.all_served else links.served
    values |= {"noise_dbm": links.noise_dbm, "power_dbm": _dbm(links.power)}
    values |= {"carrier_ghz": links.carrier_ghz, "frequencies_ghz": links.frequencies_ghz}
    values |= keys_of(links.amplifier)
    for name in ("priority", "weight"):
        if (getattr(links, name) != 1).any():
            values[name] = receivers.of_users(getattr(links, name))
    for name, default in {"kappa_bs": 0, "kappa_ue": 0, "phase_concentration": math.inf}.items():
        if (getattr(links, name) != default).any():
            values[name] = getattr(links, name)
    if links.aggregate:
        values["distortion"] = "aggregate"
    if (pilots := links.pilots) is not None:
        values |= {"pilot_dbm": _dbm(pilots.power), "pilot_symbols": pilots.symbols}
        values["coherence_symbols"] = pilots.coherence if pilots.coherence.isfinite() else None
    return {
        name: value.numpy(force=True) if isinstance(value, Tensor) else value
        for name, value in values.items()
        if value is not None
    }


def save_links(links: LinkSet, path: PathLike) -> None:
    """Write a link set to a .npz or .mat file, atomically."""
    write_arrays(path, keys_of_links(links))
