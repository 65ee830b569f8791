"""Runs a method on all the instances of a case, and checks every design before it is scored."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.errors import MethodError
from torchstar.methods.least_power import least_power
from torchstar.methods.time_switching import time_switching
from torchstar.problem.case import Case
from torchstar.problem.design import Design
from torchstar.problem.instances import SoundedChannels
from torchstar.problem.options import recorded_name
from torchstar.problem.problem import Method, Problem
from torchstar.search.run import INTERRUPTED
from torchstar.surfaces.feasible import energy_splitting
from torchstar.surfaces.response import shape_of
from torchstar.tensors import power_of

_TOLERANCE = 1e-4  # of a coefficient, and of the budget; rounding and convex solvers stay within it


def _violations(problem: Problem, surfaces: Tensor) -> dict[str, Tensor]:
    """How far each element [B, N] is from what it must be, by the words for that.

    What the options promise is measured apart from the protocol's set, which may be wrong.
    """
    source, options = problem.training, problem.options
    nearest = "the nearest feasible coefficients; pass it through problem.project"
    found = {nearest: problem.feasible_set.violation(surfaces)}
    if options.states is not None or not options.diagonal:
        return found
    amplitudes = power_of(surfaces).sum(-2).sqrt()
    fix = f"correct the set of protocol {options.protocol}, or its row"
    if source.amplifier is None:
        found[f"a passive element; {fix}"] = amplitudes - 1
    if options.phase_bits is not None or options.coupled:
        ideal = energy_splitting(source.side, source.elements, options.phase_bits, options.coupled)
        apart = ideal.violation(surfaces / amplitudes.unsqueeze(-2)) * amplitudes.clamp_max(1)
        found[f"the phases that phase_bits and coupled allow; {fix}"] = apart
    return found


def require_feasible(problem: Problem, surfaces: Tensor, beams: Tensor | None = None) -> None:
    """Raises a ValueError that says what is wrong with a `Design`'s `surfaces` or `beams`.

    An instance with NaN or infinity passes: its run has failed, and the scorer says so.
    """
    source = problem.training
    if surfaces.shape != (shape := (problem.count, *shape_of(source))):
        raise ValueError(f"gave surfaces of shape {tuple(surfaces.shape)}; give {shape}")
    finite = surfaces.isfinite().all(-2).all(-1, keepdim=True)
    for words, distances in _violations(problem, surfaces).items():
        if (most := float((distances := distances.where(finite, 0)).max())) > _TOLERANCE:
            instance, element = divmod(int(distances.argmax()), source.elements)
            raise ValueError(
                f"gave an infeasible surface: element {element} of instance {instance} is "
                f"{most:.3g} from {words}"
            )
    if beams is not None:
        spent = (source.weight * power_of(beams).sum(-2)).sum(-1).nan_to_num(0)
        if (most := float(spent.max())) > 1 + _TOLERANCE:
            raise ValueError(
                f"gave beams that spend {most:.5g} times the budget, {10 * math.log10(most):.3g} "
                "dB too much; keep their weighted power within problem.system.power"
            )


def _checked(method: Method) -> Method:
    """It is also named in the result's `algorithm`, and pays for the pilots that it asked for."""

    def checked(problem: Problem) -> Design:
        design, options, monitor = method(problem), problem.options, problem.monitor
        name = recorded_name(options.method or options.optimizer)
        if not monitor.stages:
            monitor.ran(f"the method {name}")
        try:
            if not options.direct_only:
                with monitor.paused(), torch.no_grad():
                    require_feasible(problem, design.surfaces, design.beams)
        except ValueError as error:
            raise MethodError(f"method: {name} {error}") from None
        if isinstance(problem.instances, SoundedChannels):
            return replace(design, patterns=problem.instances.receiver().patterns)
        return design

    return checked


def designed(case: Case, method: Method) -> Design:
    """The method sees each group's problem, and never the test set."""
    options, monitor = case.problem.options, case.problem.monitor
    method = _checked(method)  # innermost, since each time slot and each power has its own set
    if options.slotted:
        method = time_switching(method)
    if options.target_rate is not None:
        method = least_power(method)
    with case.threads():
        design = Design.joined([method(group.problem) for group in case.groups()])
    if not monitor.stopped:
        return design
    return replace(design, run=replace(design.run, status=design.run.status.clamp_min(INTERRUPTED)))
