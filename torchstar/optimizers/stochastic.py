"""PGAM on fresh draws at every step.

The ascent runs in rounds. Within a round the step falls to zero, which averages the noise away,
and on a discrete set the surface is drawn ever harder towards it. After a round the surfaces are
judged on common draws: the worse starts leave the race, and the leader becomes the best surface so
far unless it is worse. Rounds get more draws and shorter steps until one gains less than the
tolerance.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.objectives.base import NoisyLandscape, log_score
from torchstar.optimizers.run import CONVERGED, INTERRUPTED, MAX_ITERATIONS, Run
from torchstar.precoders.budget import sinr_of
from torchstar.progress import Monitor
from torchstar.protocols.feasible import FeasibleSet
from torchstar.tensors import map_tensors, power_of

_MOMENTUM = 0.6
_MEMORY = 0.8  # of the gradient's mean square
_DECAY = 1.5  # the power by which a round's step falls
_LONGEST = 2.0  # radians
_BOLDNESS = 4.0  # the first step over the elements' estimated distance from their best
_STEPS_PER_RADIAN = 30  # A round can undo a first step this long, wherever it begins.
_PULL = 0.7  # the share of the way to a discrete set that a round's last step goes
_SURE = 2.0  # standard errors by which a surface must beat the start
_WARM_ROUNDS = 2  # whose steps are too long to show that nothing is left to gain
_CHEAP_ELEMENTS = 256  # Below this a step's time is mostly overhead, and draws are cheap.
_USUAL_NOISE = 20.0  # N times the variance of one draw's gradient, in (bit/s/Hz)²
_TINY = 1e-30


@dataclass(frozen=True)
class Round:
    steps: int
    draws: int  # for each step
    reach: float  # the first step's length, as a share of the longest
    survivors: float  # the share of the starts that goes on; one always does
    latitude: tuple[float, float] = (1, 1)  # how far the gradient's noise may scale the draws


_ROUNDS = (
    Round(36, 4, 1, 0.25),
    Round(32, 8, 0.6, 0.25),
    Round(80, 14, 0.2, 0, (0.5, 2.5)),
    Round(70, 22, 0.1, 0, (0.5, 2.5)),
)


def _round(index: int, left: int, elements: int) -> Round:
    """The last kind repeats, ever finer. A round takes the few steps that would be left over."""
    kind, extra = _ROUNDS[min(index, len(_ROUNDS) - 1)], max(0, index + 1 - len(_ROUNDS))
    steps = left if left < 1.5 * kind.steps else kind.steps
    # On a small surface draws and rivals cost little, and a short round must average in its draws.
    cheapness = max(1, _CHEAP_ELEMENTS / elements)
    draws = round(kind.draws * min(4, max(cheapness, kind.steps / steps)))
    survivors = kind.survivors * min(2, cheapness)
    return Round(steps, draws, kind.reach * 0.7**extra, survivors, kind.latitude)


def _mean(values: Tensor) -> Tensor:
    """Of each element's total, [C, B, 1, 1]."""
    return values.sum(-2, keepdim=True).mean(-1, keepdim=True)


def climb_round(
    landscape: NoisyLandscape,
    feasible: FeasibleSet,
    surfaces: Tensor,
    plan: Round,
    monitor: Monitor,
) -> tuple[Tensor, list[tuple[int, float]]]:
    """One round from `surfaces` [C, B, 2, N]. Also gives the monitor's count after each step."""
    chart = feasible.relaxed().smooth_chart(surfaces, polar=False)
    point, stamps = chart.point(surfaces), []

    def along(vector: Tensor) -> Tensor:
        return chart.tangent(point, chart.pull_back(point, vector))

    # Two independent gradients agree only in their signal. Beside the pull outwards, which the
    # projection undoes, that says how far the elements are from where they should be.
    raw = [landscape.gradient(surfaces, plan.draws) for _ in range(2)]
    first, second = map(along, raw)
    signal = _mean((first.conj() * second).real).clamp_min(0).sqrt()
    outwards = _mean((surfaces.conj() * (raw[0] + raw[1])).real).abs() / 2
    length = (_BOLDNESS * signal / (outwards + _TINY)).clamp_min(plan.steps / _STEPS_PER_RADIAN)
    length = plan.reach * length.clamp_max(_LONGEST)
    noise = plan.draws * surfaces.shape[-1] ** 2 * _mean(power_of(first - second)).median() / 2
    draws = round(
        plan.draws * float((noise / _USUAL_NOISE).nan_to_num(1).pow(0.4).clamp(*plan.latitude))
    )
    velocity = (first + second) / 2
    square = _mean(power_of(velocity))
    for step in range(plan.steps):
        if step:
            gradient = along(landscape.gradient(surfaces, draws))
            velocity = velocity.lerp(gradient, 1 - _MOMENTUM)
            square = square.lerp(_mean(power_of(gradient)), 1 - _MEMORY)
        done = step / plan.steps
        move = velocity * (length * (1 - done) ** _DECAY * (square + _TINY).rsqrt())
        if feasible.attracts:
            move = move + _PULL * done**2 * along(feasible.project(surfaces) - surfaces)
        point = chart.project(point + chart.tangent(point, move))
        surfaces = chart.surface(point)
        stamps.append(monitor.count(surfaces.shape[:2].numel()))
        if monitor.stopped:
            break
    return surfaces, stamps


def ascend(
    landscape: NoisyLandscape,
    feasible: FeasibleSet,
    starts: Tensor,
    limit: int,
    tolerance: float,
    monitor: Monitor,
) -> Run:
    """The best surface of each of B scenarios, from energy-splitting `starts` [C, B, 2, N].

    It is never worse than the first start. The trace holds the rate of the best surface so far,
    as a share of the last one's: common draws measure gains far better than they do a level.
    """
    scenarios, surfaces = starts.shape[1], feasible.relaxed().project(starts)
    best = feasible.project(starts[0])
    live = torch.arange(scenarios, device=starts.device)
    status, iterations = torch.full_like(live, MAX_ITERATIONS), torch.zeros_like(live)
    moved = torch.zeros_like(live, dtype=torch.bool)
    stamps, losses, index = [monitor.count(scenarios)], [], 0
    while len(live) and len(stamps) <= limit and not monitor.stopped:
        plan = _round(index, limit + 1 - len(stamps), starts.shape[-1])
        surfaces, counts = climb_round(landscape, feasible, surfaces, plan, monitor)
        candidates = feasible.project(surfaces)
        draws = max(32, min(512, len(counts) * plan.draws // 6))
        rates = landscape.judged(torch.cat([best[None, live], candidates]), draws)
        stamps += [*counts[:-1], monitor.count(rates.shape[:2].numel())]

        order = rates[1:].mean(-1).nan_to_num(-1).argsort(dim=0, descending=True, stable=True)
        entry = torch.arange(len(live), device=live.device)
        old, new = rates[0], rates[1:][order[0], entry]
        gains = new - old
        doubt = _SURE * gains.std(-1, correction=0) / gains.shape[-1] ** 0.5
        # The start has the benefit of the doubt. After that, the later and finer round has it.
        better = gains.mean(-1) > torch.where(moved[live], -doubt / 2, doubt)
        best[live] = torch.where(better.view(-1, 1, 1), candidates[order[0], entry], best[live])
        moved[live] |= better
        iterations[live] = len(stamps) - 1
        before = torch.where(better, (old.mean(-1) / new.mean(-1)).clamp_max(1), 1)
        losses.append((len(stamps) - 1, before.new_ones(scenarios).index_put((live,), before)))

        rise = log_score(sinr_of(new.mean(-1))) - log_score(sinr_of(old.mean(-1)))
        ended = ~(rise >= tolerance) & (index >= _WARM_ROUNDS)
        status[live[ended]] = CONVERGED
        kept, survivors = (~ended).nonzero().squeeze(-1), max(1, int(plan.survivors * len(order)))
        surfaces = surfaces[order[:survivors], entry]
        if index + 1 >= _WARM_ROUNDS:  # The short steps are for the best surface, whichever it is.
            surfaces[0] = torch.where((rise >= 0).view(-1, 1, 1), surfaces[0], best[live])
        surfaces = surfaces[:, kept]
        if 0 < len(kept) < len(live):
            landscape = landscape.select(kept)
            feasible = map_tensors(lambda values: values[kept], feasible)  # noqa: B023
        live, index = live[kept], index + 1
    if monitor.stopped:
        status[live] = INTERRUPTED

    trace = torch.tensor([(1, *each) for each in stamps], dtype=torch.float64, device=starts.device)
    trace = trace.repeat(scenarios, 1, 1)
    for end, share in losses:
        trace[:, :end, 0] *= share.unsqueeze(-1)
    places = torch.arange(len(stamps), device=starts.device).minimum(iterations.unsqueeze(-1))
    return Run(best, iterations, status, trace.take_along_dim(places.unsqueeze(-1), 1))
