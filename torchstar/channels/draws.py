"""Random draws of the cascaded channel h_k = √ρ_k·R_BS^½·D·R_in^½·Φ·e^{jε}·R_k^½·c_k."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.channels.correlation import eigenpairs, hermitian_root
from torchstar.channels.gain import side_mask
from torchstar.channels.scattering import phasor
from torchstar.channels.statistics import Statistics, incident_eigenpairs
from torchstar.errors import InputError
from torchstar.limits import CHUNK_BYTES, MAX_SIMULATED_ELEMENTS, require_memory
from torchstar.tensors import all_equal, cast, complex_normal, generator


@dataclass(frozen=True)
class Draws:
    """S draws of the small-scale fading, for a batch [...] of scenarios or for one."""

    bs_factor: Tensor  # [..., M, paths]
    mixing: Tensor  # D, shared by all users, [..., S, paths, N]
    incident_root: Tensor | None  # R_in^½ [N, N], unless `mixing` already holds it
    rays: Tensor  # √ρ_k·e^{jε}·R_k^½·c_k, [..., S, K, N]
    mask: Tensor  # complex [..., K, 2], the users' sides

    def channels(self, surface: Tensor) -> Tensor:
        """The channels [..., S, M, K] through one `surface` [..., 2, N]."""
        leaving = self.rays * (self.mask @ surface).unsqueeze(-3)
        if self.incident_root is not None:
            leaving = leaving @ self.incident_root.mT
        paths = torch.einsum("...pn,...kn->...kp", self.mixing, leaving)
        return (paths.flatten(-3, -2) @ self.bs_factor.mT).unflatten(-2, paths.shape[-3:-1]).mT

    def folded(self) -> "Draws":
        """The same draws, made cheaper to use many times."""
        if self.incident_root is None:
            return self
        return replace(self, mixing=self.mixing @ self.incident_root, incident_root=None)

    def per_element(self) -> Tensor:
        """Each user's channel through each element, [S, K, M, N]: h_k is this times φ."""
        return (self.bs_factor @ self.folded().mixing).unsqueeze(-3) * self.rays.unsqueeze(-2)


def precoding_bytes(antennas: int, users: int, weight: Tensor) -> int:
    """Working memory for one channel matrix."""
    return 64 * users * (antennas + users) * (2 if all_equal(weight) else users + 1)


def draw_bytes(statistics: Statistics) -> int:
    """Working memory for one draw and its precoder."""
    arrays = 48 * statistics.elements * (statistics.bs_factor.shape[-1] + 2 * statistics.users)
    return arrays + precoding_bytes(statistics.antennas, statistics.users, statistics.weight)


def require_drawable(statistics: Statistics) -> None:
    if statistics.elements > MAX_SIMULATED_ELEMENTS:
        raise InputError(
            f"samples: channels can be drawn for at most {MAX_SIMULATED_ELEMENTS:,} elements and "
            f"this surface has {statistics.elements:,}; use 0 samples and the gaussian objective"
        )
    size = draw_bytes(statistics) + 80 * (statistics.users + 1) * statistics.elements**2
    require_memory(size, "samples: drawing these channels", "use 0 samples, or fewer users")


def draw_fading(
    statistics: Statistics, samples: int, seed: int, stream: str, extra_bytes: int = 0
) -> Iterator[Draws]:
    """Draws for one scenario, in pieces that leave room for `extra_bytes` a draw.

    The i-th draw depends on the seed and stream alone, not on the pieces or the device.
    """
    require_drawable(statistics)
    dense = statistics.correlation.dense()
    incident = hermitian_root(*incident_eigenpairs(statistics, dense.incident)).to(
        dense.users.dtype
    )
    users = hermitian_root(*eigenpairs(dense.users)).to(dense.users.dtype)
    users = users * statistics.path_gain.detach().sqrt()[:, None, None]
    mask = side_mask(statistics.side).to(users.dtype)
    concentration = float(statistics.phase_concentration.detach())
    for_mixing, for_rays, for_noise = (generator(seed, stream, part) for part in range(3))
    elements, paths = statistics.elements, statistics.bs_factor.shape[-1]

    def placed(values: Tensor) -> Tensor:
        return cast(values, statistics.device, statistics.dtype)

    size = max(1, CHUNK_BYTES // (draw_bytes(statistics) + extra_bytes))
    for first in range(0, samples, size):
        count = min(size, samples - first)
        white = placed(complex_normal(for_rays, count, statistics.users, elements))
        rays = torch.einsum("kln,skn->skl", users, white)
        if concentration != float("inf"):
            errors = torch.from_numpy(for_noise.vonmises(0, concentration, (count, 2, elements)))
            rays = rays * (mask @ placed(phasor(errors)))
        mixing = placed(complex_normal(for_mixing, count, paths, elements))
        yield Draws(statistics.bs_factor, mixing, incident, rays, mask)
