"""Runs one method for `compare` or `sweep`, as `solve` would."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from torchstar.api.entrance import warn_of_unused
from torchstar.api.solution import solved
from torchstar.errors import InputError, StatusWarning
from torchstar.problem.case import Case
from torchstar.problem.design import Design
from torchstar.problem.options import AUTO, SIMULATION_SAMPLES, Options, recorded_name
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.solution import Solution
from torchstar.sources.source import Source


@dataclass(frozen=True)
class Result:
    """One run of a method. `rows_of` makes the rows of its solution."""

    case: Case
    design: Design
    solution: Solution
    evaluations: int  # of the objective, by the method
    scoring_seconds: float


@contextmanager
def ignoring(kind: type[Warning]) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kind)
        yield


def for_comparison(options: Options, source: Source) -> Options:
    """Methods are compared by what they deliver, whatever they were designed for."""
    if not options.samples and not source.random_users:  # Drops always have draws.
        options = replace(options, samples=SIMULATION_SAMPLES)
    if options.target_rate is None:
        return options
    objective = options.under_method().objective
    if objective != AUTO and not OBJECTIVES[objective].drawn:
        raise InputError(
            f"{recorded_name(options.method or 'objective')}: the power that {objective} predicts "
            "would not deliver the target rate; use the objective delivered"
        )
    if options.objective == AUTO and not options.instantaneous:
        return replace(options, objective="delivered")
    return options


def run(case: Case, given: Options, origin: Any) -> Result:
    """The result of a case that was made from the options `given`, for a source's `origin`."""
    warn_of_unused(given, case.problem.options)
    with ignoring(StatusWarning):  # A row has the status.
        design, solution = solved(case, origin)
    monitor = case.problem.monitor
    return Result(case, design, solution, monitor.evaluations, monitor.seconds - solution.seconds)
