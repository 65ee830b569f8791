"""The last round under constraints, which brings the search's winner onto their bounds.

The search ends with an error in each constraint, from its few draws or from rounding onto a
discrete set. This round takes short steps on many draws. No comparison follows it, since any would
be noisier than it is.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch

from torchstar.objectives.mean import MeanUtility
from torchstar.optimizers.run import Run, followed
from torchstar.optimizers.stochastic.rounds import Candidates, ascent_round, ranked
from torchstar.optimizers.stochastic.schedule import Round
from torchstar.progress import Monitor
from torchstar.surfaces.feasible import FeasibleSet
from torchstar.tensors import power_of

SETTLING = Round(60, 256, step_scale=0.04, validation_draws=768)
_SEARCH_EVERY = 12  # steps, whose gradients give the direction of one line search
_LENGTHS = (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1, 1.4)  # that it tries, in radians


def _on_discrete_set(
    objective: MeanUtility, allowed: FeasibleSet, winner: Candidates, plan: Round
) -> Iterator[Candidates]:
    """The winner after each step. Short steps would not change a discrete surface, so only the
    parameters take them. Without any, a line search moves the surface, and puts feasibility first.
    """
    surfaces, state, total = winner.surfaces, winner.state, torch.zeros_like(winner.surfaces)
    objective = replace(objective, strict=not objective.utility.sizes)
    lengths = surfaces.new_tensor(_LENGTHS).view(-1, 1, 1, 1)
    for step in range(1, plan.steps + 1):
        scale = plan.step_scale * (1 - (step - 1) / plan.steps)
        gradient, state = objective.gradient(surfaces, state, plan.draws, scale)
        total = total / 2 + gradient
        if objective.strict and not step % _SEARCH_EVERY:
            size = power_of(total).sum(-2, keepdim=True).mean(-1, keepdim=True).sqrt()
            tried = allowed.project(surfaces + lengths * (total / size).nan_to_num(0))
            copies = tuple(each.expand(len(tried), *each.shape[1:]) for each in state)
            values = objective.validate(tried, copies, plan.validation_draws)
            surfaces = Candidates(tried).picked(ranked(values.mean(-1))[:1]).surfaces
        yield Candidates(surfaces, state)


def settled(
    objective: MeanUtility, allowed: FeasibleSet, run: Run, limit: int, monitor: Monitor
) -> Run:
    """Continues `run` to at most `limit` iterations."""
    plan = replace(SETTLING, steps=min(SETTLING.steps, limit - int(run.iterations.max())))
    if plan.steps < 1 or monitor.stopped:
        return run
    winner = Candidates(run.surface[None], tuple(each[None] for each in run.state))
    stamps: list[tuple[int, float]] = []
    if allowed.discrete:
        for winner in _on_discrete_set(objective, allowed, winner, plan):  # noqa: B020
            stamps.append(monitor.count(winner.surfaces.shape[1]))
            if monitor.stopped:
                break
    else:
        winner, stamps = ascent_round(objective, allowed, winner, plan, monitor)
    trace = run.trace[:, -1:].repeat(1, 1 + len(stamps), 1)
    trace[:, 1:, 1:] = trace.new_tensor(stamps)
    steps, state = torch.full_like(run.iterations, len(stamps)), tuple(s[0] for s in winner.state)
    return followed(run, Run(winner.surfaces[0], steps, run.status, trace, state))
