"""A network for one site: from its users' statistics to a surface, in one pass.

The first hop never changes, so the network works in its strongest modes, the eigenvectors of
E[GᴴG]. A user's beam is the conjugate of its line of sight times a mixture of modes, and a surface
is the projection of the sum of beams. Each layer looks at what every user now receives in each
mode, lets the users exchange messages, and corrects their mixtures. Weights are shared among users,
so their number and order do not matter.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, relu

from torchstar.errors import InputError
from torchstar.networks.base import Network
from torchstar.networks.site import Site, fingerprint
from torchstar.problem.options import Options
from torchstar.problem.problem import Problem
from torchstar.propagation.gain import side_mask
from torchstar.propagation.line_of_sight import no_los
from torchstar.propagation.scattering import phasor
from torchstar.sources.drops import example_of
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics
from torchstar.tensors import map_tensors, power_of

_MAX_ELEMENTS = 4096  # Finding the modes needs an N×N matrix.
_MODES, _STATION_MODES = 32, 8
_USER_FEATURES, _PAIR_FEATURES = 9 + _STATION_MODES, 7
_TINY = 1e-12


@dataclass(frozen=True)
class Users:
    """The network's input: the statistics of B sets of K users."""

    side: Tensor  # [B, K]
    snr: Tensor  # P·ρ, [B, K]
    scattering: Tensor  # [B, K, 6]
    mean: Tensor  # of q_k, [B, K, N]
    direct: Tensor  # a factor of P·E[d·dᴴ], [B, K, M, any]

    @classmethod
    def at(cls, statistics: Statistics) -> Self:
        los, power = statistics.los, statistics.power
        if los is None:
            sizes = (statistics.antennas, statistics.elements, statistics.columns)
            los = map_tensors(
                lambda t: t.expand((*statistics.batch_shape, *t.shape)),
                no_los(*sizes, statistics.bs_factor),
            )
        direct = torch.cat([los.direct_mean.unsqueeze(-1), los.direct_factor], -1)
        users = cls(
            side=statistics.side,
            snr=power.unsqueeze(-1) * statistics.path_gain,
            scattering=statistics.correlation.scattering[..., 1:, :],  # type: ignore[union-attr]
            mean=los.user_mean,
            direct=direct * power.sqrt()[..., None, None, None],
        )
        return users if statistics.batch_shape else map_tensors(lambda t: t[None], users)


def _pairs(values: Tensor) -> Tensor:
    return torch.view_as_complex(values.unflatten(-1, (-1, 2)).contiguous())


class _SiteLayer(nn.Module):
    def __init__(self, width: int, modes: int) -> None:
        super().__init__()
        self.heard = nn.Linear(3 * modes + 1, width)
        self.ends = nn.Linear(width, width)
        self.pair = nn.Linear(_PAIR_FEATURES + 3, width // 2)
        self.repulsion = nn.Linear(width // 2, 1)
        self.update_in = nn.Linear(width + 2 * (width // 2), width)
        self.update_out = nn.Linear(width, width)
        self.mixture = nn.Linear(width, 3 * modes + 1)
        with torch.no_grad():
            for last in (self.mixture, self.repulsion):
                last.weight.mul_(0.1)

    def forward(
        self, state: Tensor, pairs: Tensor, received: Tensor, strengths: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The users' new `state` [B, K, width], and what to add to their mixtures [B, K, modes]."""
        weighed = received * strengths
        gain = power_of(weighed).sum(-1, keepdim=True) + _TINY
        unit = weighed * gain.rsqrt()
        overlap = unit @ unit.mH
        features = [3 * torch.view_as_real(unit).flatten(-2), 5 * power_of(unit), gain.log() + 2]
        state = state + self.heard(torch.cat(features, -1))
        normal, half = layer_norm(state, state.shape[-1:]), self.pair.out_features
        ends = self.ends(normal)
        live = torch.stack([overlap.real, overlap.imag, power_of(overlap)], -1)
        messages = self.pair(torch.cat([pairs, 2 * live], -1))
        messages = relu(messages + ends[:, :, None, :half] + ends[:, None, :, -half:])
        gathered = torch.cat([normal, messages.sum(2) / 4, messages.amax(2)], -1)
        state = state + self.update_out(relu(self.update_in(gathered)))

        modes = received.shape[-1]
        free, own, size = self.mixture(state).split([2 * modes, modes, 1], -1)
        # As the rate's gradient would: strengthen one's own channel, and turn it from the others'.
        apart = (self.repulsion(messages).squeeze(-1) * overlap) @ unit
        return state, (0.3 * _pairs(free) + own * unit - apart * strengths) * size.clamp_max(
            3
        ).exp()


class SiteNetwork(Network):
    """Maps users to an energy-splitting surface."""

    modes: Tensor  # real pairs [N, modes, 2], each of norm √N
    strengths: Tensor  # their amplitudes, [modes]
    station: Tensor  # the modes at the base station, real pairs [M, station modes, 2]
    offsets: Tensor  # each element's (column, row) from the middle, [2, N]
    known: Tensor  # the site's fingerprint

    def __init__(self, layers: int, width: int, elements: int, antennas: int) -> None:
        super().__init__()
        self.width, modes = width, min(_MODES, elements)
        shapes = {
            "modes": (elements, modes, 2),
            "strengths": (modes,),
            "station": (antennas, _STATION_MODES, 2),
            "offsets": (2, elements),
            "known": (2 * elements + 4 * antennas + 6,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))
        self.embed = nn.Sequential(
            nn.Linear(_USER_FEATURES, width), nn.ReLU(), nn.Linear(width, width)
        )
        self.first = nn.Linear(width, 2 * modes)
        self.layers = nn.ModuleList(_SiteLayer(width, modes) for _ in range(layers))

    @classmethod
    def untrained(cls, recipe: Any, source: Source) -> Self:
        if source.elements > _MAX_ELEMENTS:
            raise InputError(
                f"site: it has {source.elements:,} elements; use at most {_MAX_ELEMENTS:,}"
            )
        network = cls(recipe.layers, recipe.width, source.elements, source.antennas)
        return network._settled(example_of(source))

    @classmethod
    def sized(cls, layers: int, width: int, weights: Mapping[str, Tensor]) -> Self:
        return cls(layers, width, len(weights["modes"]), len(weights["station"]))

    def require_fit(self, source: Source) -> None:
        Site(self.about).require_same(source, self.known.to(source.device))

    def warn_of_novelty(self, source: Source, options: Options) -> None:
        Site(self.about).warn_of_novelty(source, options)

    @torch.no_grad()
    def _settled(self, site: Statistics) -> Self:
        """Take the modes of one scenario's first hop."""
        incident = site.correlation.pick_users(site.side[:0]).dense().incident
        station = site.bs_factor @ site.bs_factor.mH
        if site.los is not None:
            mean, share = site.los.bs_mean, site.los.bs_scatter.square()
            incident = share * incident + mean.mH @ mean / site.antennas
            station = share * station + mean @ mean.mH / site.elements
        values, vectors = (each.flip(-1)[..., :_MODES] for each in torch.linalg.eigh(incident))
        self.modes.copy_(torch.view_as_real(vectors * site.elements**0.5))
        self.strengths.copy_((values.clamp_min(0) / values[:4].mean()).sqrt())
        top = torch.linalg.eigh(station)[1].flip(-1)[:, :_STATION_MODES]
        self.station[:, : top.shape[1]] = torch.view_as_real(top)
        rows, columns = site.grid or (1, site.elements)
        index = torch.arange(site.elements, device=self.offsets.device)
        self.offsets[0], self.offsets[1] = (
            index % columns - (columns - 1) / 2,
            index // columns - (rows - 1) / 2,
        )
        self.known.copy_(fingerprint(site))
        return self

    def _inputs(self, users: Users) -> tuple[Tensor, Tensor, Tensor]:
        """The users' features, their pairs', and their lines of sight [B, K, N] of modulus 1."""
        _, azimuth, elevation, spread = users.scattering[..., :4].unbind(-1)
        direction = torch.stack([azimuth.sin() * elevation.cos(), elevation.sin()], -1)
        plane = phasor((2 * math.pi * users.scattering[..., 4:] * direction) @ self.offsets)
        # The carrier's phase changes with every centimetre and carries no information, so it is
        # removed.
        steady, common = power_of(users.mean[..., 0]), (users.mean.conj() * plane).sum(-1)
        scale = common * (power_of(common) * steady + _TINY).rsqrt()
        los = torch.where(steady.unsqueeze(-1) > 1e-6, users.mean * scale.unsqueeze(-1), plane)

        elements, station = plane.shape[-1], torch.view_as_complex(self.station)
        direct = power_of(users.direct).sum((-2, -1))
        shares = power_of(users.direct.mT @ station.conj()).sum(-2) / (direct.unsqueeze(-1) + _TINY)
        level, count = (users.snr * elements).log(), users.side.shape[-1]
        own = [
            2.0 * users.side - 1,
            level / 2,
            level - level.mean(-1, keepdim=True),
            4 * steady - 3,
            8 * spread - 2,
            direct.log1p() / 2,
            torch.full_like(level, count / 2 - 2),
        ]
        features = torch.cat([torch.stack(own, -1), 3 * direction, 2 * shares], -1)

        apart = direction.unsqueeze(1) - direction.unsqueeze(2)
        same = (users.side.unsqueeze(1) == users.side.unsqueeze(2)).to(apart.dtype)
        width = spread.square() + 0.01
        near = (
            same * (apart.square().sum(-1) / (-2 * (width.unsqueeze(1) + width.unsqueeze(2)))).exp()
        )
        shared = same * (los @ los.mH).real / elements
        itself = torch.eye(count, dtype=apart.dtype, device=apart.device).expand_as(same)
        others = torch.stack([same, 2 * near, 2 * shared, 3 * shares @ shares.mT, itself], -1)
        return features, torch.cat([2 * apart * same.unsqueeze(-1), others], -1), los

    def unprojected(self, problem: Problem) -> Tensor:
        users = Users.at(example_of(problem.training))
        features, pairs, los = self._inputs(users)
        modes, mask = torch.view_as_complex(self.modes), side_mask(users.side).to(los.dtype)
        aimed, analysis = los.conj().resolve_conj(), modes.conj() / len(modes)

        def moved(surface: Tensor | float, mixtures: Tensor) -> Tensor:
            surface = surface + mask.mT @ (aimed * (mixtures @ modes.mT))
            return surface * (power_of(surface).sum(-2, keepdim=True) + _TINY).rsqrt()

        state = self.embed(features)
        surface = moved(0.0, _pairs(self.first(state)) * self.strengths)
        for layer in self.layers:
            # What the users receive under the protocol or the table, which rounds the surface.
            received = ((mask @ problem.project(surface)) * los) @ analysis
            state, mixtures = layer(state, pairs, received[: len(state)], self.strengths)
            surface = moved(surface, mixtures)
        return surface.expand(problem.count, -1, -1)
