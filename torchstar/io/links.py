"""Writing link files. `sources` reads them."""

import math

from torchstar.io.arrays import write_arrays
from torchstar.io.atomic import PathLike
from torchstar.sources.links import LinkSet


def save_links(links: LinkSet, path: PathLike) -> None:
    """Write a link set to a .npz or .mat file, atomically. Keys at their default are left out."""
    tensors = {"bs_link": links.bs_link, "user_link": links.user_link, "side": links.side}
    if len(links.first_hop) < links.snapshots:
        tensors["bs_link"] = links.first_hop[0]
    if links.direct_link is not None:
        tensors["direct_link"] = links.direct_link
    defaults = {"priority": 1, "weight": 1, "kappa_bs": 0, "kappa_ue": 0}
    for name, default in {**defaults, "phase_concentration": math.inf}.items():
        if (getattr(links, name) != default).any():
            tensors[name] = getattr(links, name)
    arrays = {name: values.numpy(force=True) for name, values in tensors.items()}
    levels = {"noise_dbm": links.noise_dbm, "power_dbm": 30 + 10 * math.log10(links.power)}
    distortion = {"distortion": "aggregate"} if links.aggregate else {}
    write_arrays(path, {**arrays, **levels, **distortion, "snapshot_axis": "first"})
