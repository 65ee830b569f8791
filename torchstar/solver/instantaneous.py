"""A surface and a precoder for each known channel, which serves all its subcarriers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Snapshots, fading_of
from torchstar.limits import CHUNK_BYTES, require_memory
from torchstar.objectives.base import NO_GAIN
from torchstar.objectives.sampled import KnownChannels, ServedUsers
from torchstar.optimizers.driver import optimise
from torchstar.optimizers.lbfgs import Lbfgs
from torchstar.optimizers.run import INTERRUPTED, Run, joined
from torchstar.optimizers.solution import Evaluation
from torchstar.precoders.budget import Budget
from torchstar.precoders.scheme import Precoding
from torchstar.progress import Monitor
from torchstar.protocols.charts import Sphere
from torchstar.protocols.feasible import EnergySplitting
from torchstar.solver.channels import scoring_draws
from torchstar.solver.engines import climb
from torchstar.solver.least_power import Curve, Search, noise_floor
from torchstar.solver.own import design_own, mean_value, snapshot_values
from torchstar.solver.parts import OPTIMIZERS
from torchstar.solver.problem import Problem
from torchstar.solver.scoring import summary
from torchstar.solver.simulation import Delivery, in_turn
from torchstar.solver.slots import Slots
from torchstar.solver.starts import starting_surfaces
from torchstar.tensors import device_generator, power_of
from torchstar.warmstart.starts import random_starts

_FOCUSED_USERS = 8
_POWER_ITERATIONS = 2
_SETS_PER_USER, _MOST_SETS = 2, 16  # that are tried for each start
# Successive halving: each round's iterations, and the factor by which it cuts the candidates.
_ROUNDS = ((3, 3), (15, 1))
_ABOVE_ALL_SCORES = 1e3  # Scores are logarithms of SINRs.


def group_size(problem: Problem) -> int:
    """How many channels are designed for at once."""
    source, options = problem.source, problem.options
    links = (32 * source.antennas + 200 * source.users) * source.subcarriers
    each = (
        options.start_count
        * (OPTIMIZERS[options.optimizer].element_bytes + links)
        * source.elements
    )
    require_memory(each, "one snapshot's design", "use fewer starts", source.device)
    return max(1, 2 * CHUNK_BYTES // each)


def _groups(problem: Problem) -> Iterator[Draws]:
    """A link set's snapshots, or a scenario's scoring draws, as batches that fit the memory."""
    source, options = problem.source, problem.options
    fading, size = fading_of(source), group_size(problem)
    if isinstance(fading, Snapshots):
        yield from (
            fading.known(slice(at, at + size)) for at in range(0, source.snapshots or 0, size)
        )
        return
    rng = device_generator(source.device, options.seed, "links")
    for piece in scoring_draws(fading, options.scored_samples, options.seed):
        yield from (each.apart() for each in fading.revealed(piece, rng).split(size))


def _of_users(draws: Draws, users: Tensor) -> Draws:
    return replace(
        draws, rays=draws.rays[..., users, :], mask=draws.mask[..., users, :],
        amplitude=draws.amplitude[..., users],
        direct=None if draws.direct is None else draws.direct[..., users],
    )  # fmt: skip


def _amplified(draws: Draws, gain: Tensor) -> Draws:
    """As if each snapshot's budget were `gain` [B] times the source's."""
    root = gain.sqrt().to(draws.amplitude.dtype)
    direct = None if draws.direct is None else draws.direct * root.view(-1, 1, 1, 1)
    return replace(draws, amplitude=draws.amplitude * root.unsqueeze(-1), direct=direct)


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


def _likely_sets(draws: Draws, budget: Budget, surfaces: Tensor) -> Tensor:
    """Whom [C, S, K] each of the `surfaces` [C, S, 2, N] is to serve: its strongest users.

    The sets take every size in turn, from the most users that the antennas can separate down to 1.
    """
    channels = draws.channels(surfaces)
    gains = power_of(channels).sum(-2).mean(-2)
    alone = budget.priority * (gains * budget.power / budget.weight).log1p()
    largest = min(channels.shape[-2:])
    sizes = largest - torch.arange(len(surfaces), device=surfaces.device) % largest
    return alone.argsort(dim=-1, descending=True, stable=True).argsort(-1) < sizes.view(-1, 1, 1)


def _best(values: Tensor, scores: Tensor, count: int) -> Tensor:
    """Of `values` [C, S, ·, ·], those with each snapshot's `count` highest `scores` [C, S]."""
    order = scores.argsort(dim=0, descending=True, stable=True)[:count]
    return values.take_along_dim(order[..., None, None], 0)


def _sparing_each_size(scores: Tensor, served: Tensor) -> Tensor:
    """`scores` [C, S], raised for the best of each size among the sets `served` [C, S, K].

    A large set's rate rises late, since the surface must first separate its users' channels.
    """
    sizes = served.sum(-1)
    lowest = scores.new_full((served.shape[-1] + 1, scores.shape[1]), -torch.inf)
    best = lowest.scatter_reduce(0, sizes, scores, "amax").gather(0, sizes)
    return scores.where(scores < best, scores + _ABOVE_ALL_SCORES)


def _for_sets_of_users(problem: Problem, draws: Draws, starts: Tensor, monitor: Monitor) -> Tensor:
    """Surfaces [C', S, 2, N], each optimised briefly for a set of users that is held fixed.

    The sum rate has no gradient in the channel of a user without power. An ascent on it therefore
    keeps to the users whom its start serves, who are too few if their channels begin alike.
    """
    source, options, budget = problem.source, problem.options, Budget.of(problem.source)
    count, entries = starts.shape[:2]
    smooth = problem.feasible().relaxed()
    if smooth.discrete:  # A table of states has no continuous relaxation of its own.
        smooth = EnergySplitting(None)
    total = count * min(_SETS_PER_USER * source.users, _MOST_SETS)
    others = random_starts(source, total - 1, options.seed).unsqueeze(1)
    surfaces = smooth.project(torch.cat([starts[:1], others.expand(-1, entries, -1, -1)]))
    # At high SNR the best powers follow the priorities.
    duals = (_likely_sets(draws, budget, surfaces) * budget.priority).unsqueeze(-2)
    method = Lbfgs(options.least_gain)
    for iterations, divisor in _ROUNDS:
        places, runs = torch.arange(len(surfaces) * entries, device=starts.device), []
        for index in places.split(count * group_size(problem)):
            start, held = surfaces.flatten(0, 1)[index], duals.flatten(0, 1)[index]
            objective = ServedUsers(draws.select(index % entries), budget, problem.scheme, held)
            chart = smooth.smooth_chart(start, polar=False)
            runs.append(optimise(method, objective, chart, start, iterations, monitor))
        run, kept = joined(runs), len(surfaces) // divisor
        scores = _sparing_each_size(run.score.view(-1, entries), duals[:, :, 0] > 0)
        surfaces = _best(run.surface.view_as(surfaces), scores, kept)
        duals = _best(duals, scores, kept)
    return surfaces


def design_each(problem: Problem, draws: Draws, starts: Tensor, monitor: Monitor) -> Run:
    """The best run for each of a batch of known `draws`, from `starts` [C, 1, 2, N].

    A start that is made from statistics has rivals that know the draw, and the best C are climbed.
    """
    options, count, entries = problem.options, len(starts), len(draws.rays)
    starts = starts.repeat(1, entries, 1, 1)
    rivals = options.start_name in ("network", "spectral") and not options.start_only
    if problem.own is not None:
        if rivals and count > 1:
            starts[1] = _focused(draws, starts[0])[0]
        return design_own(problem, monitor, draws, starts)
    landscape = KnownChannels(draws, Budget.of(problem.source), problem.scheme)
    if rivals:
        focused = _focused(draws, starts[0])
        if problem.source.users > 1 and not problem.scheme.utility.serves_all:
            starts = _for_sets_of_users(problem, draws, starts, monitor)
        pool = torch.cat([starts, focused])
        scores = replace(landscape).score(problem.feasible(entries).project(pool))
        monitor.count(scores.numel())
        starts = _best(pool, scores, count)
    return climb(problem, landscape, starts, monitor)


class _Designer:
    """Designs batches of known channels in one scenario's slots."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.slots, self.monitor = Slots.of(problem), monitor
        self.starts = [starting_surfaces(slot) for slot, _ in self.slots]

    def designed(self, settled: Problem, draws: Draws, warm: Tensor | None = None) -> Run:
        """Under the options of `settled`."""
        runs, options = [], settled.options
        for (slot, users), starts in zip(self.slots, self.starts, strict=True):
            slot, own = replace(slot, options=options), _of_users(draws, users)
            if warm is None:
                runs.append(design_each(slot, own, starts[: options.start_count], self.monitor))
            else:
                landscape = KnownChannels(own, Budget.of(slot.source), slot.scheme)
                runs.append(climb(slot, landscape, warm.unsqueeze(0), self.monitor))
        return self.slots.run(runs)

    def precoded(self, draws: Draws, surfaces: Tensor) -> list[Precoding]:
        """Each slot's, of B·F channels."""
        channels = draws.channels(surfaces).flatten(0, 1)
        return [
            slot.scheme.precode(channels[..., users], Budget.of(slot.source))
            for slot, users in self.slots
        ]

    def least_power(self, draws: Draws) -> tuple[Run, Tensor]:
        """For a source whose budget is 1 W: the run, and each snapshot's power [B] in watts."""
        problem = self.slots.whole

        def curve(run: Run, final: bool) -> Curve:
            def rates(power: Tensor) -> Tensor:
                parts = self.precoded(_amplified(draws, power), run.surface)
                own = [each.rate.view(len(power), -1).mean(-1) for each in parts]
                return self.slots.rate(torch.stack(own))

            return rates

        def designed(settled: Problem, power: Tensor, warm: Tensor | None) -> Run:
            return self.designed(settled, _amplified(draws, power), warm)

        floor = noise_floor(problem, draws.channels(random_starts(problem.source, 1, 0)))
        return Search(problem, designed, curve, 1e-5, 0.5).run(floor, self.monitor)


@dataclass(frozen=True)
class Designs:
    run: Run  # of S entries
    evaluation: Evaluation
    precoders: Tensor | None = None  # [S, M, K] or [S, F, M, K]
    budgets: Tensor | None = None  # [S] in watts, for a target rate


def _for_own_utility(problem: Problem, designer: _Designer) -> Designs:
    runs, values = [], []
    for draws in _groups(problem):
        runs.append(designer.designed(problem, draws))
        values.append(snapshot_values(problem, draws, runs[-1]))
    return Designs(joined(runs), mean_value(problem, values))


def _for_rates(problem: Problem, designer: _Designer) -> Designs:
    slots, runs, budgets, parts = designer.slots, [], [], []
    for draws in _groups(problem):
        if problem.options.target_rate is None:
            runs.append(designer.designed(problem, draws))
        else:
            run, power = designer.least_power(draws)
            runs.append(run)
            budgets.append(power)
            draws = _amplified(draws, power)
        parts.append(designer.precoded(draws, runs[-1].surface))
    subcarriers, each_slot = problem.source.subcarriers, list(zip(*parts, strict=True))
    deliveries = [
        Delivery.joined([Delivery.of(each, slot.source) for each in own], subcarriers)
        for slot, own in zip(slots.problems, each_slot, strict=True)
    ]
    precoders, powers = (
        slots.each_user(
            [torch.cat([getattr(each, name) for each in own]) for own in each_slot]
        ).unflatten(0, (-1, subcarriers))
        for name in ("precoders", "powers")
    )
    spent = torch.cat(budgets) if budgets else None
    if spent is not None:
        powers = powers * spent.view(-1, 1, 1).to(powers)
    evaluation = summary(problem, in_turn(slots, deliveries, each_draw=True))
    if subcarriers == 1:
        precoders, powers = precoders[:, 0], powers[:, 0]
    return Designs(joined(runs), replace(evaluation, powers=powers), precoders, spent)


def design_snapshots(problem: Problem, monitor: Monitor) -> Designs:
    """Each snapshot or draw as a known channel, which any phase noise is already part of."""
    if problem.options.target_rate is not None:
        problem = problem.at(torch.ones_like(problem.source.power))
    work = _for_rates if problem.own is None else _for_own_utility
    designs = work(problem, _Designer(problem, monitor))
    if not monitor.stopped:
        return designs
    status = designs.run.status.clamp_min(INTERRUPTED)
    return replace(designs, run=replace(designs.run, status=status))
