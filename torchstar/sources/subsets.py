"""Parts of a source: a batch's scenarios, and some of its users."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torchstar.errors import InputError
from torchstar.sources.drops import RandomUsers
from torchstar.sources.function import FunctionSource
from torchstar.sources.links import LinkSet
from torchstar.sources.receivers import indices
from torchstar.sources.source import S
from torchstar.sources.statistics import Statistics


def singles(source: S) -> list[S]:
    """The scenarios of a batch, or the one scenario, as a list."""
    if not source.batch_shape:
        return [source]
    return [source[index] for index in range(source.batch_shape[0])]  # type: ignore[index]


def columns_on(source: S, side: int) -> list[int]:
    """Those of one side's users. A batch's scenarios must share sides."""
    sides = source.side.reshape(-1, source.columns)
    if (sides != sides[0]).any():
        raise InputError("source: its scenarios differ in their users' sides; take them one by one")
    return [column for column, each in enumerate(sides[0].tolist()) if each == side]


def users_on(source: S, side: int) -> S | None:
    """The users of one side only; None if it has none."""
    columns = columns_on(source, side)
    return with_columns(source, columns) if columns else None


def served_only(source: S) -> S:
    """Without the users who are not served."""
    if source.receivers.all_served:
        return source
    if not (columns := source.receivers.served_columns(source.columns)):
        raise InputError("served: no user is served; serve one, or give a utility of your own")
    return with_columns(source, columns)


def with_columns(source: S, columns: Sequence[int]) -> S:
    """The users who have these `columns` of the channels."""
    index = indices(tuple(columns), source.device)
    picked: dict[str, Any] = {
        name: getattr(source, name)[..., index] for name in ("side", "priority", "weight")
    }
    if isinstance(source, Statistics):
        picked["path_gain"] = source.path_gain[..., index]
        picked["correlation"] = source.correlation.pick_users(index)
        picked["los"] = source.los and source.los.pick_users(index)
    elif isinstance(source, RandomUsers):
        picked["population"] = source.population.pick_users(list(columns))
        picked["example"] = with_columns(source.example, columns)
    elif isinstance(source, FunctionSource):
        picked["function"] = source.function.of_users(columns)
        picked["example"] = with_columns(source.example, columns)
    elif isinstance(source, LinkSet):
        picked["second_hop"] = source.second_hop[:, :, index]
        picked["direct_hop"] = None if source.direct_hop is None else source.direct_hop[:, :, index]
    return replace(source, **picked, receivers=source.receivers.picked(columns))
