"""What a fixed surface delivers in a comparison: on known channels, and on their estimates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, PilotNoise, Sounding
from torchstar.precoders.budget import Budget
from torchstar.precoders.scheme import Precoding
from torchstar.progress import Monitor
from torchstar.solver.channels import choosing_channels, moments_of, scoring_channels
from torchstar.solver.problem import Problem
from torchstar.solver.scoring import SHARING_DRAWS, completed
from torchstar.solver.simulation import Delivery, Design, Simulation, in_turn, simulate
from torchstar.solver.slots import Slots
from torchstar.sources.source import Pilots
from torchstar.tensors import device_generator, map_tensors, white


@dataclass(frozen=True)
class Trial:
    """How the base station learns the channels."""

    pilots: Pilots | None  # None makes the estimates exact
    # Pilots that the source does not state are free of distortion, and under `max_min` their rate
    # is the mean of each draw's worst user, which is less than a user's own code could carry.
    assumed: bool

    def sounding(self, problem: Problem) -> Sounding | None:
        if self.pilots is None or not self.assumed:
            return Sounding.of(replace(problem.source, pilots=self.pilots))
        noise = 1 / (self.pilots.power.double() * problem.source.users)
        return Sounding(noise, torch.zeros_like(noise), torch.zeros_like(noise))

    def delivery(self, problem: Problem, channels: Tensor, used: Precoding) -> Delivery:
        """Of a precoder that was made for estimates of `channels` [S, M, K]."""
        delivery = Delivery.met(problem, channels, used.precoders, used.powers)
        if not self.assumed:
            return delivery
        return replace(delivery, terms=delivery.terms.amin(-1, keepdim=True))


def with_pilots(problem: Problem, pilots: Pilots | None) -> Problem:
    past = problem.past and replace(problem.past, pilots=pilots)
    return replace(problem, source=replace(problem.source, pilots=pilots), past=past)


def _thermal(channels: Tensor, rng: torch.Generator) -> PilotNoise:
    """Noise alone, for `channels` [S, M, K]."""
    noise, users = white(rng, channels.dtype, *channels.mT.shape).mT, channels.shape[-1]
    return PilotNoise(noise, noise.new_zeros(len(noise), users, users), torch.zeros_like(noise))


def _on_assumed_pilots(problem: Problem, surface: Tensor | None, trial: Trial) -> Simulation:
    slots, moments = Slots.of(problem), moments_of(problem, surface)

    def served(pieces: Iterable[Tensor], stream: int, subcarriers: int) -> list[Delivery]:
        rng = device_generator(problem.source.device, problem.options.seed, "pilots", stream)
        deliveries, pieces = [], list(pieces)
        for slot, users in slots:
            sounding, parts = trial.sounding(slot), []
            assert sounding is not None
            estimator = Estimator.of(map_tensors(lambda t: t[users], moments), sounding)  # noqa: B023
            for truth in (each[..., users] for each in pieces):
                known = estimator.estimate(truth, sounding, _thermal(truth, rng))
                used = slot.scheme.precode(known, Budget.of(slot.source))
                parts.append(trial.delivery(slot, truth, used))
            deliveries.append(Delivery.joined(parts, subcarriers))
        return deliveries

    share = None
    if problem.switching:
        seen = choosing_channels(problem, surface, SHARING_DRAWS)
        share = in_turn(slots, served(seen, 1, 1)).time_share
    scored = scoring_channels(problem, surface)[0]
    return in_turn(slots, served(scored, 0, problem.source.subcarriers), share)


def _simulated(problem: Problem, design: Design) -> Simulation:
    simulation = simulate(problem, completed(problem, design), Monitor())
    assert simulation is not None
    return simulation


@torch.no_grad()
def try_design(problem: Problem, design: Design, trial: Trial) -> tuple[Simulation, Simulation]:
    """With a precoder that knows the channels, and with one that knows their estimates.

    The design's powers are kept for the case that they were made for, and fitted for the other.
    """
    bare, sounded = Design(design.surface), problem.source.pilots is not None
    ideal = _simulated(with_pilots(problem, None), bare if sounded else design)
    if trial.pilots is None:
        return ideal, ideal
    if trial.assumed:
        return ideal, _on_assumed_pilots(problem, design.surface, trial)
    return ideal, _simulated(with_pilots(problem, trial.pilots), design if sounded else bare)
