"""The two budgets of a system with an active surface, for beams V that hold their powers.

    s₁ = Σ_k w_k·‖v_k‖²/P ≤ 1
    s₂ = tr(Vᴴ·B̃·V) ≤ 1,    B̃ = (B + κ_t·diag(B)) / (P_A − σ_v²·Σ_n g_n)

B and the amplified noise come with the effective channels. A passive surface has only the first.
"""

import torch
from torch import Tensor

from torchstar.draws.effective import load_of
from torchstar.precoders.sinr import SinrParameters
from torchstar.tensors import power_of

_LEAST_HEADROOM = 1e-6
_BINDING = 0.99  # A budget binds if the beams take this share of what it leaves them.


def _headroom(noise: Tensor) -> Tensor:
    """The share of P_A that the amplified `noise` leaves. If it leaves none, the rate is next to 0,
    but still has a gradient towards lower gains."""
    edge = 1 - _LEAST_HEADROOM
    return torch.where(noise < edge, 1 - noise, _LEAST_HEADROOM / noise.clamp_min(edge))


def surface_matrix(channels: Tensor, params: SinrParameters) -> Tensor | None:
    """B̃ [..., M, M] in complex128, of effective `channels`; None if the surface is passive."""
    if (load := load_of(channels, params.columns)) is None:
        return None
    matrix, noise = load[0].to(torch.complex128), load[1].double()
    if params.distorts:
        matrix = matrix + torch.diag_embed(params.transmit * matrix.diagonal(dim1=-2, dim2=-1))
    return matrix * _headroom(noise).reciprocal()[..., None, None]


def quadratic(matrix: Tensor, columns: Tensor) -> Tensor:
    """vᴴ·matrix·v [..., J] for each of the `columns` [..., M, J]."""
    return (columns.mH @ matrix @ columns).diagonal(dim1=-2, dim2=-1).real


def spent(channels: Tensor | None, beams: Tensor, params: SinrParameters) -> Tensor:
    """s₁ and s₂ [..., 2] of `beams` [..., M, J]. Unless J is K, their weights are 1."""
    beams = beams.to(torch.complex128)
    weight = params.weight if beams.shape[-1] == params.columns else 1
    station = (power_of(beams).sum(-2) * weight / params.power).sum(-1).view(beams.shape[:-2])
    if channels is None or (matrix := surface_matrix(channels, params)) is None:
        return torch.stack([station, torch.zeros_like(station)], -1)
    return torch.stack(torch.broadcast_tensors(station, quadratic(matrix, beams).sum(-1)), -1)


def limited(channels: Tensor | None, beams: Tensor, params: SinrParameters) -> Tensor:
    """The `beams`, scaled down as far as the budgets require."""
    scale = spent(channels, beams, params).amax(-1).clamp_min(1).rsqrt()
    return beams * scale.to(beams.dtype.to_real())[..., None, None]


def budget_use(channels: Tensor, beams: Tensor, params: SinrParameters) -> Tensor | None:
    """[..., 4]: the surface's output and its amplified noise over P_A, and whether P and P_A bind.

    It is None if the surface is passive.
    """
    if (load := load_of(channels, params.columns)) is None:
        return None
    station, surface = spent(channels, beams, params).unbind(-1)
    noise = load[1].double()
    output = noise + surface * _headroom(noise)
    binding = ((each > _BINDING).double() for each in (station, surface))
    return torch.stack([output, noise.expand_as(output), *binding], -1)
