"""PGAM on fresh draws at every step: a race of the starts, in rounds.

After a round the surfaces are judged on common draws: the worse starts leave the race, and the
leader becomes the best surface so far unless it is worse. Rounds get more draws and shorter steps
until one gains less than the tolerance.
"""

import torch
from torch import Tensor

from torchstar.objectives.base import NoisyLandscape, log_score
from torchstar.optimizers.rounds import Round, climb_round
from torchstar.optimizers.run import CONVERGED, INTERRUPTED, MAX_ITERATIONS, Run
from torchstar.precoders.budget import sinr_of
from torchstar.progress import Monitor
from torchstar.protocols.feasible import FeasibleSet
from torchstar.tensors import map_tensors

_SURE = 2.0  # standard errors by which a surface must beat the start
_CLOSER = 4  # times the draws, when that is in doubt
_WARM_ROUNDS = 2  # whose steps are too long to show that nothing is left to gain
_CHEAP_ELEMENTS = 256  # Below this a step's time is mostly overhead, and draws are cheap.
_DEAR_ELEMENTS = 2048  # Above this, time buys more as steps than as extra draws.
_DETOUR = Round(24, 4, 1, 1)
_DETOUR_POWER = 0.01  # a share of the budget
_DETOUR_LIMIT = 150  # A shorter run cannot spare the steps.
_ROUNDS = (
    Round(36, 4, 1, 0.25),
    Round(32, 8, 0.6, 0.25),
    Round(80, 14, 0.2, 0, (0.5, 2)),
    Round(70, 22, 0.1, 0, (0.5, 2)),
)


def _thrift(elements: int) -> float:
    return min(1, _DEAR_ELEMENTS / elements)


def _round(index: int, left: int, elements: int) -> Round:
    """The last kind repeats, ever finer. A round takes the few steps that would be left over."""
    kind, extra = _ROUNDS[min(index, len(_ROUNDS) - 1)], max(0, index + 1 - len(_ROUNDS))
    steps = left if left < 1.5 * kind.steps else kind.steps
    # On a small surface draws and rivals cost little, and a short round must average in its draws.
    cheapness = max(1, _CHEAP_ELEMENTS / elements)
    draws = round(kind.draws * min(4, max(cheapness, kind.steps / steps)))
    survivors = kind.survivors * min(2, cheapness)
    fewest, most = kind.latitude
    most = max(1, most * _thrift(elements))
    return Round(steps, draws, kind.reach * 0.7**extra, survivors, (fewest, most))


def _gain(pair: Tensor) -> tuple[Tensor, Tensor]:
    """What the second of the rates [2, B, S] gains on the first, and how much may be chance."""
    gains = pair[1] - pair[0]
    return gains.mean(-1), _SURE * gains.std(-1, correction=0) / gains.shape[-1] ** 0.5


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
    best, elements = feasible.project(starts[0]), starts.shape[-1]
    live = torch.arange(scenarios, device=starts.device)
    status, iterations = torch.full_like(live, MAX_ITERATIONS), torch.zeros_like(live)
    moved = torch.zeros_like(live, dtype=torch.bool)
    stamps, losses, index = [monitor.count(scenarios)], [], 0
    if (rivals := len(starts) // 2) and limit >= _DETOUR_LIMIT:
        # At low power interference does not count, and the way back from there often leads to a
        # basin that no start finds directly.
        dim = landscape.dimmed(_DETOUR_POWER), feasible.relaxed()
        surfaces[-rivals:], counts = climb_round(*dim, surfaces[-rivals:], _DETOUR, monitor)
        stamps += counts
    while len(live) and len(stamps) <= limit and not monitor.stopped:
        plan = _round(index, limit + 1 - len(stamps), elements)
        surfaces, counts = climb_round(landscape, feasible, surfaces, plan, monitor)
        candidates = feasible.project(surfaces)
        draws = max(32, int(min(512, len(counts) * plan.draws // 6) * _thrift(elements) ** 0.5))
        rates = landscape.judged(torch.cat([best[None, live], candidates]), draws)
        stamps += [*counts[:-1], monitor.count(rates.shape[:2].numel())]

        order = rates[1:].mean(-1).nan_to_num(-1).argsort(dim=0, descending=True, stable=True)
        entry = torch.arange(len(live), device=live.device)
        leader, pair = (
            candidates[order[0], entry],
            torch.stack([rates[0], rates[1:][order[0], entry]]),
        )
        gain, doubt = _gain(pair)
        # A good start is hard to beat by much, so a fine round gets a closer look.
        if index >= _WARM_ROUNDS and (~moved[live] & (gain.abs() < doubt)).any():
            more = landscape.judged(torch.stack([best[live], leader]), _CLOSER * draws)
            stamps[-1], pair = monitor.count(2 * len(live)), torch.cat([pair, more], -1)
            gain, doubt = _gain(pair)
        old, new = pair
        # The start has the benefit of the doubt. After that, the later and finer round has it.
        better = gain > torch.where(moved[live], -doubt / 2, doubt)
        best[live] = torch.where(better.view(-1, 1, 1), leader, best[live])
        moved[live] |= better
        iterations[live] = len(stamps) - 1
        before = torch.where(better, (old.mean(-1) / new.mean(-1)).clamp_max(1), 1)
        losses.append((len(stamps) - 1, before.new_ones(scenarios).index_put((live,), before)))

        rise = log_score(sinr_of(new.mean(-1))) - log_score(sinr_of(old.mean(-1)))
        ended = ~(rise >= tolerance) & (index + 1 >= len(_ROUNDS))
        status[live[ended]] = CONVERGED
        kept, survivors = (~ended).nonzero().squeeze(-1), max(1, int(plan.survivors * len(order)))
        surfaces = surfaces[order[:survivors], entry]
        if index + 1 >= _WARM_ROUNDS:  # The short steps are not for a surface that is surely worse.
            surfaces[0] = torch.where((gain >= -doubt).view(-1, 1, 1), surfaces[0], best[live])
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
