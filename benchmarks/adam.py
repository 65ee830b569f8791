"""The loop that a user would write: Adam through `optimal_precoder`, with dense roots and D."""

import math

import torch
from torch import Tensor

import torchstar
from torchstar.sources.statistics import Statistics

BETAS = (0.7, 0.9)  # These arrive sooner here than PyTorch's defaults.


def adam_loop(
    statistics: Statistics, steps: int, draws: int, learning_rate: float, seed: int = 0
) -> Tensor:
    """The surface [2, N] from a random start, in float32 and with a cosine decay."""
    torch.manual_seed(seed)
    statistics = statistics.to(torch.float32)
    dense, los, factor = statistics.correlation.dense(), statistics.los, statistics.bs_factor
    assert los is not None
    values, vectors = torch.linalg.eigh(torch.cat([dense.incident[None], dense.users]))
    roots = (vectors * values.clamp_min(0).sqrt().unsqueeze(-2)) @ vectors.mH
    roots = roots.mT.contiguous()
    users, elements, side = statistics.users, statistics.elements, statistics.side
    concentration = float(statistics.phase_concentration)
    noise = (
        None
        if math.isinf(concentration)
        else torch.distributions.VonMises(*torch.tensor([0, concentration]))
    )

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.complex64)

    raw = normal(2, elements).requires_grad_()
    optimizer = torch.optim.Adam([raw], learning_rate, betas=BETAS)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        scattered = (normal(users, draws, elements) @ roots[1:]).transpose(0, 1)
        user_links = los.user_mean + los.user_scatter[:, None] * scattered
        if noise is not None:
            user_links = user_links * torch.exp(1j * noise.sample((draws, 2, elements)))[:, side]
        # Contiguous, or each product below would copy its matrix for every draw.
        leaving = (user_links * (raw / torch.linalg.vector_norm(raw, dim=0))[side]).contiguous()
        mixed = normal(draws, factor.shape[1], elements) @ (leaving @ roots[0]).mT
        through = (leaving @ los.bs_mean.mT).mT + los.bs_scatter * factor @ mixed
        direct = los.direct_mean.unsqueeze(-1) + los.direct_factor @ normal(
            *los.direct_mean.shape, draws
        )
        precoding = torchstar.optimal_precoder(
            through * statistics.path_gain.sqrt() + direct.transpose(0, 2),
            statistics.power,
            kappa_bs=statistics.kappa_bs,
            kappa_ue=statistics.kappa_ue,
        )
        optimizer.zero_grad()
        (-precoding.rate.mean()).backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():  # Left to grow, it would shorten the steps.
            raw /= torch.linalg.vector_norm(raw, dim=0)
    return (raw / torch.linalg.vector_norm(raw, dim=0)).detach()
