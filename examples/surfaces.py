"""Surfaces of one's own. Each has its controls as parameters, and gives transmission, reflection.

torchstar solve half_circles --surface-model examples/surfaces.py:Lossy
"""

import torch
from torch import Tensor
from torch.nn import Module, Parameter


class Lossy(Module):
    """Energy splitting, with an amplitude that depends on the phase."""

    def __init__(self, elements: int) -> None:
        super().__init__()
        self.phase = Parameter(2 * torch.pi * torch.rand(2, elements))
        self.split = Parameter(2 * torch.pi * torch.rand(elements))

    def forward(self) -> tuple[Tensor | None, Tensor]:
        amplitude = 0.2 + 0.8 * ((torch.sin(self.phase - 1.35) + 1) / 2) ** 1.6
        transmission, reflection = amplitude * torch.exp(1j * self.phase)
        return self.split.cos().abs() * transmission, self.split.sin().abs() * reflection


class Coupled(Module):
    """Mutual coupling: Θ = I − 2·(Z + jX)⁻¹, with X = diag cot(θ/2) and Z over 50 Ω.

    Without an `impedance` in ohms, isotropic radiators at the `positions` couple reactively.
    """

    def __init__(
        self, elements: int, positions: Tensor | None = None, impedance: Tensor | None = None
    ) -> None:
        super().__init__()
        self.phase = Parameter(2 * torch.pi * torch.rand(elements))
        if impedance is None:
            assert positions is not None, "give a scenario, or the impedance"
            apart = 2 * torch.pi * torch.cdist(positions, positions)
            impedance = 50 * torch.eye(elements) + 50j * (apart.cos() / apart).fill_diagonal_(0)
        self.impedance = torch.as_tensor(impedance) / 50 + 0j

    def forward(self) -> tuple[Tensor | None, Tensor]:
        # Each row is multiplied by sin(θ/2), so that θ = 0 divides by nothing.
        sin, cos = (self.phase / 2).sin().diag() + 0j, (self.phase / 2).cos().diag()
        currents = torch.linalg.solve(sin @ self.impedance + 1j * cos, sin)
        return None, torch.eye(len(sin)) - 2 * currents


class TwoSurfaces(Module):
    """Each half of the elements is a surface, with the `path` [N/2, N/2] between them."""

    def __init__(self, elements: int, path: Tensor) -> None:
        super().__init__()
        self.phase = Parameter(2 * torch.pi * torch.rand(elements))
        self.path = torch.block_diag(path, path.T).roll(elements // 2, 1)

    def forward(self) -> tuple[Tensor | None, Tensor]:
        phases = torch.exp(1j * self.phase).diag()
        return None, torch.linalg.solve(torch.eye(len(phases)) - phases @ self.path, phases)


class Resonant(Module):
    """A varactor of 0.47 to 2.35 pF, with 0.7 nH and 1 Ω in series and 2.5 nH in parallel."""

    def __init__(self, elements: int) -> None:
        super().__init__()
        self.bias = Parameter(2 * torch.pi * torch.rand(elements))

    def forward(self, frequency_ghz: Tensor) -> tuple[Tensor | None, Tensor]:
        jw, nanofarads = 2j * torch.pi * frequency_ghz, 1e-3 * (1.41 + 0.94 * self.bias.sin())
        impedance = 1 / (1 / (2.5 * jw) + 1 / (0.7 * jw + 1 / (nanofarads * jw) + 1))
        return None, (impedance - 377) / (impedance + 377)
