"""Penalties that draw a smooth ascent towards a discrete set."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from torchstar.objectives.base import Landscape
from torchstar.propagation.scattering import phasor
from torchstar.tensors import power_of

Penalty = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps a surface to the penalty of each coefficient and to their sum's gradient, [..., 2, N]."""


def splitting_penalty(surface: Tensor) -> tuple[Tensor, Tensor]:
    """|φ_t|²·|φ_r|²: zero where an element serves one side."""
    energy = power_of(surface)
    return energy * energy.flip(-2) / 2, 2 * surface * energy.flip(-2)


def phase_penalty(levels: int) -> Penalty:
    """|φ|²·(1 − cos L∠φ)/L²: zero at the L allowed phases, and equally stiff there for every L."""

    def penalty(surface: Tensor) -> tuple[Tensor, Tensor]:
        turned = phasor(levels * surface.angle())
        miss = (1 - turned.real) / levels**2
        return power_of(surface) * miss, surface * (2 * miss + 1j * turned.imag / levels)

    return penalty


@dataclass
class Penalised(Landscape):
    """A landscape less `strength` times the elements' mean penalty."""

    inner: Landscape
    penalty: Penalty
    strength: float

    def __post_init__(self) -> None:
        self.entry_bytes, self.cheap = self.inner.entry_bytes, self.inner.cheap

    def score(self, surface: Tensor) -> Tensor:
        return self.inner.score(surface) - self.strength * self.penalty(surface)[0].sum(-2).mean(-1)

    def ascent(self, surface: Tensor) -> tuple[Tensor, Tensor]:
        score, gradient = self.inner.ascent(surface)
        cost, slope = self.penalty(surface)
        scale = self.strength / surface.shape[-1]
        return score - scale * cost.sum((-2, -1)), gradient - scale * slope

    def sinr(self, score: Tensor) -> Tensor:
        return self.inner.sinr(score)

    def select(self, index: Tensor) -> "Penalised":
        return replace(self, inner=self.inner.select(index))
