"""LMMSE estimates of the users' channels through a fixed surface, from orthogonal pilots.

Correlating with τ orthogonal pilots of power p watts gives y_k = h_k + n_k, where n_k is noise plus
distortion with the covariance Q. It is drawn directly. For the mean m_k and covariance C_k:

    ĥ_k = m_k + C_k·(C_k + Q)⁻¹·(y_k − m_k),    E_k = C_k·(C_k + Q)⁻¹·Q

E_k is the covariance of the error. Channels are at unit noise. docs/2-reference/model.md has Q.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.streams import Random, for_link, normals
from torchstar.sources.source import Source
from torchstar.tensors import power_of


@dataclass(frozen=True)
class Sounding:
    """What disturbs the pilots, each as a variance [...] over the τ symbols."""

    noise: Tensor  # 1/(τ·p)
    at_user: Tensor  # κ_UE²/τ
    at_station: Tensor  # κ_BS²/τ

    @classmethod
    def of(cls, source: Source) -> Self | None:
        """None if the source has no pilots, so that its channels are known."""
        if (pilots := source.pilots) is None:
            return None
        variances = 1 / pilots.power, source.kappa_ue.square(), source.kappa_bs.square()
        return cls(*(each.double() / pilots.symbols for each in variances))

    def received(self, channels: Tensor, noise: "PilotNoise") -> Tensor:
        """y_k [..., S, M, K] of `channels` of that shape, differentiably and in their precision."""
        power = power_of(channels).sum(-1, keepdim=True)
        thermal, at_user, at_station = (
            each.to(power.dtype)[..., None, None, None] for each in vars(self).values()
        )
        spill = (at_station * power).clamp_min(torch.finfo(channels.dtype).tiny).sqrt()
        return (
            channels
            + channels @ (at_user.sqrt() * noise.at_user)
            + spill * noise.at_station
            + thermal.sqrt() * noise.thermal
        )


@dataclass(frozen=True)
class Moments:
    """The mean and covariance of the channels through a surface, in complex128."""

    mean: Tensor  # m_k, [..., K, M]
    covariance: Tensor  # C_k, [..., K, M, M]

    @classmethod
    def of(cls, pieces: Iterable[Tensor]) -> Self:
        """Estimates them from pieces of channels [..., S, M, K]."""
        count, sums, squares = 0, [], None
        for piece in pieces:
            columns = piece.detach().to(torch.complex128).transpose(-3, -1).contiguous()
            count, square = count + columns.shape[-1], columns @ columns.mH
            sums.append(columns.sum(-1))
            squares = square if squares is None else squares + square
        assert squares is not None
        mean = torch.stack(sums).sum(0) / count
        covariance = squares / count - mean.unsqueeze(-1) * mean.conj().unsqueeze(-2)
        # Few draws miss directions that later ones have, so each gets one draw's share.
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        diagonal += diagonal.real.mean(-1, keepdim=True).clamp_min(0) / count
        return cls(mean, covariance)


@dataclass(frozen=True)
class PilotNoise:
    """Standard complex normal draws for S soundings."""

    thermal: Tensor  # n, [S, M, K]
    at_user: Tensor  # η, [S, K, K]
    at_station: Tensor  # ν, [S, M, K]

    @classmethod
    def like(cls, channels: Tensor, rng: Random) -> Self:
        """Draws it for channels [..., S, M, K]. All surfaces get the same noise."""
        count, antennas, users = channels.shape[-3:]
        rows = {"thermal": antennas, "at user": users, "at station": antennas}
        return cls(
            *(
                normals(for_link(rng, name), channels.dtype, count, n, users, draws=-3, users=-1)
                for name, n in rows.items()
            )
        )


@dataclass(frozen=True)
class Estimator:
    mean: Tensor  # m_k, [..., K, M]
    gain: Tensor  # C_k·(C_k + Q)⁻¹, [..., K, M, M]
    error: Tensor  # E_k, [..., K, M, M]

    @classmethod
    def of(cls, moments: Moments, sounding: Sounding) -> Self:
        mean, covariance = moments.mean, moments.covariance
        received = covariance.sum(-3) + mean.mT @ mean.conj()
        noise, at_user, at_station = (each.unsqueeze(-1) for each in vars(sounding).values())
        spill = at_station * received.diagonal(dim1=-2, dim2=-1).real + noise
        disturbance = (at_user.unsqueeze(-1) * received + torch.diag_embed(spill)).unsqueeze(-3)
        gain = torch.linalg.solve_ex(covariance + disturbance, covariance)[0].mH.resolve_conj()
        # This form of C − gain·C subtracts nothing, so it stays accurate under strong pilots.
        error = gain @ disturbance
        return cls(mean, gain, (error + error.mH) / 2)

    @classmethod
    def least_squares(cls, source: Source) -> Self:
        """It takes y_k for the channel, and knows nothing of its error."""
        eye = torch.eye(source.antennas, dtype=torch.complex128, device=source.device)
        gain = eye.expand(source.columns, -1, -1)
        return cls(torch.zeros_like(gain[..., 0]), gain, torch.zeros_like(gain))

    def estimate(self, channels: Tensor, sounding: Sounding, noise: PilotNoise) -> Tensor:
        """The estimates ĥ of `channels` [..., S, M, K], differentiable and in their precision."""
        dtype, received = channels.dtype, sounding.received(channels, noise)
        mean = self.mean.to(dtype).unsqueeze(-1)
        return (mean + self.gain.to(dtype) @ (received.transpose(-3, -1) - mean)).transpose(-3, -1)
