"""A surface for each channel, from one pass of the network for a few pilots."""

import torch

from torchstar.networks.checkpoint import frozen_network, open_checkpoint
from torchstar.problem.design import Design
from torchstar.problem.problem import Problem
from torchstar.search.run import CONVERGED


@torch.no_grad()
def one_pass(problem: Problem) -> Design:
    """The precoder is left to one more round of pilots, through the chosen surface."""
    source, receiver = problem.training, problem.instances.receiver()
    stored = open_checkpoint(problem.options.checkpoint)
    surfaces = frozen_network(stored, source.device, source.dtype)(problem)
    problem.monitor.ran(
        f"one pass of a trained network, on the pilots under {receiver.patterns} learnt patterns"
    )
    return Design.given(surfaces, CONVERGED)  # as in every release
