"""`compare`: several methods on one source, scored on the same channel draws."""

import functools
import math
import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from torchstar.api.networks import (
    own_code,
    require_checkpoint,
    require_checkpoint_taken,
    warn_of_unused_checkpoint,
)
from torchstar.api.sources import SourceLike, prepared
from torchstar.errors import InputError, MethodError, blaming, require_choice, warn
from torchstar.io.atomic import (
    PICTURE_SUFFIXES,
    PathLike,
    require_inputs_kept,
    require_writable,
    writable_folder,
)
from torchstar.io.overrides import merged
from torchstar.problem.case import Case
from torchstar.problem.channels import scoring_count
from torchstar.problem.option_table import OPTIONS
from torchstar.problem.options import DROPS, Options, default_samples, is_own
from torchstar.problem.parts import METHODS, OBJECTIVES, OWN_KIND
from torchstar.progress import Callback, Monitor
from torchstar.sources.source import Source
from torchstar.studies.arguments import design_options, named_methods, require_single, source_keys
from torchstar.studies.conditions import Conditions, identity
from torchstar.studies.convergence import Curve, fill
from torchstar.studies.curves import CURVE, common_holdout, parse_curves, require_curves_apart
from torchstar.studies.grid import OBJECT, Curves
from torchstar.studies.labels import Labels
from torchstar.studies.overhead import PilotSettings, crossing
from torchstar.studies.ranking import Measure, goals, paired_error, problem_of
from torchstar.studies.rows import CURVE_KEYS, UNSOLVED, Row, failed_row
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


@dataclass
class Comparison:
    options: Options  # settled, for a fixed surface under energy splitting
    measure: Measure
    samples: int  # the draws or snapshots that the methods were scored on
    coherence: int | None  # None if no pilots are counted
    pilot_dbm: float | None  # None under perfect CSI too
    pilots_assumed: bool  # whether they are counted although the source states none
    sources: dict[str, Source] = field(default_factory=dict)  # of each method and curve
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


@dataclass(frozen=True)
class _Contender:
    """What a row is the result of."""

    method: Any  # None for the default
    conditions: Conditions
    curve: dict[str, Any] | None = None  # its keys and values, if it is one of the user's curves


def _contenders(
    methods: Mapping[str, Any],
    curves: Curves,
    options: Options,
    source_with: Callable[[Mapping[str, Any]], Source],
    pilots: PilotSettings,
    monitor: Monitor,
) -> dict[str, _Contender]:
    """`source_with` gives the source under a curve's keys."""
    if shared := methods.keys() & curves.keys():
        raise InputError(f"curve {min(shared)}: a method has that name; give it another label")
    source = source_with({})
    parts = dict.fromkeys(methods, (source, options))
    methods = dict(methods)
    for label, curve in curves.items():
        with blaming(f"curve {label}"):
            own = replace(options, **{k: v for k, v in curve.items() if k in OPTIONS})
            if curve.get("states", "") is None:  # Ideal elements stand beside the tables.
                own = replace(own, ports=None)
            method = own.method
            methods[label] = (
                own_code("method", method, own.checkpoint) if is_own(method) else method
            )
            parts[label] = source_with(curve), replace(own, method=None)
    if not all(own.instantaneous for _, own in parts.values()):  # All meet the same drops.
        for name, (source, own) in parts.items():
            if source.random_users and own.drops is None:
                parts[name] = source, replace(own, drops=DROPS)
    # Assumed pilots change what a row's rates mean, so all rows have them or none has.
    for assume in (True, False):
        conditions = {k: Conditions.of(*v, pilots, monitor, assume) for k, v in parts.items()}
        if len({each.pilots_assumed for each in conditions.values()}) == 1:
            break
    return {name: _Contender(methods[name], conditions[name], curves.get(name)) for name in parts}


def _begun(conditions: Conditions) -> Comparison:
    """One without rows. Bad options are an error here, and no reason to skip a method."""
    require_checkpoint(conditions.source, conditions.options.checkpoint)
    case, pilots = conditions.case("es", "es"), conditions.pilots
    options, assumed = case.problem.options, conditions.pilots_assumed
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


def _named_in_errors(name: str, contender: _Contender) -> AbstractContextManager[None]:
    return nullcontext() if contender.curve is None else blaming(f"curve {name}")


def _begun_for_all(contenders: Mapping[str, _Contender]) -> Comparison:
    """One without rows. The contenders must have one kind of result."""
    begun: list[Comparison] = []
    for name, each in contenders.items():
        if each.curve is None and begun:  # The methods all have the same conditions.
            continue
        with _named_in_errors(name, each):
            begun.append(_begun(each.conditions))
            if (own := begun[-1].measure.key) != (first := begun[0].measure.key):
                raise InputError(f"it gives {own} and the first {first}; compare them separately")
    result = next((each for each in begun if each.coherence is not None), begun[0])
    return replace(result, sources={k: v.conditions.source for k, v in contenders.items()})


def _case(result: Comparison, name: str, contender: _Contender, named: bool) -> Case:
    method, conditions = contender.method, contender.conditions
    with _named_in_errors(name, contender):
        if method == "instantaneous" and conditions.pilots is not None:
            raise InputError(
                "methods: here instantaneous CSI is icsi; add --perfect-csi for known channels"
            )
        if method is None:
            require_checkpoint_taken(conditions.options)
        ours = isinstance(method, str)
        objective = METHODS[method].options.get("objective") if ours else None
        optional = objective in OBJECTIVES and OBJECTIVES[objective].drawn and not named
        if not result.samples and (optional or method in ("no_surface", "icsi")):
            raise InputError(f"{name}: it needs channel draws; give --samples")
        return conditions.case(name, method, records=True)


def _description(result: Comparison, name: str, contender: _Contender) -> Row:
    method = contender.method
    kind = OWN_KIND if is_own(method) else METHODS[method or "pgam"].kind
    return {
        "kind": kind,
        CURVE: None if contender.curve is None else name,
        "utility": contender.conditions.options.utility_name.removeprefix(OBJECT),
        "compared_by": result.measure.key,
    }


def _run_all(
    result: Comparison, contenders: Mapping[str, _Contender], named: bool, monitor: Monitor
) -> None:
    """A method that is `named` and does not apply is an error, before any other has run."""
    for name, contender in contenders.items() if named else ():
        _case(result, name, contender, named)
    if any(is_own(each.method) for each in contenders.values()):
        # PyTorch's first optimiser imports for seconds, which is no part of a method's time.
        torch.optim.SGD([torch.zeros((), device=next(iter(result.sources.values())).device)])
    first_names: dict[object, str] = {}
    for name, contender in contenders.items():
        about = _description(result, name, contender)
        try:
            if result.interrupted:
                raise InputError("the comparison was interrupted")
            case = _case(result, name, contender, named)
            design = about[CURVE], identity(case)  # A curve may have a source of its own.
            if twin := first_names.get(design):
                result.results[name], row = result.results[twin], result.rows[twin]
            else:
                result.results[name], row = contender.conditions.result_of(case)
            result.rows[name] = row | about | {"same_as": twin}
            first_names.setdefault(design, name)
        except MethodError as error:
            result.rows[name] = failed_row(str(error)) | about
        except InputError as error:
            if named and not result.interrupted:
                raise
            result.skipped[name] = str(error).split(": ", 1)[-1].split("; ")[0]
        except KeyboardInterrupt:
            if not result.results:
                raise
            monitor.stopped = True
            result.skipped[name] = "the comparison was interrupted"
        result.interrupted = monitor.stopped
    if not result.results:
        errors = [row["error"] for row in result.rows.values()] or list(result.skipped.values())
        raise InputError(errors[0])


def _add_differences(result: Comparison) -> None:
    """From the first method. Two utilities have none, and nor have two objectives' predictions."""
    solved, first = result.solved, next(iter(result.rows))
    alike = ("utility",) if result.samples else ("utility", "objective")
    for name in solved if first in solved else ():
        own, reference = (result.measure.of(solved[each].solution) for each in (name, first))
        if all(result.rows[name][key] == result.rows[first][key] for key in alike):
            result.rows[name]["difference"] = own.value - reference.value
            result.rows[name]["difference_error"] = paired_error(own, reference)


def _curve(conditions: Conditions, own: Result, measure: Measure, goal: float | None) -> Curve:
    iterates = own.design.run.iterates
    steps = int(own.solution.iterations) if iterates is None else iterates.work[-1, 2]
    on_pilots = own.case.test.pilots is not None and conditions.source.pilots is not None
    if iterates and on_pilots and own.design.beams is not None and iterates.beams is None:
        iterates = None  # Without their beams they would be designs that spend other pilots.
    end = measure.of(own.solution).value, own.evaluations, own.solution.seconds, steps
    score = functools.partial(conditions.value_of, own, measure=measure)
    return Curve(iterates, end, score, measure.sign, goal, own.scoring_seconds)


def _add_curves(
    result: Comparison, contenders: Mapping[str, _Contender], seconds: float, monitor: Monitor
) -> None:
    """Each method's curve, and when it first came near to the best."""
    solved, measure = result.solved, result.measure
    estimates = {name: measure.of(each.solution) for name, each in solved.items()}
    problems = {
        name: problem_of(each.case.problem.options, contenders[name].curve or {})
        for name, each in solved.items()
    }
    near = goals(estimates, problems, measure)
    curves = {
        name: _curve(contenders[name].conditions, each, measure, near[name])
        for name, each in solved.items()
        if not result.rows[name]["same_as"]
    }
    with suppress(KeyboardInterrupt):  # The rows are done, and the curves keep what they have.
        fill(curves.values(), seconds, monitor)
    for name in solved:
        row = result.rows[name]
        curve = curves[row["same_as"] or name]
        row |= dict(zip(CURVE_KEYS, map(list, zip(*curve.points(), strict=True)), strict=True))
        for key in ("curve_evaluations", "curve_iterations"):
            row[key] = list(map(round, row[key]))
        if point := curve.arrival():
            row |= {"evaluations_to_best": round(point[1]), "seconds_to_best": point[2]}


def _crossing(result: Comparison) -> dict[str, Any] | None:
    rows = result.rows
    solved = {
        k: v for k, v in result.solved.items() if not rows[k][CURVE] and "sum_rate" in rows[k]
    }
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
    source: SourceLike,
    methods: Iterable[Any] | None,
    options: Mapping[str, Any],
    pilots: PilotSettings,
    *,
    curves: Mapping[str, Any] | None = None,
    labels: Labels | None = None,
    overrides: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    icsi_optimizer: str = "lbfgs",
    plot: PathLike | None = None,
    logdir: PathLike | None = None,
    callback: Callback | None = None,
    scores_iterates: bool = True,
) -> Comparison:
    """`compare`, with all that the command reports."""
    require_single(source)
    require_choice("icsi_optimizer", icsi_optimizer, ("lbfgs", "ga"))
    if "method" in options:
        raise InputError("method: a comparison has several; give them as methods")
    curves = parse_curves(curves, lambda _, x: os.fspath(x) if isinstance(x, os.PathLike) else x)
    if not isinstance(methods, str) and isinstance(methods, Iterable):
        methods = list(methods)
    if plot is not None:
        require_writable(plot, PICTURE_SUFFIXES)
    inputs = [value for each in (options, *curves.values()) for value in each.values()]
    require_inputs_kept([plot], [source, *inputs])
    with prepared(source, device, overrides) as loaded:

        def source_with(curve: Mapping[str, Any]) -> Source:
            if not (keys := source_keys(curve, loaded)):
                return loaded
            with prepared(source, device, merged(overrides or {}, keys)) as changed:
                return changed

        chosen = design_options({**options, "samples": _samples(loaded, options)})
        require_curves_apart(curves, {}, chosen, list(overrides or ()))
        share, monitor = common_holdout(curves, chosen), Monitor(callback)
        given = Options(**chosen, icsi_optimizer=icsi_optimizer, test_share=share)
        named = {} if curves and methods is None else _methods(methods, given.checkpoint)
        contenders = _contenders(named, curves, given, source_with, pilots, monitor)
        result = _begun_for_all(contenders)
        warn_of_unused_checkpoint(given, [each.method for each in contenders.values()])
        if logdir is not None:
            writable_folder(logdir)
        began = time.perf_counter()
        _run_all(result, contenders, methods is not None or bool(curves), monitor)
        seconds = max(_CURVE_SECONDS, _CURVE_SHARE * (time.perf_counter() - began))
        _add_differences(result)
        seconds = _CURVE_SECONDS if result.interrupted else seconds
        _add_curves(result, contenders, scores_iterates * seconds, monitor)
        result.crossing = _crossing(result)
        keys = dict.fromkeys([*_KEYS, *(key for row in result.rows.values() for key in row)])
        result.rows = {name: keys | row for name, row in result.rows.items()}
        if plot is not None or logdir is not None:
            from torchstar.studies.report import report  # slow to import

            monitor.tell("drawing", 0)
            report(result, labels or Labels(), plot, logdir)
    return result


def compare(
    source: SourceLike,
    methods: Iterable[Any] | None = None,
    *,
    curves: Mapping[str, Mapping[str, Any]] | None = None,
    samples: int | None = None,
    coherence: int | None = None,
    pilot_dbm: float | None = None,
    perfect_csi: bool = False,
    icsi_optimizer: str = "lbfgs",
    overrides: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    plot: PathLike | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    against: str | None = None,
    logdir: PathLike | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> dict[str, dict[str, Any]]:
    """A row for each method, by its name: its rates on common draws, its time and its curve.

    A method of yours that fails has the status `failed` and its `error`, and the others go on.

    Args:
        source: a preset, a file, a channel function or a loaded source.
        methods: names of ours, and your own functions, generators, modules or `FILE.py:NAME`.
            Differences are from the first. By default, all of ours that apply.
        curves: further rows by their labels, each with its own options and keys of the source, as
            in `sweep`. With these, there are no `methods` by default.
        samples: channel draws, or at most so many held-out snapshots; by default 200.
        coherence: symbols for which a channel stays the same; by default the source's, or 400.
        pilot_dbm: each user's pilot power; by default the source's, or else its `power_dbm`.
        perfect_csi: whether estimates are exact. Their pilots still cost time.
        icsi_optimizer: `lbfgs`, or `ga` as in the paper.
        overrides: values of the source's keys, as in `load`.
        plot: a .png, .pdf or .svg file for the results and the convergence curves.
        xlabel, ylabel, against: as in `torchstar.plot`.
        logdir: a folder for TensorBoard's events.
        callback: called as `callback(method or stage, done, total)`. Returning True, like Ctrl-C,
            ends the method that is running and leaves out the rest.
        options: those of `solve` for the design. A method's own win over them.

    Raises:
        InputError: for any input that cannot be used, or if every method fails.
    """
    labels = Labels(xlabel, ylabel, against)
    result = compared(
        source,
        methods,
        {**options, "samples": samples},
        PilotSettings(coherence, pilot_dbm, perfect_csi),
        curves=curves,
        labels=labels,
        overrides=overrides,
        device=device,
        icsi_optimizer=icsi_optimizer,
        plot=plot,
        logdir=logdir,
        callback=callback,
    )
    for text in result.warnings():
        warn(text)
    return labels.attached_to(result.rows)
