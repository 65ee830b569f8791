"""Beam-domain initialisation, for a large surface with a line of sight to the base station.

That line of sight has a few strong eigenmodes. Each can serve one user, and the other users are
served through the scattering. Every assignment of users to modes gives a different local optimum,
which gradient steps cannot leave. Near such an optimum the surface is φ = Σ_p x_p·b_p, a sum of a
few beams b_p for each user, and the channels are linear in the amplitudes x. So x is optimised for
each assignment, at a cost per step that does not depend on N.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.draws.fading import RandomFading
from torchstar.propagation.scattering import phasor
from torchstar.sources.statistics import Statistics
from torchstar.tensors import power_of, white

_WEAKEST_MODE = 0.5  # Ignore modes with less than this share of a scattered beam's gain.
_CHOICES = 32  # This covers all assignments of 4 users, and the most promising ones of more.
_DRAWS, _BATCHES = 48, 6  # These rank the assignments to about 0.07 bit/s/Hz.
_STEPS, _FIRST_STEP = 18, 0.3  # Amplitudes of about 1 start close to their best.
_JITTER = 0.1  # Random initial amplitudes of this size avoid saddle points.

ValueAndGradient = Callable[[Tensor], tuple[Tensor, Callable[[], Tensor]]]
"""Maps channels [..., S, M, K] to values [..., S or 1], and to a function that returns the gradient
of S times their mean."""


def _tilted(wave: Tensor, grid: tuple[int, int], count: int) -> Tensor:
    """`wave` [N] steered to each of the `count` nearest DFT directions of the grid, [count, N]."""
    index = torch.arange(len(wave), device=wave.device)
    places = torch.stack([index // grid[1], index % grid[1]], -1).float()
    slopes = places / places.new_tensor(grid)
    slopes = slopes - slopes.round()
    nearest = slopes[slopes.square().sum(-1).argsort(stable=True)[:count]]
    return wave * phasor(2 * math.pi * nearest @ places.mT)


def _beams(statistics: Statistics, fading: RandomFading) -> Tensor | None:
    """Each user's beams [K, R + 1, N] of unit mean power: R modes, then the scattering."""
    los, grid, users = statistics.los, statistics.grid, statistics.users
    if los is None or grid is None or not los.bs_mean.any():
        return None
    mean, elements = los.bs_mean.to(torch.complex128), statistics.elements
    powers, vectors = (each.flip(-1)[..., :users] for each in torch.linalg.eigh(mean @ mean.mH))
    modes = (vectors.mH @ mean * (elements / powers).sqrt().unsqueeze(-1)).to(torch.complex64)
    arriving = phasor(modes[0].angle())

    # The scattering lies around the line of sight. Each user gets a direction of its own there.
    tilted = _tilted(arriving, grid, 4 * users + 16)
    gains = power_of(fading.incidence.project(tilted.conj_physical())).sum(-1)
    scattered = gains.max() * los.bs_scatter**2 * statistics.antennas
    modes = modes[(elements * powers > _WEAKEST_MODE * scattered) & (powers > 1e-6 * powers[0])]
    if not len(modes):
        return None
    overlaps = tilted @ modes.mH / elements
    clear = 1 - power_of(overlaps).sum(-1)
    own = (gains * clear**4).topk(users).indices
    mode_vectors = (tilted[own] - overlaps[own] @ modes) * clear[own, None].rsqrt()

    leaving = phasor(los.user_mean.angle())
    if not (has_los := los.user_mean.any(-1, keepdim=True)).all():
        leaving = leaving.where(has_los, (statistics.correlation.beams() * arriving).conj())
    mode_vectors = torch.cat([modes.expand(users, -1, -1), mode_vectors.unsqueeze(1)], 1)
    return (mode_vectors * leaving.to(mode_vectors.dtype).unsqueeze(1)).conj_physical()


@dataclass(frozen=True)
class _Model:
    """The channels of S fixed draws, as affine functions of the amplitudes [C, P] of P beams."""

    responses: Tensor  # [S, M, K, P]
    direct: Tensor  # [S, M, K]
    overlaps: Tensor  # of the beams on one side, [P, P]

    @classmethod
    def of(
        cls, beams: Tensor, sides: Tensor, fading: RandomFading, rng: torch.Generator
    ) -> "_Model":
        """Draws the responses to `beams` [P, N], each on the side that `sides` [P, 2] marks."""
        serves, responses, direct = fading.mask @ sides.mT, [], []
        for _ in range(_BATCHES):
            draws = fading.with_first_hop(fading.draw(_DRAWS // _BATCHES, rng), rng)
            assert draws.first_hop is not None
            assert draws.direct is not None
            received = [
                (draws.first_hop * user_links) @ beams.mT
                for user_links in draws.user_links.split(1, -2)
            ]
            responses.append(torch.stack(received, -2) * (serves * draws.amplitude.unsqueeze(-1)))
            direct.append(draws.direct)
        overlaps = beams @ beams.mH / beams.shape[-1] * (sides @ sides.mT)
        return cls(torch.cat(responses), torch.cat(direct), overlaps)

    def feasible(self, amplitudes: Tensor) -> Tensor:
        """Scales the amplitudes so that the elements have unit power on average."""
        energy = torch.linalg.vecdot(amplitudes, amplitudes @ self.overlaps).real
        return amplitudes * energy.rsqrt().unsqueeze(-1)

    def channels(self, amplitudes: Tensor, draws: slice) -> Tensor:
        return torch.einsum("cp,smkp->csmk", amplitudes, self.responses[draws]) + self.direct[draws]

    def gradient(
        self, amplitudes: Tensor, draws: slice, value_and_gradient: ValueAndGradient
    ) -> Tensor:
        """The direction [C, P] of the gradient, without the part that only adds energy."""
        gradient = value_and_gradient(self.channels(amplitudes, draws))[1]()
        largest = gradient.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-37)
        gradient = (gradient / largest).to(amplitudes.dtype)
        gradient = torch.einsum("csmk,smkp->cp", gradient, self.responses[draws].conj())
        outwards = torch.linalg.vecdot(amplitudes, gradient).real.unsqueeze(-1)
        return gradient - outwards * (amplitudes @ self.overlaps)


def _choices(costs: list[list[float]]) -> list[list[int]]:
    """The assignments of a beam to each user that need the least energy, by `costs` [K][R + 1]."""
    scattered = len(costs[0]) - 1
    choices = [[scattered] * len(costs)]
    for mode in range(scattered):
        choices = [
            [*each[:user], mode, *each[user + 1 :]]
            for each in choices
            for user, beam in enumerate(each)
            if beam == scattered
        ]
        choices.sort(
            key=lambda each: sum(cost[beam] for cost, beam in zip(costs, each, strict=True))
        )
        del choices[_CHOICES:]
    return choices


def beam_domain_starts(
    statistics: Statistics,
    fading: RandomFading,
    value_and_gradient: ValueAndGradient,
    rng: torch.Generator,
) -> Tensor | None:
    """Starts [C, 2, N] for one scenario, best first, or None if it has no strong mode.

    They have unit power only on average over the elements. `fading` is in float32.
    """
    if (beams := _beams(statistics, fading)) is None:
        return None
    users, each = beams.shape[:2]
    beams, sides = beams.flatten(0, 1), fading.mask.repeat_interleave(each, 0)
    model = _Model.of(beams, sides, fading, rng)
    gains = power_of(model.responses).sum(1).mean(0).view(users, users, each).diagonal().mT
    gains = gains + power_of(model.direct).sum(1).mean(0).unsqueeze(-1)
    # If users did not interfere, these would be in proportion to their beams' best energies.
    costs = (statistics.priority.unsqueeze(-1) / gains.clamp_min(1e-30)).sqrt().float()
    scale = (costs / costs.max()).sqrt().flatten()
    taken = torch.tensor(_choices(costs.tolist()), device=beams.device)
    taken = taken + each * torch.arange(users, device=beams.device)

    point = (_JITTER * white(rng, beams.dtype, len(taken), len(beams))).scatter(1, taken, 1)
    velocity = torch.zeros_like(point)
    for step in range(_STEPS):
        draws = slice(step % _BATCHES, None, _BATCHES)
        gradient = scale * model.gradient(model.feasible(scale * point), draws, value_and_gradient)
        velocity = velocity.lerp(torch.nn.functional.normalize(gradient, dim=-1, eps=1e-30), 0.5)
        point = point + _FIRST_STEP * (1 - step / _STEPS) * velocity
    amplitudes = model.feasible(scale * point)
    values = value_and_gradient(model.channels(amplitudes, slice(None)))[0].mean(-1)
    order = values.nan_to_num(-math.inf).argsort(descending=True, stable=True)
    return (amplitudes[order].unsqueeze(1) * sides.mT) @ beams
