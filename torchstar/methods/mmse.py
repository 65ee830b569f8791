"""The surface and the fixed powers of the precoder `mmse`, optimised together."""

from dataclasses import replace

from torchstar.methods import statistical
from torchstar.methods.engines import limits_of, maximise_noisy
from torchstar.objectives.mean import MeanUtility
from torchstar.objectives.mmse import parameters_of
from torchstar.optimizers.run import followed
from torchstar.problem.design import Design
from torchstar.problem.mmse import FIT_DRAWS, fitted_powers
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.problem import Problem


def _one_scenario(problem: Problem, design: Design) -> Design:
    stochastic, start = OBJECTIVES[problem.options.objective].stochastic, None
    run = design.run
    left = int(limits_of(problem)) - int(run.iterations)
    if left > 0 and stochastic and run.score > 0 and not problem.monitor.stopped:
        utility, first = (
            problem.batched_utility,
            fitted_powers(problem, design, draws=2 * FIT_DRAWS),
        )
        point = utility.point(parameters_of(first, problem.training))
        objective = MeanUtility.of(utility, point, problem.options.seed)
        objective.gained = float(run.score)
        later = maximise_noisy(problem, objective, run.surface.unsqueeze(0), left, warm=True)
        problem.monitor.ran("further such steps of the surface together with the MMSE precoder")
        start = utility.parameters(later.state[0][0])
        design = Design(replace(followed(run, later), state=()))
    powers = fitted_powers(problem, design, start)
    problem.monitor.ran("the MMSE precoder's powers fitted to the surface")
    return Design(design.run, {name: each[None] for name, each in powers.items()}, noisy=True)


def optimise(problem: Problem) -> Design:
    """It goes on from the design for known channels. Under `sampled` that surface stays."""
    designs = []
    for batch in problem.batches():
        if batch.warm is not None and OBJECTIVES[batch.options.objective].stochastic:
            known = Design.given(batch.warm)
        else:
            known = statistical.optimise(batch)
        designs += [_one_scenario(one, known.part(i, 1)) for i, one in enumerate(batch.singles())]
    return Design.joined(designs)
