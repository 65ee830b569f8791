"""Parts of a source: a batch's scenarios, and one side's users."""

from dataclasses import replace
from typing import Any

from torchstar.errors import InputError
from torchstar.sources.drops import RandomUsers
from torchstar.sources.links import LinkSet
from torchstar.sources.source import S
from torchstar.sources.statistics import Statistics


def singles(source: S) -> list[S]:
    """The scenarios of a batch, or the one scenario, as a list."""
    if not source.batch_shape:
        return [source]
    return [source[index] for index in range(source.batch_shape[0])]  # type: ignore[index]


def users_on(source: S, side: int) -> S | None:
    """The users of one side only; None if it has none. A batch's scenarios must share sides."""
    sides = source.side.reshape(-1, source.users)
    if (sides != sides[0]).any():
        raise InputError("source: its scenarios differ in their users' sides; take them one by one")
    index = (sides[0] == side).nonzero().squeeze(-1)
    if not len(index):
        return None
    picked: dict[str, Any] = {
        name: getattr(source, name)[..., index] for name in ("side", "priority", "weight")
    }
    if isinstance(source, Statistics):
        picked["path_gain"] = source.path_gain[..., index]
        picked["correlation"] = source.correlation.pick_users(index)
        picked["los"] = source.los and source.los.pick_users(index)
    elif isinstance(source, RandomUsers):
        picked["population"] = source.population.pick_users(index.tolist())
        picked["example"] = users_on(source.example, side)
    elif isinstance(source, LinkSet):
        picked["second_hop"] = source.second_hop[:, :, index]
        picked["direct_hop"] = None if source.direct_hop is None else source.direct_hop[:, :, index]
    return replace(source, **picked)
