"""The last round under constraints on the fading, which brings the winner onto its bounds.

The search's rounds end with an error in each constraint that comes from their few draws. This one
takes short steps on many draws. No comparison follows it, since any would be noisier than it is.
"""

from dataclasses import replace

import torch

from torchstar.objectives.base import StochasticObjective
from torchstar.optimizers.run import Run, followed
from torchstar.optimizers.stochastic.rounds import Candidates, ascent_round
from torchstar.optimizers.stochastic.schedule import Round
from torchstar.progress import Monitor
from torchstar.surfaces.feasible import FeasibleSet

SETTLING = Round(60, 192, step_scale=0.04)


def settled(
    objective: StochasticObjective, allowed: FeasibleSet, run: Run, limit: int, monitor: Monitor
) -> Run:
    """Continues `run` to at most `limit` iterations. On a discrete set only its state moves."""
    plan = replace(SETTLING, steps=min(SETTLING.steps, limit - int(run.iterations.max())))
    if plan.steps < 1 or monitor.stopped:
        return run
    surfaces, state = run.surface[None], tuple(each[None] for each in run.state)
    stamps: list[tuple[int, float]] = []
    if not allowed.discrete:
        winner, stamps = ascent_round(
            objective, allowed, Candidates(surfaces, state), plan, monitor
        )
        surfaces, state = allowed.project(winner.surfaces), winner.state
    while len(stamps) < plan.steps and run.state[0].numel() and not monitor.stopped:
        scale = plan.step_scale * (1 - len(stamps) / plan.steps)
        state = objective.gradient(surfaces, state, plan.draws, scale)[1]
        stamps.append(monitor.count(len(run.surface)))
    trace = run.trace[:, -1:].repeat(1, 1 + len(stamps), 1)
    trace[:, 1:, 1:] = trace.new_tensor(stamps).view(-1, 2)
    steps = torch.full_like(run.iterations, len(stamps))
    return followed(run, Run(surfaces[0], steps, run.status, trace, tuple(s[0] for s in state)))
