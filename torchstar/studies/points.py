"""The figures of a sweep's points, from `solve`."""

from collections.abc import Mapping
from typing import Any

from torchstar.api.networks import takes_checkpoint
from torchstar.api.solve import solve
from torchstar.errors import InputError
from torchstar.optimizers.run import Status
from torchstar.precoders.sinr import sinr_of
from torchstar.problem.options import AUTO, SIMULATION_SAMPLES, Options
from torchstar.problem.parts import METHODS, OBJECTIVES
from torchstar.problem.solution import Solution
from torchstar.sources.source import Source

NOT_DESIGNED = "not_designed"  # the status of a point whose surface was not optimised
Figures = dict[str, Any]
_FIGURES = (
    "sinr",
    "rate",
    "simulated_rate",
    "simulated_rate_error",
    "simulated_rate_p5",
    "iterations",
    "user_rates",
    "value",
    "value_error",
    "outage",
    "outage_error",
    "unreachable",
    "pilots",
)


def _for_method(given: Mapping[str, Any]) -> dict[str, Any]:
    """Methods are compared by what they deliver, whatever they were designed for."""
    options = {**given, "samples": given["samples"] or SIMULATION_SAMPLES}
    if options["target_rate"] is None:
        return options
    row = METHODS.get(options["method"])
    objective = row.options.get("objective", options["objective"]) if row else options["objective"]
    if objective != AUTO and not OBJECTIVES[objective].drawn:
        raise InputError(
            f"{options['method']}: the power that {objective} predicts would not deliver the "
            "target rate; use the objective delivered"
        )
    automatic = options["objective"] == AUTO and not options["instantaneous"]
    return options | {"objective": "delivered"} if automatic else options


def _figures(solution: Solution, delivered: bool) -> Figures:
    """As JSON. In a row, `power_dbm` may be an axis, so the result is `least_power`."""
    values = {name: getattr(solution, name) for name in _FIGURES}
    values |= {"least_power": solution.power_dbm, "least_power_error": solution.power_dbm_error}
    if delivered and solution.simulated_rate is not None:
        values["rate"] = solution.simulated_rate
        values["sinr"] = sinr_of(solution.simulated_rate / solution.rate_scale)  # type: ignore[operator]
    return {name: value.tolist() for name, value in values.items() if value is not None}


def solved_points(source: Source, options: Mapping[str, Any]) -> list[Figures]:
    """For each scenario of the source, with its `status`."""
    by_method = options.get("method") is not None
    if by_method and not takes_checkpoint(Options.among(options)):
        options = {**options, "checkpoint": None}
    solution = solve(source, **(_for_method(options) if by_method else options))
    delivered = by_method or OBJECTIVES[solution.settings["objective"]].drawn
    columns, idle = _figures(solution, delivered), solution.settings["max_iterations"] == 0
    shared = {"rate_is": "delivered" if delivered else "predicted", "algorithm": solution.algorithm}
    rows = []
    for place, status in enumerate(solution.status if source.batch_shape else [solution.status]):
        if status == Status.INTERRUPTED:  # A method has caught Ctrl-C, and the point is not done.
            raise KeyboardInterrupt
        undesigned = idle and status in (Status.CONVERGED, Status.MAX_ITERATIONS)
        own = {key: each[place] if source.batch_shape else each for key, each in columns.items()}
        rows.append(own | shared | {"status": NOT_DESIGNED if undesigned else status})
    return rows
