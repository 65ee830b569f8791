"""An Adam loop as a method of your own.

Usage: torchstar compare street --methods adam.py:proposed,pgam,random
"""

from collections.abc import Iterator

import torch

import torchstar

BETAS = (0.7, 0.9)  # These converge sooner here than PyTorch's defaults.


def proposed(
    problem: torchstar.Problem, steps: int = 200, learning_rate: float = 0.3, samples: int = 16
) -> Iterator[torch.Tensor]:
    """Yields the surfaces [B, 2, N] after each step. Under `delivered` each takes fresh draws."""
    start = problem.random()
    # This is 1 for ideal elements. An active surface keeps the common gain of its start.
    amplitude = start.abs().square().sum(-2, keepdim=True).mean(-1, keepdim=True).sqrt()
    raw = (start / amplitude).requires_grad_()
    # The default eps would stop an own utility whose values are tiny, such as watts.
    optimizer = torch.optim.Adam([raw], learning_rate, betas=BETAS, eps=1e-30)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (-problem.objective(problem.project(amplitude * raw), samples).sum()).backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():  # If `raw` grew, the same step would change the surface less.
            raw /= torch.linalg.vector_norm(raw, dim=-2, keepdim=True).clamp_min(1e-9)
        yield problem.project(amplitude * raw)
