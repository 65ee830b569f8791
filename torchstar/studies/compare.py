"""`compare`: several methods on one source, scored on the same channel draws."""

import functools
import math
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from torchstar.api.networks import own_code, require_checkpoint, warn_of_unused_checkpoint
from torchstar.api.sources import prepared
from torchstar.errors import InputError, MethodError, require_choice, warn
from torchstar.io.atomic import (
    PICTURE_SUFFIXES,
    PathLike,
    require_inputs_kept,
    require_writable,
    writable_folder,
)
from torchstar.problem.case import Case
from torchstar.problem.channels import scoring_count
from torchstar.problem.option_table import OPTIONS
from torchstar.problem.options import Options, default_samples, is_own
from torchstar.problem.parts import METHODS, OBJECTIVES, OWN_KIND
from torchstar.progress import Callback, Monitor
from torchstar.sources.source import Source
from torchstar.studies.arguments import design_options, named_methods, require_single
from torchstar.studies.conditions import Conditions, identity
from torchstar.studies.convergence import Curve, fill
from torchstar.studies.overhead import PilotSettings, crossing
from torchstar.studies.ranking import Measure, goals, paired_error
from torchstar.studies.rows import UNSOLVED, Row, failed_row
from torchstar.studies.runner import Result

METHOD_NAMES = tuple(name for name, method in METHODS.items() if method.compared)
_SAMPLES = 200
# Iterates are scored for this share of the time that the methods took, and for at least so long.
_CURVE_SHARE, _CURVE_SECONDS = 0.3, 1.0
# Every row has these keys, and any that another row has.
_KEYS = (
    "kind",
    "rate",
    "iterations",
    "status",
    "seconds",
    "objective",
    "precoder",
    "algorithm",
    "error",
    "same_as",
    "difference",
    "difference_error",
    "seconds_to_best",
    "evaluations_to_best",
)
CURVE_KEYS = ("curve_values", "curve_evaluations", "curve_seconds")


@dataclass
class Comparison:
    options: Options  # settled, for a fixed surface under energy splitting
    measure: Measure
    samples: int  # the draws or snapshots that the methods were scored on
    coherence: int | None  # None if no pilots are counted
    pilot_dbm: float | None  # None under perfect CSI too
    pilots_assumed: bool  # whether they are counted although the source states none
    rows: dict[str, Row] = field(default_factory=dict)
    results: dict[str, Result] = field(default_factory=dict)  # of the methods that did not fail
    skipped: dict[str, str] = field(default_factory=dict)  # with the reasons
    crossing: dict[str, Any] | None = None
    interrupted: bool = False

    @property
    def solved(self) -> dict[str, Result]:
        """The results that can be ranked."""
        return {
            name: each
            for name, each in self.results.items()
            if each.solution.status not in UNSOLVED and not each.solution.infeasible
        }

    def warnings(self) -> list[str]:
        failed = {name: row["error"] for name, row in self.rows.items() if row["error"]}
        texts = [
            f"{name} failed: {error.removeprefix('method: ')}" for name, error in failed.items()
        ]
        return texts + ["interrupted; the rows are those that were done"] * self.interrupted


def _methods(given: Iterable[Any] | None, checkpoint: Any) -> dict[str, Any]:
    """By their names, with the user's own as objects."""
    if given is None:
        return {name: name for name in METHOD_NAMES}
    methods = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not methods:
        raise InputError("methods: the list is empty; name some, or leave it out for all")
    for method in methods:
        OPTIONS["method"].values.checked("methods", method)
    return {
        name: own_code("method", method, checkpoint) if is_own(method) else method
        for name, method in named_methods(methods).items()
    }


def _samples(source: Source, options: Mapping[str, Any]) -> int:
    if options.get("samples") is not None:
        return options["samples"]
    if source.random_users and (options.get("drops") or not options.get("instantaneous")):
        return 0  # Each drop then gets as many as in `solve`.
    return _SAMPLES if default_samples(source.elements) or not source.is_classic else 0


def _begun(conditions: Conditions, source: Source) -> Comparison:
    """One without rows. Bad options are an error here, and no reason to skip a method."""
    require_checkpoint(source, conditions.options.checkpoint)
    case, pilots = conditions.case("es", "es"), conditions.pilots
    options, assumed = case.problem.options, pilots is not None and source.pilots is None
    attribute = "simulated_rate" if options.samples else "rate"
    if options.own or options.target_rate is not None:
        attribute = "value" if options.target_rate is None else "power_dbm"
    key = "perfect_csi_rate" if assumed and options.samples else attribute
    exact = pilots is None or conditions.perfect_csi
    return Comparison(
        options,
        Measure(key, attribute, case.problem.scale[0].item()),
        min(options.samples, scoring_count(case.test, options.samples)),
        None if pilots is None else int(pilots.coherence),
        None if exact or pilots is None else 10 * math.log10(pilots.power) + 30,
        assumed,
    )


def _case(conditions: Conditions, result: Comparison, name: str, method: Any, named: bool) -> Case:
    if method == "instantaneous" and conditions.pilots is not None:
        raise InputError(
            "methods: here instantaneous CSI is icsi; add --perfect-csi for known channels"
        )
    objective = None if is_own(method) else METHODS[method].options.get("objective")
    optional = objective in OBJECTIVES and OBJECTIVES[objective].drawn and not named
    if not result.samples and (optional or method in ("no_surface", "icsi")):
        raise InputError(f"{name}: it needs channel draws; give --samples")
    return conditions.case(name, method, records=True)


def _run_all(
    conditions: Conditions, result: Comparison, methods: Mapping[str, Any], named: bool
) -> None:
    """A method that is `named` and does not apply is an error, before any other has run."""
    for name, method in methods.items() if named else ():
        _case(conditions, result, name, method, named)
    if any(map(is_own, methods.values())):
        # PyTorch's first optimiser imports for seconds, which is no part of a method's time.
        torch.optim.SGD([torch.zeros((), device=conditions.source.device)])
    first_names: dict[object, str] = {}
    for name, method in methods.items():
        kind = OWN_KIND if is_own(method) else METHODS[name].kind
        try:
            if result.interrupted:
                raise InputError("the comparison was interrupted")
            case = _case(conditions, result, name, method, named)
            if twin := first_names.get(identity(case)):
                result.results[name], row = result.results[twin], result.rows[twin]
            else:
                result.results[name], row = conditions.result_of(case)
            result.rows[name] = row | {"kind": kind, "same_as": twin}
            first_names.setdefault(identity(case), name)
        except MethodError as error:
            result.rows[name] = failed_row(str(error)) | {"kind": kind}
        except InputError as error:
            if named and not result.interrupted:
                raise
            result.skipped[name] = str(error).split(": ", 1)[-1].split("; ")[0]
        except KeyboardInterrupt:
            if not result.results:
                raise
            conditions.monitor.stopped = True
            result.skipped[name] = "the comparison was interrupted"
        result.interrupted = conditions.monitor.stopped
    if not result.results:
        errors = [row["error"] for row in result.rows.values()] or list(result.skipped.values())
        raise InputError(errors[0])


def _add_differences(result: Comparison) -> None:
    """From the first method. Predictions of two objectives have none."""
    solved, first = result.solved, next(iter(result.rows))
    for name in solved if first in solved else ():
        own, reference = (result.measure.of(solved[each].solution) for each in (name, first))
        if result.samples or result.rows[name]["objective"] == result.rows[first]["objective"]:
            result.rows[name]["difference"] = own.value - reference.value
            result.rows[name]["difference_error"] = paired_error(own, reference)


def _curve(conditions: Conditions, own: Result, measure: Measure, goal: float | None) -> Curve:
    iterates = own.design.run.iterates
    on_pilots = own.case.test.pilots is not None and conditions.source.pilots is not None
    if iterates and on_pilots and own.design.beams is not None and iterates.beams is None:
        iterates = None  # Without their beams they would be designs that spend other pilots.
    end = measure.of(own.solution).value, own.evaluations, own.solution.seconds
    score = functools.partial(conditions.value_of, own, measure=measure)
    return Curve(iterates, end, score, measure.sign, goal, own.scoring_seconds)


def _add_curves(conditions: Conditions, result: Comparison, seconds: float) -> None:
    """Each method's curve, and when it first came near to the best."""
    solved, measure = result.solved, result.measure
    estimates = {name: measure.of(each.solution) for name, each in solved.items()}
    near = goals(estimates, {k: v.case.problem.options for k, v in solved.items()}, measure)
    curves = {
        name: _curve(conditions, each, measure, near[name])
        for name, each in solved.items()
        if not result.rows[name]["same_as"]
    }
    with suppress(KeyboardInterrupt):  # The rows are done, and the curves keep what they have.
        fill(curves.values(), seconds, conditions.monitor)
    for name in solved:
        row = result.rows[name]
        curve = curves[row["same_as"] or name]
        values, evaluations, times = map(list, zip(*curve.points(), strict=True))
        row |= dict(zip(CURVE_KEYS, (values, list(map(round, evaluations)), times), strict=True))
        if point := curve.arrival():
            row |= {"evaluations_to_best": round(point[1]), "seconds_to_best": point[2]}


def _crossing(result: Comparison) -> dict[str, Any] | None:
    rows, solved = result.rows, result.solved
    fixed = [name for name, each in solved.items() if not each.case.problem.options.instantaneous]
    if "icsi" not in solved or not fixed:
        return None
    best = max(fixed, key=lambda name: rows[name]["simulated_rate"])
    lengths = {
        name: crossing(*((rows[each][key], rows[each]["pilots"]) for each in (best, "icsi")))
        for name, key in (("coherence", "simulated_rate"), ("sum_rate_coherence", "sum_rate"))
    }
    return {"against": best, **lengths}


def compared(
    source: Source,
    methods: Iterable[Any] | None,
    options: Mapping[str, Any],
    pilots: PilotSettings,
    *,
    icsi_optimizer: str = "lbfgs",
    plot: PathLike | None = None,
    logdir: PathLike | None = None,
    callback: Callback | None = None,
    curves: bool = True,
) -> Comparison:
    """`compare`, with all that the command reports."""
    require_single(source)
    require_choice("icsi_optimizer", icsi_optimizer, ("lbfgs", "ga"))
    if "method" in options:
        raise InputError("method: a comparison has several; give them as methods")
    chosen = design_options({**options, "samples": _samples(source, options)})
    if not isinstance(methods, str) and isinstance(methods, Iterable):
        methods = list(methods)
    if plot is not None:
        require_writable(plot, PICTURE_SUFFIXES)
    require_inputs_kept([plot], [source, *chosen.values()])
    with prepared(source, None) as source:
        given = Options(**chosen, icsi_optimizer=icsi_optimizer)
        named = _methods(methods, given.checkpoint)
        conditions = Conditions.of(source, given, pilots, Monitor(callback))
        result = _begun(conditions, source)
        warn_of_unused_checkpoint(given, named.values())
        if source.random_users:  # `icsi` meets the same drops.
            conditions = replace(
                conditions, options=replace(conditions.options, drops=result.options.drops)
            )
        if logdir is not None:
            writable_folder(logdir)
        began = time.perf_counter()
        _run_all(conditions, result, named, methods is not None)
        seconds = max(_CURVE_SECONDS, _CURVE_SHARE * (time.perf_counter() - began))
        _add_differences(result)
        _add_curves(
            conditions, result, curves * (_CURVE_SECONDS if result.interrupted else seconds)
        )
        result.crossing = _crossing(result)
        keys = dict.fromkeys([*_KEYS, *(key for row in result.rows.values() for key in row)])
        result.rows = {name: keys | row for name, row in result.rows.items()}
        if plot is not None or logdir is not None:
            from torchstar.studies.report import report  # slow to import

            conditions.monitor.tell("drawing", 0)
            report(result, source, plot, logdir)
    return result


def compare(
    source: Source | PathLike,
    methods: Iterable[Any] | None = None,
    *,
    samples: int | None = None,
    coherence: int | None = None,
    pilot_dbm: float | None = None,
    perfect_csi: bool = False,
    icsi_optimizer: str = "lbfgs",
    overrides: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    plot: PathLike | None = None,
    logdir: PathLike | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> dict[str, dict[str, Any]]:
    """A row for each method, by its name: its rates on common draws, its time and its curve.

    A method of yours that fails has the status `failed` and its `error`, and the others go on.

    Args:
        source: a preset, a file or a loaded source.
        methods: names of ours, and your own functions, generators, modules or `FILE.py:NAME`.
            Differences are from the first. By default, all of ours that apply.
        samples: channel draws, or at most so many held-out snapshots; by default 200.
        coherence: symbols for which a channel stays the same; by default the source's, or 400.
        pilot_dbm: each user's pilot power; by default the source's, or else its `power_dbm`.
        perfect_csi: whether estimates are exact. Their pilots still cost time.
        icsi_optimizer: `lbfgs`, or `ga` as in the paper.
        overrides: values of the source's keys, as in `load`.
        plot: a .png, .pdf or .svg file for the results and the convergence curves.
        logdir: a folder for TensorBoard's events.
        callback: called as `callback(method or stage, done, total)`. Returning True, like Ctrl-C,
            ends the method that is running and leaves out the rest.
        options: those of `solve` for the design. A method's own win over them.

    Raises:
        InputError: for any input that cannot be used, or if every method fails.
    """
    require_single(source)
    with prepared(source, device, overrides) as loaded:
        result = compared(
            loaded,
            methods,
            {**options, "samples": samples},
            PilotSettings(coherence, pilot_dbm, perfect_csi),
            icsi_optimizer=icsi_optimizer,
            plot=plot,
            logdir=logdir,
            callback=callback,
        )
    for text in result.warnings():
        warn(text)
    return result.rows
