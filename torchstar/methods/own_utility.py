"""The surface and the parameters of a user's own utility, optimised together."""

from dataclasses import replace

from torchstar.methods.engines import limits_of, maximise_noisy, require_room
from torchstar.methods.instantaneous import focused, starts_for_each
from torchstar.methods.starts import starting_surfaces
from torchstar.objectives.seeding import seeded_globally
from torchstar.optimizers.joint import finished
from torchstar.optimizers.stochastic.settling import SETTLING, settled
from torchstar.problem.design import Design
from torchstar.problem.own_utility import known_gain, mean_utility
from torchstar.problem.problem import Problem

_COARSE = 0.1  # the tolerance of the steps that only choose a known channel's local optimum


def _one_scenario(problem: Problem) -> Design:
    options, known, utility = problem.options, problem.known, problem.batched_utility
    if utility.sizes:  # A warm start's short steps could not train the parameters anew.
        problem = problem if problem.warm is None else replace(problem, warm=None)
    objective, limit, monitor = mean_utility(problem), int(limits_of(problem)), problem.monitor
    require_room(problem)
    starts = starting_surfaces(problem) if known is None else starts_for_each(problem)
    if known is not None and len(starts) > 1 and options.start_from_statistics:
        starts[1] = focused(problem, starts[0])[0]
    # Gradient steps alone would not meet a known channel's constraints exactly.
    refines = objective.known is not None and (options.may_switch or utility.constrained)
    # L-BFGS meets the constraints, unless it has nothing continuous to move.
    rigid = problem.feasible_set.discrete and not utility.sizes
    settles = utility.constrained and (rigid or not refines)
    # Constraints are met only at the end, so the steps before leave some iterations for it.
    reserve = limit // 2 if refines else min(limit // 4, SETTLING.steps)
    first_limit = limit - reserve * utility.constrained
    with seeded_globally(problem.training.device, options.seed, 0):
        first = problem.with_options(tolerance=_COARSE) if refines else problem
        run = maximise_noisy(first, objective, starts, first_limit, problem.warm is not None)
        if limit and utility.constrained:
            monitor.ran("primal-dual steps on the constraints' augmented Lagrangian")
        if settles:
            run = settled(objective, problem.feasible(), run, limit, monitor)
        if refines and limit and not monitor.stopped:
            monitor.ran("L-BFGS on the surface and the utility's parameters together")
            run = finished(objective, run, problem.feasible(), limit, known_gain(options), monitor)
    return Design(replace(run, state=()), utility.parameters(run.state[0]), noisy=True)


def optimise(problem: Problem) -> Design:
    """Each start, and each known channel, has its own copy of the parameters."""
    return Design.joined(list(map(_one_scenario, problem.singles())))
