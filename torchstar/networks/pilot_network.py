"""A network that chooses each channel's surface from a few pilots, and learns their patterns."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, one_hot, silu

from torchstar.draws.fading import fading_of
from torchstar.errors import InputError, warn
from torchstar.networks.base import Network
from torchstar.problem.options import Options
from torchstar.problem.problem import Problem
from torchstar.sources.source import Source
from torchstar.tensors import cast, device_generator, power_of

MAX_PATTERNS = 64  # The input layer grows with their square.
_MODES = 48
_PRIOR_DRAWS, _CHECK_DRAWS = 512, 32
_LEAST_FIT = 0.5  # of the modes' gain in training; another source that gets less earns a warning
_PATTERN_RATE = 15  # times the other weights' learning rate
_GRAMS = 3
# A side without users gets so little amplitude. At exactly 0 its phases would have no gradient.
_UNUSED = 1e-4
_LEAST_SNR = 1e-12


def _second_moments(source: Source, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """E[GGᴴ] [M, M], and the C [N, N] for which φᴴCφ is the users' mean gain, at any scale."""
    fading, rng = fading_of(source), device_generator(source.device, seed, "pilots", 4)
    sums: list[Any] = [0, 0, 0]
    for piece in fading.pieces(count, rng, source.antennas // 4 + 1):
        draws = fading.with_first_hop(piece, rng)
        assert draws.first_hop is not None
        hop = draws.first_hop.to(torch.complex128)
        rows = hop.flatten(0, 1)
        # Weak users count as much as strong ones.
        users = normalize(draws.user_links.to(hop.dtype), dim=-1, eps=1e-150).flatten(0, 1)
        terms = (hop @ hop.mH).sum(0), rows.mH @ rows, users.mH @ users
        sums = [total + term for total, term in zip(sums, terms, strict=True)]
    return sums[0], sums[1] * sums[2]


def _eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The values over the largest, and the vectors as rows, strongest first."""
    values, vectors = torch.linalg.eigh(matrix)
    return (values / values[-1]).clamp_min(0).flip(0), vectors.mT.flip(0)


def _gram_features(pilots: Tensor) -> Tensor:
    """[..., T² + 1] from `pilots` [..., L, T]: their Gram matrix at unit power, and that power.

    A phase that is common to the T pilots, such as the carrier's, changes neither.
    """
    gram = pilots.mH @ pilots
    power = gram.diagonal(dim1=-2, dim2=-1).real.mean(-1, keepdim=True) + _LEAST_SNR
    # The real part is symmetric and the imaginary one antisymmetric, so their sum keeps both.
    entries = (gram.real + gram.imag).flatten(-2)
    return torch.cat([entries / power, (power / pilots.shape[-2]).log() / 2], -1)


class _Layer(nn.Module):
    """A residual gated MLP for each user, which also sees the mean over the users."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.own = nn.Linear(width, 2 * width)
        self.mean = nn.Linear(width, 2 * width, bias=False)
        self.out = nn.Linear(width, width)

    def forward(self, state: Tensor) -> Tensor:
        normed = self.norm(state)
        gate, value = (self.own(normed) + self.mean(normed.mean(-2, keepdim=True))).chunk(2, -1)
        return state + self.out(silu(gate) * value)


class PilotNetwork(Network):
    """A method for `instantaneous` with pilots. Its weights are shared among the users.

    Complex tensors are kept as pairs of reals.

    Attributes:
        patterns: [T, 2, N], which are projected onto the problem's feasible set.
        combiner: [M], the strongest eigenvector of E[GGᴴ].
        modes: [R, N], the surfaces that give the users the most power on average, each scaled by
            the root of that power. The network's surface is the projection of a mixture of them.
    """

    combiner: Tensor
    modes: Tensor

    def __init__(
        self, layers: int, width: int, patterns: int, antennas: int, elements: int
    ) -> None:
        super().__init__()
        self.width, modes = width, min(_MODES, elements)
        self.patterns = nn.Parameter(torch.randn(patterns, 2, elements, 2))
        self.register_buffer("combiner", torch.zeros(antennas, 2))
        self.register_buffer("modes", torch.zeros(modes, elements, 2))
        self.embed = nn.Linear(_GRAMS * (patterns**2 + 1) + 2, width)
        self.layers = nn.ModuleList(_Layer(width) for _ in range(layers))
        self.norm = nn.LayerNorm(width)
        self.share = nn.Linear(width, 1, bias=False)
        self.mixture = nn.Linear(width, 2 * modes)

    @classmethod
    @torch.no_grad()
    def untrained(cls, recipe: Any, source: Source) -> Self:
        """With the source's eigenvectors, and random patterns that favour its strongest modes."""
        station, coupling = _second_moments(source, _PRIOR_DRAWS, recipe.seed)
        network = cls(recipe.layers, recipe.width, recipe.patterns, len(station), len(coupling))
        powers, modes = (each[:_MODES] for each in _eigenpairs(coupling))
        mixtures = torch.view_as_complex(network.patterns)[..., : len(modes)]
        network.patterns.copy_(torch.view_as_real(((mixtures * powers) @ modes).sgn()))
        network.combiner.copy_(torch.view_as_real(_eigenpairs(station)[1][0]))
        network.modes.copy_(torch.view_as_real(modes * powers.sqrt().unsqueeze(-1)))
        return network

    @classmethod
    def sized(cls, layers: int, width: int, weights: Mapping[str, Tensor]) -> Self:
        patterns, _, elements, _ = weights["patterns"].shape
        return cls(layers, width, patterns, len(weights["combiner"]), elements)

    @property
    def sizes(self) -> dict[str, int]:
        return super().sizes | {"patterns": len(self.patterns)}

    def parameter_groups(self, learning_rate: float) -> list[dict[str, Any]]:
        """For the optimiser. The patterns have to move much further than the weights."""
        weights = [each for each in self.parameters() if each is not self.patterns]
        return [
            {"params": weights, "lr": learning_rate},
            {"params": [self.patterns], "lr": _PATTERN_RATE * learning_rate},
        ]

    def require_fit(self, source: Source) -> None:
        antennas, elements = len(self.combiner), self.modes.shape[1]
        if (antennas, elements) != (source.antennas, source.elements):
            raise InputError(
                f"it was trained for M = {antennas} and N = {elements}, and this source has "
                f"M = {source.antennas} and N = {source.elements}; train one for it, with "
                "observes: pilots"
            )

    def warn_of_novelty(self, source: Source, options: Options) -> None:
        """It compares the gain that its modes give to this source's users with that in training."""
        coupling = _second_moments(source, _CHECK_DRAWS, 0)[1]
        modes = torch.view_as_complex(cast(self.modes, source.device, torch.float64))
        powers = power_of(modes).sum(-1)
        gain = (modes.conj() * (modes @ coupling.mT)).sum().real / coupling.trace().real
        if (fit := float(gain * powers.sum() / powers.square().sum())) < _LEAST_FIT:
            warn(
                f"the network was trained for other channels: its surfaces reach these users with "
                f"{fit:.0%} of their usual gain; train one for this source, with observes: pilots"
            )

    def unprojected(self, problem: Problem) -> Tensor:
        system = problem.system
        sides = one_hot(system.side, 2).to(self.modes.dtype)  # [K, 2]
        used = sides.amax(0).clamp_min(_UNUSED).unsqueeze(-1)
        patterns = torch.view_as_complex(self.patterns) * used
        received = problem.received_pilots(problem.project(patterns.unsqueeze(1))[:, 0])
        if received.dim() == 4:
            received = received.unsqueeze(2)
        # [B, K, F, M, T], at the downlink's SNR
        pilots = received.permute(0, 4, 2, 3, 1).contiguous() * system.power.sqrt()
        strongest = torch.view_as_complex(self.combiner).conj() @ pilots
        # Without its mean over the patterns, a pilot is free of the direct link.
        views = strongest, strongest - strongest.mean(-1, keepdim=True), pilots.flatten(2, 3)
        features = [*map(_gram_features, views), sides.expand(len(pilots), -1, -1)]
        state = self.embed(torch.cat(features, -1))
        for layer in self.layers:
            state = layer(state)
        state = self.norm(state)
        shares = (self.share(state).softmax(-2) * sides.clamp_min(_UNUSED)).mT  # [B, 2, K]
        mixtures = shares @ self.mixture(state)
        mixtures = torch.view_as_complex(mixtures.unflatten(-1, (-1, 2)))
        return mixtures @ torch.view_as_complex(self.modes)
