"""`icsi`: a surface for each draw, designed on that draw's estimates of every element's channel."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Snapshots, fading_of
from torchstar.errors import ConvergenceWarning, InputError
from torchstar.limits import require_memory
from torchstar.optimizers.run import CONVERGED, Status, joined
from torchstar.precoders.budget import Budget
from torchstar.progress import Monitor
from torchstar.solver.channels import scoring_count, scoring_draws
from torchstar.solver.instantaneous import design_each, group_size
from torchstar.solver.options import AUTO
from torchstar.solver.problem import Problem
from torchstar.solver.simulation import Delivery, Simulation, in_turn
from torchstar.solver.slots import Slots
from torchstar.solver.starts import starting_surfaces
from torchstar.studies.estimated import Trial
from torchstar.studies.pilots import ElementEstimator
from torchstar.tensors import device_generator

# The tolerance and the limit on iterations for each draw.
ADAPTERS = {"lbfgs": (1e-4, 300), "ga": (1e-2, 3000)}


@dataclass(frozen=True)
class Adapted:
    problem: Problem  # with the options that were used
    simulations: tuple[Simulation, Simulation]  # as from `try_design`
    expected: float  # the mean rate on the estimates
    curve: Tensor  # [iterations + 1, 3]: that rate, and evaluations and seconds over all draws
    example: Tensor  # the first draw's surface, [2, N]
    status: Status
    seconds: float


def _settled(problem: Problem, optimizer: str) -> Problem:
    source, options = problem.source, problem.options
    if problem.switching or options.own or options.target_rate is not None:
        raise InputError(
            "icsi: it covers no time switching, own utility or target rate; leave it out"
        )
    size = (
        100
        * source.users
        * source.elements
        * (source.antennas * source.subcarriers + source.elements)
    )
    require_memory(size, "icsi: one draw's per-element channels", "leave it out", source.device)
    tolerance, iterations = ADAPTERS[optimizer]
    # Powers that are fixed from statistics would waste what it has paid to know.
    precoder = "optimal" if options.precoder in (AUTO, "mmse") else options.precoder
    options = replace(
        options, objective="sampled", optimizer=optimizer, starts=1, precoder=precoder,
        tolerance=tolerance, max_iterations=iterations,
    )  # fmt: skip
    return replace(problem, options=options)


def _batches(problem: Problem, count: int, size: int) -> Iterator[Draws]:
    """The draws that fixed surfaces meet, with their whole G, in batches of known channels."""
    source, fading, seed = problem.source, fading_of(problem.source), problem.options.seed
    if isinstance(fading, Snapshots) and source.subcarriers > 1:
        index = torch.arange(count, device=source.device) % fading.extent[0]
        yield from map(fading.known(slice(None)).select, index.split(size))
        return
    rng = device_generator(source.device, seed, "links")
    for piece in scoring_draws(fading, count, seed):
        yield from (each.apart() for each in fading.revealed(piece, rng).split(size))


@torch.no_grad()
def try_adapting(given: Problem, trial: Trial, optimizer: str, monitor: Monitor) -> Adapted:
    """What was seen before gives the priors and the start."""
    problem = _settled(given, optimizer)
    source, sounding = problem.source, trial.sounding(problem)
    estimator = sounding and ElementEstimator(problem.seen, sounding, problem.options.seed)
    starts, budget = starting_surfaces(replace(problem, source=problem.seen)), Budget.of(source)
    count = scoring_count(source, problem.options.scored_samples)
    size = max(1, group_size(problem) // (source.users if estimator else 1))
    runs, ideal, estimated, expected, done, seconds = [], [], [], [], 0, 0.0
    for true in _batches(problem, count, size):
        known = estimator.sounded(true) if estimator else true
        inner = Monitor(lambda *_, at=done: monitor.tell("icsi", at, count))
        runs.append(design_each(problem, known, starts, inner))
        seconds, done = seconds + inner.seconds, done + len(true.rays)
        truth, estimate = (each.channels(runs[-1].surface).flatten(0, 1) for each in (true, known))
        best = problem.scheme.precode(truth, budget)
        used = problem.scheme.precode(estimate, budget) if estimator else best
        ideal.append(Delivery.of(best, source))
        estimated.append(trial.delivery(problem, truth, used))
        expected.append(used.rate)
    run = joined(runs)
    groups = run.trace.split([len(each.status) for each in runs])
    curve = torch.stack([each.amax(0) for each in groups]).sum(0)
    curve[:, 0] = problem.scale * run.trace[..., 0].mean(0)
    if unconverged := int((run.status != CONVERGED).sum()):
        message = f"icsi did not converge on {unconverged} of {done} draws"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    first, second = (
        in_turn(Slots.of(problem), [Delivery.joined(each, source.subcarriers)])
        for each in (ideal, estimated)
    )
    return Adapted(
        problem, (first, second), torch.cat(expected).mean().item(), curve, run.surface[0],
        Status.MAX_ITERATIONS if unconverged else Status.CONVERGED, seconds,
    )  # fmt: skip
