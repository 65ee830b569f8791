"""A warning wherever a number should not be trusted."""

import warnings
from collections import Counter
from collections.abc import Sequence

from torch import Tensor

from torchstar.draws.fading import fading_of
from torchstar.errors import ConvergenceWarning, InputError
from torchstar.objectives import sampled
from torchstar.optimizers.run import Status
from torchstar.optimizers.solution import Evaluation
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import Problem
from torchstar.solver.slots import Slots
from torchstar.sources.doubts import warn_of_zero_snapshots
from torchstar.sources.rank import shortfall, warn_of_low_rank
from torchstar.sources.source import Source, user_name
from torchstar.tensors import device_generator, power_of

_SNAPSHOTS_PER_ELEMENT = 2
_MISSED_ERRORS = 5  # The power was found on other draws, whose error adds to that of the score.
_CALLER = 4  # the stack level of whoever called `solve` or `evaluate`


def _served_at_once(problem: Problem) -> list[Source]:
    if not problem.switching:
        return [problem.source]
    return [slot.source for each in problem.singles() for slot in Slots.of(each).problems]


def check_rank(problem: Problem) -> None:
    """Zero forcing needs a dimension for each user, and max-min has a ceiling without."""
    if problem.options.precoder == "zf":
        for reason in filter(None, map(shortfall, _served_at_once(problem))):
            raise InputError(f"precoder: zf would divide by zero, since {reason}; or use rzf")
    elif problem.own is None and problem.scheme.utility.serves_all:
        for source in _served_at_once(problem):
            warn_of_low_rank(source, _CALLER)


def warn_of_few_snapshots(to_design: Problem, to_report: Problem) -> None:
    options, elements, count = (
        to_design.options,
        to_design.source.elements,
        to_design.source.snapshots,
    )
    if count is None or options.start_only or (count == 1 and to_report.past is None):
        return
    needed, frozen = _SNAPSHOTS_PER_ELEMENT * elements, sampled.FROZEN_SAMPLES
    fault = None
    if options.objective == "sampled" and frozen < min(needed, count + 1):
        fault = f"sampled uses only {frozen} snapshots", "use objective delivered"
    elif count < needed:
        fault = (
            f"only {count} snapshots are left",
            "give more, or use instantaneous for known channels",
        )
    if fault:
        layout = getattr(to_design.source, "other_layout", "")
        axes = f"; or if the elements come first in your arrays, name the axes: {layout}"
        warnings.warn(
            f"{fault[0]} to design {elements} elements on, so the surface will fit their noise; "
            f"{fault[1]}{axes * bool(layout)}",
            stacklevel=_CALLER,
        )
    if to_report.past is None:
        message = "no snapshot is held out, so the rate flatters the surface; raise holdout"
        warnings.warn(message, stacklevel=_CALLER)


def warn_of_statuses(problem: Problem, statuses: Sequence[Status], what: str) -> None:
    precision = "float64, or " * (problem.source.dtype.itemsize < 8)
    advice = {
        Status.MAX_ITERATIONS: "raise max_iterations or tolerance",
        Status.STALLED: f"use {precision}another start or optimizer",
    }
    for status, count in Counter(statuses).items():
        if status in advice and not problem.options.start_only:
            who = f" for {count} of {len(statuses)} {what}" if len(statuses) > 1 else ""
            message = (
                f"{problem.options.optimizer} did not converge{who} ({status}); {advice[status]}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=_CALLER)


def ceiling_cause(problem: Problem) -> str:
    """What keeps more power from raising the rate."""
    source, precoder = problem.source, problem.options.precoder
    causes = {
        "the hardware's distortion grows with the power (kappa_bs, kappa_ue)": bool(
            (source.kappa_bs + source.kappa_ue).any()
        ),
        "errors of estimation leave interference (pilot_dbm)": source.pilots is not None,
        "the precoder mrt leaves the interference": precoder == "mrt" and source.users > 1,
    }
    found = [cause for cause, holds in causes.items() if holds]
    found += {
        reason.split("; ")[0] for reason in map(shortfall, _served_at_once(problem)) if reason
    }
    return "; ".join(found) or "a user gets no signal, or cannot be told from another"


def warn_of_missed_target(problem: Problem, result: Evaluation, reached: Tensor) -> None:
    """If the held-out snapshots miss a target that the others `reached`."""
    target, error = problem.options.target_rate, result.simulated_rate_error
    if target is None or error is None or problem.past is None:
        return
    if (reached & ((result.rate - target).abs() > _MISSED_ERRORS * error + 1e-3 * target)).any():
        warnings.warn(
            "the delivered rate is further from target_rate than chance explains: the snapshots "
            "that set the power differ from the held-out ones; give more, or mix them",
            stacklevel=_CALLER,
        )


def _warn_of_no_value(problem: Problem, result: Evaluation) -> None:
    assert result.undefined_draws is not None
    assert result.snapshot_values is not None
    count, total = int(result.undefined_draws.sum()), result.snapshot_values.numel()
    if count or not result.value.isfinite().all():  # type: ignore[union-attr]
        sound = result.value.isfinite().all()  # type: ignore[union-attr]
        warnings.warn(
            f"the utility gave NaN or infinity on {count} of {total * problem.source.subcarriers} "
            f"draws, so {'the value is that of the others only' if sound else 'there is no value'}",
            stacklevel=_CALLER + 1,
        )


def warn_of_result(problem: Problem, result: Evaluation, surface: Tensor | None) -> None:
    """Say why a rate or a value is 0, is no number, or has no error."""
    source, objective = problem.source, problem.options.objective
    if source.snapshots == 1 and problem.past is not None:
        message = "only one snapshot is held out, so the result has no standard error; give more"
        warnings.warn(message, stacklevel=_CALLER)
    if source.pilots is not None and problem.past is None and source.snapshots == 1:
        message = "the estimator's moments are from the lone snapshot itself, which flatters it"
        warnings.warn(f"{message}; give more snapshots", stacklevel=_CALLER)
    unreachable = warn_of_zero_snapshots(source, problem.past)
    if problem.own is not None:
        _warn_of_no_value(problem, result)
    elif not result.sinr.isfinite().all():
        drawn = OBJECTIVES[objective].drawn
        other = "check the source's levels" if drawn else "use objective delivered"
        message = f"{objective} could not be computed for this surface, so there is no rate"
        warnings.warn(f"{message}; {other}", ConvergenceWarning, stacklevel=_CALLER)
    elif surface is not None and not result.sinr.all() and not unreachable:
        draws = fading_of(source).draw(4, device_generator(source.device, 0, "scoring"))
        heard = power_of(draws.channels(surface)).sum((-3, -2)).view(-1, source.users)
        who = user_name(int(heard[result.sinr.view(-1).argmin()].argmin()))
        warnings.warn(f"this surface gives {who} zero gain, so the rate is 0", stacklevel=_CALLER)
