"""Effective channels: all that a surface makes of the links, as one tensor for each draw.

For a passive surface they are the users' channels H [..., M, K] at unit noise. An active surface,
whose element n has the gain g_n = |φ_tn|² + |φ_rn|² and the noise σ_v², changes two things:

- User k's noise is σ² + σ_v²·Σ_n |φ_kn·q_kn|². H is divided by its root, and so
  is at unit noise again.
- Under beams V the surface gives out tr(Vᴴ·B·V) + σ_v²·Σ_n g_n, with B = G·diag(g)·Gᴴ. This load
  follows H as M + 1 further columns: B, and then one that repeats the second term. Both are over
  the surface's budget.

Code that batches, copies or differentiates effective channels therefore treats both kinds alike.
Code that reads them takes `user_channels` and `load_of`.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchstar.sources.source import Source
from torchstar.tensors import power_of, real_inner

_ROUNDING = 8  # machine epsilons of B's trace on its diagonal, which keep it positive definite


def user_channels(effective: Tensor, users: int) -> Tensor:
    """H [..., M, K]."""
    return effective if effective.shape[-1] == users else effective[..., :users]


def load_of(effective: Tensor, users: int) -> tuple[Tensor, Tensor] | None:
    """B [..., M, M] and the amplified noise [...], over the budget; None if passive."""
    if effective.shape[-1] == users:
        return None
    return effective[..., users:-1], effective[..., 0, -1].real


def in_slot(effective: Tensor, users: int, own: Tensor, side: int | None) -> Tensor:
    """Of the `own` users [K']. In a `side`'s time slot, `effective` has a load for each side."""
    channels = effective[..., own]
    if effective.shape[-1] == users:
        return channels
    load = effective[..., users:]
    return torch.cat([channels, load if side is None else load.chunk(2, -1)[side]], -1)


@dataclass(frozen=True)
class Amplification:
    """An active surface's levels [...], in the units of the G that is drawn."""

    noise: Tensor  # σ_v²
    inverse_budget: Tensor  # 1/P_A

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if (amplifier := source.amplifier) is None:
            return None
        unit = (torch.ones_like(source.power) * source.first_hop_amplitude**2).detach()
        return cls(amplifier.noise / unit, unit / amplifier.limit)

    def noise_at_users(self, leaving: Tensor, amplitude: Tensor) -> Tensor:
        """The whole noise [..., S, 1, K] over σ², for the rows Θ·q_k [..., S, K, N]."""
        scale = self.noise.unsqueeze(-1) * amplitude.square()
        return (1 + scale.unsqueeze(-2) * power_of(leaving).sum(-1)).unsqueeze(-2)

    def load(self, first_hop: Tensor, gains: Tensor) -> Tensor:
        """[..., S or 1, M, M + 1], of G [..., S or 1, M, N] and the `gains` [..., S or 1, N]."""
        shares = gains * self.inverse_budget[..., None, None]
        matrix = (first_hop * shares.unsqueeze(-2)) @ first_hop.mH
        trace = matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True).detach()
        ridge = (_ROUNDING * torch.finfo(trace.dtype).eps * trace).expand(matrix.shape[:-1])
        noise = (self.noise.unsqueeze(-1) * shares.sum(-1))[..., None, None]
        column = noise.expand(*matrix.shape[:-1], 1).to(matrix.dtype)
        return torch.cat([matrix + torch.diag_embed(ridge), column], -1)

    def load_vjp(self, first_hop: Tensor, gradient: Tensor) -> Tensor:
        """The gradient [..., N] in a surface's gains, from that in its load [..., S, M, M + 1]."""
        if first_hop.shape[-3] == 1:
            gradient = gradient.sum(-3, keepdim=True)
        through = real_inner(first_hop, gradient[..., :-1] @ first_hop, -2)
        own = self.noise * gradient[..., -1].real.sum((-2, -1))
        return (through.sum(-2) + own.unsqueeze(-1)) * self.inverse_budget.unsqueeze(-1)
