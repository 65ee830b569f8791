"""Surfaces that are not designed. Powers and parameters are still fitted to them."""

import torch

from torchstar.problem.design import Design
from torchstar.problem.problem import Problem


def random_surface(problem: Problem) -> Design:
    problem.monitor.ran("a new random surface for each draw")
    return Design.given(problem.random(), redrawn=not problem.options.instantaneous)


def no_surface(problem: Problem) -> Design:
    problem.monitor.ran("no surface: the direct links alone")
    return Design.given(torch.zeros_like(problem.random()))
