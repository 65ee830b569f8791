"""A warning wherever a number should not be trusted."""

import math
from collections import Counter
from collections.abc import Sequence

from torch import Tensor

from torchstar.draws.effective import user_channels
from torchstar.draws.fading import fading_of
from torchstar.errors import ConvergenceWarning, InputError, StatusWarning, ZeroGainWarning, warn
from torchstar.objectives import frozen
from torchstar.problem.case import Case
from torchstar.problem.design import Design
from torchstar.problem.options import is_own, recorded_name
from torchstar.problem.parts import OBJECTIVES, PRECODERS, PROTOCOLS, uses_optimizer
from torchstar.problem.problem import Problem
from torchstar.problem.slots import Slots
from torchstar.problem.solution import Evaluation
from torchstar.search.run import Status
from torchstar.sources.amplifier import require_headroom
from torchstar.sources.plausibility import warn_of_zero_snapshots
from torchstar.sources.rank import shortfall, warn_of_low_rank
from torchstar.sources.source import Source, user_name
from torchstar.surfaces.response import largest_gain
from torchstar.surfaces.table import most_gain
from torchstar.tensors import device_generator, power_of

_SNAPSHOTS_PER_ELEMENT = 2
_ROUNDING = 1e-3  # of a passive response's gain
_MISSED_ERRORS = 5  # The power was found on other draws, whose error adds to that of the score.


def _served_at_once(problem: Problem) -> list[Source]:
    if not problem.options.slotted:
        return [problem.served.training]
    return [slot.training for each in problem.singles() for slot in Slots.of(each).problems]


def check_rank(problem: Problem) -> None:
    """Zero forcing needs a dimension for each user, and max-min has a ceiling without."""
    name = problem.options.precoder
    if name in PRECODERS and PRECODERS[name].full_rank:
        for reason in filter(None, map(shortfall, _served_at_once(problem))):
            raise InputError(f"precoder: {name} would divide by zero, since {reason}; or use rzf")
    elif problem.metric.scheme.utility.serves_all:
        for source in _served_at_once(problem):
            warn_of_low_rank(source)


def check_amplifier(problem: Problem) -> None:
    """Something must limit an active surface's gains, before one is designed or drawn at random."""
    source, options = problem.training, problem.options
    if (amplifier := source.amplifier) is None or options.direct_only:
        return
    if options.states is None:
        if math.isinf(amplifier.budget) and math.isinf(amplifier.gain):
            raise InputError(
                "amplifier_noise_dbm: ideal elements with neither a budget nor a cap have no best "
                "gain; give amplifier_dbm or amplifier_gain_db, or a table of states"
            )
        return
    powers = power_of(options.states.coefficients)
    least = float(powers.sum(-1).min()) * source.elements
    require_headroom(amplifier, least, "even in the table's weakest state", "add weaker states")
    if options.slotted and powers.all(-1).any():
        raise InputError(
            "states: under ts an active surface's output counts only the slot's own side, and some "
            "states serve both; keep the rows that serve one side, or use protocol es"
        )


def check_gains(problem: Problem, surfaces: Tensor) -> None:
    """Refuse `surfaces` [..., 2, N] that this source's elements cannot show."""
    source, amplifier, gains = problem.training, problem.training.amplifier, power_of(surfaces)
    if not problem.options.slotted:
        gains = gains.sum(-2)
    elif amplifier is not None:
        gains = gains[..., source.side.unique(), :]
    if (most := float(gains.max())) > most_gain(source) + 1e-6:
        fix = "keep |transmission|² + |reflection|² ≤ 1, use protocol ts, or set amplifier_dbm"
        raise InputError(
            f"coefficients: an element gives out {most:.3g} times the energy that it receives; "
            + (
                f"set amplifier_gain_db to {10 * math.log10(most):.3g} or more"
                if amplifier
                else fix
            )
        )
    if amplifier is not None:
        total = float(gains.sum(-1).max())
        require_headroom(amplifier, total, "at this surface's gains", "use lower gains")


def warn_of_gain(problem: Problem, matrices: Tensor) -> None:
    """Of a response Θ [..., 2, F, N, L] that is not passive. Connected elements always are."""
    options = problem.options
    if options.surface_model is None and not options.stored_response:
        return
    if (most := largest_gain(matrices.nan_to_num(0))) > 1 + _ROUNDING:
        warn(
            f"the surface's response gives out up to {most:.4g} times the energy that it receives, "
            "which no passive surface can; the rate counts that gain, and no amplifier's noise"
        )


def warn_of_few_snapshots(case: Case, count: int | None) -> None:
    """`count` snapshots, or for None any number of draws, are left for the surface's design."""
    options, source = case.problem.options, case.problem.training
    if options.from_pilots and case.in_sample:
        warn("the prior is from the scored snapshots, so the rate is too high; raise holdout")
    if count is None or options.start_only or options.instantaneous:
        return
    if count == 1 and not case.held_out:
        return
    needed, used = _SNAPSHOTS_PER_ELEMENT * source.elements, frozen.FROZEN_SAMPLES
    objective, fault = OBJECTIVES[options.objective], None
    if objective.drawn and not objective.stochastic and used < min(needed, count + 1):
        fault = f"{options.objective} uses only {used} snapshots", "use objective delivered"
    elif count < needed:
        fix = "give more, or use instantaneous for known channels"
        fault = f"only {count} snapshots are left", fix
    if fault:
        layout = getattr(source, "other_layout", "")
        axes = f"; or if the elements come first in your arrays, name the axes: {layout}"
        warn(
            f"{fault[0]} to design {source.elements} elements on, so the surface will fit their "
            f"noise; {fault[1]}{axes * bool(layout)}"
        )
    if not case.held_out:
        warn("no snapshot is held out, so the rate is too high for any others; raise holdout")


def warn_of_idle_half(problem: Problem) -> None:
    if problem.options.protocol == "conventional" and not problem.occupied.all():
        warn(
            "all users are on one side, so under conventional half of the elements serve nobody; "
            "for an ordinary RIS of all the elements, use protocol reflect or es"
        )


def warn_of_no_pilots(problem: Problem, design: Design) -> None:
    if problem.options.from_pilots and is_own(problem.options.method) and not design.patterns:
        warn(
            f"{recorded_name(problem.options.method)} asked for no pilots, so it knew nothing of "
            "its channels: with pilot_dbm, problem.links gives only other channels as a prior; "
            "call problem.received_pilots, or leave pilot_dbm out for known channels"
        )


def warn_of_fitting(case: Case, design: Design) -> None:
    """Of what a given `design` leaves to be chosen on the snapshots that score it."""
    options = case.problem.options
    open_choices = {
        "the estimator is": case.test.pilots is not None and design.beams is None,
        "mmse's powers are": options.fixed_powers and not design.parameters,
        "the share of time is": options.slotted and design.time_share is None,
    }
    for what, is_open in open_choices.items():
        if is_open and case.in_sample and not options.instantaneous:
            warn(f"{what} fitted on the scored snapshots, so the rate is too high; give a holdout")


def warn_of_statuses(problem: Problem, statuses: Sequence[Status]) -> None:
    options = problem.options
    precision = "float64, or " * (problem.training.dtype.itemsize < 8)
    advice = {
        Status.MAX_ITERATIONS: "raise max_iterations or tolerance",
        Status.STALLED: f"use {precision}another start or optimizer",
    }
    name = options.optimizer if uses_optimizer(options.method) else recorded_name(options.method)
    for status, count in Counter(statuses).items():
        if status in advice and not options.start_only:
            who = f" for {count} of {len(statuses)} {options.instances}" * (len(statuses) > 1)
            warn(f"{name} did not converge{who} ({status}); {advice[status]}", StatusWarning)


def ceiling_cause(problem: Problem, rate: float) -> str:
    """What keeps more power from raising the `rate`."""
    source, precoder = problem.training, problem.options.precoder
    if problem.options.own:
        return "the utility's value stops rising with system.power"
    if rate == 0:
        direct = problem.options.direct_only
        return "a user has no direct link, and no surface" if direct else "a user gets no signal"
    causes = {
        "the hardware's distortion grows with the power (kappa_bs, kappa_ue)": bool(
            (source.kappa_bs + source.kappa_ue).any()
        ),
        "errors of estimation leave interference (pilot_dbm)": source.pilots is not None,
        "the surface's output is limited (amplifier_dbm)": (
            source.amplifier is not None
            and math.isfinite(source.amplifier.budget)
            and not problem.options.direct_only
        ),
        f"the precoder {precoder} leaves the interference": (
            PRECODERS[precoder].interferes and source.users > 1
        ),
    }
    found = [cause for cause, holds in causes.items() if holds]
    found += {
        reason.split("; ")[0] for reason in map(shortfall, _served_at_once(problem)) if reason
    }
    return "; ".join(found) or "a user gets no signal, or cannot be told from another"


def warn_of_missed_target(case: Case, result: Evaluation, reached: Tensor) -> None:
    """If the held-out snapshots miss a target that the others `reached`."""
    target, error = case.problem.options.target_rate, result.simulated_rate_error
    value, error = (
        (result.rate, error) if result.value is None else (result.value, result.value_error)
    )
    if target is None or error is None or not case.held_out:
        return
    if (reached & ((value - target).abs() > _MISSED_ERRORS * error + 1e-3 * abs(target))).any():
        warn(
            f"the {'delivered rate' if result.value is None else 'value'} is further from "
            "target_rate than chance explains: the snapshots that set the power differ from the "
            "held-out ones; give more, or mix them"
        )


def _warn_of_no_value(case: Case, result: Evaluation, value: Tensor) -> None:
    assert result.undefined_draws is not None
    assert result.snapshot_values is not None
    count, total = int(result.undefined_draws.sum()), result.snapshot_values.numel()
    if count or not value.isfinite().all():
        left = (
            "the value is that of the others only"
            if value.isfinite().all()
            else "there is no value"
        )
        each = case.problem.options.scored_samples if case.problem.options.per_drop else 1
        draws = f"{count} of {total * each * case.test.subcarriers} draws"
        warn(f"the utility gave NaN or infinity on {draws}, so {left}")


def _warn_of_constraints(case: Case, result: Evaluation) -> None:
    if result.infeasible is None or not result.infeasible.any():
        return
    assert result.constraint_values is not None
    assert result.constraint_failures is not None
    least = (
        result.constraint_values.flatten(0, -2)
        if case.test.batch_shape
        else result.constraint_values[None]
    )
    failures = result.constraint_failures.view_as(least).sum(0).tolist()
    pairs = enumerate(zip(failures, least.amin(0).tolist(), strict=True))
    several = case.count > 1
    by = "by up to" if several else "by"
    broken = [f"constraint {i} {by} {-value:.3g}" for i, (count, value) in pairs if count]
    who = f" for {int(result.infeasible.sum())} of {case.count} {case.problem.options.instances}"
    few = "; a design meets them on its own snapshots, so more of those may help" * case.held_out
    warn(
        f"the result is infeasible{who * several}: it misses {' and '.join(broken)}{few}",
        StatusWarning,
    )


def warn_of_result(case: Case, design: Design, result: Evaluation) -> None:
    """Say why a rate or a value is 0, is no number, or has no error."""
    source, options = case.test, case.problem.options
    # Undefined values and unreachable targets are counted under their own names.
    counted = result.value is not None or (options.pooled and options.target_rate)
    training = case.problem.training if case.held_out else None
    no_path = not counted and warn_of_zero_snapshots(source, training)
    if source.snapshots == 1 and case.held_out:
        warn("only one snapshot is held out, so the result has no standard error; give more")
    if source.pilots is not None and not case.held_out and source.snapshots == 1:
        warn(
            "the estimator's moments are from the lone snapshot itself, so the rate is too high; "
            "give more snapshots"
        )
    if result.value is not None:
        _warn_of_no_value(case, result, result.value)
        _warn_of_constraints(case, result)
    elif not result.sinr.isfinite().all():
        drawn = OBJECTIVES[options.objective].drawn
        other = "check the source's levels" if drawn else "use objective delivered"
        message = f"{options.objective} could not be computed for this surface, so there is no rate"
        warn(f"{message}; {other}", ConvergenceWarning)
    elif options.direct_only:  # Users without a direct link get nothing, as is meant.
        if not source.has_direct_links:
            warn("no user has a direct link, so without a surface none is served")
    elif options.instantaneous:
        if not (PROTOCOLS[options.protocol].transmits or no_path or result.sinr.all()):
            message = f"under {options.protocol} a user behind the surface has only its direct link"
            warn(f"{message}, so the rate is 0", ZeroGainWarning)
    elif not (no_path or result.sinr.all()):
        draws = fading_of(source).draw(4, device_generator(source.device, 0, "test"))
        channels = user_channels(draws.channels(design.surfaces), source.columns)
        received = source.receivers.summed(power_of(channels).sum((-3, -2)))
        received = received.where(source.served, math.inf).view(-1, source.users)
        who = user_name(int(received[result.sinr.view(-1).argmin()].argmin()))
        warn(f"this surface gives {who} zero gain, so the rate is 0", ZeroGainWarning)
