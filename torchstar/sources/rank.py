"""How many users a channel can tell apart, whatever the surface, and what limits that.

A random surface has the highest rank that any has, so one cheap probe of the channel tells it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchstar.errors import warn
from torchstar.propagation.correlation import eigenpairs
from torchstar.sources.drops import WithExample
from torchstar.sources.links import LinkSet, at_pairs, spaced_pairs
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.sources.subsets import singles
from torchstar.tensors import cast, complex_normal, generator, holds_data

_RESOLVED = 1e-5  # of the strongest direction's amplitude: 100 dB, and clear of float32's rounding
_PAIRS = 64  # of a link set's snapshots and subcarriers are looked at, until one has full rank

# What may limit the rank, as a key and a fix: in a scenario, and in an array file.
_LIMITS = {
    "antennas": (("base_station.antennas", "add antennas"), ("bs_correlation", "add antennas")),
    "elements": (
        ("surface.rows × surface.columns", "add elements"),
        ("incident_correlation", "add elements"),
    ),
    "users": (("users.*.position", "move apart the users who share a line of sight"),) * 2,
    "los": (("base_station.rician_db", "give it a finite value, or add direct links"),) * 2,
    "incidence": (
        ("base_station.scattering", "widen its spread_deg, or add direct links"),
        ("incident_correlation", "give one of higher rank"),
    ),
    "departure": (
        (
            "base_station.departure",
            "set it to uncorrelated or to a wider spread_deg (paper has rank M/2), or add antennas",
        ),
        ("bs_correlation", "give one of higher rank"),
    ),
    "blocked": (
        ("path_gain_db", "give the surface's links a finite gain"),
        ("path_gain", "raise it"),
    ),
}


class Dimensions(NamedTuple):
    """The highest rank of the users' channel matrix. If it is below K, what limits it."""

    rank: int
    key: str = ""
    fix: str = ""


def _ranks(columns: Tensor) -> Tensor:
    """Of matrices [..., ·, K]. A weak user counts like a strong one."""
    columns = columns.to(torch.complex128)
    lengths = torch.linalg.vector_norm(columns, dim=-2, keepdim=True)
    values = torch.linalg.svdvals(columns / lengths.clamp_min(1e-300))
    return (values > _RESOLVED * values[..., :1]).sum(-1)


def _normal(source: Source, stream: int, *shape: int) -> Tensor:
    values = complex_normal(generator(0, "links", stream), *shape)
    return cast(values, source.device, source.dtype)


def _probe(source: Statistics) -> dict[str, Tensor]:
    """A channel [..., M, K] of the highest rank, and the factors that it passes through."""
    users, los, factor = source.columns, source.los, source.bs_factor
    user_links = _normal(source, 0, users, source.elements)
    if los is not None:
        user_links = los.user_mean + los.user_scatter.unsqueeze(-1) * user_links
        user_links = user_links * _normal(source, 1, 2, source.elements)[source.side]
    values, vectors = eigenpairs(source.correlation.incident_gram(user_links))
    # The Gram matrix holds powers, so its rounding would pass for an amplitude.
    values = values * (values > 30 * torch.finfo(source.dtype).eps * values[..., -1:])
    incident = (values.sqrt().unsqueeze(-1) * vectors.mH).to(user_links.dtype)
    channel = factor @ _normal(source, 2, factor.shape[-1], users) @ incident
    stages = {"users": user_links.mT, "incidence": incident}
    if los is None:
        return stages | {"channel": channel}
    through = los.bs_scatter[..., None, None] * channel + los.bs_mean @ user_links.mT
    spread = los.direct_factor @ _normal(source, 3, users, los.direct_factor.shape[-1], 1)
    direct = (los.direct_mean + spread.squeeze(-1)).mT
    channel = through * source.path_gain.sqrt().unsqueeze(-2) + direct
    return stages | {"surface": through, "channel": channel}


def _of_statistics(source: Statistics) -> Dimensions:
    stages, users = _probe(source), source.users
    ranks = _ranks(stages["channel"])
    if (rank := int(ranks.min())) >= users:
        return Dimensions(users)
    if source.batch_shape:
        return _of_statistics(singles(source)[int(ranks.argmin())])
    through = int(_ranks(stages.get("surface", stages["channel"])))
    causes = {
        "antennas": rank == source.antennas,
        "blocked": through > rank,
        "elements": through == source.elements,
        "users": through == _ranks(stages["users"]),
        "los": source.los is not None and source.los.bs_scatter < 1e-3,
        "departure": _ranks(stages["incidence"]) > _ranks(source.bs_factor.mH),
        "incidence": True,
    }
    cause = next(name for name, holds in causes.items() if holds)
    return Dimensions(rank, *_LIMITS[cause][source.grid is None])


def _of_links(links: LinkSet) -> Dimensions:
    surface, rank, hop_rank = _normal(links, 1, 2, links.elements)[links.side], 0, 0
    for pair in torch.stack(spaced_pairs(links.extent, _PAIRS, links.device), -1).unsqueeze(-1):
        hop = at_pairs(links.first_hop, *pair)
        channel = hop @ (surface * at_pairs(links.second_hop, *pair)).mT
        if links.direct_hop is not None:
            channel = channel + at_pairs(links.direct_hop, *pair).mT
        if (rank := max(rank, int(_ranks(channel)))) >= min(links.users, links.antennas):
            rank = min(rank, links.users)
            return Dimensions(rank, *("bs_link", "add antennas") * (rank < links.users))
        hop_rank = max(hop_rank, int(_ranks(hop @ _normal(links, 2, links.elements, links.users))))
    if hop_rank < links.users:
        return Dimensions(rank, "bs_link", "give it more paths or elements, or add direct links")
    return Dimensions(rank, "user_link", "check that no two users have the same links")


@torch.no_grad()
def dimensions(source: Source) -> Dimensions:
    """The rank that the users' channels can have, or K if it is more; of a batch, the least."""
    if source.users == 1 or not holds_data(source.power):
        return Dimensions(source.users)
    if isinstance(source, LinkSet):
        return _of_links(source)
    if isinstance(source, WithExample):
        return dimensions(source.example)
    assert isinstance(source, Statistics)
    return _of_statistics(source)


def shortfall(source: Source) -> str | None:
    """What to say if the users outnumber the channel's dimensions; else None."""
    rank, key, fix = dimensions(source)
    if rank == source.users:
        return None
    served = f"the {source.users} users served at once"
    return f"{key} limits the channel's rank to {rank}, below {served}; {fix}"


def warn_of_low_rank(source: Source) -> None:
    """For the users of one time slot."""
    if reason := shortfall(source):
        warn(f"more power cannot lift every user's rate beyond a ceiling: {reason}")
