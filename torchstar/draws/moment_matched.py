"""A moment-matched, nearly Gaussian model of the channels through a surface.

When a large grid resolves the scattering into many directions, the channel is nearly Gaussian. Its
mean and covariance take a dozen FFTs, and the cost of a draw then does not depend on N. Its
gradient also lacks the noise that true draws put on every element. No reported rate uses it.

The channel is h_k = d_k + Ḡ·u_k + G̃·u_k, with u_k = φ ∘ e^{jε} ∘ q_k. The line of sight Ḡ has few
eigenmodes, and the components of u_k along them are drawn from their covariance. G̃·u_k is drawn as
in `Scatter`, from a root of Uᴴ·R_in·U. That matrix fluctuates as if the scattering in U were spread
evenly over a fixed number of directions, whatever the surface. The model ignores that users share
the phase noise.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.draws import Vjp, gram_root, root_vjp
from torchstar.draws.factors import shared_product
from torchstar.draws.fading import direct_links, precoder_bytes
from torchstar.draws.periodic import wrapped_spectrum
from torchstar.propagation.correlation import GridCorrelation
from torchstar.propagation.gain import side_mask
from torchstar.propagation.line_of_sight import LineOfSight, no_los
from torchstar.sources.source import coherent_share
from torchstar.sources.statistics import Statistics
from torchstar.tensors import cast, fast_length, map_tensors, power_of, white

_FAINT, _BELOW_SCATTERING = (
    1e-6,
    1e-2,
)  # a mode's power over the strongest's, and over the scattering's
_LINKED = 0.3  # A correlation below this may wrap around the padded grid.
_MOST_MODES = 8  # The cost grows with their square.
_FILLED = 0.5  # the share of the incident directions into which a design sends a user's scattering
_DRAWS_BYTES = 2**30
_ROUNDING = 2e-6  # of float32's long sums


def _padded(kernels: Tensor, grid: tuple[int, int]) -> list[int]:
    """A grid on which these `kernels`, made periodic, hardly join opposite edges."""
    strong = (power_of(kernels) > _LINKED**2).flatten(0, -3).any(0)
    ends = (int(each.nonzero().max()) for each in (strong.any(1), strong.any(0)))
    return [fast_length(min(2 * n - 1, end + 2)) for n, end in zip(grid, ends, strict=True)]


def _modes(los: LineOfSight) -> tuple[Tensor, Tensor]:
    """Ḡ as [..., M, R] times [..., R, N], without its faint modes."""
    mean = los.bs_mean
    exact = mean.to(torch.complex128)  # On CUDA `eigh` can fail on complex64 of low rank.
    powers, vectors = torch.linalg.eigh(exact @ exact.mH)
    scattered = los.bs_scatter.square().unsqueeze(-1) * mean.shape[-1]
    least = torch.maximum(_FAINT * powers[..., -1:], _BELOW_SCATTERING * scattered)
    vectors = vectors.flip(-1)[..., : int((powers > least).sum(-1).max())].to(mean.dtype)
    return vectors, vectors.mH @ mean


def _bartlett_vectors(directions: Tensor, users: int, count: int, rng: torch.Generator) -> Tensor:
    """K random vectors [..., S, 2K, K] of unit mean power, in so many `directions` [...].

    The first K coordinates are given ones. The others follow the vectors, as in Bartlett's factor
    of a Wishart matrix, so that 2K will do for any number of directions.
    """
    place = torch.arange(2 * users, device=directions.device).unsqueeze(-1)
    place = place - users - place[:users].mT  # from the vector's own coordinate
    shares = (1 - place.sign()) / 2 / directions.clamp_min(2 * users)[..., None, None, None]
    own = (1 - shares.sum(-2, keepdim=True)).sqrt() * (place == 0)
    noise = white(rng, torch.complex64, *directions.shape, count, 2 * users, users)
    return own + shares.sqrt() * noise


@dataclass(frozen=True)
class GaussianChannel:
    """The model of one scenario, or of a batch [...] of them, in float32."""

    los: LineOfSight
    mask: Tensor  # complex [..., K, 2]
    amplitude: Tensor  # [..., K]
    bs_factor: Tensor  # of G̃, [..., M, paths]
    mode_vectors: Tensor  # of Ḡ's modes at the antennas, [..., M, R]
    patterns: Tensor  # the mean of each e^{jε} ∘ q_k, then 1 and Ḡ's modes twice, [..., V, N]
    sides: Tensor  # on which each pattern lies, complex [..., V, 2]
    # Spectra on the padded grid, with P frequencies.
    incident: Tensor  # of R_in, [..., 1, P]
    cascaded: Tensor  # of G̃·u_k's power from the scattering in u_k, [..., K, 2P]
    leaving: Tensor  # of that scattering itself, complex [..., K, 2P]
    grid: list[int]
    padded: list[int]

    @classmethod
    def of(cls, statistics: Statistics) -> Self | None:
        """None without a grid or a diagonal response, or if a near base station has many modes."""
        correlation, users = statistics.correlation, statistics.columns
        if not isinstance(correlation, GridCorrelation) or statistics.response is not None:
            return None
        los = statistics.los or map_tensors(
            lambda values: values.expand(statistics.batch_shape + values.shape),
            no_los(statistics.antennas, statistics.elements, users, statistics.bs_factor),
        )
        mode_vectors, modes = _modes(los)
        if modes.shape[-2] > _MOST_MODES:
            return None
        incident, own = correlation.incident.unsqueeze(-3), correlation.users.conj()
        kernels = torch.cat([incident, incident * own, own], -3).to(torch.complex64)
        padded = _padded(kernels, correlation.grid)
        incident, scattered = wrapped_spectrum(kernels, *padded).flatten(-2).tensor_split([1], -2)

        mask, coherent = side_mask(statistics.side), coherent_share(statistics)[..., None, None]
        shares = coherent * los.user_scatter.square().unsqueeze(-1)
        cascaded, leaving = (
            ((shares * each + (1 - coherent)).unsqueeze(-2) * mask.unsqueeze(-1)).flatten(-2)
            for each in scattered.split(users, -2)
        )
        ones, lead = torch.ones_like(los.user_mean[..., :1, :]), mask.shape[:-2]
        patterns = torch.cat([coherent.sqrt() * los.user_mean, ones, ones, modes, modes], -2)
        both = torch.eye(2, dtype=torch.bool, device=mask.device).expand(*lead, 2, 2)
        sides = torch.cat([mask, both, both.repeat_interleave(modes.shape[-2], -2)], -2)
        model = cls(
            los=los,
            mask=mask.to(patterns.dtype),
            amplitude=statistics.path_gain.sqrt(),
            bs_factor=statistics.bs_factor * los.bs_scatter[..., None, None],
            mode_vectors=mode_vectors,
            patterns=patterns,
            sides=sides.to(patterns.dtype),
            incident=incident,
            cascaded=cascaded,
            leaving=leaving.to(patterns.dtype),
            grid=[*correlation.grid],
            padded=padded,
        )
        return map_tensors(lambda values: cast(values.detach(), None, torch.float32), model)

    @property
    def incident_directions(self) -> Tensor:
        """The effective number [...] of directions in G̃: (tr R_in)² / tr R_in²."""
        spectrum = self.incident.squeeze(-2)
        return self.patterns.shape[-1] * spectrum.mean(-1).square() / spectrum.square().mean(-1)

    @property
    def lines_of_sight(self) -> tuple[Tensor, Tensor]:
        """The users' mean links [..., K, N], and Ḡ's modes [..., R, N] from the strongest on."""
        users, modes = self.mask.shape[-2], self.mode_vectors.shape[-1]
        return self.patterns[..., :users, :], self.patterns.narrow(-2, users + 2, modes)

    def most_draws(self, surfaces: int) -> int:
        """The most draws that fit the memory. That is few only for arrays that need few."""
        each = precoder_bytes(self.bs_factor.shape[-2], self.amplitude.shape[-1])
        return max(16, _DRAWS_BYTES // (each * surfaces * self.amplitude.shape[:-1].numel()))

    def draw(self, count: int, rng: torch.Generator) -> "GaussianDraws":
        *batch, users = self.amplitude.shape
        dtype, paths, modes = self.mask.dtype, self.bs_factor.shape[-1], self.mode_vectors.shape[-1]
        columns = self.bs_factor @ white(rng, dtype, *batch, paths, count * 2 * users)
        columns = columns.unflatten(-1, (count, 2 * users)).transpose(-3, -2)
        # Without this fluctuation, a user in few directions would seem to fade less than it does.
        scatter_mixing = columns @ _bartlett_vectors(
            _FILLED * self.incident_directions, users, count, rng
        )
        mixing, scatter_mixing = (
            each.flatten(-3, -2) for each in (columns[..., :users], scatter_mixing)
        )
        mode_noise = white(rng, dtype, *batch, users, count, modes)
        return GaussianDraws(
            self, mixing, scatter_mixing, mode_noise, direct_links(self.los, count, rng)
        )


@dataclass(frozen=True)
class GaussianDraws:
    """S draws of a `GaussianChannel`, which give the channels through any surface."""

    model: GaussianChannel
    mixing: Tensor  # R_BS^½·Z, for the means of the u_k, [..., S·M, K]
    scatter_mixing: Tensor  # the same for their scattering, [..., S·M, K]
    mode_noise: Tensor  # standard normal, for each user's modes, [..., K, S, R]
    direct: Tensor  # [..., S, M, K]

    @property
    def count(self) -> int:
        return self.mode_noise.shape[-2]

    def divided(self, candidates: int) -> "GaussianDraws":
        """Divides the draws among surfaces [candidates, B, 2, N]. One scenario has B = 1."""

        def divide(values: Tensor, axis: int) -> Tensor:
            parts = values.unflatten(axis, (candidates, -1)).movedim(axis - 1, 0).contiguous()
            return parts if self.model.amplitude.dim() > 1 else parts.unsqueeze(1)

        mixing, scatter_mixing, mode_noise = (
            divide(each, -2) for each in (self.mixing, self.scatter_mixing, self.mode_noise)
        )
        return GaussianDraws(
            self.model, mixing, scatter_mixing, mode_noise, divide(self.direct, -3)
        )

    def channels_and_vjp(self, surface: Tensor) -> tuple[Tensor, Vjp]:
        """The channels [..., S, M, K] through `surface` [..., 2, N], and their VJP."""
        of, (users, count, modes) = self.model, self.mode_noise.shape[-3:]
        fields = (of.sides @ surface).mul_(of.patterns)
        waves = torch.fft.fft2(fields.unflatten(-1, of.grid), s=of.padded, norm="ortho").flatten(-2)
        user_links, bare, mode_waves = waves.split([users, 2, 2 * modes], -2)
        filtered = user_links * of.incident
        spread = shared_product(power_of(bare).flatten(-2).unsqueeze(-2), of.cascaded.mT)
        gram, spread = (user_links @ filtered.mH).mT, spread.relu().sqrt()
        mode_waves = mode_waves.unflatten(-2, (2, modes)).transpose(-3, -2).flatten(-2)
        pairs = (mode_waves.conj_physical().unsqueeze(-2) * mode_waves.unsqueeze(-3)).flatten(
            -3, -2
        )
        grams = shared_product(pairs, of.leaving.mT).mT.unflatten(-1, (modes, modes))
        root, roots = gram_root(gram, _ROUNDING), gram_root(grams, _ROUNDING)

        mean = shared_product(fields[..., :users, :], of.los.bs_mean.mT).mT.unsqueeze(-3)
        by_modes = shared_product((self.mode_noise @ roots).flatten(-3, -2), of.mode_vectors.mT)
        channels = (self.mixing @ root).addcmul_(self.scatter_mixing, spread.to(root.dtype))
        channels = channels.unflatten(-2, (count, -1)) + mean
        channels += by_modes.unflatten(-2, (users, count)).movedim(-3, -1)
        amplitude = of.amplitude[..., None, None, :]

        def vjp(gradient: Tensor) -> Tensor:
            gradient = gradient.to(fields.dtype) * amplitude
            weights = root_vjp(root, self.mixing.mH @ gradient.flatten(-3, -2))
            received = shared_product(
                gradient.movedim(-1, -3).flatten(-3, -2), of.mode_vectors.conj()
            )
            each = root_vjp(roots, self.mode_noise.mH @ received.unflatten(-2, (users, count)))
            by_spread = (
                (self.scatter_mixing.mH @ gradient.flatten(-3, -2)).diagonal(dim1=-2, dim2=-1).real
            )
            by_power = (by_spread.unsqueeze(-2) / spread).where(spread > 0, 0)
            by_power = shared_product(by_power, of.cascaded).view(bare.shape)
            by_pair = shared_product(each.flatten(-2).mT, of.leaving).unflatten(-2, (modes, modes))
            by_mode_waves = (by_pair * mode_waves.unsqueeze(-2)).sum(-3).unflatten(-1, (2, -1))
            parts = (
                weights.mT @ filtered,
                bare * by_power,
                by_mode_waves.transpose(-3, -2).flatten(-3, -2),
            )
            back = torch.fft.ifft2(torch.cat(parts, -2).unflatten(-1, of.padded), norm="ortho")
            back = back[..., : of.grid[0], : of.grid[1]].flatten(-2).conj_physical()
            back[..., :users, :] += shared_product(gradient.sum(-3).mH, of.los.bs_mean)
            return (of.sides.mT @ back.mul_(of.patterns)).conj_physical_()

        return torch.addcmul(self.direct, channels, amplitude), vjp
