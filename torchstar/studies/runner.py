"""Runs one method of a comparison, and scores its design with and without the pilots."""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from torch import Tensor

from torchstar.api.entrance import case_of
from torchstar.api.solution import solved
from torchstar.errors import InputError, StatusWarning, ZeroGainWarning
from torchstar.problem.case import Case
from torchstar.problem.design import Design
from torchstar.problem.options import AUTO, Options, is_own
from torchstar.problem.parts import METHODS, require_compatible
from torchstar.problem.problem import Problem
from torchstar.problem.scorer import score
from torchstar.problem.solution import Evaluation, Solution
from torchstar.progress import Monitor
from torchstar.sources.source import Pilots, Source, with_origin
from torchstar.studies.arguments import design_options, for_comparison
from torchstar.studies.overhead import PilotSettings, net_rate
from torchstar.studies.points import UNSOLVED, Figures, figures_of
from torchstar.studies.ranking import Measure

_SCORED = [each.name for each in fields(Evaluation)]


@dataclass(frozen=True)
class Result:
    case: Case
    design: Design
    solution: Solution  # with the figures that the comparison reports first
    figures: Figures
    evaluations: int
    scoring_seconds: float
    history: Solution  # as `solve` gives it, with the history of the method's own objective


def _number(value: Tensor | None) -> Any:
    return None if value is None else value.tolist()


def _rates(known: Evaluation, estimated: Evaluation, pilots: int, coherence: int) -> Figures:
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


@contextmanager
def _ignoring(*kinds: type[Warning]) -> Iterator[None]:
    with warnings.catch_warnings():
        for kind in kinds:
            warnings.simplefilter("ignore", kind)
        yield


def _unmonitored(case: Case) -> Case:
    return replace(case, problem=replace(case.problem, monitor=Monitor()))


def identity(case: Case) -> object:
    """Names of methods that agree in this are one design."""
    options = case.problem.options
    if is_own(method := options.method):
        return id(method)
    settings = {k: v for k, v in options.described().items() if k not in ("method", "automatic")}
    code = METHODS[str(method)].code
    return json.dumps([settings, code, options.may_switch, case.test.pilots is None])


@dataclass(frozen=True)
class Runner:
    source: Source  # with the pilots that its designs are for
    options: Options
    # The pilots whose time is counted, even under perfect CSI. Without any, a row is `solve`'s.
    pilots: Pilots | None
    perfect_csi: bool
    monitor: Monitor

    @classmethod
    def of(cls, source: Source, options: Options, given: PilotSettings, monitor: Monitor) -> Self:
        """Pilots are counted for rates. Known channels for each surface have none to count."""
        if source.amplifier is not None:  # Estimation through amplifiers is not modelled.
            if given != PilotSettings():
                require_compatible({"pilot_dbm": "on", "amplifier": "on"})
            return cls(source, options, None, False, monitor)
        stated = source.pilots is not None
        known = options.instantaneous and (given.perfect_csi or not stated)
        if options.own or options.target_rate is not None or known:
            if given != PilotSettings():
                raise InputError(
                    "pilot_dbm, coherence and perfect_csi: they do not apply to an own utility, a "
                    "target rate or known channels; give the source its own, as in --set "
                    "pilot_dbm=23 --set coherence_symbols=400, or leave them out"
                )
            return cls(source, options, None, False, monitor)
        pilots = given.pilots(source)
        if stated:
            used = None if given.perfect_csi else pilots
            source = with_origin(replace(source, pilots=used), source.origin)
            if options.precoder == AUTO and not options.instantaneous:
                options = replace(options, precoder="mmse")
        elif not options.fixed_powers:  # Assumed pilots keep simpler defaults.
            max_min = "per_draw" if options.max_min == AUTO else options.max_min
            options = replace(options, ideal_pilots=True, max_min=max_min)
        return cls(source, options, pilots, given.perfect_csi, monitor)

    def case(self, name: str, method: Any, records: bool = False) -> Case:
        """A surface for each channel is designed only for the channels that are scored."""
        options, source = replace(self.options, method=method), self.source
        if options.direct_only and not source.has_direct_links:
            raise InputError(f"{method}: no user has a direct link; leave this method out")
        if self.pilots is None:
            given = {key: getattr(options, key) for key in design_options({})}
            options = replace(options, **for_comparison(given, source))
        elif method == "icsi":
            source = with_origin(replace(source, pilots=self.pilots), source.origin)
        case = case_of(source, options, self.monitor.named(name, records))
        case = case.with_pilots(None) if method == "icsi" and self.perfect_csi else case
        settled = case.problem.options
        return case.on_samples(settled.samples) if settled.instantaneous else case

    def _scored(
        self, case: Case, design: Design, on_pilots: bool, solution: Solution | None = None
    ) -> Evaluation:
        """What was chosen for one state of knowledge is chosen anew for the other."""
        scored = case.on_samples(case.problem.options.samples)
        if on_pilots == (case.test.pilots is not None):
            return solution if solution and scored.test is case.test else score(scored, design)[1]
        scored = scored.with_pilots(self.pilots if on_pilots else None)
        scored = replace(scored, problem=scored.problem.with_options(objective="delivered"))
        return score(scored, replace(design, parameters=None, beams=None, time_share=None))[1]

    def run(self, case: Case) -> Result:
        options, monitor = case.problem.options, case.problem.monitor
        with _ignoring(ZeroGainWarning, StatusWarning):  # The row shows both.
            design, solution = solved(case, self.source.origin)
        scoring = monitor.seconds - solution.seconds
        case, on_pilots = _unmonitored(case), self.source.pilots is not None
        reported, own = solution, _number(solution.rate)
        if options.from_pilots and self.pilots is not None:  # on its estimates, if it has such
            own = own if design.noisy else float(design.run.score.nanmean())
        first = other = Evaluation(sinr=None, user_rates=solution.user_rates)
        if options.samples and design.surfaces.isfinite().all():
            # An interrupted solve skips the simulation beside a prediction.
            first = other = self._scored(
                case, design, on_pilots, None if monitor.stopped else solution
            )
            reported = replace(solution, **{key: getattr(first, key) for key in _SCORED})
            if self.pilots is not None and not self.perfect_csi:
                other = self._scored(case, design, not on_pilots, solution)
        figures = figures_of(reported) | {
            "rate": own,
            "status": None if options.start_only else str(solution.status),
            "seconds": solution.seconds,
            "objective": "instantaneous" if options.instantaneous else options.objective,
            "precoder": solution.settings["precoder"],
            "algorithm": solution.algorithm,
        }
        if solution.status in UNSOLVED:
            figures["status"] = str(solution.status)
        figures.pop("sinr", None)  # It would be that of another rate than `rate`.
        if self.pilots is not None:
            known, estimated = (other, first) if on_pilots else (first, other)
            symbols = design.rounds * int(self.pilots.symbols)
            figures |= _rates(known, estimated, symbols, int(self.pilots.coherence))
        return Result(case, design, reported, figures, monitor.evaluations, scoring, solution)

    def value_of(self, result: Result, iterate: Design, measure: Measure) -> float:
        """Of one of the method's iterates, or NaN if that breaks a constraint.

        Under `ts` it has the result's share of the time.
        """
        case = result.case
        with _ignoring(Warning):
            if case.problem.options.target_rate is not None:
                return measure.of(_at_least_power(case, iterate)).value
            iterate = replace(iterate, time_share=result.design.time_share)
            scored = self._scored(case, iterate, self.source.pilots is not None)
        return math.nan if scored.infeasible else float(getattr(scored, measure.attribute))


def _at_least_power(case: Case, iterate: Design) -> Solution:
    """The solution of a method that gives this design at once."""

    def method(problem: Problem) -> Design:
        part = iterate.part(problem.first, problem.count)
        if part.beams is None or problem.training.users == case.test.users:
            return part
        return replace(part, beams=part.beams[..., case.test.side == problem.training.side[0]])

    fixed = case.problem.with_options(max_iterations=0)
    return solved(replace(case, problem=fixed), None, method)[1]
