"""A row's figures, from a `Solution`: for the points of `sweep` and the methods of `compare`."""

from collections.abc import Mapping
from typing import Any

from torchstar.api.networks import takes_checkpoint
from torchstar.api.solve import solve
from torchstar.optimizers.run import Status
from torchstar.precoders.sinr import sinr_of
from torchstar.problem.options import Options
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.solution import Solution
from torchstar.progress import INTERRUPTION
from torchstar.sources.source import Source
from torchstar.studies.arguments import for_comparison

Figures = dict[str, Any]

# The attributes of a `Solution` that rows hold. A sweep's table always has a column for the first
# group, and for one of the second if some point has it.
USUAL_FIGURES = (
    "sinr",
    "rate",
    "simulated_rate",
    "simulated_rate_error",
    "simulated_rate_p5",
    "iterations",
)
FURTHER_FIGURES = (
    "value",
    "value_error",
    "power_dbm",
    "power_dbm_error",
    "unreachable",
    "net_rate",
    "outage",
    "outage_error",
    "pilots",
    "sinr_upper_bound",
    "terms",
    "terms_error",
    "constraint_values",
    "constraint_errors",
    "infeasible",
    "surface_power_dbm",
    "gain_db",
    "binding_shares",
)
# `power_dbm` may be an axis, so a sweep's points and its journal have other names for the result.
POINT_KEYS = {"power_dbm": "least_power", "power_dbm_error": "least_power_error"}
NOT_DESIGNED = "not_designed"  # the status of a point whose surface was not optimised
# A row with such a status did not solve the problem, so it is neither drawn nor the best.
UNSOLVED = tuple(map(str, (Status.FAILED, Status.UNREACHABLE, Status.INFEASIBLE)))


def figures_of(solution: Solution) -> Figures:
    """As JSON values, with a list's entry for each scenario of a batch."""
    names = (*USUAL_FIGURES, *FURTHER_FIGURES, "user_rates")
    values = {name: getattr(solution, name) for name in names}
    return {name: value.tolist() for name, value in values.items() if value is not None}


def _unless_interrupted(stage: str, done: int, total: int | None) -> None:
    """A user's method that catches Ctrl-C keeps its last iterate, but the point is not done."""
    if stage == INTERRUPTION:
        raise KeyboardInterrupt


def solved_points(source: Source, options: Mapping[str, Any]) -> list[Figures]:
    """For each scenario of the source, with its `status`."""
    by_method = options.get("method") is not None
    if by_method and not takes_checkpoint(Options.among(options)):
        options = {**options, "checkpoint": None}
    options = for_comparison(options, source) if by_method else options
    solution = solve(source, **options, callback=_unless_interrupted)
    delivered = by_method or OBJECTIVES[solution.settings["objective"]].drawn
    columns = {POINT_KEYS.get(name, name): each for name, each in figures_of(solution).items()}
    if delivered and solution.simulated_rate is not None:
        bits = solution.simulated_rate / solution.rate_scale  # type: ignore[operator]
        columns |= {"rate": columns["simulated_rate"], "sinr": sinr_of(bits).tolist()}
    shared = {"rate_is": "delivered" if delivered else "predicted", "algorithm": solution.algorithm}
    rows, idle = [], solution.settings["max_iterations"] == 0
    for place, status in enumerate(solution.status if source.batch_shape else [solution.status]):
        undesigned = idle and status in (Status.CONVERGED, Status.MAX_ITERATIONS)
        own = {key: each[place] if source.batch_shape else each for key, each in columns.items()}
        rows.append(own | shared | {"status": NOT_DESIGNED if undesigned else str(status)})
    return rows
