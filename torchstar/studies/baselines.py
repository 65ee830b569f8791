"""What is delivered without a design: by a new random surface in each draw, or by none at all."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchstar.optimizers.run import CONVERGED, UNREACHABLE, Run
from torchstar.optimizers.solution import Evaluation
from torchstar.progress import Monitor
from torchstar.solver.cautions import ceiling_cause
from torchstar.solver.channels import at_random, choosing_channels
from torchstar.solver.least_power import Curve, Search, noise_floor
from torchstar.solver.own import fitted_parameters
from torchstar.solver.problem import Problem
from torchstar.solver.scoring import SHARING_DRAWS, completed
from torchstar.solver.simulation import Design, Simulation, pilot_moments, served
from torchstar.solver.solving import evaluate_design
from torchstar.sources.source import Source
from torchstar.studies.methods import problem_of
from torchstar.warmstart.starts import random_starts

BASELINES = ("random", "no_surface")
_TOLERANCE = 2e-3  # of the least power, in the SINR's logarithm


def baseline_problem(name: str, source: Source, options: Mapping[str, Any]) -> Problem:
    """Of `solve`'s `options`, those that choose how to design do not apply."""
    idle = {"objective": "delivered", "optimizer": "pgam", "start": "random", "max_iterations": 0}
    bare = {"protocol": "es", "states": None} if name == "no_surface" else {}
    return problem_of(source, {**options, **idle, **bare, "checkpoint": None})


def random_surfaces(problem: Problem, count: int) -> Tensor:
    """[count, 2, N], under the problem's protocol or table."""
    return at_random(problem, random_starts(problem.source, count, problem.options.seed))


def example_of(name: str, problem: Problem) -> Tensor:
    """One of the baseline's surfaces, [2, N]."""
    return random_surfaces(problem, 1)[0] * (name == "random")


def _least_power(
    seen: Problem, surface: Tensor | None, monitor: Monitor
) -> tuple[Tensor, dict[str, float]]:
    """In watts; and in dBm with its error, or infinite if those watts only reach the ceiling."""
    pieces, moments = choosing_channels(seen, surface, SHARING_DRAWS), pilot_moments(seen, surface)

    def trial(power: Tensor) -> Simulation:
        problem = seen.at(power[0])
        with warnings.catch_warnings():  # These snapshots are the design's, and are not scored.
            warnings.filterwarnings("ignore", ".* fitted on the scored snapshots")
            design = completed(problem, Design(surface)) if problem.mmse else Design(surface)
        return served(problem, design, pieces, moments)

    def undesigned(_: Problem, power: Tensor, warm: Tensor | None) -> Run:
        return Run.still(power, power, monitor, CONVERGED)

    def curve(run: Run, final: bool) -> Curve:
        return lambda power: trial(power).rate.view(1)

    search = Search(seen, undesigned, curve, _TOLERANCE, 0)
    run, power = search.run(noise_floor(seen, pieces[0]).view(1), monitor)
    if int(run.status) == UNREACHABLE:
        return power[0], {"least_power": math.inf}
    figures = {"least_power": 10 * math.log10(power) + 30}
    lower, upper = (trial(power * 10 ** (decibels / 10)) for decibels in (-0.5, 0.5))
    if upper.error is not None and seen.source.snapshots != 1:
        repeats = max(1, len(upper.rates) / (seen.source.snapshots or math.inf))
        figures["least_power_error"] = float(upper.error * repeats**0.5 / (upper.rate - lower.rate))
    return power[0], figures


@torch.no_grad()
def baseline(name: str, problem: Problem, monitor: Monitor) -> tuple[Evaluation, dict[str, float]]:
    """With a target rate, also `least_power` in dBm and `least_power_error`."""
    source, target = problem.source, problem.options.target_rate
    surface = None if name == "random" else example_of(name, problem)
    seen = problem.split(problem.options.holdout or 0)[0]
    power, figures = (None, {}) if target is None else _least_power(seen, surface, monitor)
    with warnings.catch_warnings():  # Users without a direct link get nothing, as is meant.
        warnings.filterwarnings("ignore", "this surface gives")
        # A baseline is to lack the surface's design, and nothing else.
        design = Design(surface, fitted_parameters(seen, surface), power=power)
        result = evaluate_design(problem, design, monitor)
    if figures.get("least_power") == math.inf:
        cause = ceiling_cause(problem) if result.rate > 0 else "a user gets no signal"
        message = f"the target rate is unreachable: the ceiling is {result.rate:.3f} bit/s/Hz"
        warnings.warn(f"{message}, since {cause}", stacklevel=2)
    elif surface is not None and not source.has_direct_links:
        warnings.warn(
            "no user has a direct link, so without a surface none is served", stacklevel=2
        )
    return result, figures
