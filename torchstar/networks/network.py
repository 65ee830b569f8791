"""The warm-start network: a few unrolled, learned steps from the superposed beams.

It sees the statistics only through the gain operator and the users' costs, and all its weights
are shared among elements and among users. So one network serves every N, grid, M and K, and the
users' order does not matter. Its features are unchanged by turning any element's phase.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchstar.networks.base import Network
from torchstar.objectives.base import NO_GAIN
from torchstar.objectives.gaussian import GaussianObjective
from torchstar.problem.problem import Problem
from torchstar.propagation.gain import GainOperator
from torchstar.search.spectral_start import superposed_beams
from torchstar.sources.as_rayleigh import as_rayleigh
from torchstar.sources.source import Source
from torchstar.sources.statistics import Statistics

_ELEMENT_FEATURES = 19
_USER_WIDTH = 16


class _Memory(NamedTuple):
    """What one layer hands to the next, for B scenarios.

    Surfaces are real here, [real and imaginary part, side, B, N]: with the long axes last,
    elementwise work is several times faster than on complex tensors.
    """

    surface: Tensor
    step: Tensor  # the last move
    context: Tensor  # [B, width]
    log_gains: Tensor | None  # before the last move and at the start, [B, K, 2]


def _planar(surface: Tensor) -> Tensor:
    return torch.view_as_real(surface).permute(3, 1, 0, 2).contiguous()


def _complex(planar: Tensor) -> Tensor:
    return torch.complex(*planar.unbind()).transpose(0, 1).contiguous()


def _per_element(linear: nn.Linear, features: Tensor) -> Tensor:
    """`linear` on features [channels, B·N]."""
    return torch.addmm(linear.bias.unsqueeze(1), linear.weight, features)


class _Layer(nn.Module):
    """Reweighs the users, then mixes each element's φ, tangent gradient and last step."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.user_in = nn.Linear(3 + width, _USER_WIDTH)
        self.user_out = nn.Linear(_USER_WIDTH, 1)
        self.summary = nn.Linear(_ELEMENT_FEATURES + 4 + width, width)
        self.control = nn.Linear(width, width + 3)
        self.element_in = nn.Linear(_ELEMENT_FEATURES, width)
        self.element_mid = nn.Linear(width, width)
        self.element_out = nn.Linear(width, 12)
        # Untrained, a layer is a gradient step with momentum.
        with torch.no_grad():
            for last in (self.user_out, self.control, self.element_out):
                last.weight.mul_(0.1)
                last.bias.zero_()
            self.control.bias[:3] = -0.35
            self.element_out.bias[2:4] = 1.0
            self.element_out.bias[4:6] = 0.4

    def forward(self, operator: GainOperator, log_costs: Tensor, memory: _Memory) -> _Memory:
        surface, step, context, before = memory
        batch, elements = surface.shape[2:]
        gains, field = operator(_complex(surface))
        log_gains = gains.clamp_min(NO_GAIN).log().unsqueeze(-1)
        before = log_gains.expand(-1, -1, 2) if before is None else before
        shares = (log_costs - log_gains).softmax(1)
        trends = (10 * (log_gains - before)).asinh()
        shared = context.unsqueeze(1).expand(-1, gains.shape[1], -1)
        users = self.user_in(torch.cat([(shares + 1e-6).sqrt(), trends, shared], -1))
        emphasis = (self.user_out(silu(users)).clamp_max(5) - log_gains).exp()
        gradient = _planar(field((elements * shares * emphasis).squeeze(-1)))

        radial = (surface * gradient).sum((0, 1))
        tangent = torch.addcmul(gradient, surface, radial, value=-1)
        # The step stands twice, so that each vector's neighbour is a view and not a copy.
        vectors = torch.stack([step, surface, tangent, step], 1)  # [part, 4, side, B, N]
        real, imag = vectors.unbind()
        energy = torch.addcmul(real * real, imag, imag)
        size = (energy.mean((1, 3), keepdim=True) + 1e-8).sqrt()
        real, imag, energy, last_real, last_imag = (
            real[1:],
            imag[1:],
            energy[1:],
            real[:3],
            imag[:3],
        )
        size, scale = size[1:], size[1:] * size[:3]
        products = [
            energy / size.square(),
            torch.addcmul(real * last_real, imag, last_imag) / scale,
            torch.addcmul(real * last_imag, imag, last_real, value=-1) / scale,
        ]
        features = torch.cat([*(each.flatten(0, 1) for each in products), radial.unsqueeze(0)])

        pooled = torch.cat([features.mean(-1), size[1:].view(2, batch).log() / 2 + 1]).T
        context = self.summary(torch.cat([pooled, (shares * trends).sum(1), context], 1)).tanh()
        gain, bias = self.control(context).T.unsqueeze(-1).split([3, context.shape[1]])
        hidden = _per_element(self.element_in, features.flatten(1)).view(-1, batch, elements)
        hidden = silu(hidden.add_(bias), inplace=True).flatten(1)
        hidden = silu(_per_element(self.element_mid, hidden), inplace=True)
        mix = _per_element(self.element_out, hidden).view(2, 3, 2, batch, elements)
        # φ's own weight turns and rescales it, by about as much as the gradient would.
        step_size = torch.cat([size[1:2], torch.ones_like(size[1:])]) * gain.unsqueeze(1).exp()
        mix_real, mix_imag = (mix * step_size).unbind()
        moves = [
            torch.addcmul(mix_real * real, mix_imag, imag, value=-1).sum(0),
            torch.addcmul(mix_real * imag, mix_imag, real).sum(0),
        ]
        moved = surface + torch.stack(moves)
        moved = moved * moved.square().sum((0, 1)).rsqrt()
        return _Memory(moved, moved - surface, context, torch.cat([log_gains, before[..., 1:]], -1))


def rayleigh_model(problem: Problem) -> tuple[Statistics, GaussianObjective]:
    """The problem's source as statistics of the paper's form, and their equivalent."""
    statistics = as_rayleigh(problem.training)
    if problem.options.objective == "gaussian":
        assert isinstance(problem.objective_function, GaussianObjective)
        return statistics, problem.objective_function
    return statistics, GaussianObjective.of(statistics)


class WarmStartNetwork(Network):
    """Maps statistics to an energy-splitting surface, feasible by construction."""

    gradient_norm = 0.1

    def __init__(self, layers: int, width: int) -> None:
        super().__init__()
        self.width = width
        self.layers = nn.ModuleList(_Layer(width) for _ in range(layers))

    @classmethod
    def untrained(cls, recipe: Any, source: Source | None) -> Self:
        return cls(recipe.layers, recipe.width)

    @classmethod
    def sized(cls, layers: int, width: int, weights: Mapping[str, Tensor]) -> Self:
        return cls(layers, width)

    def unprojected(self, problem: Problem) -> Tensor:
        statistics, objective = rayleigh_model(problem)
        with torch.no_grad():
            start, costs = superposed_beams(statistics, objective)
        surface = _planar(start.view(-1, 2, statistics.elements))
        log_costs = costs.view(-1, statistics.columns, 1).clamp_min(NO_GAIN).log()
        context = costs.new_zeros(len(log_costs), self.width)
        memory = _Memory(surface, torch.zeros_like(surface), context, None)
        for layer in self.layers:
            memory = layer(objective.operator, log_costs, memory)
        return _complex(memory.surface).expand(problem.count, -1, -1)
