"""The downlink SINR under hardware distortion, and the parameters that it depends on.

For channels h_k at unit noise, beams f_i of unit norm, powers p_i in watts and C_ki = |h_kᴴf_i|²:

    γ_k = p_k·C_kk / (Σ_i Z_ki·p_i + 1)
    Z_ki = (1 − [i = k] + κ_r)·C_ki + κ_t·Σ_m |h_km|²·|f_im|²

Z is the interference plus distortion. The power budget is Σ_k w_k·p_k ≤ P.

A user with several antennas has the columns H_k, and the beams V_k among all beams V:

    T_k = I + H_kᴴ·V·Vᴴ·H_k + κ_r·diag(H_kᴴ·V·Vᴴ·H_k) + κ_t·H_kᴴ·diag(V·Vᴴ)·H_k
    C_k = T_k − H_kᴴ·V_k·V_kᴴ·H_k,    rate_k = log₂ det T_k − log₂ det C_k
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchstar.sources.receivers import PLAIN, Receivers
from torchstar.sources.source import Source, distortion_levels
from torchstar.tensors import all_equal, finished, map_tensors, power_of, surely

_MAX_FOURTH_POWERS = 30
_BLIND_FOURTH_POWERS = 12  # They separate eigenvalues that differ by a millionth.


@dataclass(frozen=True)
class SinrParameters:
    """All that γ depends on besides the channels and beams, in float64.

    The tensors broadcast against the channels' leading axes. The two flags are read from the
    tensors once, so that no step synchronises with an accelerator. `replace` keeps them, so set a
    flag to None along with a new `transmit` or `weight`.
    """

    power: Tensor  # P in watts, [..., 1]
    priority: Tensor  # a, [..., K]
    weight: Tensor  # w, [..., K]
    transmit: Tensor  # κ_t, [..., 1]
    receive: Tensor  # κ_r, [..., 1]
    distorts: bool | None = None  # whether κ_t counts, by its value or by its gradient
    one_weight: bool | None = None  # whether one user's weight may stand for all
    receivers: Receivers = PLAIN

    def __post_init__(self) -> None:
        if self.distorts is None:
            distorts = self.transmit.requires_grad or not surely(self.transmit == 0)
            object.__setattr__(self, "distorts", distorts)
        if self.one_weight is None:
            object.__setattr__(self, "one_weight", all_equal(self.weight))

    @classmethod
    def of(cls, source: Source) -> Self:
        """The source's parameters, shaped for channels [..., draws, M, K]."""
        levels = distortion_levels(source.kappa_bs, source.kappa_ue, source.aggregate)
        power, transmit, receive = (each.unsqueeze(-1) for each in (source.power, *levels))
        params = cls(
            power, source.priority, source.weight, transmit, receive, receivers=source.receivers
        )
        return map_tensors(lambda values: values.double().unsqueeze(-2), params)

    @property
    def columns(self) -> int:
        return self.priority.shape[-1]

    def select(self, index: Tensor) -> Self:
        """The scenarios `index` of a batch made by `of`. A single scenario serves all entries."""
        return self if self.power.dim() == 2 else map_tensors(lambda values: values[index], self)


def rate_of(sinr: Tensor) -> Tensor:
    """log₂(1 + sinr), in bit/s/Hz."""
    return sinr.log1p() / math.log(2)


def sinr_of(rate: Tensor) -> Tensor:
    """2^rate − 1, accurate however small the rate."""
    return (rate * math.log(2)).expm1()


def split(beams: Tensor) -> tuple[Tensor, Tensor]:
    """The directions [..., M, K] of `beams`, of unit norm or 0, and their powers [..., K]."""
    powers = power_of(beams).sum(-2)
    return beams * powers.where(powers > 0, 1).rsqrt().unsqueeze(-2), powers


def interference_factors(received: Tensor, params: SinrParameters) -> Tensor:
    """The factors [..., K, K] by which the `received` powers enter γ_k's denominator."""
    others = 1 - torch.eye(received.shape[-1], dtype=received.dtype, device=received.device)
    return others + params.receive.unsqueeze(-1)


def couplings(
    channels: Tensor, precoders: Tensor, params: SinrParameters, energy: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The signal gains C_kk [..., K], and the interference plus distortion Z [..., K, K].

    `channels` and `precoders` are [..., M, K]. `energy` is |channels|², or None if the transmitter
    does not distort.
    """
    received = power_of(channels.mH @ precoders)
    interference = received * interference_factors(received, params)
    if energy is not None:
        interference = interference + params.transmit.unsqueeze(-1) * (
            energy.mT @ power_of(precoders)
        )
    return received.diagonal(dim1=-2, dim2=-1), interference


def user_sinrs(
    channels: Tensor, precoders: Tensor, powers: Tensor, params: SinrParameters
) -> Tensor:
    """The linear SINRs γ [..., K] of `precoders` [..., M, K] and `powers` [..., K] on `channels`.

    The precoders may have been designed on estimates.
    """
    channels, precoders = (each.to(torch.complex128) for each in (channels, precoders))
    signal, interference = couplings(channels, precoders, params, power_of(channels))
    powers = powers.double()
    return powers * signal / ((interference * powers.unsqueeze(-2)).sum(-1) + 1)


def arrivals(channels: Tensor, beams: Tensor, params: SinrParameters) -> tuple[Tensor, Tensor]:
    """The blocks H_kᴴ·V_k and C_k, each in [..., A, A], for `beams` that hold their powers."""
    owner = params.receivers.owners(params.columns, channels.device)
    own, arriving = owner.unsqueeze(-1) == owner, channels.mH @ beams
    foreign = arriving * ~own
    # The last term keeps the noise from being lost in the rounding.
    noise = 1 + params.receive * power_of(arriving).sum(-1) + 1e-14 * power_of(foreign).sum(-1)
    disturbance = foreign @ foreign.mH + torch.diag_embed(noise)
    if params.distorts:
        radiated = params.transmit * power_of(beams).sum(-1)
        disturbance = disturbance + channels.mH @ (radiated.unsqueeze(-1) * channels)
    return arriving * own, disturbance * own


def user_rates(channels: Tensor, beams: Tensor, params: SinrParameters) -> Tensor:
    """The rates [..., K] in bit/s/Hz and float64, of `beams` [..., M, A] that hold their powers."""
    channels, beams = channels.to(torch.complex128), beams.to(torch.complex128)
    if not params.receivers.several:
        energy = power_of(channels) if params.distorts else None
        signal, interference = couplings(channels, beams, params, energy)
        return rate_of(signal / (interference.sum(-1) + 1))
    signal, disturbance = arrivals(channels, beams, params)
    root = torch.linalg.cholesky_ex(disturbance)[0]
    whitened = torch.linalg.solve_triangular(root, signal, upper=False)
    identity = torch.eye(params.columns, dtype=root.dtype, device=root.device)
    pivots = torch.linalg.cholesky_ex(identity + whitened.mH @ whitened)[0]
    return params.receivers.summed(2 * pivots.diagonal(dim1=-2, dim2=-1).real.log2())


def _perron(matrix: Tensor, inexact: bool) -> tuple[Tensor, Tensor]:
    """The left and right Perron vectors [..., K] of positive matrices, by repeated squaring.

    Nothing is subtracted, so even their smallest entries are accurate.
    """
    matrix = matrix / matrix.sum((-2, -1), keepdim=True)
    for step in range(_MAX_FOURTH_POWERS):
        last = matrix
        matrix = matrix @ matrix
        matrix = matrix @ matrix
        matrix = matrix / matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
        # Unchanged with a trace of 1 means rank one; the new matrix is far closer than the last.
        steady = ~((matrix - last).abs() > 1e-4 * matrix)
        if finished(steady, step, _BLIND_FOURTH_POWERS if inexact else None):
            break
    return matrix.sum(-2), matrix.sum(-1)


def balanced_powers(
    scale: Tensor, interference: Tensor, price: Tensor, power: Tensor, inexact: bool = False
) -> tuple[Tensor, Tensor]:
    """The uplink powers ξ and the downlink powers p [..., K] that balance the SINRs, in watts.

    They spend the budget so that γ_k is proportional to `scale`·C_kk. Both follow from the Perron
    vectors of diag(scale)·(Z + 1·wᵀ/P).
    """
    left, right = _perron(
        scale.unsqueeze(-1) * (interference + (price / power).unsqueeze(-2)), inexact
    )
    duals = left * scale
    return (
        duals * (power / duals.sum(-1, keepdim=True)),
        right * (power / (price * right).sum(-1, keepdim=True)),
    )
