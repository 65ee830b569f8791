"""The surface and the parameters of a user's own utility, optimised together."""

from dataclasses import replace

from torchstar.methods.engines import limits_of, maximise_noisy, require_room
from torchstar.methods.instantaneous import focused, starts_for_each
from torchstar.methods.starts import starting_surfaces
from torchstar.objectives.mean import MeanUtility
from torchstar.objectives.seeding import seeded_globally
from torchstar.optimizers.joint import finished
from torchstar.problem.design import Design
from torchstar.problem.problem import Problem

_COARSE = 0.1  # the tolerance of the steps that only choose a known channel's local optimum


def _one_scenario(problem: Problem) -> Design:
    options, known, utility = problem.options, problem.known, problem.batched_utility
    objective, limit = (
        MeanUtility.of(utility, utility.point(), options.seed, known),
        limits_of(problem),
    )
    require_room(problem)
    starts = starting_surfaces(problem) if known is None else starts_for_each(problem)
    if known is not None and len(starts) > 1 and options.start_name in ("network", "spectral"):
        starts[1] = focused(known, starts[0])[0]
    refines = known is not None and options.may_switch
    with seeded_globally(problem.training.device, options.seed, 0):
        first = problem.with_options(tolerance=_COARSE) if refines else problem
        run = maximise_noisy(first, objective, starts, int(limit), problem.warm is not None)
        run = replace(run, state=run.state[:1])
        if refines and limit and not problem.monitor.stopped:
            problem.monitor.ran("L-BFGS on the surface and the utility's parameters together")
            allowed, tolerance = problem.feasible(), options.least_gain
            run = finished(objective, run, allowed, int(limit), tolerance, problem.monitor)
    return Design(replace(run, state=()), utility.parameters(run.state[0]), noisy=True)


def optimise(problem: Problem) -> Design:
    """Each start, and each known channel, has its own copy of the parameters."""
    return Design.joined(list(map(_one_scenario, problem.singles())))
