"""Time switching, for any method: it is called for each slot, with that slot's users."""

from dataclasses import replace

import torch

from torchstar.problem.design import Design
from torchstar.problem.problem import Method, Problem
from torchstar.problem.slots import Slots
from torchstar.search.iterates import in_parallel
from torchstar.search.run import Run, padded_traces


def _joined(slots: Slots, designs: list[Design]) -> Design:
    runs, first = [design.run for design in designs], designs[0]
    traces = padded_traces(runs).unflatten(0, (len(runs), -1))
    trace = traces.amax(0)
    trace[..., 0] = slots.rate(traces[..., 0])
    iterations = torch.stack([run.iterations for run in runs]).amax(0)
    status = torch.stack([run.status for run in runs]).amax(0)
    parameters = first.parameters and {
        name: slots.each_user([(design.parameters or {})[name] for design in designs])
        for name in first.parameters
    }
    beams = [design.beams for design in designs if design.beams is not None]
    iterates = in_parallel([run.iterates for run in runs], slots.surfaces, slots.each_user)
    surfaces = slots.surfaces([run.surface for run in runs])
    return replace(
        first,
        run=Run(surfaces, iterations, status, trace, iterates=iterates),
        parameters=parameters,
        beams=slots.each_user(beams) if beams else None,
        prediction=None,
    )


def time_switching(method: Method) -> Method:
    """The scorer then chooses the share of time, on training draws."""

    def in_slots(problem: Problem) -> Design:
        designs = []
        for slots in map(Slots.of, problem.batches()):
            designs.append(_joined(slots, list(map(method, slots.problems))))
        problem.monitor.ran("all of that for each side's time slot")
        return Design.joined(designs)

    return in_slots
