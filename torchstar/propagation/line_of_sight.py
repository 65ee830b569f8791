"""What a placed scenario adds to the paper's channel: lines of sight and direct links."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.propagation.correlation import Correlation, DenseCorrelation, GridCorrelation
from torchstar.propagation.scattering import phasor
from torchstar.tensors import power_of


@dataclass(frozen=True)
class LineOfSight:
    """Each link as its mean plus a multiple of its scattering. The surface's have unit power."""

    bs_mean: Tensor  # of G, [..., M, N]
    bs_scatter: Tensor  # √(1/(1+κ)), [...]
    user_mean: Tensor  # of q_k, [..., K, N]
    user_scatter: Tensor  # [..., K]
    direct_mean: Tensor  # of d_k over the noise's amplitude, [..., K, M]
    direct_factor: Tensor  # of d_k's covariance over the noise, [..., K, M, paths]

    def pick_users(self, index: Tensor) -> "LineOfSight":
        return replace(
            self,
            user_mean=self.user_mean[..., index, :],
            user_scatter=self.user_scatter[..., index],
            direct_mean=self.direct_mean[..., index, :],
            direct_factor=self.direct_factor[..., index, :, :],
        )

    def widened(self, paths: int) -> "LineOfSight":
        """The same, with so many `paths` in the direct links' factors."""
        more = paths - self.direct_factor.shape[-1]
        return replace(self, direct_factor=torch.nn.functional.pad(self.direct_factor, (0, more)))

    def direct_power(self) -> Tensor:
        """[..., K], at each antenna and over the noise."""
        return (power_of(self.direct_mean) + power_of(self.direct_factor).sum(-1)).mean(-1)

    def gains(
        self, own: Tensor, scattered: Tensor, correlation: Correlation, coherent: Tensor
    ) -> Tensor:
        """E‖G·Φ·q_k‖²/M, [..., K], as the four products of mean and scattering.

        `own` [..., K, N] is each user's side of the surface, `scattered` [..., K] its gain without
        lines of sight, and `coherent` [...] is m².
        """
        first, second = self.bs_scatter.square().unsqueeze(-1), self.user_scatter.square()
        user_links = own * self.user_mean
        rows = (self.bs_mean.unsqueeze(-3) * own.unsqueeze(-2)).conj()
        in_phase = (
            power_of(user_links @ self.bs_mean.mT).mean(-1)
            + first * correlation.incident_form(user_links)
            + second * correlation.user_forms(rows).mean(-1)
        )
        # Phase noise leaves each element's own power. A line of sight has one modulus throughout.
        diffuse = (1 - first * second) * power_of(own).sum(-1)
        share = coherent.unsqueeze(-1)
        return share * in_phase + (1 - share) * diffuse + first * second * scattered

    def blended(self, correlation: Correlation) -> Correlation:
        """`correlation` with each line of sight in it, on a grid as its nearest plane wave."""
        first = self.bs_scatter.square()[..., None, None]
        second = self.user_scatter.square()[..., None, None]
        if isinstance(correlation, DenseCorrelation):
            outer = self.user_mean.unsqueeze(-1) * self.user_mean.conj().unsqueeze(-2)
            incident = self.bs_mean.mH @ self.bs_mean / self.bs_mean.shape[-2]
            return DenseCorrelation(
                first * correlation.incident + incident, second * correlation.users + outer
            )
        arriving = _plane_wave(self.bs_mean[..., 0, :].conj(), correlation.grid)
        leaving = _plane_wave(self.user_mean, correlation.grid)
        return GridCorrelation.from_kernels(
            first * correlation.incident + (1 - first) * arriving,
            second * correlation.users + (1 - second) * leaving,
            correlation.scattering,
        )


def _plane_wave(values: Tensor, grid: tuple[int, int]) -> Tensor:
    """The kernel of the plane wave with the mean phase steps of `values` [..., N]."""
    field = values.unflatten(-1, grid)
    phases = []
    for axis, size in zip((-2, -1), grid, strict=True):
        pairs = field.narrow(axis, 1, size - 1) * field.narrow(axis, 0, size - 1).conj()
        offsets = torch.arange(1 - size, size, device=values.device)
        phases.append(pairs.sum((-2, -1)).angle().unsqueeze(-1) * offsets)
    return phasor(phases[0].unsqueeze(-1) + phases[1].unsqueeze(-2))


def no_los(antennas: int, elements: int, users: int, like: Tensor) -> LineOfSight:
    """Rayleigh fading without direct links, on the device and in the type of complex `like`."""
    zeros, ones = like.new_zeros, like.real.new_ones
    return LineOfSight(
        bs_mean=zeros(antennas, elements),
        bs_scatter=ones(()),
        user_mean=zeros(users, elements),
        user_scatter=ones(users),
        direct_mean=zeros(users, antennas),
        direct_factor=zeros(users, antennas, antennas),
    )
