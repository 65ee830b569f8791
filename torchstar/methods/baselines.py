"""Surfaces that are not designed. Powers and parameters are still fitted to them.

Their status is `converged`, as in every release, since scripts test for that.
"""

import torch

from torchstar.problem.design import Design
from torchstar.problem.problem import Problem
from torchstar.search.run import CONVERGED


def random_surface(problem: Problem) -> Design:
    problem.monitor.ran("a new random surface for each draw")
    redrawn = not problem.options.instantaneous
    return Design.given(problem.random_surfaces(), CONVERGED, redrawn=redrawn)


def no_surface(problem: Problem) -> Design:
    problem.monitor.ran("no surface: the direct links alone")
    return Design.given(torch.zeros_like(problem.random()), CONVERGED)
