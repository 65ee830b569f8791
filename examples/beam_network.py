"""A network that gives a surface and beams for each known channel, under a minimum rate.

Usage: python beam_network.py [STEPS]
"""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, one_hot

import torchstar


def fixed_angles(
    rng: np.random.Generator, samples: int, elements: int = 64, antennas: int = 8
) -> torchstar.LinkSet:
    """Rician links whose lines of sight never change, as in xmootoo/star-ris-depnet."""
    angles = np.array([0.33817, 4.28734, 1.38456, 1.15844, 1.10525, 5.10254])
    steering = np.exp(1j * np.pi * np.outer(np.sin(angles), np.arange(max(elements, antennas))))
    station, surface, users = (
        steering[0, :antennas],
        steering[1, :elements],
        steering[2:, :elements],
    )
    links = []
    for mean, metres in (
        (np.outer(station, surface.conj()), [200]),
        (users, [39.210, 30.040, 27.313, 29.303]),
    ):
        real, imaginary = rng.standard_normal((2, samples, *mean.shape))
        gain = 10**-3.56 * np.array(metres)[:, None] ** -2.2
        links.append(np.sqrt(gain / 11) * (np.sqrt(10) * mean + real + 1j * imaginary))
    return torchstar.links_from_arrays(*links, side="ttrr", noise_dbm=-117.45, power_dbm=33.01)


class MinimumRate(torchstar.Utility):
    """The sum rate of the design's own beams, while every user keeps `least` bit/s/Hz."""

    def __init__(self, least: float = 3.0) -> None:
        super().__init__()
        self.least = least

    def forward(self, channels: Tensor, system: Any) -> Tensor:
        return (1 + system.sinrs(channels, system.beams)).log2()

    def overall(self, means: Tensor) -> Tensor:
        return means.sum(-1)

    def constraints(self, means: Tensor) -> Tensor:
        return means - self.least


class Unrolled(nn.Module):
    """Each layer is a gradient step on Σ −log MSE_k, the sum rate of the dual uplink.

    It learns the first surface, each layer's step, momentum and users' weights, and the powers.
    """

    def __init__(self, elements: int = 64, users: int = 4, layers: int = 16) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.randn(2, elements, dtype=torch.cfloat))
        self.steps = nn.Parameter(torch.tensor([-0.5, 0.5, 1.0]).repeat(layers, 1))
        self.powers = nn.Linear(users, users)

    def forward(self, problem: torchstar.Problem) -> tuple[Tensor, Tensor]:
        links, side, power = problem.links(), problem.system.side, problem.system.power
        first, second = links.bs_link[:, 0], links.user_link[:, 0] * (power / len(side)).sqrt()
        sides, identity = one_hot(side, 2).T.to(first), torch.eye(len(side)).to(first)

        def mmse(surfaces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            channels = first @ (surfaces[:, side] * second).mT
            errors = torch.linalg.inv(identity + channels.mH @ channels)
            return channels @ errors, errors, errors.diagonal(dim1=1, dim2=2).real[:, None]

        surfaces, velocity = problem.project(self.first), 0
        for step, momentum, fairness in self.steps:
            beams, errors, mse = mmse(surfaces)
            gradient = sides @ ((first.mH @ (beams * mse**-fairness @ errors)).mT * second.conj())
            size = gradient.norm(dim=(1, 2), keepdim=True) / first.shape[2] ** 0.5
            velocity = momentum * velocity + gradient / size
            surfaces = problem.project(surfaces + step.exp() * velocity)
        beams, _, mse = mmse(surfaces)
        shares = self.powers(mse.log() / 8).softmax(-1)
        return surfaces, normalize(beams, dim=1) * (power * shares).sqrt()


if __name__ == "__main__":
    torch.manual_seed(0)
    steps, channels = int(sys.argv[1]) if sys.argv[1:] else 2000, 1000
    source = torchstar.load(fixed_angles)
    goal: dict[str, Any] = {"utility": MinimumRate(), "instantaneous": True}
    network = torchstar.train(source, network=Unrolled(), steps=steps, learning_rate=0.03, **goal)
    result: Any = torchstar.solve(source, method=network, samples=channels, **goal)
    print(f"sum rate: {result.value:.2f} ± {result.value_error:.2f} bit/s/Hz")
    print(f"channels that keep the minimum rate: {1 - result.infeasible / channels:.2%}")
