"""What designs deliver when the base station knows channels only from pilots."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.draws import pilots
from torchstar.draws.fading import fading_of
from torchstar.optimizers.run import CONVERGED, joined
from torchstar.precoders.budget import Budget, rate_of, user_sinrs
from torchstar.progress import Monitor
from torchstar.solver.channels import choosing_channels, moments_of, scoring_channels, scoring_draws
from torchstar.solver.instantaneous import design_each, group_size
from torchstar.solver.problem import Problem
from torchstar.solver.scoring import SHARING_DRAWS
from torchstar.solver.simulation import Delivery, Simulation, in_turn
from torchstar.solver.slots import Slots
from torchstar.solver.starts import starting_surfaces
from torchstar.studies.pilots import Estimator
from torchstar.tensors import device_generator, map_tensors


@dataclass(frozen=True)
class Trial:
    """Where a design is tried."""

    known: Problem  # what the base station has seen before: it gives priors and starts
    met: Problem  # what it then meets
    samples: int
    pilot_power: float | None  # in watts; None makes the estimates exact

    def estimator(self, known: Problem) -> Estimator | None:
        power = self.pilot_power
        return None if power is None else Estimator(known.source, power, known.options.seed)


def _deliveries(
    problem: Problem, truth: Tensor, estimate: Tensor
) -> tuple[Delivery, Delivery, Tensor]:
    """Precoding for the true channels [S, M, K], and for their estimates; what that expects."""
    source, scheme, budget = problem.source, problem.scheme, Budget.of(problem.source)
    ideal = scheme.precode(truth, budget)
    used = ideal if estimate is truth else scheme.precode(estimate, budget)
    sinrs = user_sinrs(truth, used.precoders, used.powers, budget).to(source.dtype)
    rates = {
        "terms": scheme.utility.rate(sinrs, source.priority)[:, None],
        "user_rates": rate_of(sinrs),
    }
    return Delivery.of(ideal, source), replace(Delivery.of(used, source), **rates), used.rate


def _joined(pieces: list[tuple[Delivery, Delivery, Tensor]]) -> tuple[Delivery, Delivery]:
    ideal, estimated, _ = zip(*pieces, strict=True)
    return Delivery.joined(list(ideal)), Delivery.joined(list(estimated))


@torch.no_grad()
def try_surface(trial: Trial, surface: Tensor | None) -> tuple[Simulation, Simulation]:
    """A fixed `surface` [2, N], with a precoder for the true channels and for their estimates."""
    problem = replace(trial.met, options=replace(trial.met.options, samples=max(2, trial.samples)))
    slots, source = Slots.of(problem), problem.source
    moments = None if trial.pilot_power is None else moments_of(problem, surface)
    rng = device_generator(source.device, problem.options.seed, "pilots", 0)

    def deliveries(pieces: list[Tensor], band: int) -> list[list[Delivery]]:
        pairs = []
        for slot, users in slots:
            parts = []
            for truth in (each[..., users] for each in pieces):
                estimate = truth
                if moments is not None and trial.pilot_power is not None:
                    noise = source.power.new_tensor(1 / (trial.pilot_power * len(users))).double()
                    sounding = pilots.Sounding(noise, 0 * noise, 0 * noise)
                    own = map_tensors(lambda values: values[users], moments)  # noqa: B023
                    estimate = pilots.Estimator.of(own, sounding).estimate(
                        truth, sounding, pilots.PilotNoise.like(truth, rng)
                    )
                parts.append(_deliveries(slot, truth, estimate))
            pairs.append(
                [Delivery.joined(each, band) for each in list(zip(*parts, strict=True))[:2]]
            )
        return [list(each) for each in zip(*pairs, strict=True)]

    scored = deliveries(list(scoring_channels(problem, surface)[0]), source.subcarriers)
    shares: list[Tensor | None] = [None, None]
    if problem.switching:
        seen = deliveries(choosing_channels(problem, surface, SHARING_DRAWS), 1)
        shares = [in_turn(slots, each).time_share for each in seen]
    return in_turn(slots, scored[0], shares[0]), in_turn(slots, scored[1], shares[1])


@dataclass(frozen=True)
class Adapted:
    """A surface for each draw, designed on that draw's estimates."""

    simulations: tuple[Simulation, Simulation]  # as from `try_surface`
    expected: float  # the mean rate on the estimates
    curve: Tensor  # [iterations + 1, 3]: that rate, and evaluations and seconds over all draws
    example: Tensor  # the first draw's surface, [2, N]
    unconverged: int
    seconds: float


@torch.no_grad()
def try_adapting(trial: Trial, monitor: Monitor) -> Adapted:
    """The users' links are those that fixed surfaces meet. Under `es`."""
    problem, source = trial.met, trial.met.source
    fading, seed = fading_of(source), problem.options.seed
    estimator, starts = trial.estimator(trial.known), starting_surfaces(trial.known)
    rng, pieces, runs, done, seconds = (
        device_generator(source.device, seed, "links"),
        [],
        [],
        0,
        0.0,
    )
    size = max(1, group_size(problem) // (source.users if estimator else 1))
    for piece in scoring_draws(fading, trial.samples, seed):
        for draws in fading.revealed(piece, rng).split(size):
            true = draws.apart()
            known = estimator.sounded(draws) if estimator else true
            inner = Monitor(lambda *_, at=done: monitor.tell("icsi", at, trial.samples))
            runs.append(design_each(problem, known, starts, inner))
            seconds, done = seconds + inner.seconds, done + draws.count
            truth = true.channels(runs[-1].surface).squeeze(1)
            estimate = known.channels(runs[-1].surface).squeeze(1) if estimator else truth
            pieces.append(_deliveries(problem, truth, estimate))
    run, scale = joined(runs), problem.scheme.utility.scale(source.priority)
    groups = run.trace.split([len(each.status) for each in runs])
    curve = torch.stack([each.amax(0) for each in groups]).sum(0)
    curve[:, 0] = scale * run.trace[..., 0].mean(0)
    ideal, estimated = (in_turn(Slots.of(problem), [each]) for each in _joined(pieces))
    expected = torch.cat([each[2] for each in pieces]).mean().item()
    unconverged = int((run.status != CONVERGED).sum())
    return Adapted((ideal, estimated), expected, curve, run.surface[0], unconverged, seconds)
