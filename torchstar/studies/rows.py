"""A row: the result of one method in `compare`, or of one point in `sweep`, as JSON values."""

from typing import Any

from torchstar.problem.parts import KINDS
from torchstar.problem.solution import Solution
from torchstar.search.run import Status
from torchstar.sources.source import Source

Row = dict[str, Any]

# The attributes of a `Solution` that a row holds, if it has them. A sweep's table always has a
# column for the first group, and for one of the second if some point has it.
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
    "net_rate_error",  # No `Solution` has this one: a sweep adds it.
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
    "one_sided",  # Nor this: whether all served users are on one side of the surface.
)
# An axis has another column if a result has its name, as a channel function's keyword may.
AXIS_COLUMNS, AXIS_SUFFIX = {"outage": "outage_rate"}, "_value"
CURVE_KEYS = ("curve_values", "curve_evaluations", "curve_seconds", "curve_iterations")
NOT_DESIGNED = "not_designed"  # the status of a row whose surface was not optimised
# A row with such a status did not solve the problem, so it is neither drawn nor the best.
UNSOLVED = tuple(map(str, (Status.FAILED, Status.UNREACHABLE, Status.INFEASIBLE)))


def rows_of(solution: Solution, source: Source) -> list[Row]:
    """A row for each scenario of a batch, or else one."""
    names = (*USUAL_FIGURES, *FURTHER_FIGURES, "user_rates")
    figures = {name: getattr(solution, name, None) for name in names}
    batched = isinstance(solution.status, tuple)
    idle = solution.settings["max_iterations"] == 0
    sides = source.side.reshape(-1, source.columns)[:, source.served[source.owner]]
    one_sided = (sides == sides[:, :1]).all(-1).tolist()
    rows = []
    for place, status in enumerate(solution.status if batched else [solution.status]):
        row = {
            name: (value[place] if batched else value).tolist()
            for name, value in figures.items()
            if value is not None
        }
        undesigned = idle and status in (Status.FINISHED, Status.CONVERGED, Status.MAX_ITERATIONS)
        row["status"] = NOT_DESIGNED if undesigned else str(status)
        row |= {"one_sided": True} if one_sided[place] else {}
        rows.append(row | {"seconds": solution.seconds, "algorithm": solution.algorithm})
    return rows


def group_of(row: Row) -> str:
    """The heading of a comparison's row. Curves stay in the order in which they were given."""
    return "Your curves" if row["curve"] else KINDS[row["kind"]]


def failed_row(reason: str) -> Row:
    return {"status": str(Status.FAILED), "error": reason}
