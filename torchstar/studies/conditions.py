"""What the methods of a comparison share, and their scores with and without the pilots."""

import json
import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from torch import Tensor

from torchstar.api.entrance import case_of
from torchstar.api.solution import solved
from torchstar.errors import InputError, ZeroGainWarning
from torchstar.problem.case import Case
from torchstar.problem.design import Design
from torchstar.problem.options import AUTO, Options, is_own
from torchstar.problem.parts import METHODS, require_compatible
from torchstar.problem.problem import Problem
from torchstar.problem.scorer import score
from torchstar.problem.solution import Evaluation, Solution
from torchstar.progress import Monitor
from torchstar.sources.source import Pilots, Source, with_origin
from torchstar.studies.overhead import PilotSettings, net_rate
from torchstar.studies.ranking import Measure
from torchstar.studies.rows import NOT_DESIGNED, Row, rows_of
from torchstar.studies.runner import Result, for_comparison, ignoring, run

_SCORED = [each.name for each in fields(Evaluation)]


def _number(value: Tensor | None) -> Any:
    return None if value is None else value.tolist()


def _rates(known: Evaluation, estimated: Evaluation, pilots: int, coherence: int) -> Row:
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


def identity(case: Case) -> object:
    """Names of methods that agree in this are one design."""
    options = case.problem.options
    if is_own(method := options.method):
        return id(method)
    settings = {k: v for k, v in options.described().items() if k not in ("method", "automatic")}
    code = method and METHODS[str(method)].code
    return json.dumps([settings, code, options.may_switch, case.test.pilots is None])


@dataclass(frozen=True)
class Conditions:
    source: Source  # with the pilots that its designs are for
    options: Options
    # The pilots whose time is counted, even under perfect CSI. Without any, a row is `solve`'s.
    pilots: Pilots | None
    perfect_csi: bool
    monitor: Monitor

    @classmethod
    def of(
        cls, source: Source, options: Options, given: PilotSettings, monitor: Monitor, assume: bool
    ) -> Self:
        """Pilots are counted for rates. Known channels for each surface have none to count.

        `assume` says whether to count some where the source states none.
        """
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
        if not (stated or assume):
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

    @property
    def pilots_assumed(self) -> bool:
        return self.pilots is not None and self.source.pilots is None

    def case(self, name: str, method: Any, records: bool = False) -> Case:
        """A surface for each channel is designed only for the channels that are scored."""
        options, source = replace(self.options, method=method), self.source
        if options.direct_only and not source.has_direct_links:
            raise InputError(f"{method}: no user has a direct link; leave this method out")
        if self.pilots is None:
            options = for_comparison(options, source)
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

    def result_of(self, case: Case) -> tuple[Result, Row]:
        """Its solution has the figures that the comparison reports first."""
        with ignoring(ZeroGainWarning):  # The row shows it.
            result = run(case, self.options, self.source.origin)
        options, design, solution = case.problem.options, result.design, result.solution
        # An interrupted solve skips the simulation beside a prediction.
        simulated = None if case.problem.monitor.stopped else solution
        case = replace(case, problem=replace(case.problem, monitor=Monitor()))
        on_pilots, reported = self.source.pilots is not None, solution
        first = other = Evaluation(sinr=None, user_rates=solution.user_rates)
        if options.samples and design.surfaces.isfinite().all():
            first = other = self._scored(case, design, on_pilots, simulated)
            reported = replace(solution, **{key: getattr(first, key) for key in _SCORED})
            if self.pilots is not None and not self.perfect_csi:
                other = self._scored(case, design, not on_pilots, solution)

        (row,) = rows_of(reported, self.source)
        row["objective"] = "instantaneous" if options.instantaneous else options.objective
        row["precoder"] = solution.settings["precoder"]
        row["rate"] = _number(solution.rate)  # of the method's own objective
        row.pop("sinr", None)  # It would be that of another rate.
        if row["status"] == NOT_DESIGNED:
            row["status"] = None
        if self.pilots is not None:
            known, estimated = (other, first) if on_pilots else (first, other)
            symbols = design.rounds * int(self.pilots.symbols)
            row |= _rates(known, estimated, symbols, int(self.pilots.coherence))
            if options.from_pilots and not design.noisy:  # It was designed on its estimates.
                row["rate"] = float(design.run.score.nanmean())
        return replace(result, case=case, solution=reported), row

    def value_of(self, result: Result, iterate: Design, measure: Measure) -> float:
        """Of one of the method's iterates, or NaN if that breaks a constraint.

        Under `ts` it has the result's share of the time.
        """
        case = result.case
        with ignoring(Warning):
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
