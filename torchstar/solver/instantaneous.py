"""A surface and a precoder for each known channel."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Snapshots, fading_of
from torchstar.limits import CHUNK_BYTES, require_memory
from torchstar.objectives.base import NO_GAIN
from torchstar.objectives.sampled import KnownChannels
from torchstar.optimizers.run import INTERRUPTED, Run, joined
from torchstar.precoders.budget import Budget
from torchstar.progress import Monitor
from torchstar.protocols.charts import Sphere
from torchstar.solver.design import both_slots, climb
from torchstar.solver.parts import OPTIMIZERS
from torchstar.solver.problem import Problem
from torchstar.solver.simulation import Delivery, Simulation, in_turn
from torchstar.solver.starts import starting_surfaces
from torchstar.sources.links import LinkSet
from torchstar.tensors import power_of

_FOCUSED_USERS = 8
_POWER_ITERATIONS = 2


def group_size(problem: Problem) -> int:
    """How many channels are designed for at once."""
    source, options = problem.source, problem.options
    state = OPTIMIZERS[options.optimizer].element_bytes + 32 * source.antennas + 200 * source.users
    each = options.start_count * state * source.elements
    require_memory(each, "one snapshot's design", "use fewer starts", source.device)
    return max(1, 2 * CHUNK_BYTES // each)


def _focused(draws: Draws, start: Tensor) -> Tensor:
    """Surfaces [C, S, 2, N] that gather power for all users, and for each of a few alone."""
    users = draws.mask.shape[-2]
    alone = torch.eye(users, device=start.device)[: users * (1 < users <= _FOCUSED_USERS)]
    wanted = torch.cat([torch.ones_like(draws.amplitude[:1]), alone]).unsqueeze(1)
    surfaces = start.expand(len(wanted), -1, -1, -1)
    for _ in range(_POWER_ITERATIONS):
        with torch.enable_grad():
            point = surfaces.clone().requires_grad_()
            gains = power_of(draws.channels(point)).sum((-3, -2)).clamp_min(NO_GAIN)
            (pull,) = torch.autograd.grad((wanted * gains.log()).sum(), point)
        # A little of the start stays, so that no element or side is left with nothing.
        size = power_of(pull).mean((-2, -1), keepdim=True).clamp_min(NO_GAIN).sqrt()
        surfaces = Sphere().project(pull / size + 0.05 * start)
    return surfaces


def design_each(problem: Problem, draws: Draws, starts: Tensor, monitor: Monitor) -> Run:
    """The best run for each of a batch of single `draws`, from `starts` [C, 1, 2, N].

    A start that is made from statistics has rivals that know the draw, and the best C are climbed.
    """
    options, count, entries = problem.options, len(starts), len(draws.rays)
    landscape = KnownChannels(draws, Budget.of(problem.source), problem.scheme)
    starts = starts.repeat(1, entries, 1, 1)
    if options.start_name in ("network", "spectral") and not options.start_only:
        pool = torch.cat([starts, _focused(draws, starts[0])])
        scores = replace(landscape).score(problem.feasible(entries).project(pool))
        monitor.count(scores.numel())
        order = scores.argsort(dim=0, descending=True, stable=True)[:count]
        starts = pool.take_along_dim(order[..., None, None], 0)
    return climb(problem, landscape, starts, monitor)


@dataclass(frozen=True)
class Designs:
    run: Run  # of S entries
    simulation: Simulation
    precoders: Tensor  # [S, M, K]
    powers: Tensor  # [S, K], in each user's own slot


def design_snapshots(problem: Problem, monitor: Monitor) -> Designs:
    """Every snapshot of a link set as a known channel, which any phase noise is already part of."""
    links = problem.source
    assert isinstance(links, LinkSet)
    precoders = links.user_link.new_zeros(links.snapshots, links.antennas, links.users)
    powers, runs, deliveries = precoders.real[:, 0].clone(), {}, {}
    for side, slot in problem.slots().items():
        fading, starts = fading_of(slot.source), starting_surfaces(slot)
        assert isinstance(fading, Snapshots)
        budget = Budget.of(slot.source)
        parts, precodings = [], []
        size = group_size(slot)
        for draws in (fading.known(slice(at, at + size)) for at in range(0, links.snapshots, size)):
            parts.append(design_each(slot, draws, starts, monitor))
            channels = draws.channels(parts[-1].surface).squeeze(1)
            precodings.append(slot.scheme.precode(channels, budget))
        own = links.side == side if problem.options.protocol == "ts" else slice(None)
        precoders[..., own] = torch.cat([each.precoders for each in precodings])
        powers[:, own] = torch.cat([each.powers for each in precodings])
        runs[side] = joined(parts)
        deliveries[side] = Delivery.joined([Delivery.of(each, slot.source) for each in precodings])
    run = both_slots(problem, runs) if problem.options.protocol == "ts" else runs[0]
    if monitor.stopped:
        run = replace(run, status=run.status.clamp_min(INTERRUPTED))
    return Designs(run, in_turn(problem, deliveries, each_draw=True), precoders, powers)
