"""Monte Carlo: what a surface delivers, draw by draw."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Fading, fading_of
from torchstar.limits import require_memory
from torchstar.precoders.budget import Budget
from torchstar.precoders.scheme import Precoding
from torchstar.progress import Monitor
from torchstar.solver.problem import Problem
from torchstar.sources.links import LinkSet
from torchstar.sources.source import Source
from torchstar.tensors import device_generator


@dataclass(frozen=True)
class Delivery:
    """What S draws deliver. Rates are in bit/s/Hz."""

    rates: Tensor  # the utility, [S]
    user_rates: Tensor  # [S, K]
    spent: Tensor  # each user's share of the budget, [S, K]

    @classmethod
    def of(cls, precoding: Precoding, source: Source) -> "Delivery":
        assert precoding.user_rates is not None
        spent = precoding.powers * source.weight / source.power
        return cls(precoding.rate, precoding.user_rates, spent)

    @classmethod
    def joined(cls, pieces: list["Delivery"]) -> "Delivery":
        return cls(*map(torch.cat, zip(*(vars(each).values() for each in pieces), strict=True)))


def scoring_count(source: Source, samples: int) -> int:
    """A link set is scored once on each snapshot, and a lone one under `samples` phase errors."""
    if not isinstance(source, LinkSet):
        return samples
    return (
        samples
        if source.snapshots == 1 and source.phase_concentration.isfinite()
        else source.snapshots
    )


def scoring_draws(fading: Fading, samples: int, seed: int) -> Iterator[Draws]:
    """The draws that rates are reported on. No design ever sees them."""
    return fading.pieces(samples, device_generator(fading.mask.device, seed, "scoring"))


def _one_slot(problem: Problem, surface: Tensor, monitor: Monitor) -> Delivery:
    source, pieces, done = problem.source, [], 0
    budget, samples = Budget.of(source), scoring_count(source, problem.options.scored_samples)
    require_memory(64 * samples * source.users, "samples: their rates", "use fewer", source.device)
    for draws in scoring_draws(fading_of(source), samples, problem.options.seed):
        pieces.append(Delivery.of(problem.scheme.precode(draws.scored(surface), budget), source))
        done += draws.count
        monitor.tell("simulating", done, samples)
        if monitor.stopped:
            break
    return Delivery.joined(pieces)


@dataclass(frozen=True)
class Simulation(Delivery):
    """The same over all of a scenario's slots."""

    rate: Tensor  # the mean utility
    error: Tensor | None  # its standard error; one draw has none
    time_share: Tensor | None  # of transmission, under `ts`; [S] if each draw has its own


def in_turn(problem: Problem, slots: dict[int, Delivery], each_draw: bool = False) -> Simulation:
    """The slots, with the shares of time that suit their mean rates, or else `each_draw`'s."""
    utility, source = problem.scheme.utility, problem.source
    rates = torch.stack([slot.rates for slot in slots.values()])
    shares = utility.time_shares(rates if each_draw else rates.mean(-1, keepdim=True))
    user_rates, spent = rates.new_zeros(2, rates.shape[1], source.users)
    switching = problem.options.protocol == "ts"
    for (side, slot), share in zip(slots.items(), shares.unsqueeze(-1), strict=True):
        own = source.side == side if switching else slice(None)
        user_rates[:, own], spent[:, own] = share * slot.user_rates, share * slot.spent
    total = utility.joined(shares * rates)
    # To first order a slot's rate counts by the square of its share, under either utility.
    noise = total if each_draw else (shares.square() * rates).sum(0)
    return Simulation(
        total,
        user_rates,
        spent,
        total.mean() if each_draw else utility.joined((shares * rates).mean(-1)),
        standard_error(noise) if len(noise) > 1 else None,
        (shares[0] * (0 in slots)).squeeze(-1) if switching else None,
    )


@torch.no_grad()
def simulate(problem: Problem, surface: Tensor, monitor: Monitor) -> Simulation | None:
    """One scenario's `surface` [2, N] on the scoring draws; None if the monitor asks to stop."""
    slots = {side: _one_slot(slot, surface, monitor) for side, slot in problem.slots().items()}
    return None if monitor.stopped else in_turn(problem, slots)


def standard_error(rates: Tensor) -> Tensor:
    """The standard error [...] of the mean of `rates` [..., samples]."""
    return rates.std(-1) / rates.shape[-1] ** 0.5
