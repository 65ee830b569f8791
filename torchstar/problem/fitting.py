"""A metric's parameters for surfaces that are finished, chosen on training draws."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, PilotNoise
from torchstar.objectives.mean import Mean, Point
from torchstar.objectives.metric import Parameters
from torchstar.objectives.samplers import Stored
from torchstar.objectives.setting import Estimation
from torchstar.problem.channels import channels_of, moments_of
from torchstar.problem.design import Design
from torchstar.problem.problem import Problem
from torchstar.problem.slots import Slots
from torchstar.progress import Monitor
from torchstar.search.sampled import search
from torchstar.search.schedules import fitting_rounds
from torchstar.surfaces.base import Unmoved
from torchstar.tensors import device_generator

_DRAWS, _CONSTRAINED_DRAWS, _MOST_STEPS = 512, 8192, 2000
# The draws that settle parameters leave the users' rates about 2/√draws bit/s/Hz apart. Large
# surfaces get fewer, since a draw's cost grows with the elements.
_SETTLING_DRAWS, _FEWEST_DRAWS, _SETTLING_WORK = 8192, 2048, 1_000_000


def _channels(problem: Problem, design: Design, count: int) -> Tensor:
    count = min(count, _FEWEST_DRAWS) if problem.options.per_drop else count
    return torch.cat(list(channels_of(problem, design, count)), 1)


def settled(problem: Problem, design: Design, parameters: Tensor) -> Parameters:
    """The `parameters` [B, P] by name, after any last step that the metric takes on many draws."""
    metric, source, sounding = problem.metric, problem.training, problem.metric.setting.sounding
    if not metric.settles:
        return metric.named(parameters)
    count = min(_SETTLING_DRAWS, max(_FEWEST_DRAWS, _SETTLING_WORK // source.elements))
    channels, estimation = _channels(problem, design, count), None
    if sounding is not None:  # It is for the very estimator that will be used.
        rng = device_generator(source.device, problem.options.seed, "pilots", 1)
        estimator = Estimator.of(moments_of(problem, design), sounding)
        estimation = Estimation(estimator, sounding, PilotNoise.like(channels, rng))
    return metric.named(metric.settled(channels, parameters, estimation))


def fitted(problem: Problem, design: Design) -> Parameters:
    """The best parameters for one time slot's surfaces, from the design's own if it has any."""
    metric, source, seed = problem.metric, problem.training, problem.options.seed
    metric = metric if metric.is_rate else metric.under(design.beams)
    known = None if design.redrawn else problem.known_to_search()
    channels = _channels(problem, design, _CONSTRAINED_DRAWS if metric.constrained else _DRAWS)
    rng = device_generator(source.device, seed, "utility")
    sampler = Stored(channels) if known is None else known.instances.sampler()
    objective, warm = Mean(metric, sampler, rng, source.snapshots), design.parameters is not None
    with metric.seeded(seed, 0):
        first = metric.packed(design.parameters, problem.count) if warm else metric.guess(channels)
        start, rounds = Point(design.surfaces[None], first[None]), fitting_rounds(objective, warm)
        tolerance = (known or problem).tolerance
        run = search(objective, Unmoved(), start, rounds, _MOST_STEPS, tolerance, Monitor())
    assert run.parameters is not None
    return settled(problem, design, run.parameters)


def with_parameters(problem: Problem, design: Design) -> Design:
    """With the metric's parameters in each time slot: the design's own, or else fitted ones."""
    slots, each = Slots.of(problem), []
    for slot, part in zip(slots.problems, slots.designs(design), strict=True):
        if part.parameters is None and slot.metric.counts:
            each.append(fitted(slot, part))
        else:
            each.append(slot.metric.named(slot.metric.packed(part.parameters, slot.count)))
    return replace(design, parameters={k: slots.each_user([p[k] for p in each]) for k in each[0]})
