"""The optimal linear precoder under hardware distortion (the paper's Theorem 1)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchstar.channels.draws import precoding_bytes
from torchstar.channels.statistics import Statistics, distortion_levels, require_valid, user_name
from torchstar.errors import ConvergenceWarning, InputError, require_choice
from torchstar.limits import require_memory, require_sizes
from torchstar.tensors import CPU, all_equal, holds_data, power_of, settled, surely, tensors_in

_MAX_ITERATIONS = 40
_MAX_FOURTH_POWERS = 30
_TOLERANCE = 1e-11
_INDEPENDENT = 1e-5  # the least share of a user's power outside the others' span, for Cholesky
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
    channels: Tensor, precoders: Tensor, link: Link, energy: Tensor | None
) -> tuple[Tensor, Tensor]:
    """C_kk [..., K], and Z [..., K, K]: the factor of p_i in γ_k's denominator.

    `energy` is |channels|², or None if the transmitter does not distort.
    """
    heard = power_of(channels.mH @ precoders)
    others = 1 - torch.eye(heard.shape[-1], dtype=heard.dtype, device=heard.device)
    harm = heard * (others + link.receive.unsqueeze(-1))
    if energy is not None:
        harm = harm + link.transmit.unsqueeze(-1) * (energy.mT @ power_of(precoders))
    return heard.diagonal(dim1=-2, dim2=-1), harm


def user_sinrs(channels: Tensor, precoding: Precoding, link: Link) -> Tensor:
    """γ [..., K] when `precoding`, perhaps designed on estimates, meets `channels` [..., M, K]."""
    channels, precoders = (each.to(torch.complex128) for each in (channels, precoding.precoders))
    signal, harm = _couplings(channels, precoders, link, power_of(channels))
    powers = precoding.powers.double()
    return powers * signal / ((harm * powers.unsqueeze(-2)).sum(-1) + 1)


def _receivers(channels: Tensor, duals: Tensor, link: Link, noise: Tensor) -> Tensor:
    """The uplink's MMSE directions [..., M, K] of unit norm, by Woodbury's identity.

    `noise` is [..., 1 or K, 1 or M]: users of one weight share a single K×K system.
    """
    each = channels.unsqueeze(-3)
    whitened = _scaled(each, noise.reciprocal().unsqueeze(-1))
    system = _scaled(each.mH @ whitened, ((1 + link.receive) * duals)[..., None, :, None])
    system.diagonal(dim1=-2, dim2=-1).add_(1)
    inverse = torch.linalg.inv_ex(system)[0]
    if noise.shape[-2] == 1:
        directions = (whitened @ inverse).squeeze(-3)
    else:
        own = inverse.diagonal(dim1=-3, dim2=-1).mT.unsqueeze(-1)
        directions = (whitened @ own).squeeze(-1).mT
    return _scaled(directions, power_of(directions).sum(-2, keepdim=True).rsqrt())


def _scaled(values: Tensor, factors: Tensor) -> Tensor:
    return values * factors.to(values.dtype)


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


def _fixed_point(channels: Tensor, link: Link, distorts: bool) -> tuple[Tensor, ...]:
    """The precoders, uplink powers, downlink powers and δ, by uplink-downlink duality."""
    energy = power_of(channels)
    strength = energy.sum(-2)
    prices = link.weight[..., :1] if all_equal(link.weight) else link.weight
    duals = link.priority * link.weight / strength
    duals = duals * (link.power / duals.sum(-1, keepdim=True))
    best = torch.zeros_like(duals[..., 0])
    for _ in range(_MAX_ITERATIONS):
        # With more users than dimensions, noise lost in the rounding leaves a singular system.
        floor = _NOISE_FLOOR * (strength * duals).sum(-1, keepdim=True)
        noise = prices.maximum(floor).unsqueeze(-1)
        if distorts:
            noise = noise + link.transmit.unsqueeze(-1) * (duals.unsqueeze(-2) @ energy.mT)
        precoders = _receivers(channels, duals, link, noise)
        signal, harm = _couplings(channels, precoders, link, energy if distorts else None)
        last, (duals, powers) = duals, _balance(signal, harm, link)
        sinr = _common_sinr(signal, harm, duals, powers, link)
        # δ's error is about the square of the uplink powers'.
        steady = ((duals - last).abs() <= _TOLERANCE**0.5 * duals).all(-1)
        done, best = steady | (sinr <= best * (1 + _TOLERANCE)), torch.maximum(best, sinr)
        if settled(done):
            return precoders, duals, powers, sinr
    if done.is_cpu and holds_data(done):
        warnings.warn("the precoder did not converge", ConvergenceWarning, stacklevel=2)
    return (
        precoders,
        duals.where(done.unsqueeze(-1), torch.nan),
        powers,
        sinr.where(done, torch.nan),
    )


def _solved(channels: Tensor, link: Link, distorts: bool) -> tuple[Tensor, ...]:
    """`_fixed_point`, in K dimensions where that is safe."""
    if not distorts and channels.shape[-2] > channels.shape[-1]:
        # Then only the users' inner products matter, and a K×K root of those has the same ones.
        gram = channels.mH @ channels
        root, failed = torch.linalg.cholesky_ex(gram, upper=True)
        pivots, norms = (each.diagonal(dim1=-2, dim2=-1).real for each in (root, gram))
        if settled((failed == 0) & (pivots.square() > _INDEPENDENT * norms).all(-1)):
            reduced, *rest = _fixed_point(root, link, distorts)
            return channels @ torch.linalg.solve_triangular(root, reduced, upper=True), *rest
    return _fixed_point(channels, link, distorts)


def precode(channels: Tensor, link: Link) -> Precoding:
    """The optimal precoder, computed in float64. A user without a channel makes the SINR 0."""
    dtype, channels = channels.dtype, channels.to(torch.complex128).resolve_conj()
    served = None
    # The first antenna's row nearly always shows that no column is zero.
    if not settled(channels[..., 0, :] != 0):
        served = (channels != 0).any(-2, keepdim=True)
        channels = torch.where(served, channels, 1)
    distorts = not _vanishes(link.transmit)
    with torch.no_grad():
        precoders, duals, powers, sinr = _solved(channels, link, distorts)
    if torch.is_grad_enabled() and any(
        each.requires_grad for each in (channels, *tensors_in(link))
    ):
        signal, harm = _couplings(
            channels, precoders, link, power_of(channels) if distorts else None
        )
        sinr = _common_sinr(signal, harm, duals, powers, link)
    if served is not None:
        sinr = torch.where(served.flatten(-2).all(-1), sinr, 0)
    return Precoding(precoders.to(dtype), powers.to(dtype.to_real()), sinr.to(dtype.to_real()))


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
    if holds_data(values):
        if not values.detach().sum().isfinite():
            raise InputError("channels: some are NaN or infinite; give finite values")
        if not values[..., 0, :].all() and not (served := values.any(-2)).all():
            user = int((~served).nonzero()[0, -1])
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
