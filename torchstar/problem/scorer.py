"""The one scorer: draw, estimate, precode, measure."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, PilotNoise
from torchstar.draws.streams import Random, Streams, for_link
from torchstar.limits import require_memory
from torchstar.precoders.sinr import rate_of, sinr_of
from torchstar.problem.case import Case
from torchstar.problem.channels import (
    at_random,
    for_slots,
    moments_of,
    scoring_channels,
    training_channels,
)
from torchstar.problem.design import Design
from torchstar.problem.metric import Estimates, Outcome
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.pooling import over_drops, without_draws
from torchstar.problem.problem import Problem
from torchstar.problem.slots import Slots
from torchstar.problem.solution import Evaluation
from torchstar.progress import Monitor
from torchstar.sources.drops import RandomUsers
from torchstar.sources.source import Source
from torchstar.surfaces.uniform import random_starts
from torchstar.tensors import map_tensors, power_of

SHARING_DRAWS = 2048  # that choose the share of time; its error costs rate in first order
_PREDICTED_SURFACES = 32  # random ones, whose mean prediction stands for a random surface's
_TEST, _TRAINING = 0, 3  # the streams of the pilots' noise

Fields = dict[str, Any]
"""Those of an `Evaluation`, each with a leading axis for the scenarios."""


def sharing_draws(problem: Problem) -> int:
    """How many training draws choose a share of time or a power. A drop takes fewer."""
    options = problem.options
    return min(SHARING_DRAWS, max(256, 2 * options.samples)) if options.per_drop else SHARING_DRAWS


def estimator_of(problem: Problem, design: Design) -> Estimator | None:
    """For all of one scenario's users. None if the base station needs no estimates."""
    sounding, source = problem.sounding, problem.training
    if sounding is None or design.beams is not None:
        return None
    if problem.options.from_pilots:  # It has no statistics of a surface that is new each time.
        return Estimator.least_squares(source)
    slots, moments = Slots.of(problem), moments_of(problem, design)
    parts = [
        Estimator.of(map_tensors(lambda each: each[users], moments), sounding)  # noqa: B023
        for users in slots.users
    ]
    order = torch.cat(slots.users).argsort()
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Estimator(*(torch.cat(each)[order] for each in columns))


def _pilot_noise(problem: Problem, stream: int) -> Streams:
    device, seed = problem.training.device, problem.options.seed
    return Streams.of(device, seed, "pilots", stream, problem.first)


def measured(
    problem: Problem,
    design: Design,
    pieces: Iterable[Tensor],
    estimator: Estimator | None,
    subcarriers: int = 1,
    rng: Random | None = None,
) -> Outcome:
    """What channels [E, S, M, K] deliver, for one scenario or for E known channels.

    Without a share of time in the design, each instance gets the one that suits these channels.
    """
    slots, metric, sounding = Slots.of(problem), problem.metric, problem.sounding
    measures = list(map(metric.measure, slots.problems, slots.designs(design)))
    rng = rng or _pilot_noise(problem, _TRAINING)

    def in_slot(index: int, channels: Tensor) -> Outcome:
        users = slots.users[index]
        channels = slots.channels(index, channels)
        if estimator is None or sounding is None:
            return measures[index](channels, None)
        own, flat = map_tensors(lambda each: each[users], estimator), channels.flatten(0, 1)
        noise = PilotNoise.like(flat, for_link(rng, f"slot {index}"))
        known = own.estimate(flat, sounding, noise).view_as(channels)
        powers = [power_of(each).sum(-2) for each in (known - channels, channels)]
        outcome = measures[index](channels, Estimates(known, own, noise))
        return replace(outcome, estimation=torch.stack(powers, -2))

    with metric.seeded(problem):
        parts = [[in_slot(index, each) for index in range(len(measures))] for each in pieces]
        outcomes = [
            Outcome.joined(each, 1).over_subcarriers(subcarriers)
            for each in zip(*parts, strict=True)
        ]
        values = torch.stack([metric.values(problem, design, each.terms) for each in outcomes])
    if not slots.sides:
        return replace(outcomes[0], values=values[0], each_draw=values[0])
    return _in_turn(slots, outcomes, values, design.time_share)


def _in_turn(
    slots: Slots, outcomes: Sequence[Outcome], values: Tensor, time_share: Tensor | None
) -> Outcome:
    """One outcome from those of the time slots, whose rates are `values` [slots, E, S]."""
    shares = slots.shares(values.mean(-1), time_share).unsqueeze(-1)
    each_draw = total = slots.rate(values, shares)
    if slots.whole.metric.scheme.utility.serves_all:  # The worse slot's mean is the rate.
        worse = (shares * values).mean(-1, keepdim=True).argmin(0, keepdim=True)
        total = (shares * values).take_along_dim(worse, 0)[0]
    fields: Fields = {}
    for name in ("user_rates", "power_shares", "estimation", "precoders", "powers"):
        parts = [getattr(outcome, name) for outcome in outcomes]
        if name in ("user_rates", "power_shares"):
            parts = [share.unsqueeze(-1) * part for share, part in zip(shares, parts, strict=True)]
        fields[name] = None if parts[0] is None else slots.each_user(parts)
    if uses := [each.budget_use for each in outcomes if each.budget_use is not None]:
        fields["budget_use"] = (shares.unsqueeze(-1) * torch.stack(uses)).sum(0)
    share = slots.time_share(shares[..., 0])
    return Outcome(total[..., None], values=total, each_draw=each_draw, time_share=share, **fields)


def with_parameters(problem: Problem, design: Design) -> Design:
    """With the metric's parameters in each slot: the design's own, or fitted on training draws."""
    slots = Slots.of(problem)
    each = list(map(problem.metric.parameters, slots.problems, slots.designs(design)))
    return replace(design, parameters={k: slots.each_user([p[k] for p in each]) for k in each[0]})


def at_power(problem: Problem, design: Design) -> Problem:
    """At the design's own budget, where it has one."""
    if design.power is None:
        return problem
    return problem.at(design.power.where(design.power.isfinite(), problem.training.power))


def predicted(problem: Problem, design: Design) -> Fields:
    """By an equivalent, which gives every user the same weighted SINR."""
    slots, surfaces = Slots.of(problem), design.surfaces[None]
    if design.redrawn:
        uniform = random_starts(problem.training, _PREDICTED_SURFACES, problem.options.seed)
        surfaces = at_random(problem, uniform).unsqueeze(1)
    if design.prediction is None:
        scores = [slot.objective_function.score_many(surfaces) for slot in slots.problems]
        each = [
            slot.objective_function.sinr(x) for slot, x in zip(slots.problems, scores, strict=True)
        ]
    else:
        each = [design.prediction[None]]
    sinrs = torch.stack(each).to(problem.training.dtype)
    # Each of several random surfaces is predicted with its own best share of time.
    shares = slots.shares(rate_of(sinrs), None if design.redrawn else design.time_share)
    user_rates = [
        share.unsqueeze(-1) * rate_of(sinr.unsqueeze(-1) * slot.training.priority)
        for share, sinr, slot in zip(shares, sinrs, slots.problems, strict=True)
    ]
    rates, share = slots.rate(rate_of(sinrs), shares), slots.time_share(shares)
    return {
        "sinr": sinr_of(rates.mean(0)) if slots.sides or design.redrawn else sinrs[0, 0],
        "user_rates": slots.each_user(user_rates).mean(0),
        "time_share": None if share is None or design.redrawn else share[0],
    }


def standard_error(values: Tensor) -> Tensor:
    """Of the means [E] of `values` [E, S], without those that are no numbers."""
    defined = values.isfinite()
    values, count = values.where(defined, torch.nan), defined.sum(1)
    squares = (values - values.nanmean(1, keepdim=True)).square().nansum(1)
    return (squares / (count * (count - 1))).sqrt()


def _amplifier_fields(source: Source, budget_use: Tensor) -> Fields:
    """The output is missing if an own utility has not shown its beams."""
    amplifier, means = source.amplifier, budget_use.nanmean(1)
    assert amplifier is not None
    output_db, noise_db = (10 * (means[:, :2] * amplifier.limit).log10()).unbind(-1)
    fields = {"gain_db": noise_db - 10 * math.log10(amplifier.noise * source.elements)}
    if not output_db.isnan().any():
        fields |= {"surface_power_dbm": output_db + 30, "binding_shares": means[:, 2:]}
    return {name: values.to(source.dtype) for name, values in fields.items()}


def _summary(case: Case, design: Design, outcome: Outcome) -> Fields:
    problem, values = case.problem, outcome.values
    assert values is not None
    # Looking at one held-out snapshot again and again says nothing of the others.
    lone = int(values.isfinite().sum()) < 2 or (case.test.snapshots == 1 and case.held_out)
    error = None if lone or values.shape[1] < 2 else standard_error(values).to(case.test.dtype)
    fields = problem.metric.evaluation(problem, design, outcome, error)
    fields["time_share"] = outcome.time_share
    if (pilots := problem.training.pilots) is not None:
        fields["pilots"] = (design.rounds * pilots.symbols).long().view(1)
    if outcome.estimation is not None:
        missed, whole = outcome.estimation.sum(1).unbind(-2)
        fields["estimation_error_db"] = (10 * (missed / whole).log10()).where(whole > 0, 0)
    if outcome.budget_use is not None and design.surfaces.any():
        fields |= _amplifier_fields(case.test, outcome.budget_use)
    return fields


def _reported(pieces: Iterable[Tensor], count: int, monitor: Monitor) -> Iterator[Tensor]:
    done = 0
    for channels in pieces:
        yield channels
        monitor.tell("simulating", done := done + channels.shape[1], count)
        if monitor.stopped:
            raise InterruptedError


def _simulated(case: Case, design: Design, monitor: Monitor) -> Fields:
    problem, test = case.problem, case.test
    estimator = estimator_of(problem, design)
    if Slots.of(problem).sides and design.time_share is None:
        pieces = training_channels(problem, design, sharing_draws(problem))
        design = replace(design, time_share=measured(problem, design, pieces, estimator).time_share)
    channels, count = scoring_channels(problem, test, design)
    require_memory(64 * count * test.users, "samples: their rates", "use fewer", test.device)
    reported = _reported(channels, count, monitor)
    noise = _pilot_noise(problem, _TEST)
    outcome = measured(problem, design, reported, estimator, test.subcarriers, noise)
    return _summary(case, design, outcome)


def _one_scenario(case: Case, design: Design) -> tuple[Design, Fields]:
    problem = at_power(case.problem, design)
    case, design = replace(case, problem=problem), with_parameters(problem, design)
    if OBJECTIVES[problem.options.objective].drawn:  # Even an interrupted run needs its score.
        return design, _simulated(case, design, problem.monitor.unstoppable())
    prediction = predicted(problem, design)
    if not problem.options.scored_samples or problem.monitor.stopped:
        return design, prediction
    try:
        shared = replace(design, time_share=prediction["time_share"])
        return design, _simulated(case, shared, problem.monitor) | {"sinr": prediction["sinr"]}
    except InterruptedError:
        return design, prediction


def _each_channel(case: Case, design: Design) -> tuple[Design, Fields]:
    """The instances are the draws of the result."""
    designs, outcomes, noise = [], [], _pilot_noise(case.problem, _TEST)
    for group in case.groups():
        part = design.part(group.problem.first, group.problem.count)
        problem = at_power(group.problem, part)
        designs.append(part := with_parameters(problem, part))
        truth = problem.known or group.truth
        assert truth is not None
        pieces, estimator = (
            [for_slots(problem, truth).channels(part.surfaces)],
            estimator_of(problem, part),
        )
        outcome = measured(problem, part, pieces, estimator, case.test.subcarriers, noise)
        if outcome.powers is not None and part.power is not None:
            budgets = part.power.where(part.power.isfinite(), case.test.power)
            outcome = replace(
                outcome, powers=outcome.powers * budgets.view(-1, 1, 1).to(outcome.powers)
            )
        outcomes.append(outcome)
    design, whole = Design.joined(designs), Outcome.joined(outcomes, 0)
    pooled = map_tensors(lambda values: values.transpose(0, 1), replace(whole, time_share=None))
    if case.problem.options.from_pilots:  # A user codes across channels.
        values = case.problem.metric.values(case.problem, design, pooled.terms)
        pooled = replace(pooled, values=values, each_draw=values)
    fields = _summary(case, design, pooled)
    if case.test.random_users and pooled.user_rates is not None:
        fields["drop_rates"] = pooled.values
    for name in ("time_share", "powers", "precoders"):
        if (each := getattr(whole, name)) is not None:
            fields[name] = (each if name == "time_share" else each.squeeze(1)).unsqueeze(0)
    return design, fields


def _stacked(parts: Sequence[tuple[Design, Fields]]) -> tuple[Design, Fields]:
    designs, results = zip(*parts, strict=True)
    columns = {name: [each.get(name) for each in results] for name in results[0]}
    return Design.joined(designs), {
        name: None if any(each is None for each in column) else torch.cat(column)
        for name, column in columns.items()
    }


def _each_drop(case: Case, design: Design) -> tuple[Design, Fields]:
    parts: list[tuple[Design, Fields]] = []
    quiet = replace(case, problem=replace(case.problem, monitor=Monitor()))
    for group in quiet.groups():
        for one in group.singles():
            own, fields = _one_scenario(one, design.part(len(parts), 1))
            parts.append((own, without_draws(fields)))
            case.problem.monitor.tell("simulating", len(parts), case.count)
    design, fields = _stacked(parts)
    return design, over_drops(fields)


def _scenarios(case: Case, design: Design) -> tuple[Design, Fields]:
    problem, options = case.problem, case.problem.options
    if options.instantaneous:
        parts = [_each_channel(case, design)]
    elif options.scored_samples or options.slotted or design.redrawn:
        parts = [_one_scenario(one, design.part(i, 1)) for i, one in enumerate(case.singles())]
    else:  # A whole batch can be predicted at once.
        parts = [(design, predicted(at_power(problem, design), design))]
    design, fields = _stacked(parts)
    if problem.training.batch_shape:
        return design, fields
    return design, {name: None if each is None else each[0] for name, each in fields.items()}


@torch.no_grad()
def score(case: Case, design: Design) -> tuple[Design, Evaluation]:
    """The design with its metric's parameters, and its evaluation on the case's test set.

    Whatever the design leaves open is chosen on training draws.
    """
    options = case.problem.options
    with case.threads():
        design, fields = (_each_drop if options.per_drop else _scenarios)(case, design)
    if isinstance(case.test, RandomUsers):
        fields["positions"] = case.test.positions(case.count, options.seed)
    return design, Evaluation(**fields)
