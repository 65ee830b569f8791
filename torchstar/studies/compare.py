"""Every method on one scenario, scored on the same channel draws."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchstar.api.entrance import case_of
from torchstar.api.networks import require_checkpoint, warn_of_unused_checkpoint
from torchstar.api.solution import solved
from torchstar.api.sources import prepared
from torchstar.errors import InputError, StatusWarning, ZeroGainWarning, require_choice
from torchstar.io.tensorboard import curve_of
from torchstar.precoders.sinr import sinr_of
from torchstar.problem.case import Case
from torchstar.problem.channels import scoring_count
from torchstar.problem.design import Design
from torchstar.problem.options import AUTO, Options
from torchstar.problem.parts import METHODS, OBJECTIVES
from torchstar.problem.scorer import score
from torchstar.problem.solution import Evaluation, Solution
from torchstar.progress import Monitor
from torchstar.sources.source import Pilots, Source, with_origin
from torchstar.studies.overhead import PilotSettings, crossing, net_rate

METHOD_NAMES = tuple(name for name, method in METHODS.items() if method.compared)
_NEAR_BEST = 10 ** (-0.05 / 10)


@dataclass
class MethodResult:
    figures: dict[str, Any]
    curve: Tensor
    surface: Tensor
    options: Options


@dataclass
class Comparison:
    samples: int  # the draws or snapshots that the methods were scored on
    precoder: str  # of the fixed surfaces
    max_min: str  # on estimates
    coherence: int
    pilot_dbm: float | None  # None under perfect CSI
    pilots_assumed: bool  # whether the source states none
    rows: dict[str, MethodResult] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # default methods that do not apply
    crossing: dict[str, Any] | None = None

    @property
    def delivered(self) -> str:
        """The key of the rate that `solve` prints for this source."""
        return "perfect_csi_rate" if self.pilots_assumed else "simulated_rate"


def _number(value: Tensor | None) -> Any:
    return None if value is None else value.tolist()


def _rates(known: Evaluation, estimated: Evaluation, pilots: int, coherence: int) -> dict[str, Any]:
    """Under a precoder for the true channels, and under one for their estimates."""
    rate, users = _number(estimated.simulated_rate), _number(estimated.user_rates)
    total = None if rate is None else sum(users)
    return {
        "simulated_rate": rate,
        "simulated_rate_error": _number(estimated.simulated_rate_error),
        "simulated_rate_p5": _number(estimated.simulated_rate_p5),
        "sum_rate": total,
        "perfect_csi_rate": _number(known.simulated_rate),
        "perfect_csi_rate_error": _number(known.simulated_rate_error),
        "net_rate": rate and net_rate(rate, pilots, coherence),
        "net_sum_rate": total and net_rate(total, pilots, coherence),
        "user_rates": _number(known.user_rates),
        "pilots": pilots,
    }


@dataclass(frozen=True)
class _Runner:
    """Runs each method, and scores its design with and without the pilots."""

    source: Source  # with the pilots that its designs are for
    options: Options
    pilots: Pilots  # whose time is counted, even under perfect CSI
    perfect_csi: bool
    monitor: Monitor

    def case(self, name: str | None) -> Case:
        """A surface for each channel is designed only for the channels that are scored."""
        monitor = Monitor(lambda stage, done, total: self.monitor.tell(name or stage, done, total))
        options, source = replace(self.options, method=name), self.source
        if name == "icsi":
            source = with_origin(replace(source, pilots=self.pilots), source.origin)
        case = case_of(source, options, monitor)
        case = case.with_pilots(None) if name == "icsi" and self.perfect_csi else case
        return case.on_samples(options.samples) if case.problem.options.instantaneous else case

    def _scored(
        self, case: Case, design: Design, solution: Solution, on_pilots: bool
    ) -> Evaluation:
        """What was chosen for one state of knowledge is chosen anew for the other."""
        if not self.options.samples or not design.surfaces.isfinite().all():
            return Evaluation(sinr=None, user_rates=solution.user_rates)
        scored = case.on_samples(self.options.samples)
        if on_pilots == (case.test.pilots is not None):
            return solution if scored.test is case.test else score(scored, design)[1]
        scored = scored.with_pilots(self.pilots if on_pilots else None)
        scored = replace(scored, problem=scored.problem.with_options(objective="delivered"))
        return score(scored, replace(design, parameters=None, beams=None, time_share=None))[1]

    def row(self, name: str) -> MethodResult:
        if name == "no_surface" and not self.source.has_direct_links:
            raise InputError("no_surface: no user has a direct link; leave this method out")
        case = self.case(name)
        options = case.problem.options
        with warnings.catch_warnings():  # The row shows its status, and a rate of 0.
            warnings.simplefilter("ignore", ZeroGainWarning)
            warnings.simplefilter("ignore", StatusWarning)
            design, solution = solved(case, self.source.origin)
        known = self._scored(case, design, solution, False)
        estimated = known if self.perfect_csi else self._scored(case, design, solution, True)
        curve = curve_of(solution)
        figures = {
            "rate": curve[-1, 0].item() if options.from_pilots else solution.rate.item(),
            "iterations": int(solution.iterations),
            "status": None if options.start_only else str(solution.status),
            "seconds": solution.seconds,
            "objective": "instantaneous" if options.instantaneous else options.objective,
            "algorithm": solution.algorithm,
        }
        symbols = design.rounds * int(self.pilots.symbols)
        figures |= _rates(known, estimated, symbols, int(self.pilots.coherence))
        return MethodResult(figures, curve, design.surfaces[0], options)


def _add_arrivals(rows: dict[str, MethodResult], scale: Tensor) -> None:
    """When each method first came within 0.05 dB of the best that any reached on its objective."""
    sinrs = {
        name: sinr_of(row.curve[:, 0] / scale.item()).nan_to_num(0) for name, row in rows.items()
    }
    for name, row in rows.items():
        peers = (
            k for k, other in rows.items() if other.figures["objective"] == row.figures["objective"]
        )
        near = (sinrs[name] >= _NEAR_BEST * max(sinrs[each][-1] for each in peers)).nonzero()
        _, evaluations, seconds = row.curve[int(near[0])].tolist() if len(near) else [None] * 3
        row.figures["seconds_to_best"] = seconds
        row.figures["evaluations_to_best"] = None if evaluations is None else round(evaluations)


def _crossing(rows: dict[str, MethodResult]) -> dict[str, Any] | None:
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


def _runner(source: Source, options: Options, given: PilotSettings, monitor: Monitor) -> _Runner:
    pilots = given.pilots(source)
    if source.pilots is not None:
        used = None if given.perfect_csi else pilots
        source = with_origin(replace(source, pilots=used), source.origin)
        options = replace(options, precoder="mmse") if options.precoder == AUTO else options
    elif options.precoder != "mmse":  # Pilots that the source does not state keep simpler defaults.
        max_min = "per_draw" if options.max_min == AUTO else options.max_min
        options = replace(options, ideal_pilots=True, max_min=max_min)
    return _Runner(source, options, pilots, given.perfect_csi, monitor)


def compare(
    source: Source,
    methods: Sequence[str] | None,
    options: Mapping[str, Any],
    pilots: PilotSettings,
    monitor: Monitor,
) -> Comparison:
    """Run `methods`, or all that apply to this source, under the `options` of `solve`."""
    require_methods(methods)
    with prepared(source, None) as source:
        runner = _runner(source, Options(**options), pilots, monitor)
        # A bad one is an error, not a reason to skip.
        require_checkpoint(source, runner.options.checkpoint)
        warn_of_unused_checkpoint(runner.options, methods or METHOD_NAMES)
        case = runner.case("es")
        settled, samples = case.problem.options, runner.options.samples
        result = Comparison(
            min(samples, scoring_count(case.test, samples)),
            settled.precoder,
            settled.max_min,
            int(runner.pilots.coherence),
            None if pilots.perfect_csi else 10 * math.log10(runner.pilots.power) + 30,
            source.pilots is None,
        )
        for name in dict.fromkeys(methods or METHOD_NAMES):
            try:
                objective = METHODS[name].options.get("objective")
                optional = objective and OBJECTIVES[objective].drawn and not methods
                if not samples and (optional or name in ("no_surface", "icsi")):
                    raise InputError(f"{name}: it needs channel draws; give --samples")
                result.rows[name] = runner.row(name)
            except InputError as error:
                if methods:
                    raise
                result.skipped[name] = str(error).split(": ", 1)[-1].split("; ")[0]
    _add_arrivals(result.rows, case.problem.scale)
    result.crossing = _crossing(result.rows)
    return result
