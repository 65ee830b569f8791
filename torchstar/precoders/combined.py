"""The optimal beams for given combiners, for users with several antennas.

A user takes stream j from its antennas with a combiner u_j of unit norm. The stream is then a user
with one antenna and the channel H·u_j, so duality holds, and both criteria apply as they are. Only
the receivers' distortion differs, since each antenna has its own:

    Z_ji = (1 − [i = j])·|u_jᴴ·Hᴴ·f_i|² + κ_r·Σ_a |u_aj|²·|h_aᴴ·f_i|² + κ_t·Σ_m |(H·u_j)_m|²·|f_im|²
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchstar.precoders.directions import NOISE_FLOOR, Beams, Directions, unit
from torchstar.precoders.sinr import SinrParameters
from torchstar.tensors import power_of


@dataclass(frozen=True)
class Combined(Directions):
    """Its `channels` [E, M, J] and `params` are those of the J streams."""

    antennas: Tensor  # H, [E, M, A]
    combiners: Tensor  # U, [E, A, J]; a column is 0 outside its user's antennas
    adaptive = True

    @classmethod
    def of(cls, antennas: Tensor, combiners: Tensor, params: SinrParameters) -> Self:
        shared = cls._shared(antennas @ combiners, params)
        return cls(*shared, antennas=antennas, combiners=combiners)  # type: ignore[misc]

    def sent(self, duals: Tensor) -> Tensor:
        """The covariance U·diag(ξ)·Uᴴ [E, A, A] of what the users send in the dual uplink."""
        return (self.combiners * duals.unsqueeze(-2)) @ self.combiners.mH

    def filters(self, duals: Tensor) -> Tensor:
        """Ω⁻¹·H [E, J or 1, M, A], for the covariance Ω that the uplink's receiver of a stream has.

        Streams of one weight share it. Woodbury's identity keeps the systems A×A.
        """
        params, antennas, sent = self.params, self.antennas.unsqueeze(-3), self.sent(duals)
        floor = NOISE_FLOOR * (self.strength * duals).sum(-1, keepdim=True)
        noise = (params.weight[..., :1] if params.one_weight else params.weight).maximum(floor)
        noise = noise.unsqueeze(-1)
        if self.energy is not None:
            noise = noise + params.transmit.unsqueeze(-1) * (duals.unsqueeze(-2) @ self.energy.mT)
        sent.diagonal(dim1=-2, dim2=-1).mul_(1 + params.receive)
        whitened = antennas * noise.reciprocal().unsqueeze(-1).to(antennas.dtype)
        system = sent.unsqueeze(-3) @ (antennas.mH @ whitened)
        system.diagonal(dim1=-2, dim2=-1).add_(1)
        return whitened @ torch.linalg.inv_ex(system)[0]

    def beams(self, duals: Tensor) -> Beams:
        filters = self.filters(duals)
        if filters.shape[-3] == 1:
            return self.along(unit(filters.squeeze(-3) @ self.combiners))
        return self.along(unit((filters @ self.combiners.mT.unsqueeze(-1)).squeeze(-1).mT))

    def along(self, precoders: Tensor) -> Beams:
        """The couplings of any `precoders` [E, M, J]. They are differentiable in H and U."""
        params, arriving = self.params, self.antennas.mH @ precoders
        received = power_of(self.combiners.mH @ arriving)
        others = 1 - torch.eye(received.shape[-1], dtype=received.dtype, device=received.device)
        distortion = params.receive.unsqueeze(-1) * power_of(self.combiners).mT @ power_of(arriving)
        interference = received * others + distortion
        if self.energy is not None:
            spread = self.energy.mT @ power_of(precoders)
            interference = interference + params.transmit.unsqueeze(-1) * spread
        return Beams(precoders, received.diagonal(dim1=-2, dim2=-1), interference, params.weight)
