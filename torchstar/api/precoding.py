"""`optimal_precoder`: the precoder of given channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError, require_choice
from torchstar.limits import require_memory, require_sizes
from torchstar.precoders.scheme import Precoding, Scheme
from torchstar.precoders.sinr import SinrParameters
from torchstar.problem.options import on_or_off
from torchstar.problem.parts import PRECODERS, UTILITIES, load_name, require_compatible
from torchstar.sources.receivers import PLAIN, Receivers, antennas_of
from torchstar.sources.source import distortion_levels, require_valid, user_name
from torchstar.tensors import CPU, holds_data, own_precision


def scheme_of(
    utility: str, precoder: str, antennas: int, users: int, several: bool = False
) -> Scheme:
    """The parts of these names, if they can serve so many users with one or `several` antennas."""
    require_choice("utility", utility, UTILITIES)
    direct = [name for name, row in PRECODERS.items() if not row.fixed_powers]
    if isinstance(precoder, str) and precoder in PRECODERS and precoder not in direct:
        raise InputError(
            f"precoder: {precoder} has powers that are learnt along with a surface, so it does not "
            f"work here; use {', '.join(direct)}, or give {precoder} to solve or evaluate"
        )
    require_choice("precoder", precoder, direct)
    chosen = {"precoder": precoder, "users": load_name(antennas, users)}
    require_compatible(chosen | {"several antennas": on_or_off(several)})
    return Scheme(UTILITIES[utility].make(), PRECODERS[precoder].maker())


def _checked_channels(channels: Any) -> Tensor:
    try:
        values = (
            channels
            if isinstance(channels, Tensor)
            else torch.tensor(np.array(channels), device=CPU)
        )
    except (TypeError, ValueError, RuntimeError):
        raise InputError("channels: give a complex tensor of shape [..., M, K]") from None
    if values.dim() < 2:
        raise InputError(f"channels: got shape {tuple(values.shape)}; give [..., M, K]")
    require_sizes(1, *values.shape[-2:])
    single = values.dtype in (torch.float32, torch.complex64)
    values = values.to(torch.complex64 if single else torch.complex128)
    if holds_data(values) and not values.detach().sum().isfinite():
        raise InputError("channels: some are NaN or infinite; give finite values")
    return values


def _require_gains(channels: Tensor, receivers: Receivers) -> None:
    if not channels[..., 0, :].all() and not (heard := receivers.summed(channels.any(-2))).all():
        user = int((heard == 0).nonzero()[0, -1])
        raise InputError(f"channels: {user_name(user)} has zero gain; remove that column")


def optimal_precoder(
    channels: Tensor,
    power: float | Tensor,
    *,
    priority: Sequence[float] | Tensor | None = None,
    weight: Sequence[float] | Tensor | None = None,
    kappa_bs: float | Tensor = 0.0,
    kappa_ue: float | Tensor = 0.0,
    distortion: str = "per_antenna",
    utility: str = "max_min",
    precoder: str = "optimal",
    owner: Sequence[int] | Tensor | None = None,
) -> Precoding:
    """Maximise the utility under Σ weight_k·p_k ≤ power, at unit noise.

    Args:
        channels: complex [..., M, K], a column for each user, who receives hᴴx.
        power: [...], the linear budget.
        priority, weight: [..., K]; 1 by default.
        kappa_bs, kappa_ue: [...], error vector magnitudes, not squared.
        distortion: `per_antenna` or `aggregate`.
        utility: `max_min`, min_k γ_k/priority_k, or `sum_rate`, Σ priority_k·log₂(1 + γ_k).
        precoder: `optimal`, or `rzf`, `zf` or `mrt` with the best powers. Where the users'
            channels are linearly dependent `zf` does not exist: it warns, and the rate is 0.
        owner: [A], for users with several antennas: the channels are then [..., M, A], and this is
            each column's user, as in [0, 0, 1]. `sum_rate` gives a user up to a stream for each
            antenna. Under `max_min` several users get one stream each.
    """
    channels = _checked_channels(channels)
    require_choice("distortion", distortion, ("per_antenna", "aggregate"))
    (*batch, antennas, columns), receivers = channels.shape, PLAIN
    if owner is not None:
        counts = antennas_of(owner)
        if sum(counts) != columns:
            raise InputError(f"owner: got {sum(counts)} users for {columns} columns; give one each")
        receivers = Receivers(counts, [True] * len(counts))
    users = receivers.count(columns)

    def checked(name: str, given: Any, *last: int) -> Tensor:
        try:
            values = torch.as_tensor(
                1.0 if given is None else given, dtype=torch.float64, device=channels.device
            )
            values.expand((*batch, *last))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name}: give real numbers of shape {(*batch, *last)}") from None
        values = values.expand(*values.shape[:-1], users) if last else values.unsqueeze(-1)
        require_valid(name, values)
        return receivers.repeated(values) if last else values

    aggregate = torch.tensor(distortion == "aggregate", device=channels.device)
    params = SinrParameters(
        checked("power", power),
        checked("priority", priority, users),
        checked("weight", weight, users),
        *distortion_levels(checked("kappa_bs", kappa_bs), checked("kappa_ue", kappa_ue), aggregate),
        receivers=receivers,
    )
    scheme = scheme_of(utility, precoder, antennas, users, receivers.several)
    if scheme.utility.serves_all and holds_data(channels):
        _require_gains(channels, receivers)
    systems = (2 if params.one_weight else columns + 1) * (1 if scheme.utility.serves_all else 5)
    size = channels.shape[:-2].numel() * 64 * columns * (antennas + columns) * systems
    require_memory(size, "channels: this batch", "split it", channels.device)
    with own_precision():
        return scheme.precode(channels, params)
