"""Any method, called for a part of the users: each time slot's, or those who are served."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.problem.design import Design
from torchstar.problem.problem import Method, Problem
from torchstar.problem.slots import Slots, restricted, spread
from torchstar.search.iterates import in_parallel
from torchstar.search.run import Run, padded_traces
from torchstar.sources.receivers import indices
from torchstar.tensors import map_tensors


def _joined(slots: Slots, designs: list[Design]) -> Design:
    runs, first = [design.run for design in designs], designs[0]
    traces = padded_traces(runs).unflatten(0, (len(runs), -1))
    trace = traces.amax(0)
    trace[..., 0] = slots.rate(traces[..., 0])
    iterations = torch.stack([run.iterations for run in runs]).amax(0)
    status = torch.stack([run.status for run in runs]).amax(0)
    parameters = first.parameters and {
        name: slots.each_column([(design.parameters or {})[name] for design in designs])
        for name in first.parameters
    }
    beams = [design.beams for design in designs if design.beams is not None]
    iterates = in_parallel([run.iterates for run in runs], slots.surfaces, slots.each_column)
    surfaces = slots.surfaces([run.surface for run in runs])
    return replace(
        first,
        run=Run(surfaces, iterations, status, trace, iterates=iterates),
        parameters=parameters,
        beams=slots.each_column(beams) if beams else None,
        prediction=None,
    )


def time_switching(method: Method) -> Method:
    """The scorer then chooses the share of time, on training draws."""

    def in_slots(problem: Problem) -> Design:
        designs = []
        for slots in (Slots.of(each, every_node=True) for each in problem.batches()):
            designs.append(_joined(slots, list(map(method, slots.problems))))
        problem.monitor.ran("all of that for each side's time slot")
        return Design.joined(designs)

    return in_slots


def for_served(method: Method) -> Method:
    """Under a built-in utility, the `method` does not see the nodes that are not served."""

    def without_others(problem: Problem) -> Design:
        source = problem.training
        if problem.options.own or source.receivers.all_served:
            return method(problem)
        columns = source.receivers.served_columns(source.columns)
        design = method(restricted(problem, columns))

        def of_all(values: Tensor) -> Tensor:
            return spread([values], [indices(tuple(columns), source.device)], source.columns)

        parameters = design.parameters and {k: of_all(v) for k, v in design.parameters.items()}
        return replace(design, parameters=parameters, beams=map_tensors(of_all, design.beams))

    return without_others
