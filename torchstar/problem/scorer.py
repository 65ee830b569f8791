"""The one scorer: draw, estimate, precode, measure, and pool the instances."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.draws.streams import Streams
from torchstar.limits import require_memory
from torchstar.objectives.outcome import Outcome
from torchstar.objectives.smoothing import EXACT
from torchstar.precoders.sinr import rate_of, sinr_of
from torchstar.problem.case import Case, Group
from torchstar.problem.channels import at_random, channels_of, scoring_count
from torchstar.problem.design import Design
from torchstar.problem.fitting import with_parameters
from torchstar.problem.measuring import estimators_of, measured, pilot_streams, sharing_draws
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.pooling import over_drops, without_draws, worst_constraints
from torchstar.problem.problem import Problem
from torchstar.problem.slots import Slots
from torchstar.problem.solution import Evaluation
from torchstar.problem.summary import Fields, constraint_fields, has_error, summary
from torchstar.progress import Monitor
from torchstar.sources.drops import RandomUsers
from torchstar.surfaces.uniform import random_starts
from torchstar.tensors import map_tensors

_PREDICTED_SURFACES = 32  # random ones, whose mean prediction stands for a random surface's


def predicted(problem: Problem, design: Design) -> Fields:
    """By an equivalent, which gives every user the same weighted SINR."""
    slots, surfaces = Slots.of(problem), design.surfaces[None]
    if design.redrawn:
        uniform = random_starts(problem.training, _PREDICTED_SURFACES, problem.options.seed)
        surfaces = at_random(problem, uniform)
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


def _reported(
    pieces: Iterable[Tensor], done: int, total: int, monitor: Monitor
) -> Iterator[Tensor]:
    for channels in pieces:
        yield channels
        monitor.tell("simulating", done := done + channels.shape[:2].numel(), total)
        if monitor.stopped:
            raise InterruptedError


def _simulated(
    case: Case, group: Group, design: Design, streams: Sequence[Streams] | None, monitor: Monitor
) -> Outcome:
    """On the group's test draws. Its training draws choose the estimator and the share of time."""
    problem, test, band = group.problem, group.test.source, case.test.subcarriers
    estimators = estimators_of(problem, design)
    if Slots.of(problem).sides and design.time_share is None:
        pieces = channels_of(problem, design, sharing_draws(problem))
        design = replace(
            design, time_share=measured(problem, design, pieces, estimators).time_share
        )
    count = band * scoring_count(test, problem.options.scored_samples, design.redrawn)
    count = band if group.test.exact else count
    require_memory(64 * count * test.users, "samples: their rates", "use fewer", test.device)
    channels = channels_of(replace(problem, instances=group.test), design, count, test=True)
    channels = _reported(channels, problem.first * count, case.count * count, monitor)
    if estimators and streams is None:
        streams = pilot_streams(problem, test=True)
    return measured(problem, design, channels, estimators, band, streams)


def _scored(
    case: Case, group: Group, design: Design, streams: Sequence[Streams] | None
) -> tuple[Design, Fields, Outcome | None]:
    """The design with its parameters, any prediction, and any simulation."""
    if design.power is not None:  # It is scored at its own budget, where it has one.
        group = group.at(design.power.where(design.power.isfinite(), group.problem.training.power))
    problem, monitor = group.problem, case.problem.monitor
    design = with_parameters(problem, design)
    if OBJECTIVES[problem.options.objective].drawn:  # Even an interrupted run needs its score.
        return design, {}, _simulated(case, group, design, streams, monitor.unstoppable())
    prediction = predicted(problem, design)
    if not problem.options.scored_samples or monitor.stopped:
        return design, prediction, None
    try:
        shared = replace(design, time_share=prediction["time_share"])
        return design, prediction, _simulated(case, group, shared, streams, monitor)
    except InterruptedError:
        return design, prediction, None


def _has_error(case: Case, outcome: Outcome) -> bool:
    # Looking at one held-out snapshot again and again says nothing of the others.
    return has_error(outcome) and not (case.test.snapshots == 1 and case.held_out)


def _of_scenarios(case: Case, design: Design) -> tuple[Design, Fields]:
    """Each scenario or drop has fields of its own, from its draws."""
    options, designs, parts = case.problem.options, [], []
    for group, part in case.parts(design):
        part, fields, outcome = _scored(case, group, part, None)
        if outcome is not None:
            sampled, drops = _has_error(case, outcome), options.drops or 1
            simulated = summary(group.problem, part, outcome, sampled)
            simulated |= constraint_fields(outcome, drops, sampled, case.test.dtype)
            fields = simulated | ({"sinr": fields["sinr"]} if fields else {})
        designs.append(part)
        parts.append(without_draws(fields) if options.per_drop else fields)
    columns: Fields = {name: [each.get(name) for each in parts] for name in parts[0]}
    fields = {
        name: None if any(each is None for each in column) else torch.cat(column)
        for name, column in columns.items()
    }
    return Design.joined(designs), fields


def _of_channels(case: Case, design: Design) -> tuple[Design, Fields]:
    """Under `instantaneous` the instances are the draws of one scenario's fields."""
    problem, streams = case.problem, pilot_streams(case.problem, test=True)
    scored = [_scored(case, group, part, streams) for group, part in case.parts(design)]
    design = Design.joined([part for part, _, _ in scored])
    whole = Outcome.joined([outcome for _, _, outcome in scored if outcome is not None], 0)
    pooled = map_tensors(lambda values: values.transpose(0, 1), replace(whole, time_share=None))
    if problem.options.from_pilots:  # A user codes across channels.
        values = problem.metric.each_draw(pooled.terms, problem.metric.packed(None, 1), EXACT)
        pooled = replace(pooled, values=values[..., 0], each_draw=values[..., 0])
    fields = summary(problem, design, pooled, _has_error(case, pooled))
    each = {"time_share": whole.time_share}
    if whole.precoders is not None and whole.powers is not None:
        each["precoders"], each["powers"] = whole.precoders.squeeze(1), whole.powers.squeeze(1)
        if design.power is not None:  # The channels were scaled to 1 W.
            budgets = design.power.where(design.power.isfinite(), case.test.power)
            each["powers"] = (whole.powers * budgets.view(-1, 1, 1).to(whole.powers)).squeeze(1)
    if constraints := constraint_fields(whole, 1, False, case.test.dtype):
        constraints["constraint_errors"] = torch.zeros_like(constraints["constraint_values"])
        each |= worst_constraints(constraints)
    if case.test.random_users and pooled.user_rates is not None:
        fields["drop_rates"] = pooled.values
    return design, fields | {name: x[None] for name, x in each.items() if x is not None}


@torch.no_grad()
def score(case: Case, design: Design) -> tuple[Design, Evaluation]:
    """The design with its metric's parameters, and its evaluation on the case's test set.

    Whatever the design leaves open is chosen on training draws.
    """
    options = case.problem.options
    with case.threads():
        design, fields = (_of_channels if options.instantaneous else _of_scenarios)(case, design)
    if options.per_drop:
        fields = over_drops(fields)
    elif not case.test.batch_shape:
        fields = {name: None if each is None else each[0] for name, each in fields.items()}
    if isinstance(case.test, RandomUsers):
        fields["positions"] = case.test.positions(case.count, options.seed)
    if case.test.receivers.several:
        fields["owner"] = case.test.owner
    return design, Evaluation(**fields)
