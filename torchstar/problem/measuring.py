"""What a design delivers on given channels: estimate, precode, measure, and share the time."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, PilotNoise
from torchstar.draws.streams import Streams, for_link
from torchstar.objectives.metric import Metric
from torchstar.objectives.outcome import Outcome
from torchstar.objectives.setting import Estimation
from torchstar.objectives.smoothing import EXACT
from torchstar.problem.channels import moments_of
from torchstar.problem.design import Design
from torchstar.problem.problem import Problem
from torchstar.problem.slots import Slots
from torchstar.tensors import map_tensors, power_of

_SHARING_DRAWS = 2048  # that choose the share of time; its error costs rate in first order
_ROUNDING = 1e-5  # A constraint may be off by what this relative change of the means does to it.


def sharing_draws(problem: Problem) -> int:
    """How many training draws choose a share of time or a power. A drop takes fewer."""
    options = problem.options
    return (
        min(_SHARING_DRAWS, max(256, 2 * options.samples)) if options.per_drop else _SHARING_DRAWS
    )


def estimators_of(problem: Problem, design: Design) -> list[Estimator] | None:
    """For each time slot. None if the base station needs no estimates."""
    sounding, slots = problem.metric.setting.sounding, Slots.of(problem)
    if sounding is None or design.beams is not None:
        return None
    if problem.options.from_pilots:  # It has no statistics of a surface that is new each time.
        return [Estimator.least_squares(slots.problems[0].training)]
    moments = moments_of(problem, design)
    parts = (map_tensors(lambda each: each[:, users], moments) for users in slots.columns)  # noqa: B023
    return [Estimator.of(each, sounding) for each in parts]


def pilot_streams(problem: Problem, test: bool) -> list[Streams]:
    """The random numbers of each scenario's pilots."""
    device, stream = problem.training.device, 0 if test else 3
    return [
        Streams.of(device, each.options.seed, "pilots", stream, each.first)
        for each in problem.singles()
    ]


def _pilot_noise(channels: Tensor, streams: Sequence[Streams], slot: int) -> PilotNoise:
    """[B, S, ·, K], for `channels` [B, S, M, K] of as many scenarios as there are `streams`."""
    pairs = zip(channels.chunk(len(streams)), streams, strict=True)
    parts = [PilotNoise.like(h.flatten(0, 1), for_link(rng, f"slot {slot}")) for h, rng in pairs]
    return map_tensors(lambda *each: torch.cat(each).unflatten(0, channels.shape[:2]), *parts)


def _with_values(metric: Metric, parameters: Tensor, outcome: Outcome) -> Outcome:
    terms = outcome.terms
    each_draw = metric.each_draw(terms, parameters, EXACT)
    outcome = replace(outcome, values=each_draw[..., 0], each_draw=each_draw[..., 0])
    if not metric.constrained:
        return outcome
    means, alone = terms.nanmean(1, keepdim=True), torch.eye(terms.shape[-1], device=terms.device)
    changes = metric.outputs(means * (1 + _ROUNDING * alone), parameters)
    changes = (changes - each_draw.nanmean(1, keepdim=True))[..., 1:].abs().nan_to_num(0, 0, 0)
    return replace(outcome, constraints=each_draw[..., 1:], rounding=changes.sum(1, keepdim=True))


def measured(
    problem: Problem,
    design: Design,
    pieces: Iterable[Tensor],
    estimators: Sequence[Estimator] | None,
    subcarriers: int = 1,
    streams: Sequence[Streams] | None = None,
) -> Outcome:
    """What the channels [B, S, M, ·] of `channels_of` deliver.

    Without a share of time in the design, each instance gets the one that suits these channels.
    """
    # A design's own beam interferes even if it is for a node that is not served.
    slots, options = Slots.of(problem, every_node=design.beams is not None), problem.options
    designs = slots.designs(design)
    metrics = [each.metric.under(d.beams) for each, d in zip(slots.problems, designs, strict=True)]
    parameters = [
        m.packed(d.parameters, problem.count) for m, d in zip(metrics, designs, strict=True)
    ]
    if estimators and streams is None:
        streams = pilot_streams(problem, test=False)

    def in_slot(slot: int, whole: Tensor) -> Outcome:
        channels, metric, estimation = slots.channels(slot, whole), metrics[slot], None
        if estimators and streams and (sounding := metric.setting.sounding):
            estimation = Estimation(
                estimators[slot], sounding, _pilot_noise(channels, streams, slot)
            )
        outcome = metric.measure(channels, parameters[slot], estimation)
        if estimation is not None:
            powers = [power_of(h).sum(-2) for h in (estimation.of(channels) - channels, channels)]
            outcome = replace(
                outcome, estimation=metric.setting.params.receivers.summed(torch.stack(powers, -2))
            )
        return outcome if options.instantaneous else replace(outcome, precoders=None, powers=None)

    with problem.metric.seeded(options.seed, 1, problem.first):
        parts = [[in_slot(slot, each) for slot in range(len(metrics))] for each in pieces]
        joined = (
            Outcome.joined(x, 1).over_subcarriers(subcarriers) for x in zip(*parts, strict=True)
        )
        outcomes = list(map(_with_values, metrics, parameters, joined))
    if slots.sides:
        return _in_turn(slots, outcomes, design.time_share)
    return replace(outcomes[0], **_of_all_users(slots, outcomes))


def _of_all_users(slots: Slots, outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The fields that have a value for each user or for each column."""
    ways = dict.fromkeys(("user_rates", "power_shares", "estimation"), slots.each_user)
    ways |= dict.fromkeys(("precoders", "powers"), slots.each_column)
    return {
        name: joined([getattr(each, name) for each in outcomes])
        for name, joined in ways.items()
        if getattr(outcomes[0], name) is not None
    }


def _in_turn(slots: Slots, outcomes: Sequence[Outcome], time_share: Tensor | None) -> Outcome:
    """One outcome from those of the time slots."""
    values = torch.stack([each.values for each in outcomes if each.values is not None])
    shares = slots.shares(values.mean(-1), time_share).unsqueeze(-1)
    each_draw = total = slots.rate(values, shares)
    if slots.whole.metric.scheme.utility.serves_all:  # The worse slot's mean is the rate.
        worse = (shares * values).mean(-1, keepdim=True).argmin(0, keepdim=True)
        total = (shares * values).take_along_dim(worse, 0)[0]
    fields = _of_all_users(slots, outcomes)
    for name in ("user_rates", "power_shares"):
        pairs = zip(shares.unsqueeze(-1), outcomes, strict=True)
        fields[name] = slots.each_user([share * getattr(each, name) for share, each in pairs])
    if uses := [each.budget_use for each in outcomes if each.budget_use is not None]:
        fields["budget_use"] = (shares.unsqueeze(-1) * torch.stack(uses)).sum(0)
    share = slots.time_share(shares[..., 0])
    return Outcome(total[..., None], values=total, each_draw=each_draw, time_share=share, **fields)
