"""The loop that a user would write for a metric of their own: Adam on drawn links, in float32.

It is no `method`, since it trains the utility's parameters along with the surface.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import torchstar
from examples.adam import BETAS
from torchstar.objectives.setting import Setting
from torchstar.objectives.utility import System
from torchstar.sources.statistics import Statistics

Links = tuple[Tensor, Tensor, Tensor]


def drawn_links(statistics: Statistics, count: int) -> Links:
    """G [S, M, N], the rays [S, K, N] with phase noise, and d [S, M, K], for unit noise."""
    links = torchstar.draw(statistics.to(torch.float32), count, seed=99)
    scale, user_links = links.noise_watts**-0.5, links.user_link
    if math.isfinite(concentration := float(statistics.phase_concentration)):
        torch.manual_seed(0)  # Picking from a few exact samples is much faster than drawing all.
        errors = torch.distributions.VonMises(*torch.tensor([0, concentration])).sample((8192,))
        picks = torch.randint(len(errors), (count, 2, statistics.elements))
        user_links = user_links * torch.exp(1j * errors)[picks[:, statistics.side]]
    direct = (
        user_links.new_zeros(count, 1, 1) if links.direct_link is None else links.direct_link.mT
    )
    return links.bs_link.expand(count, -1, -1), user_links * scale, direct * scale


def overall(metric: Any, means: Tensor) -> Tensor:
    return metric.overall(means) if means.dim() else means


def adam_on_links(
    statistics: Statistics,
    links: Links,
    metric: Any,
    draws: Sequence[int],
    learning_rate: float,
    seed: int = 0,
    goal: Callable[[Any, Tensor], Tensor] = overall,
) -> tuple[Tensor, Any]:
    """The surface [2, N] and the trained metric, after a step for each of `draws`.

    It starts at random, and the steps decay as a cosine. They maximise `goal(metric, means)`.
    """
    torch.manual_seed(seed)
    statistics, metric = statistics.to(torch.float32), copy.deepcopy(metric)
    system, module = (
        System(Setting.of(statistics)),
        isinstance(metric, torch.nn.Module),
    )
    raw = torch.randn(2, statistics.elements, dtype=torch.complex64).requires_grad_()
    groups: list[dict[str, Any]] = [
        {"params": [raw]},
        {"params": list(metric.parameters()) if module else [], "lr": 0.1},
    ]
    optimizer = torch.optim.Adam(groups, learning_rate, betas=BETAS, eps=1e-30)
    schedule, at, unit = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(draws)), 0, None
    for count in draws:
        at = at if at + count <= len(links[0]) else 0
        first_hop, user_links, direct = (each[at : at + count] for each in links)
        leaving = user_links * (raw / torch.linalg.vector_norm(raw, dim=0))[statistics.side]
        means = metric((leaving @ first_hop.mT).mT + direct, system).mean(0)
        value = goal(metric, means)
        unit = unit or abs(value.item())
        optimizer.zero_grad()
        (-value / unit).backward()
        optimizer.step()
        schedule.step()
        at += count
        with torch.no_grad():  # Left to grow, it would shorten the steps.
            raw /= torch.linalg.vector_norm(raw, dim=0)
    return raw.detach(), metric
