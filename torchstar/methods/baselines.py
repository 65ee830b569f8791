"""Surfaces that are not designed. Powers and parameters are still fitted to them.

Their status is `converged`, as in every release, since scripts test for that.
"""

import torch

from torchstar.draws.fading import has_diagonal_response
from torchstar.errors import InputError
from torchstar.problem.design import Design
from torchstar.problem.problem import Problem
from torchstar.search.run import CONVERGED


def random_surface(problem: Problem) -> Design:
    problem.monitor.ran("a new random surface for each draw")
    return Design.given(problem.random(), CONVERGED, redrawn=not problem.options.instantaneous)


def no_surface(problem: Problem) -> Design:
    problem.monitor.ran("no surface: the direct links alone")
    surfaces = torch.zeros_like(problem.random())
    if not has_diagonal_response():
        draws = next(iter(problem.instances.draws(1, problem.rng)))
        if draws.response(surfaces).any():
            raise InputError(
                "no_surface: under the changed Draws.response, coefficients of 0 still pass a "
                "signal; leave this method out"
            )
    return Design.given(surfaces, CONVERGED)
