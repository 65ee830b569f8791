"""The least power for a rate, for any method: it is called for each trial power.

The surface is designed at one power, and the power is then found for that surface. At the best
surface the power is stationary, so a design made a decibel or two away needs hardly more of it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.draws.effective import user_channels
from torchstar.errors import InputError
from torchstar.methods.power_search import NEPERS_PER_DB, Excess, Found, least_level, secants
from torchstar.precoders.sinr import rate_of, sinr_of
from torchstar.problem.case import split
from torchstar.problem.channels import channels_of
from torchstar.problem.design import Design
from torchstar.problem.fitting import fitted, with_parameters
from torchstar.problem.measuring import estimators_of, measured, sharing_draws
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.problem import Method, Problem
from torchstar.problem.scorer import predicted
from torchstar.problem.slots import Slots
from torchstar.problem.summary import standard_error
from torchstar.search.run import UNREACHABLE, followed, rebased
from torchstar.tensors import power_of

ValuesAtPower = Callable[[Tensor], Tensor]
"""The values [B, S] of a fixed design at the powers [B], in watts. Their mean is the rate."""

# The rate is too high on a link set's training snapshots, so this share of them sets the power.
VALIDATION_SHARE = 0.25
_FIRST_HEADROOM = 30 * NEPERS_PER_DB  # A poor first surface must not send the design further.
_MOST_REDESIGNS = 4
_BRIEF_ITERATIONS = 24
_COARSE_DRAWS, _DROP_COARSE_DRAWS = 192, 48  # while the surface may still change
# Tolerances in the SINR's logarithm: then, for the answer on draws, and for an exact answer.
_COARSE, _ON_DRAWS, _EXACT = 0.02, 2e-3, 1e-5
_FITTED = 5e-4  # in place of the last, where parameters are fitted at each power
# Near its ceiling the rate hardly changes with the power, and the draws' noise decides where it
# crosses the target, or whether it does. If the power's error exceeds so many decibels, a rate
# within so many standard errors counts as the target.
_FLAT_DB, _FLAT_ERRORS = 1.0, 2.0
_NEAR_DB, _NEAR_KNOWN_DB = 2.0, 0.5  # A design made this near to its power is not made again.
_NO_POWER, _SLOPE_NEPERS = 1e-9, 0.25  # as a share of a trial power; a step down from it


def _needed_sinr(problem: Problem, slots: int = 1) -> Tensor:
    """About the SINR [B] at which the value is the target, if so many `slots` share the time.

    An own utility's value does not tell it, and the search needs only a first guess.
    """
    if not problem.metric.is_rate:
        return torch.ones_like(problem.scale)
    return sinr_of(slots * (problem.options.target_rate or 0) / problem.scale)


def _noise_floor(problem: Problem) -> Tensor:
    """The logarithm [B] of about the power that a random surface needs against noise.

    It is only where the search begins, and does not depend on the source's own power.
    """
    source, slots = problem.training, len(Slots.of(problem).problems)
    sinr = _needed_sinr(problem, slots)
    random = Design.given(replace(problem).random_surfaces(), redrawn=not problem.instances.exact)
    channels = user_channels(torch.cat(list(channels_of(problem, random, 16)), 1), source.columns)
    gains = power_of(channels).sum(-2).mean(1).double()
    costs = (source.weight * source.priority / gains).nan_to_num(0, 0).sum(-1)
    # A design gains up to N over a random surface; the middle is the safe guess.
    return (sinr * costs.where(costs > 0, 1) / source.elements**0.5).clamp(1e-30, 1e22).log()


def _remembering(curve: ValuesAtPower) -> ValuesAtPower:
    """The search comes back to the powers that it has just tried."""
    tried: dict[tuple[float, ...], Tensor] = {}

    def values(power: Tensor) -> Tensor:
        if (key := tuple(power.tolist())) not in tried:
            tried[key] = curve(power)
        return tried[key]

    return values


def _at_budget(problem: Problem, design: Design, power: Tensor) -> Design:
    """`_carried`, with an own utility's parameters fitted again. They may be watts, or balance the
    terms of a minimum."""
    design = _carried(problem, design, power)
    if problem.metric.is_rate or not problem.metric.counts:
        return design
    return replace(design, parameters=fitted(problem.at(power), design))


def _carried(problem: Problem, design: Design, power: Tensor) -> Design:
    """The design for another `power` [B]. An active surface's gains follow the power, so that its
    output stays about the same. Otherwise its budget would cap the rate at once."""
    if problem.training.amplifier is not None:
        assert design.power is not None
        before, after = (Slots.of(problem.at(each)) for each in (design.power, power))
        pairs = zip(before.problems, after.problems, strict=True)
        each = [new.feasible_set.carried(design.surfaces, old.feasible_set) for old, new in pairs]
        design = replace(design, run=replace(design.run, surface=after.surfaces(each)))
    return replace(design, power=power)


def _curve(training: Problem, validation: Problem, design: Design, draws: int) -> ValuesAtPower:
    if not OBJECTIVES[training.options.objective].drawn:
        return _remembering(lambda at: rate_of(predicted(training.at(at), design)["sinr"])[:, None])
    fixed = not validation.instances.exact and validation.training.amplifier is None
    pieces = list(channels_of(validation, design, draws)) if fixed else None
    estimators = estimators_of(training, design)

    def values(power: Tensor) -> Tensor:
        problem, adapted = validation.at(power), _at_budget(training, design, power)
        channels = pieces or channels_of(problem, adapted, draws)
        return measured(problem, adapted, channels, estimators).values  # type: ignore[return-value]

    return _remembering(values)


def _excess(problem: Problem, curve: ValuesAtPower, near: Tensor) -> Excess:
    """The value's excess over the target, in about nepers of power around the levels `near`."""
    target = problem.options.target_rate or 0

    def value(level: Tensor) -> Tensor:
        return curve(level.exp()).mean(-1).double()

    if problem.metric.is_rate:
        wanted = _needed_sinr(problem).log()
        return lambda at: (sinr_of(value(at) / problem.scale).log() - wanted).nan_to_num(
            -99, 99, -99
        )
    here = value(near)
    if (here >= target).any() and (value(near + math.log(_NO_POWER)) >= target).any():
        raise InputError(
            f"target_rate: the utility reaches {target:g} with next to no power, so there is no "
            "least one; give a higher target, and compute the value from system.power"
        )
    # The unit is the value's slope, or its distance from the target if that is more.
    unit = ((here - value(near - _SLOPE_NEPERS)) / _SLOPE_NEPERS).abs().fmax((here - target).abs())
    unit = unit.where((unit > 0) & unit.isfinite(), abs(target) or 1)
    return lambda at: ((value(at) - target) / unit).asinh().nan_to_num(-99, 99, -99)


def _with_power(
    training: Problem,
    validation: Problem,
    design: Design,
    coarse: ValuesAtPower,
    level: Tensor,
    floor: Tensor,
) -> Design:
    """With the least power for these surfaces. Its history ends at their rate there."""
    snapshots = validation.training.snapshots
    drawn = OBJECTIVES[training.options.objective].drawn and not training.instances.exact
    exact = not drawn or (training.training is validation.training and snapshots == 1)
    exact &= not (drawn and design.redrawn)
    curve = _curve(training, validation, design, sharing_draws(training)) if drawn else coarse
    excess, cheaper = (_excess(training, each, level) for each in (curve, coarse))
    tolerance = (_FITTED if design.parameters else _EXACT) if exact else _ON_DRAWS
    found = least_level(excess, level, floor, tolerance, cheaper)
    values, error = curve(power := found.level.exp()), None
    if not exact and values.shape[1] > 1:
        # A link set's draws may repeat its snapshots, or be the subcarriers of a few.
        repeats = max(1, values.shape[1] / (snapshots or math.inf)) if snapshots != 1 else 1
        slope = (coarse(power * 10**0.05) - coarse(power * 10**-0.05)).mean(-1)  # for one decibel
        error = standard_error(values) * repeats**0.5 / slope.clamp_min(0)
    if error is not None and snapshots is None and (flat := error > _FLAT_DB).any():
        slack = _FLAT_ERRORS * standard_error(values).unsqueeze(-1)
        lenient = _excess(training, lambda power: curve(power) + slack, level)
        lower = least_level(lenient, floor, floor, tolerance, cheaper)
        taken = flat & lower.reached
        error = (
            ((found.level - lower.level) / NEPERS_PER_DB).clamp_min(_FLAT_DB).where(taken, error)
        )
        found = Found(*(new.where(taken, old) for new, old in zip(lower, found, strict=True)))
        values = curve(power := found.level.exp())
    design = _at_budget(training, design, power)
    run = replace(design.run, status=design.run.status.where(found.reached, UNREACHABLE))
    run.trace[..., 0] = rebased(run.trace[..., 0], values.mean(-1).double())
    return replace(design, run=run, power_error=error, still_rising=found.still_rising, noisy=True)


def _one_batch(method: Method, problem: Problem) -> Design:
    options, monitor, exact = problem.options, problem.monitor, problem.instances.exact
    training, validation = map(
        problem.on, split(problem.training, 0 if exact else VALIDATION_SHARE)
    )
    draws = _DROP_COARSE_DRAWS if options.per_drop else _COARSE_DRAWS

    def designed(given: Problem, level: Tensor) -> tuple[Design, ValuesAtPower]:
        at = given.at(level.exp())
        design = with_parameters(at, replace(method(at), prediction=None, power=level.exp()))
        return design, _curve(training, validation, design, draws)

    level = floor = _noise_floor(training)
    if not options.start_only:
        stages = list(monitor.stages)
        cheap = OBJECTIVES[options.objective].stochastic or exact
        steps = min(int(options.limit), _BRIEF_ITERATIONS if cheap else 0)
        coarse = designed(training.with_options(starts=1, max_iterations=steps), floor)[1]
        level = secants(_excess(problem, coarse, floor), floor, floor + _FIRST_HEADROOM, _COARSE)[0]
        monitor.stages[:] = stages  # That design only chose the first power.
    design, coarse = designed(training, level)
    near = (_NEAR_KNOWN_DB if exact else _NEAR_DB) * NEPERS_PER_DB
    for _ in range(_MOST_REDESIGNS):
        before, level = (
            level,
            least_level(_excess(problem, coarse, level), level, floor, _COARSE).level,
        )
        if (level - before).abs().max() < near or monitor.stopped:
            break
        warm = _carried(training, design, level.exp()).surfaces
        later, coarse = designed(replace(training, warm=warm), level)
        design = replace(later, run=followed(design.run, later.run))
    return _with_power(training, validation, design, coarse, level, floor)


def least_power(method: Method) -> Method:
    """An instance that no power serves is UNREACHABLE, and gets the power of its best rate."""

    def for_target(problem: Problem) -> Design:
        designs = [_one_batch(method, batch) for batch in problem.batches(sharing_draws(problem))]
        problem.monitor.ran("a secant search for the least power, in turn with the design")
        return Design.joined(designs)

    return for_target
