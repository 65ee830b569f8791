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
from torchstar.methods.power_search import NEPERS_PER_DB, Excess, Found, least_level, secants
from torchstar.optimizers.run import UNREACHABLE, followed, rebased
from torchstar.precoders.sinr import rate_of
from torchstar.problem.case import split
from torchstar.problem.channels import training_channels
from torchstar.problem.design import Design
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.problem import Method, Problem
from torchstar.problem.scorer import (
    estimator_of,
    measured,
    predicted,
    sharing_draws,
    standard_error,
    with_parameters,
)
from torchstar.problem.slots import Slots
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


def _noise_floor(problem: Problem) -> Tensor:
    """The logarithm [B] of about the power that a random surface needs against noise.

    It is only where the search begins, and does not depend on the source's own power.
    """
    source, slots = problem.training, len(Slots.of(problem).problems)
    sinr = problem.metric.needed_sinr(problem, slots)
    channels = user_channels(torch.cat(training_channels(problem, None, 16), 1), source.users)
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
    fixed = validation.known is None and validation.training.amplifier is None
    pieces = training_channels(validation, design, draws) if fixed else None
    estimator = estimator_of(training, design)

    def values(power: Tensor) -> Tensor:
        problem = validation.at(power)
        fitted = training.metric.at_budget(training.at(power), _carried(training, design, power))
        own = pieces or training_channels(problem, fitted, draws)
        return measured(problem, fitted, own, estimator).values  # type: ignore[return-value]

    return _remembering(values)


def _excess(problem: Problem, curve: ValuesAtPower, near: Tensor) -> Excess:
    """For a search that begins at the levels `near`."""
    excess = problem.metric.excess(problem, lambda at: curve(at).mean(-1).double(), near.exp())
    return lambda level: excess(level.exp()).nan_to_num(-99, 99, -99)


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
    drawn = OBJECTIVES[training.options.objective].drawn and training.known is None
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
    design = training.metric.at_budget(training.at(power), _carried(training, design, power))
    run = replace(design.run, status=design.run.status.where(found.reached, UNREACHABLE))
    run.trace[..., 0] = rebased(run.trace[..., 0], values.mean(-1).double())
    return replace(design, run=run, power_error=error, still_rising=found.still_rising, noisy=True)


def _joined(curves: list[ValuesAtPower]) -> ValuesAtPower:
    """Of a batch, from each scenario's."""
    return lambda power: torch.cat(
        [curve(own) for curve, own in zip(curves, power.chunk(len(curves)), strict=True)]
    )


def _one_batch(method: Method, problem: Problem) -> Design:
    """The method designs for all of a batch at once. Each scenario is measured alone."""
    options, monitor = problem.options, problem.monitor
    parts = split(problem.training, VALIDATION_SHARE * (problem.known is None))
    training, validation = (replace(problem, training=part) for part in parts)
    scenarios = list(zip(training.singles(), validation.singles(), strict=True))
    size = problem.count // len(scenarios)
    draws = _DROP_COARSE_DRAWS if options.per_drop else _COARSE_DRAWS

    def each(design: Design) -> list[Design]:
        return [design.part(first, size) for first in range(0, problem.count, size)]

    def designed(given: Problem, level: Tensor) -> tuple[Design, list[ValuesAtPower]]:
        at = given.at(level.exp())
        designs = each(replace(method(at), prediction=None, power=level.exp()))
        designs = list(map(with_parameters, at.singles(), designs))
        pairs = zip(scenarios, designs, strict=True)
        return Design.joined(designs), [_curve(*one, own, draws) for one, own in pairs]

    level = floor = torch.cat([_noise_floor(one) for one in training.singles()])
    if not options.start_only:
        stages = list(monitor.stages)
        cheap = OBJECTIVES[options.objective].stochastic or problem.known is not None
        steps = min(int(options.limit), _BRIEF_ITERATIONS * cheap)
        coarse = designed(training.with_options(starts=1, max_iterations=steps), floor)[1]
        excess = _excess(problem, _joined(coarse), floor)
        level = secants(excess, floor, floor + _FIRST_HEADROOM, _COARSE)[0]
        monitor.stages[:] = stages  # That design only chose the first power.
    design, coarse = designed(training, level)
    near = (_NEAR_DB if problem.known is None else _NEAR_KNOWN_DB) * NEPERS_PER_DB
    for _ in range(_MOST_REDESIGNS):
        excess = _excess(problem, _joined(coarse), level)
        before, level = level, least_level(excess, level, floor, _COARSE).level
        if (level - before).abs().max() < near or monitor.stopped:
            break
        warm = _carried(training, design, level.exp()).surfaces
        later, coarse = designed(replace(training, warm=warm), level)
        design = replace(later, run=followed(design.run, later.run))

    columns = zip(
        scenarios, each(design), coarse, level.split(size), floor.split(size), strict=True
    )
    return Design.joined(
        [_with_power(*one, own, curve, at, low) for one, own, curve, at, low in columns]
    )


def least_power(method: Method) -> Method:
    """An instance that no power serves is UNREACHABLE, and gets the power of its best rate."""

    def for_target(problem: Problem) -> Design:
        designs = [_one_batch(method, batch) for batch in problem.batches()]
        problem.monitor.ran("a secant search for the least power, in turn with the design")
        return Design.joined(designs)

    return for_target
