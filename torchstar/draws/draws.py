"""Draws of the links, and the channels h_k = d_k + G·Θ·(e^{jε} ∘ q_k) that a surface φ gives.

G [M, N] is the link from the surface to the base station, q_k [N] the user link, d_k [M] the direct
link, and ε the phase noise in radians. Channels are scaled to unit noise power.

A `Response` says what Θ is. Without one it is diag(φ).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.effective import Amplification
from torchstar.draws.factors import Factor, shared_product
from torchstar.propagation.scattering import phasor
from torchstar.surfaces.response import DIAGONAL, Response, Vjp
from torchstar.tensors import entries, map_tensors, power_of, real_inner, settled

_ROUNDING = 1e-14
_RESOLVED = 1e-3  # the least share of a vector's power outside the others' span, for float32


@dataclass(frozen=True)
class Scatter:
    """G's scattered part R_BS^½·D·R_in^½. D is never drawn: only its effect on K vectors is.

    Given U = [Θ·q_k], that part of G·U is R_BS^½·Z·C for any C with CᴴC = Uᴴ·R_in·U.
    """

    mixing: Tensor  # R_BS^½·Z, [..., S, M, K]
    incidence: Factor  # of a row of G

    def channels(self, leaving: Tensor) -> Tensor:
        """[..., S, M, K], for the rows `leaving` [..., S, K, N] of Uᵀ."""
        return self.mixing @ gram_root(_gram(self._projected(leaving))).to(self.mixing.dtype)

    def channels_and_vjp(self, leaving: Tensor) -> tuple[Tensor, Vjp]:
        """`channels` without autograd, and a function for the conjugate of their VJP."""
        projected = self._projected(leaving)
        gram = (projected @ projected.mH).mT
        root = torch.linalg.cholesky_ex(gram, upper=True)[0]  # A pivot that fails is not positive.
        pivots, power = (each.diagonal(dim1=-2, dim2=-1).real for each in (root, gram))
        if not settled(pivots * power.rsqrt() > _RESOLVED**0.5):
            root = gram_root(_gram(projected))

        def vjp(gradient: Tensor) -> Tensor:
            weights = root_vjp(root, self.mixing.mH @ gradient).to(projected.dtype)
            rows = (weights.mT @ projected).conj_physical_().flatten(-3, -2)
            return self.incidence.lift(rows).unflatten(-2, leaving.shape[-3:-1])

        return self.mixing @ root.to(self.mixing.dtype), vjp

    def _projected(self, leaving: Tensor) -> Tensor:
        """The rows of Vᵀ, where VᴴV = Uᴴ·R_in·U."""
        return self.incidence.project(leaving.flatten(-3, -2)).unflatten(-2, leaving.shape[-3:-1])


def gram_root(gram: Tensor, rounding: float = _ROUNDING) -> Tensor:
    """The upper triangular C [..., K, K] with CᴴC = `gram`."""
    # Narrow scattering makes it singular, so a ridge at the level of rounding is added.
    power = gram.diagonal(dim1=-2, dim2=-1).real.detach()
    slack = torch.diag_embed(gram.shape[-1] * rounding * power + (power == 0))
    return torch.linalg.cholesky_ex(gram + slack, upper=True)[0] * (power > 0).unsqueeze(-2)


def root_vjp(root: Tensor, gradient: Tensor) -> Tensor:
    """Maps a `gradient` in C [..., K, K] to W, such that V·W is the gradient in V if VᴴV = CᴴC."""
    # That of Cholesky's factor: C⁻¹·Φ·C⁻ᴴ, with Φ the Hermitian matrix of this triangle.
    upper = (gradient.to(root.dtype) @ root.mH).triu_()
    upper.diagonal(dim1=-2, dim2=-1).mul_(0.5)
    solvable = root + torch.diag_embed(root.diagonal(dim1=-2, dim2=-1) == 0)
    half = torch.linalg.solve_triangular(solvable, upper + upper.mH, upper=True)
    return torch.linalg.solve_triangular(solvable, half.mH, upper=True)


def _gram(rows: Tensor) -> Tensor:
    """VᴴV in float64, from the rows of Vᵀ."""
    exact = rows.to(torch.complex128)
    return (exact @ exact.mH).mT


def load_bytes(antennas: int, elements: int) -> int:
    """Working memory for an active surface's load in one draw, and for its part in the precoder."""
    return 64 * antennas * (elements + 6 * antennas)


@dataclass(frozen=True)
class Draws:
    """S draws, for one scenario or for a batch [...] of them."""

    user_links: Tensor  # e^{jε} ∘ q_k, [..., S, K, N]
    mask: Tensor  # complex [..., K, 2], the users' sides
    amplitude: Tensor  # [..., K], which brings the path through the surface to unit noise
    first_hop: Tensor | None  # G, or its mean, [..., S or 1, M, N]
    scatter: Scatter | None  # the rest of G
    direct: Tensor | None  # d_k at unit noise, [..., S, M, K]
    amplification: Amplification | None = None  # of an active surface, which needs the whole G
    slotted: bool = False  # whether each side has a time slot, and so a load, of its own
    response: Response | None = None
    subcarrier: Tensor | None = None  # each draw's, [..., S], where there are several

    @property
    def count(self) -> int:
        return self.user_links.shape[-3]

    @property
    def entry_bytes(self) -> int:
        """Working memory for one scenario's channels and their precoders."""
        hop = self.first_hop if self.scatter is None else self.scatter.mixing
        assert hop is not None
        (users, elements), antennas = self.user_links.shape[-2:], hop.shape[-2]
        projected = 0 if self.scatter is None else self.scatter.incidence.inputs
        each = 64 * users * (elements + projected + (antennas + users) * (users + 2))
        each += load_bytes(antennas, elements) * bool(self.amplification)
        return self.count * each + (self.response or DIAGONAL).entry_bytes(elements)

    def leaving(self, surface: Tensor) -> Tensor:
        """What one `surface` does to the user links: the rows Θ·q_k [..., S, K, N]."""
        return (self.response or DIAGONAL).leaving(self, surface)

    def channels(self, surface: Tensor) -> Tensor:
        """The effective channels [..., S, M, ·] through one `surface` [..., 2, N]."""
        leaving = self.leaving(surface)
        parts = [] if self.scatter is None else [self.scatter.channels(leaving)]
        channels = self._received(leaving, parts)
        if (amplification := self.amplification) is None:
            return channels
        noise = amplification.noise_at_users(leaving, self.amplitude)
        return self._with_load(channels * noise.rsqrt(), surface)

    def each_through(self, surfaces: Tensor) -> Tensor:
        """`channels` of one scenario, where each draw has its own of the `surfaces` [S, 2, N]."""

        def single(link: Tensor | None) -> Any:
            return link if link is None or len(link) == 1 else link.unsqueeze(1)

        batch = replace(
            self,
            user_links=self.user_links.unsqueeze(1),
            first_hop=single(self.first_hop),
            scatter=self.scatter and replace(self.scatter, mixing=single(self.scatter.mixing)),
            direct=single(self.direct),
            subcarrier=single(self.subcarrier),
        )
        return batch.channels(surfaces).squeeze(1)

    def _with_load(self, channels: Tensor, surface: Tensor) -> Tensor:
        assert self.amplification is not None
        assert self.first_hop is not None
        energy = power_of(surface.unsqueeze(-3))
        if self.response is not None:  # A table's gains differ between the subcarriers.
            sides = torch.eye(2, dtype=surface.dtype, device=surface.device)
            unit = replace(self, user_links=torch.ones_like(surface[..., None, :, :]), mask=sides)
            energy = power_of(unit.leaving(surface))
        gains = energy.unbind(-2) if self.slotted else [energy.sum(-2)]
        loads = [self.amplification.load(self.first_hop, each) for each in gains]
        return torch.cat([channels, *(each.expand(*channels.shape[:-1], -1) for each in loads)], -1)

    def channels_and_vjp(self, surface: Tensor) -> tuple[Tensor, Vjp]:
        """`channels` and their vector-Jacobian product, in any mode. Autograd is half as fast."""
        leaving, by_surface = (self.response or DIAGONAL).leaving_and_vjp(self, surface)
        scattered = None if self.scatter is None else self.scatter.channels_and_vjp(leaving)

        def vjp(gradient: Tensor) -> Tensor:
            # Conjugating the small input and output avoids conjugating the large links.
            gradient = gradient.to(leaving.dtype) * self.amplitude[..., None, None, :]
            parts = [] if scattered is None else [scattered[1](gradient)]
            if self.first_hop is not None and self.first_hop.shape[-3] == 1:
                rows = shared_product(gradient.mH.flatten(-3, -2), self.first_hop.squeeze(-3))
                parts.append(rows.unflatten(-2, leaving.shape[-3:-1]))
            elif self.first_hop is not None:
                parts.append(torch.einsum("...mn,...mk->...kn", self.first_hop, gradient.conj()))
            return by_surface(parts[0] if len(parts) == 1 else parts[0].add_(parts[1]))

        channels = self._received(leaving, [] if scattered is None else [scattered[0]])
        if self.amplification is None:
            return channels, vjp
        return self._amplified(surface, leaving, channels, vjp)

    def _amplified(
        self, surface: Tensor, leaving: Tensor, channels: Tensor, passive: Vjp
    ) -> tuple[Tensor, Vjp]:
        """`channels_and_vjp` of an active surface, from those without its noise and load."""
        amplification, hop, users = self.amplification, self.first_hop, channels.shape[-1]
        assert amplification is not None
        assert hop is not None
        noise = amplification.noise_at_users(leaving, self.amplitude)
        channels = channels * noise.rsqrt()

        def vjp(gradient: Tensor) -> Tensor:
            gradient = gradient.to(leaving.dtype)
            own, load = gradient[..., :users], gradient[..., users:]
            loss = real_inner(own, channels, -2) / noise.squeeze(-2)
            loss *= (amplification.noise.unsqueeze(-1) * self.amplitude.square()).unsqueeze(-2)
            by_noise = self.mask.real.mT @ (loss.unsqueeze(-1) * power_of(self.user_links)).sum(-3)
            by_gain = 2 * amplification.load_vjp(hop, load).unsqueeze(-2)
            return passive(own * noise.rsqrt()) + surface * (by_gain - by_noise)

        return self._with_load(channels, surface), vjp

    def _received(self, leaving: Tensor, parts: list[Tensor]) -> Tensor:
        if self.first_hop is not None and self.first_hop.shape[-3] == 1:
            received = shared_product(leaving.flatten(-3, -2), self.first_hop.squeeze(-3).mT)
            parts.append(received.unflatten(-2, leaving.shape[-3:-1]).mT)
        elif self.first_hop is not None:
            parts.append(torch.einsum("...mn,...kn->...mk", self.first_hop, leaving))
        channels = sum(parts[1:], parts[0]) * self.amplitude[..., None, None, :]
        return channels if self.direct is None else channels + self.direct

    def scored(self, surface: Tensor) -> Tensor:
        """`channels`, such that turning a whole side's phases turns the draws' channels with it.

        C alone does not, so two equal designs would get different simulation errors. This turn
        would add noise to a gradient, so it is for scoring only.
        """
        if self.scatter is None:
            return self.channels(surface)
        index = torch.arange(self.user_links.shape[-1], dtype=torch.float64, device=surface.device)
        probe = phasor(index.square()).to(surface.dtype).expand(1, self.mask.shape[-2], -1)
        turns = phasor(replace(self, user_links=probe).leaving(surface).sum(-1).angle())
        scatter = replace(self.scatter, mixing=self.scatter.mixing * turns.unsqueeze(-2))
        return replace(self, scatter=scatter).channels(surface)

    def split(self, size: int) -> Iterator["Draws"]:
        """One scenario's draws of the whole G, in pieces."""
        assert self.first_hop is not None
        for part in (slice(first, first + size) for first in range(0, self.count, size)):
            hop = self.first_hop if len(self.first_hop) == 1 else self.first_hop[part]
            links, direct, subcarrier = map_tensors(
                itemgetter(part), (self.user_links, self.direct, self.subcarrier)
            )
            yield replace(
                self, user_links=links, first_hop=hop, direct=direct, subcarrier=subcarrier
            )

    def apart(self) -> "Draws":
        """One scenario's draws of the whole G, as a batch [S] of single draws."""
        assert self.first_hop is not None
        hop, direct = self.first_hop.expand(self.count, -1, -1), self.direct
        return replace(
            self,
            user_links=self.user_links.unsqueeze(1),
            mask=self.mask.expand(self.count, -1, -1),
            amplitude=self.amplitude.expand(self.count, -1),
            first_hop=hop.unsqueeze(1),
            direct=None if direct is None else direct.unsqueeze(1),
            subcarrier=None if self.subcarrier is None else self.subcarrier.unsqueeze(1),
            amplification=map_tensors(lambda each: each.expand(self.count), self.amplification),
        )

    def of_users(self, users: Tensor) -> "Draws":
        """The draws of the `users` [K'] alone. They must hold the whole G."""
        return replace(
            self,
            user_links=self.user_links[..., users, :],
            mask=self.mask[..., users, :],
            amplitude=self.amplitude[..., users],
            direct=None if self.direct is None else self.direct[..., users],
        )

    def scaled(self, gain: Tensor) -> "Draws":
        """A batch [B] with the whole G, as if the base station sent `gain` [B] times the power."""
        assert self.first_hop is not None
        root = gain.sqrt().to(self.amplitude.dtype).view(-1, 1, 1, 1)
        direct = None if self.direct is None else self.direct * root
        return replace(self, first_hop=self.first_hop * root, direct=direct)

    def select(self, index: Tensor) -> "Draws":
        """The scenarios `index` of a batch. One scenario stands for all its entries."""
        return (
            self if self.user_links.dim() == 3 else map_tensors(lambda t: entries(t, index), self)
        )
