"""Monte Carlo: what a surface delivers under a built-in precoder, draw by draw."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, Moments, PilotNoise, Sounding
from torchstar.limits import require_memory
from torchstar.objectives.mmse import directions, parameters_of, powers_of, user_terms
from torchstar.precoders.budget import Budget, rate_of, user_sinrs
from torchstar.precoders.scheme import Precoding
from torchstar.progress import Monitor
from torchstar.solver.channels import moments_of, scoring_channels
from torchstar.solver.problem import Problem
from torchstar.solver.slots import Slots
from torchstar.sources.source import Source
from torchstar.tensors import device_generator, map_tensors, power_of


@dataclass(frozen=True)
class Design:
    """All that was chosen for one scenario."""

    surface: Tensor | None  # [2, N]; None stands for a new random one in each draw
    parameters: Mapping[str, Tensor] = field(default_factory=dict)  # an own utility's, or mmse's
    time_share: Tensor | None = None  # of transmission
    power: Tensor | None = None  # in watts, if the design chose it

    def picked(self, index: int) -> "Design":
        """One scenario's, of a design whose tensors have a batch's axis."""
        parameters = {name: values[index] for name, values in self.parameters.items()}
        return replace(map_tensors(lambda values: values[index], self), parameters=parameters)


@dataclass(frozen=True)
class Delivery:
    """What S draws deliver in one slot. Rates are in bit/s/Hz."""

    terms: Tensor  # [S, J]; the utility is the least of their means
    user_rates: Tensor  # [S, K]
    spent: Tensor  # each user's share of the budget, [S, K]
    missed: Tensor | None = None  # from `missed_power`

    @property
    def rates(self) -> Tensor:
        """[S], whose mean is the utility."""
        return self.terms[:, self.terms.mean(0).argmin()]

    @classmethod
    def of(cls, precoding: Precoding, source: Source) -> Self:
        """Of a precoder that knows the channels."""
        assert precoding.user_rates is not None
        spent = precoding.powers * source.weight / source.power
        return cls(precoding.rate.unsqueeze(-1), precoding.user_rates, spent)

    @classmethod
    def met(cls, problem: Problem, channels: Tensor, beams: Tensor, powers: Tensor) -> Self:
        """Of `beams` [S, M, K] of unit norm with `powers` [S, K], made without the `channels`."""
        source = problem.source
        sinrs = user_sinrs(channels, beams, powers, Budget.of(source)).to(source.dtype)
        terms = user_terms(sinrs, source.priority, problem.scheme.utility.serves_all)
        return cls(terms, rate_of(sinrs), powers * source.weight / source.power)

    @classmethod
    def joined(cls, pieces: Sequence["Delivery"], subcarriers: int = 1) -> Self:
        """The pieces one after another, with the mean over each snapshot's `subcarriers`."""
        columns = zip(*(vars(each).values() for each in pieces), strict=True)
        whole = cls(*(None if each[0] is None else torch.cat(each) for each in columns))  # type: ignore[arg-type]
        return map_tensors(lambda t: t.unflatten(0, (-1, subcarriers)).mean(1), whole)


def missed_power(estimates: Tensor, channels: Tensor) -> Tensor:
    """[S, 2, K]: the power of each estimate's error, and of its channel."""
    return torch.stack([power_of(each).sum(-2) for each in (estimates - channels, channels)], -2)


def estimation_error_db(missed: Tensor) -> Tensor:
    """[K]; 0 for a user without a channel."""
    error, whole = missed.sum(0)
    return (10 * (error / whole).log10()).where(whole > 0, 0)


def _service(
    problem: Problem, powers: Mapping[str, Tensor], moments: Moments | None, slot: int
) -> Callable[[Tensor], Delivery]:
    """How one slot's base station serves channels [S, M, K]."""
    source = problem.source
    budget, sounding = Budget.of(source), Sounding.of(source)
    estimator = sounding and moments and Estimator.of(moments, sounding)
    rng = device_generator(source.device, problem.options.seed, "pilots", 0, *[slot] * slot)
    fixed = powers_of(parameters_of(powers, source), source) if problem.mmse else None

    def serve(channels: Tensor) -> Delivery:
        known = channels
        if estimator and sounding:
            known = estimator.estimate(channels, sounding, PilotNoise.like(channels, rng))
        if fixed is not None:
            beams = directions(known, fixed["dual_powers"], estimator.error if estimator else None)
            sent = fixed["powers"].expand(len(channels), -1)
        else:
            precoding = problem.scheme.precode(known, budget)
            if known is channels:
                return Delivery.of(precoding, source)
            beams, sent = precoding.precoders, precoding.powers
        delivery = Delivery.met(problem, channels, beams, sent)
        return replace(delivery, missed=missed_power(known, channels)) if estimator else delivery

    return serve


@dataclass(frozen=True)
class Simulation:
    """What S draws deliver over all of a scenario's slots."""

    rates: Tensor  # the utility, [S]
    user_rates: Tensor  # [S, K]
    spent: Tensor  # [S, K]
    rate: Tensor  # the mean utility
    error: Tensor | None  # its standard error
    time_share: Tensor | None  # of transmission; [S] if each draw has its own
    estimation_error_db: Tensor | None = None  # [K]


def error_of(problem: Problem, values: Tensor) -> Tensor | None:
    """The standard error of the mean of `values` [S]; None if they hold one draw or snapshot.

    Looking at one held-out snapshot again and again says nothing of the others.
    """
    if len(values) < 2 or (problem.source.snapshots == 1 and problem.past is not None):
        return None
    return values.std() / len(values) ** 0.5


def in_turn(
    slots: Slots,
    deliveries: Sequence[Delivery],
    time_share: Tensor | None = None,
    each_draw: bool = False,
) -> Simulation:
    """Under `time_share`; or the one that suits these draws best, or else `each_draw`'s own."""
    rates = torch.stack([each.rates for each in deliveries])
    means = rates if each_draw else rates.mean(-1, keepdim=True)
    shares = slots.shares(means, time_share).view_as(means)
    total = noise = slots.rate(rates, shares)
    if not each_draw and slots.whole.scheme.utility.serves_all:
        noise = (shares * rates)[(shares * means).argmin()]
    user_rates, spent = (
        slots.each_user(
            [
                share[:, None] * getattr(each, name)
                for share, each in zip(shares, deliveries, strict=True)
            ]
        )
        for name in ("user_rates", "spent")
    )
    missed = [each.missed for each in deliveries if each.missed is not None]
    return Simulation(
        total,
        user_rates,
        spent,
        slots.rate(means, shares).mean(),
        error_of(slots.whole, noise),
        slots.time_share(shares if each_draw else shares[:, 0]),
        estimation_error_db(slots.each_user(missed)) if missed else None,
    )


def served(
    problem: Problem,
    design: Design,
    pieces: Iterable[Tensor],
    moments: Moments | None,
    subcarriers: int = 1,
) -> Simulation:
    """What one scenario's channels [S, M, K] deliver. With pilots it needs their `moments`."""
    slots, services = Slots.of(problem), []
    for index, (slot, users) in enumerate(slots):
        own = {name: each[users] for name, each in design.parameters.items()}
        services.append(_service(slot, own, map_tensors(lambda t: t[users], moments), index))  # noqa: B023
    parts = [
        [serve(channels[..., users]) for serve, users in zip(services, slots.users, strict=True)]
        for channels in pieces
    ]
    deliveries = [Delivery.joined(each, subcarriers) for each in zip(*parts, strict=True)]
    return in_turn(slots, deliveries, design.time_share)


def pilot_moments(problem: Problem, surface: Tensor | None) -> Moments | None:
    return None if problem.source.pilots is None else moments_of(problem, surface)


@torch.no_grad()
def simulate(problem: Problem, design: Design, monitor: Monitor) -> Simulation | None:
    """One scenario's complete `design` on the scoring draws; None if the monitor asks to stop."""
    source, (pieces, count) = problem.source, scoring_channels(problem, design.surface)
    assert design.time_share is not None or not problem.switching, "it would see these draws"
    require_memory(64 * count * source.users, "samples: their rates", "use fewer", source.device)

    def reported() -> Iterable[Tensor]:
        done = 0
        for channels in pieces:
            yield channels
            monitor.tell("simulating", done := done + len(channels), count)
            if monitor.stopped:
                raise InterruptedError

    try:
        moments = pilot_moments(problem, design.surface)
        return served(problem, design, reported(), moments, source.subcarriers)
    except InterruptedError:
        return None
