"""What is delivered without a design: by a new random surface in each draw, or by none at all."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstar.objectives.mean import MeanUtility
from torchstar.optimizers.run import CONVERGED, UNREACHABLE, Run
from torchstar.optimizers.solution import Evaluation
from torchstar.progress import Monitor
from torchstar.solver.cautions import ceiling_cause
from torchstar.solver.channels import choosing_channels
from torchstar.solver.least_power import Curve, Search, noise_floor
from torchstar.solver.own import bound_to
from torchstar.solver.problem import Problem
from torchstar.solver.scoring import SHARING_DRAWS, completed
from torchstar.solver.simulation import Design, pilot_moments, served
from torchstar.solver.solving import evaluate_design
from torchstar.sources.source import Source
from torchstar.studies.methods import problem_of
from torchstar.warmstart.starts import random_starts

BASELINES = ("random", "no_surface")
_FIT_STEPS, _FIT_DRAWS = 128, 16  # of an own utility's parameters
_TOLERANCE = 2e-3  # of the least power, in the SINR's logarithm


def baseline_problem(name: str, source: Source, options: Mapping[str, Any]) -> Problem:
    """Of `solve`'s `options`, those that choose how to design do not apply."""
    idle = {"objective": "delivered", "optimizer": "pgam", "start": "random", "max_iterations": 0}
    bare = {"protocol": "es", "states": None} if name == "no_surface" else {}
    return problem_of(source, {**options, **idle, **bare, "checkpoint": None})


def random_surfaces(problem: Problem, count: int) -> Tensor:
    """[count, 2, N], under the problem's protocol or table."""
    allowed, starts = (
        problem.feasible(count),
        random_starts(problem.source, count, problem.options.seed),
    )
    return allowed.project(allowed.random(starts.view(count, 2, -1)))


def example_of(name: str, problem: Problem) -> Tensor:
    """One of the baseline's surfaces, [2, N]."""
    return random_surfaces(problem, 1)[0] * (name == "random")


def _parameters(name: str, seen: Problem) -> dict[str, Tensor]:
    """An own utility's, climbed: a baseline is to lack the surface's design, and nothing else."""
    if seen.own is None or not len((bound := bound_to(seen)).point()):
        return {}
    landscape = MeanUtility.of(bound, bound.point(), seen.options.seed)
    surfaces = random_surfaces(seen, _FIT_STEPS)[:, None, None]
    state = landscape.begin(surfaces[0])
    for step, surface in enumerate(surfaces * (name == "random")):
        state = landscape.gradient(surface, state, _FIT_DRAWS, 1 - step / _FIT_STEPS)[1]
    return bound.parameters(state[0][0, 0])


def _least_power(seen: Problem, surface: Tensor | None, monitor: Monitor) -> tuple[Tensor, bool]:
    """In watts, and whether that reaches the target rather than the ceiling."""
    pieces, moments = choosing_channels(seen, surface, SHARING_DRAWS), pilot_moments(seen, surface)

    def rate(power: Tensor) -> Tensor:
        problem = seen.at(power[0])
        design = completed(problem, Design(surface)) if problem.mmse else Design(surface)
        return served(problem, design, pieces, moments).rate.view(1)

    def undesigned(_: Problem, power: Tensor, warm: Tensor | None) -> Run:
        return Run.still(power, power, monitor, CONVERGED)

    def curve(run: Run, final: bool) -> Curve:
        return rate

    floor = noise_floor(seen, pieces[0]).view(1)
    with warnings.catch_warnings():  # These snapshots are the design's, and are not scored.
        warnings.filterwarnings("ignore", ".* fitted on the scored snapshots")
        run, power = Search(seen, undesigned, curve, _TOLERANCE, 0).run(floor, monitor)
    return power[0], int(run.status) != UNREACHABLE


@torch.no_grad()
def baseline(name: str, problem: Problem, monitor: Monitor) -> tuple[Evaluation, float | None]:
    """With a target rate, also the least power in dBm; it is infinite if none will do."""
    source, target = problem.source, problem.options.target_rate
    surface = None if name == "random" else example_of(name, problem)
    seen = problem.split(problem.options.holdout or 0)[0]
    design, level = Design(surface, _parameters(name, seen)), None
    if target is not None:
        power, reached = _least_power(seen, surface, monitor)
        design, level = replace(design, power=power), float(10 * power.log10() + 30)
    with warnings.catch_warnings():  # Users without a direct link get nothing, as is meant.
        warnings.filterwarnings("ignore", "this surface gives")
        result = evaluate_design(problem, design, monitor)
    if target is not None and not reached:
        cause = ceiling_cause(problem) if result.rate > 0 else "a user gets no signal"
        message = (
            f"target_rate {target:g} is unreachable: the ceiling is {result.rate:.3f} bit/s/Hz"
        )
        warnings.warn(f"{message}, since {cause}", stacklevel=2)
        level = float("inf")
    elif surface is not None and not source.has_direct_links:
        warnings.warn(
            "no user has a direct link, so without a surface none is served", stacklevel=2
        )
    return result, level
