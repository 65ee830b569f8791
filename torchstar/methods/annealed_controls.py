"""A start for an own surface of single elements, by annealing over random controls.

An element's controls often have local optima, such as the two ends of a varactor's range. Here each
element is a softmax mixture of its responses in several random modules, so it can cross between
them. Every step adds the normalised gradient to the logits, which sharpens the mixture.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.problem.own_surface import OwnSurface
from torchstar.problem.problem import Problem
from torchstar.surfaces.response import Blocks
from torchstar.surfaces.uniform import random_starts

_MODULES, _STEPS, _DRAWS = 48, 24, 8


def annealed_controls(problem: Problem) -> Tensor | None:
    """Surfaces [B, 1, P]. None unless Θ is diagonal and every control's last axis is N."""
    source, model = problem.training, problem.response
    assert isinstance(model, OwnSurface)
    pool = problem.feasible_set.random(random_starts(source, _MODULES, problem.options.seed))
    controls = model.named(pool)
    if model.group > 1 or any(x.shape[1:][-1:] != (source.elements,) for x in controls.values()):
        return None
    with torch.inference_mode(False), torch.enable_grad():
        responses = Blocks.of_matrices(model.matrices(pool.clone())).detach()  # [R, 2·F, N]
        mixed = replace(problem, instances=problem.instances.through(Blocks(1, model.band)))
        logits = responses.real.new_zeros(problem.count, _MODULES, source.elements)
        for _ in range(_STEPS):
            weights = logits.softmax(1).requires_grad_()
            surfaces = torch.einsum("brn,rwn->bwn", weights + 0j, responses)
            (slopes,) = torch.autograd.grad(mixed.outputs(surfaces, _DRAWS)[..., 0].sum(), weights)
            size = slopes.var(1, keepdim=True).mean(-1, keepdim=True).sqrt()
            logits = logits + (slopes / size).nan_to_num(0, 0, 0)
            problem.monitor.count(problem.count)
    best, elements = logits.argmax(1), torch.arange(source.elements, device=source.device)
    picked = {k: v.movedim(-1, 1)[best, elements].movedim(1, -1) for k, v in controls.items()}
    return model.of_named(picked, problem.count).view(problem.count, 1, -1)
