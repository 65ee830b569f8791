"""Every method on one scenario, scored on the same channel draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchstar.errors import InputError, require_choice
from torchstar.precoders.budget import sinr_of
from torchstar.progress import Monitor
from torchstar.solver.channels import scoring_count
from torchstar.solver.parts import OBJECTIVES
from torchstar.sources.source import Source
from torchstar.studies.bench import Bench, Row, Settings, where_scored
from torchstar.studies.methods import METHODS, networks, problem_of
from torchstar.studies.pilots import crossing

METHOD_NAMES = tuple(name for name, method in METHODS.items() if method.compared)
_NEAR_BEST = 10 ** (-0.05 / 10)


@dataclass
class Comparison:
    samples: int  # the draws or snapshots that the methods were scored on
    precoder: str  # of the fixed surfaces
    coherence: int
    pilot_dbm: float | None  # None under perfect CSI
    pilots_assumed: bool  # whether the source states none
    rows: dict[str, Row] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # default methods that do not apply
    crossing: dict[str, Any] | None = None

    @property
    def delivered(self) -> str:
        """The key of the rate that `solve` prints for this source."""
        return "perfect_csi_rate" if self.pilots_assumed else "simulated_rate"


def _add_arrivals(rows: dict[str, Row], scale: Tensor) -> None:
    """When each method first came within 0.05 dB of the best that any reached on its objective."""
    sinrs = {
        name: sinr_of(row.curve[:, 0] / scale.item()).nan_to_num(0) for name, row in rows.items()
    }
    for name, row in rows.items():
        rivals = (
            k for k, other in rows.items() if other.figures["objective"] == row.figures["objective"]
        )
        near = (sinrs[name] >= _NEAR_BEST * max(sinrs[each][-1] for each in rivals)).nonzero()
        _, evaluations, seconds = row.curve[int(near[0])].tolist() if len(near) else [None] * 3
        row.figures["seconds_to_best"] = seconds
        row.figures["evaluations_to_best"] = None if evaluations is None else round(evaluations)


def _crossing(rows: dict[str, Row]) -> dict[str, Any] | None:
    fixed = {name: row.figures for name, row in rows.items() if name != "icsi"}
    if "icsi" not in rows or not fixed:
        return None
    best = max(fixed, key=lambda name: fixed[name]["simulated_rate"])
    pair = fixed[best], rows["icsi"].figures
    lengths = {
        name: crossing(*((each[key], each["pilots"]) for each in pair))
        for name, key in (("coherence", "simulated_rate"), ("sum_rate_coherence", "sum_rate"))
    }
    return {"against": best, **lengths}


def require_methods(names: Sequence[str] | None) -> None:
    for name in names or ():
        if name == "instantaneous":
            raise InputError(
                "methods: here instantaneous CSI is icsi; add --perfect-csi for known channels"
            )
        require_choice("methods", name, (*METHOD_NAMES, "es"))


def compare(
    source: Source, methods: Sequence[str] | None, settings: Settings, monitor: Monitor
) -> Comparison:
    """Run `methods`, or all that apply to this source."""
    require_methods(methods)
    bench = Bench.of(source, settings, monitor)
    problem = problem_of(bench.source, bench.settings.shared())
    networks(source, settings.checkpoint)  # A bad checkpoint is an error, not a reason to skip.
    samples = min(
        settings.samples, scoring_count(where_scored(problem, 0).source, settings.samples)
    )
    level = None if settings.perfect_csi else 10 * math.log10(bench.pilots.power) + 30
    result = Comparison(
        samples, problem.options.precoder, int(bench.pilots.coherence), level, source.pilots is None
    )
    for name in dict.fromkeys(methods or METHOD_NAMES):
        try:
            objective = METHODS[name].options.get("objective")
            optional = objective and OBJECTIVES[objective].drawn and not methods
            if not samples and (optional or name in ("no_surface", "icsi")):
                raise InputError(f"{name}: it needs channel draws; give --samples")
            result.rows[name] = bench.row(name)
        except InputError as error:
            if methods:
                raise
            result.skipped[name] = str(error).split(": ", 1)[-1].split("; ")[0]
    _add_arrivals(result.rows, problem.scale)
    result.crossing = _crossing(result.rows)
    return result
