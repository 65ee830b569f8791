"""A network that gives a surface for each known channel, trained without labels.

Usage: python channel_network.py [STEPS]
"""

import sys

import torch
from torch import nn

import torchstar


class ChannelNetwork(nn.Module):
    """It chooses a beam at the base station for each user, and co-phases the elements for it."""

    def __init__(self, antennas: int = 2, users: int = 2, width: int = 64) -> None:
        super().__init__()
        first, last = 2 * users * antennas**2, 2 * users * antennas
        hidden = [nn.Linear(first, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
        self.layers = nn.Sequential(*hidden, nn.Linear(width, last))

    def forward(self, problem: torchstar.Problem) -> torch.Tensor:
        links = problem.links()
        paths = links.bs_link * links.user_link[:, 0, :, None]  # by each element, [B, K, M, N]
        paths = paths / paths.abs().square().mean((1, 2, 3), keepdim=True).sqrt()
        correlations = torch.view_as_real(paths @ paths.mH) / paths.shape[-1]
        beams = self.layers(correlations.flatten(1)).view(*paths.shape[:3], 2)
        phases = torch.einsum("bkm,bkmn->bkn", torch.view_as_complex(beams), paths.conj())
        sides = nn.functional.one_hot(problem.system.side, 2).T.to(phases.dtype)
        return problem.project(sides @ phases)


if __name__ == "__main__":
    torch.manual_seed(0)
    steps = int(sys.argv[1]) if sys.argv[1:] else 600
    network = torchstar.train(
        "half_circles",
        network=ChannelNetwork(),
        instantaneous=True,
        steps=steps,
        learning_rate=0.01,
    )
    for name, method in (("random", "random"), ("network", network), ("PGAM", "pgam")):
        result = torchstar.solve("half_circles", method=method, instantaneous=True, samples=200)
        print(f"{name}: {result.rate:.3f} ± {result.simulated_rate_error:.3f} bit/s/Hz")
