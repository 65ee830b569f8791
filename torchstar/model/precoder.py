"""The optimal linear precoder under hardware distortion (the paper's Theorem 1)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchstar.errors import ConvergenceWarning, InputError, require_choice
from torchstar.limits import require_memory, require_sizes
from torchstar.model.statistics import Statistics, distortion_levels, require_valid, user_name
from torchstar.tensors import CPU, all_equal, holds_data, power_of, settled, surely

_MAX_ITERATIONS = 40
_MAX_FOURTH_POWERS = 30
_TOLERANCE = 1e-10
_NOISE_FLOOR = 1e-12


@dataclass(frozen=True)
class Link:
    """All but the channels that the SINR depends on. Float64, broadcasting against them."""

    power: Tensor  # P, [..., 1]
    priority: Tensor  # a, [..., K]
    weight: Tensor  # w, [..., K]
    transmit: Tensor  # κ_t, [..., 1]
    receive: Tensor  # κ_r, [..., 1]

    @classmethod
    def of(cls, statistics: Statistics) -> Self:
        levels = distortion_levels(statistics.kappa_bs, statistics.kappa_ue, statistics.aggregate)
        power, transmit, receive = (x.double().unsqueeze(-1) for x in (statistics.power, *levels))
        return cls(
            power, statistics.priority.double(), statistics.weight.double(), transmit, receive
        )


@dataclass(frozen=True)
class Precoding:
    """The max-min optimal precoder.

    Attributes:
        precoders: complex [..., M, K], columns of unit norm.
        powers: [..., K], in the unit of the budget.
        sinr: [...], linear: min_k γ_k/a_k. Differentiable in the channels, the power and the
            distortion; `precoders` and `powers` are not.
    """

    precoders: Tensor
    powers: Tensor
    sinr: Tensor

    @property
    def rate(self) -> Tensor:
        """log₂(1 + sinr) [...], in bit/s/Hz."""
        return rate_of(self.sinr)


def rate_of(sinr: Tensor) -> Tensor:
    """log₂(1 + sinr), in bit/s/Hz."""
    return sinr.log1p() / 0.6931471805599453


def _vanishes(level: Tensor) -> bool:
    return not level.requires_grad and surely(level == 0)


def _couplings(
    channels: Tensor, precoders: Tensor, link: Link, per_antenna: bool
) -> tuple[Tensor, Tensor]:
    """C_kk [..., K], and Z [..., K, K]: the factor of p_i in γ_k's denominator."""
    heard = power_of(channels.mH @ precoders)
    others = 1 - torch.eye(heard.shape[-1], dtype=heard.dtype, device=heard.device)
    harm = heard * (others + link.receive.unsqueeze(-1))
    if per_antenna:
        harm = harm + link.transmit.unsqueeze(-1) * (power_of(channels).mT @ power_of(precoders))
    return heard.diagonal(dim1=-2, dim2=-1), harm


def user_sinrs(channels: Tensor, precoding: Precoding, link: Link) -> Tensor:
    """γ [..., K] when `precoding`, perhaps designed on estimates, meets `channels` [..., M, K]."""
    signal, harm = _couplings(
        channels.to(torch.complex128), precoding.precoders.to(torch.complex128), link, True
    )
    powers = precoding.powers.double()
    return powers * signal / ((harm * powers.unsqueeze(-2)).sum(-1) + 1)


def _receivers(
    channels: Tensor, duals: Tensor, link: Link, prices: Tensor, per_antenna: bool
) -> Tensor:
    """The uplink's MMSE directions [..., M, K] of unit norm, by Woodbury's identity.

    `prices` is [..., 1] when the weights are equal, so that all users share one K×K system.
    """
    spill = (power_of(channels) @ duals.unsqueeze(-1)).squeeze(-1)
    # With more users than dimensions, noise that is lost in the rounding leaves a singular system.
    noise = prices.maximum(_NOISE_FLOOR * spill.sum(-1, keepdim=True)).unsqueeze(-1)
    if per_antenna:
        noise = noise + (link.transmit * spill).unsqueeze(-2)
    each = channels.unsqueeze(-3)
    whitened = each * noise.reciprocal().unsqueeze(-1)
    system = ((1 + link.receive) * duals)[..., None, :, None] * (each.mH @ whitened)
    system.diagonal(dim1=-2, dim2=-1).add_(1)
    inverse = torch.linalg.inv_ex(system)[0]
    if prices.shape[-1] == 1:
        directions = (whitened @ inverse).squeeze(-3)
    else:
        own = inverse.diagonal(dim1=-3, dim2=-1).mT.unsqueeze(-1)
        directions = (whitened @ own).squeeze(-1).mT
    return directions * power_of(directions).sum(-2, keepdim=True).rsqrt()


def _perron(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The left and right Perron vectors [..., K] of positive matrices, by repeated squaring.

    Nothing is subtracted, so even their smallest entries are accurate.
    """
    matrix = matrix / matrix.sum((-2, -1), keepdim=True)
    for _ in range(_MAX_FOURTH_POWERS):
        last = matrix
        matrix = matrix @ matrix
        matrix = matrix @ matrix
        matrix = matrix / matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
        # Unchanged with a trace of 1 means rank one; the new matrix is far closer than the last.
        if settled((matrix - last).abs() <= 1e-4 * matrix):
            break
    return matrix.sum(-2), matrix.sum(-1)


def _balance(signal: Tensor, harm: Tensor, link: Link) -> tuple[Tensor, Tensor]:
    """The uplink powers ξ and downlink powers p [..., K] that equalise the weighted SINRs."""
    scale = link.priority / signal
    left, right = _perron(scale.unsqueeze(-1) * (harm + (link.weight / link.power).unsqueeze(-2)))
    duals = left * scale
    return (
        duals * (link.power / duals.sum(-1, keepdim=True)),
        right * (link.power / (link.weight * right).sum(-1, keepdim=True)),
    )


def _common_sinr(signal: Tensor, harm: Tensor, duals: Tensor, powers: Tensor, link: Link) -> Tensor:
    """δ as a quotient that is stationary in both power vectors, so they need no gradient."""
    spent = (link.weight * powers).sum(-1, keepdim=True) / link.power
    disturbance = (harm * powers.unsqueeze(-2)).sum(-1) + spent
    return (duals * signal * powers / link.priority).sum(-1) / (duals * disturbance).sum(-1)


def _dual_powers(channels: Tensor, link: Link, prices: Tensor, per_antenna: bool) -> Tensor:
    if not per_antenna and channels.shape[-2] > channels.shape[-1]:
        # Then only the users' inner products matter, and K dimensions hold them.
        channels = torch.linalg.qr(channels, mode="r").R
    duals = link.priority * link.weight / power_of(channels).sum(-2)
    duals = duals * (link.power / duals.sum(-1, keepdim=True))
    best = torch.zeros_like(duals[..., 0])
    for _ in range(_MAX_ITERATIONS):
        precoders = _receivers(channels, duals, link, prices, per_antenna)
        signal, harm = _couplings(channels, precoders, link, per_antenna)
        duals, powers = _balance(signal, harm, link)
        sinr = _common_sinr(signal, harm, duals, powers, link)
        done, best = sinr <= best * (1 + _TOLERANCE), torch.maximum(best, sinr)
        if settled(done):
            return duals
    if done.is_cpu and holds_data(done):
        warnings.warn("the precoder did not converge", ConvergenceWarning, stacklevel=2)
    return torch.where(done.unsqueeze(-1), duals, torch.nan)


def precode(channels: Tensor, link: Link) -> Precoding:
    """The optimal precoder, computed in float64. A user without a channel makes the SINR 0."""
    dtype, channels = channels.dtype, channels.to(torch.complex128)
    silent = power_of(channels.detach()).sum(-2, keepdim=True) == 0
    if not settled(~silent):
        channels = torch.where(silent, 1, channels)
    prices = link.weight[..., :1] if all_equal(link.weight) else link.weight
    per_antenna = not _vanishes(link.transmit)
    with torch.no_grad():
        duals = _dual_powers(channels, link, prices, per_antenna)
        precoders = _receivers(channels, duals, link, prices, per_antenna)
    signal, harm = _couplings(channels, precoders, link, per_antenna)
    with torch.no_grad():
        duals, powers = _balance(signal, harm, link)
    sinr = torch.where(
        silent.flatten(-2).any(-1), 0, _common_sinr(signal, harm, duals, powers, link)
    )
    return Precoding(precoders.to(dtype), powers.to(dtype.to_real()), sinr.to(dtype.to_real()))


def precoding_bytes(antennas: int, users: int, weight: Tensor) -> int:
    """Working memory for one channel matrix."""
    return 64 * users * (antennas + users) * (2 if all_equal(weight) else users + 1)


def _checked_channels(channels: Any) -> Tensor:
    try:
        values = channels if isinstance(channels, Tensor) else torch.tensor(channels, device=CPU)
    except (TypeError, ValueError, RuntimeError):
        raise InputError("channels: give a complex tensor of shape [..., M, K]") from None
    if values.dim() < 2:
        raise InputError(f"channels: got shape {tuple(values.shape)}; give [..., M, K]")
    require_sizes(1, *values.shape[-2:])
    single = values.dtype in (torch.float32, torch.complex64)
    values = values.to(torch.complex64 if single else torch.complex128)
    if holds_data(values):
        strength = torch.linalg.vector_norm(
            torch.view_as_real(values.detach().resolve_conj()), dim=(-3, -1)
        )
        if not strength.isfinite().all():
            raise InputError("channels: some are NaN or infinite; give finite values")
        if not strength.all():
            user = int((strength == 0).nonzero()[0, -1])
            raise InputError(f"channels: {user_name(user)} has zero gain; remove that column")
    return values


def optimal_precoder(
    channels: Tensor,
    power: float | Tensor,
    *,
    priority: Sequence[float] | Tensor | None = None,
    weight: Sequence[float] | Tensor | None = None,
    kappa_bs: float | Tensor = 0.0,
    kappa_ue: float | Tensor = 0.0,
    distortion: str = "per_antenna",
) -> Precoding:
    """Maximise min_k γ_k/priority_k under Σ weight_k·p_k ≤ power, at unit noise.

    Args:
        channels: complex [..., M, K], a column for each user, who receives hᴴx.
        power: [...], the linear budget.
        priority, weight: [..., K]; 1 by default.
        kappa_bs, kappa_ue: [...], error vector magnitudes, not squared.
        distortion: `per_antenna` or `aggregate`.
    """
    channels = _checked_channels(channels)
    require_choice("distortion", distortion, ("per_antenna", "aggregate"))
    *batch, antennas, users = channels.shape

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
        return values

    aggregate = torch.tensor(distortion == "aggregate", device=channels.device)
    link = Link(
        checked("power", power),
        checked("priority", priority, users),
        checked("weight", weight, users),
        *distortion_levels(checked("kappa_bs", kappa_bs), checked("kappa_ue", kappa_ue), aggregate),
    )
    size = channels.shape[:-2].numel() * precoding_bytes(antennas, users, link.weight)
    require_memory(size, "channels: this batch", "split it")
    return precode(channels, link)
