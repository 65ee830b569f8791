"""The spectral start, which needs no learning. It is energy-splitting, complex [..., 2, N]."""

import torch
from torch import Tensor

from torchstar.objectives.base import NO_GAIN
from torchstar.objectives.gaussian import GaussianObjective, solve_general
from torchstar.propagation.gain import side_mask
from torchstar.propagation.scattering import phasor
from torchstar.sources.statistics import Statistics
from torchstar.surfaces.charts import Sphere
from torchstar.tensors import constant

_DITHER = 0.02
_POWER_ITERATIONS = 3


@constant
def _dither(elements: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(2 * elements, dtype=torch.float64, device=device)
    return _DITHER * phasor(index.square() * 2**0.5).view(2, -1).to(dtype)


def dithered(surfaces: Tensor) -> Tensor:
    """Perturbs and projects `surfaces`, since the grid's mirror symmetry creates saddle points."""
    return Sphere().project(surfaces + _dither(surfaces.shape[-1], surfaces.dtype, surfaces.device))


def superposed_beams(statistics: Statistics, objective: GaussianObjective) -> tuple[Tensor, Tensor]:
    """Every user's best beam, superposed, and the users' costs c_k [..., K] that weighed them.

    A surface is optimal when it minimises Σ c_k/g_k, with c_k = v_k/ρ_k at the optimum.
    """
    system, beams = objective.system, statistics.correlation.beams()
    mask = side_mask(statistics.side).mT

    def superposed(energies: Tensor) -> Tensor:
        amplitudes = (energies / energies.sum(-1, keepdim=True)).sqrt().unsqueeze(-2)
        return dithered((mask * amplitudes).to(beams.dtype) @ beams)

    # If each gain were proportional to its beam's energy, the best energies would be √(c/slope).
    costs = system.priority * system.weight / system.snr
    energies = costs.sqrt()
    gains = objective.operator(superposed(energies))[0].clamp_min(NO_GAIN)
    if not objective.uniform:
        costs = (
            solve_general(system, (system.snr * gains).reciprocal())[..., :-1].exp() / system.snr
        )
    surface = superposed((energies * costs / gains).sqrt())
    return surface, (costs / costs.amax(-1, keepdim=True)).to(statistics.dtype)


def spectral_start(statistics: Statistics, objective: GaussianObjective) -> Tensor:
    """The superposed beams after a few shifted power iterations of Σ μ_k B_k."""
    surface, costs = superposed_beams(statistics, objective)
    weights = None
    for _ in range(_POWER_ITERATIONS):
        gains, field = objective.operator(surface)
        gains = gains.clamp_min(NO_GAIN)
        # μ_k = c_k/g_k² lowers Σ c_k/g_k fastest, but under narrow scattering the weakest user then
        # changes at every iteration. The geometric mean with the last μ damps that.
        wanted = costs.sqrt() / gains
        wanted = wanted / wanted.amax(-1, keepdim=True)
        weights = wanted * (wanted if weights is None else weights.sqrt())
        scale = statistics.elements / (weights * gains).sum(-1, keepdim=True)
        surface = Sphere().project(surface + field(weights * scale))
    return surface
