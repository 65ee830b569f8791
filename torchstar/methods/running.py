"""Runs a method on all the instances of a case."""

from dataclasses import replace

from torchstar.methods.least_power import least_power
from torchstar.methods.time_switching import time_switching
from torchstar.optimizers.run import INTERRUPTED
from torchstar.problem.case import Case
from torchstar.problem.design import Design
from torchstar.problem.problem import Method


def designed(case: Case, method: Method) -> Design:
    """The method sees each group's problem, and never the test set."""
    options, monitor = case.problem.options, case.problem.monitor
    if options.slotted:
        method = time_switching(method)
    if options.target_rate is not None:
        method = least_power(method)
    with case.threads():
        design = Design.joined([method(group.problem) for group in case.groups()])
    if not monitor.stopped:
        return design
    return replace(design, run=replace(design.run, status=design.run.status.clamp_min(INTERRUPTED)))
