"""The weighted sum rate Σ_k a_k·log₂(1 + γ_k), maximised in the dual uplink.

The uplink reaches the same SINRs as the downlink, and its best receivers are known, so only K
powers are left to find. Each step water-fills them against the price of the interference that each
user causes. Its fixed points are those of weighted MMSE, but it does not slow down at high SNR.
Local optima differ in who is served, so several sets of users are tried: the most promising of all
sets, or where the users are too many for that, ever better ones near the best so far.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.precoders.criterion import Criterion, Uplink
from torchstar.precoders.directions import Beams, Directions
from torchstar.precoders.sets import POOL, promising_sets
from torchstar.precoders.sinr import SinrParameters, balanced_powers
from torchstar.tensors import finished, holds_data, map_tensors

_MAX_STEPS = 500
_TOLERANCE = 1e-13  # the predicted gain, as a share of the rate
_SEARCH_TOLERANCE = 1e-5  # the same while sets of users are compared
_INEXACT_STEPS = 3
_SETS = 3  # So many of the best sets are optimised, since their ranking is approximate.
_NEIGHBOURS = 8
_WEAK_INTERFERENCE = 0.6  # If all users keep this share of their SINR, none is worth dropping.
_TINY = 1e-200


@dataclass(frozen=True)
class _Point:
    duals: Tensor  # ξ, [E, K]
    value: Tensor  # in nats, [E, 1]
    gradient: Tensor  # of the value, [E, K]
    move: Tensor  # to the water-filled powers, [E, K]


def _disturbance(beams: Beams, duals: Tensor, params: SinrParameters) -> Tensor:
    """The uplink SINRs' denominators. Noise grows with Σξ, so that only ξ's ratios matter."""
    noise = beams.price * (duals.sum(-1, keepdim=True) / params.power)
    return (duals.unsqueeze(-1) * beams.interference).sum(-2) + noise


def _evaluate(directions: Directions, duals: Tensor) -> _Point:
    params = directions.params
    duals = duals * (params.power / duals.sum(-1, keepdim=True))
    beams = directions.beams(duals)
    signal, disturbance = beams.signal.clamp_min(_TINY), _disturbance(beams, duals, params)
    sinrs = duals * signal / disturbance
    total = disturbance * (1 + sinrs)
    marginal_loss = params.priority * sinrs / total  # the rate lost to a unit of disturbance
    price = (
        (beams.interference + (beams.price / params.power).unsqueeze(-2))
        * marginal_loss.unsqueeze(-2)
    ).sum(-1)
    gradient = params.priority * signal / total - price
    move = gradient * total / (signal * price.clamp_min(_TINY))
    # At low SNR the water level lies far beyond the budget.
    move = move / (move.amax(-1, keepdim=True) / params.power).clamp_min(1)
    return _Point(duals, (params.priority * sinrs.log1p()).sum(-1, keepdim=True), gradient, move)


def _choose(better: Tensor, new: _Point, old: _Point) -> _Point:
    pairs = zip(vars(new).values(), vars(old).values(), strict=True)
    return _Point(*(torch.where(better, *pair) for pair in pairs))


def _maximise(
    directions: Directions, duals: Tensor, steps: int, tolerance: float
) -> tuple[_Point, Tensor]:
    """The points reached from `duals` [E, K], and whether each has converged [E]."""
    point = _evaluate(directions, duals)
    size = torch.ones_like(point.value)
    for step in range(steps + 1):
        shift = (size * point.move).maximum(-point.duals)
        predicted_gain = (point.gradient * shift).sum(-1, keepdim=True)
        done = (predicted_gain <= tolerance * point.value).squeeze(-1)
        if step == steps or finished(done, step, steps + 1 if steps <= _INEXACT_STEPS else None):
            break
        if step % 4 == 3 and holds_data(done) and 2 * done.sum() > len(done) > 64:
            rest = (~done).nonzero().squeeze(-1)  # The few slow ones go on alone.
            late, settled = _maximise(
                directions.select(rest), point.duals[rest], steps - step, tolerance
            )
            pairs = zip(vars(point).values(), vars(late).values(), strict=True)
            joined = _Point(*(old.index_put((rest,), new) for old, new in pairs))
            return joined, done.index_put((rest,), settled)
        trial = _evaluate(directions, point.duals + shift)
        better = trial.value > point.value
        # The secant along the step gives the next one's length.
        curvature = predicted_gain - (trial.gradient * shift).sum(-1, keepdim=True)
        secant = torch.where(curvature > 0, predicted_gain / curvature, 4).clamp(0.25, 4)
        size = torch.where(better, (size * secant).clamp_max(1e6), size / 4)
        point = _choose(better, trial, point)
    return point, done


def _best(directions: Directions, starts: Tensor, steps: int, tolerance: float) -> _Point:
    """The best point reached from `starts` [C, E, K]."""
    count, entries = starts.shape[:2]
    entry = torch.arange(entries, device=starts.device)
    reached = _maximise(
        directions.select(entry.repeat(count)), starts.flatten(0, 1), steps, tolerance
    )[0]
    winner = reached.value.view(count, entries).nan_to_num(0).argmax(0) * entries + entry
    return map_tensors(lambda values: values[winner], reached)


def _neighbours(directions: Directions, duals: Tensor, count: int) -> Tensor:
    """Starts [count, E, K] with equal powers: each drops a weak user, or adds an unserved one."""
    beams, served = directions.beams(duals), duals > 0
    sinrs = duals * beams.signal / _disturbance(beams, duals, directions.params)
    changed = (directions.params.priority * sinrs.log1p()).argsort(-1)[:, :count].T.unsqueeze(-1)
    kept = served ^ (torch.arange(duals.shape[-1], device=duals.device) == changed)
    return torch.where(kept.any(-1, keepdim=True), kept, served).to(duals.dtype)


def _likeliest(directions: Directions, pool: Tensor) -> Tensor:
    """Starts [C, E, K] that serve the likeliest sets of the users `pool` [E, L]."""
    listed = 3 * pool.shape[-1] - 6
    if listed <= _SETS or not (directions.adaptive and directions.params.distorts):
        return promising_sets(directions, pool, _SETS)
    # The guess is poorer under transmit distortion, so a longer list is first ranked exactly.
    starts = promising_sets(directions, pool, listed)
    values = torch.stack([_evaluate(directions, each).value for each in starts]).nan_to_num(0)
    return starts.take_along_dim(values.topk(_SETS, 0)[1], 0)


def _interference_limited(directions: Directions) -> Tensor:
    """Where [E] interference at equal powers takes much of some user's SINR."""
    params, strength = directions.params, directions.strength
    duals = (params.power / strength.shape[-1]).expand_as(strength)
    beams = directions.beams(duals)
    kept = directions.usual_price / _disturbance(beams, duals, params)
    if directions.adaptive:
        kept = kept * beams.signal / strength
    return ~(kept.amin(-1) > _WEAK_INTERFERENCE)


def _served(directions: Directions, inexact: bool, guess: Tensor | None) -> Tensor:
    """ξ [E, K] near the best. Weak interference leaves one optimum, so no sets are tried."""
    antennas, users = directions.channels.shape[-2:]
    if users > min(antennas, POOL) or inexact or not directions.interferes:
        return _search(directions, users > antennas, inexact, guess).duals
    if not holds_data(directions.strength):
        return _search(directions, True, inexact, guess).duals
    limited, duals = _interference_limited(directions), torch.empty_like(directions.strength)
    for by_sets in (False, True):
        if len(index := (limited == by_sets).nonzero().squeeze(-1)):
            start = None if guess is None else guess[index]
            duals[index] = _search(directions.select(index), by_sets, inexact, start).duals
    return duals


def _search(directions: Directions, by_sets: bool, inexact: bool, guess: Tensor | None) -> _Point:
    params, users = directions.params, directions.strength.shape[-1]
    steps = _INEXACT_STEPS if inexact else _MAX_STEPS
    equal = (params.power / users).expand(-1, users)
    alone = params.priority * (directions.strength * params.power / directions.usual_price).log1p()
    starts = [equal, (alone == alone.amax(-1, keepdim=True)).to(equal.dtype)]
    overloaded = users > directions.channels.shape[-2]
    if by_sets:
        pool = alone.topk(min(users, POOL))[1]
        starts.extend(
            promising_sets(directions, pool, 1) if inexact else _likeliest(directions, pool)
        )
    if not by_sets or users > POOL:
        starts.extend(_neighbours(directions, equal, 1))
    starts += [] if guess is None else [guess]
    best = _best(directions, torch.stack(starts), steps, _SEARCH_TOLERANCE)
    live = torch.arange(len(equal), device=equal.device)
    for _ in range(0 if inexact or users <= POOL or not holds_data(live) else users - 1):
        part, duals = directions.select(live), best.duals[live]
        others = _neighbours(part, duals, _NEIGHBOURS)
        if overloaded:  # The pool holds the served users, and the others who would add most.
            gradient = _evaluate(part, duals).gradient
            pool = torch.where(duals > 0, torch.inf, gradient).topk(POOL)[1]
            others = torch.cat([others, _likeliest(part, pool)])
        trial = _best(part, others, steps, _SEARCH_TOLERANCE)
        better = (trial.value > best.value[live] * (1 + 10 * _SEARCH_TOLERANCE)).squeeze(-1)
        live = live[better]
        if not len(live):
            break
        best = replace(
            best,
            duals=best.duals.index_put((live,), trial.duals[better]),
            value=best.value.index_put((live,), trial.value[better]),
        )
    return best


class SumRate(Criterion):
    """Σ a_k·log₂(1 + γ_k). Here δ is the SINR that would give this sum if every user had it."""

    serves_all = False

    def solve(self, directions: Directions, inexact: bool, guess: Tensor | None) -> Uplink:
        if guess is None or not inexact:
            guess = _served(directions, inexact, guess)
            steps = 0 if inexact else _MAX_STEPS
        else:
            steps = _INEXACT_STEPS
        duals, done = guess, torch.ones_like(guess[:, 0], dtype=torch.bool)
        if steps:
            point, converged = _maximise(directions, guess, steps, _TOLERANCE)
            duals, done = point.duals, converged | inexact
        return Uplink(directions.beams(duals), duals, None, done)

    def refine(self, directions: Directions, inexact: bool, guess: Tensor) -> Uplink:
        point, converged = _maximise(directions, guess, 1 if inexact else _MAX_STEPS, _TOLERANCE)
        return Uplink(directions.beams(point.duals), point.duals, None, converged | inexact)

    def of_sinrs(self, sinrs: Tensor, priority: Tensor) -> Tensor:
        return ((priority * sinrs.log1p()).sum(-1) / priority.sum(-1)).expm1()

    def sinr(self, beams: Beams, uplink: Uplink, params: SinrParameters) -> Tensor:
        sinrs = uplink.duals * beams.signal / _disturbance(beams, uplink.duals, params)
        return self.of_sinrs(sinrs, params.priority)

    def powers(self, uplink: Uplink, params: SinrParameters) -> Tensor:
        if uplink.powers is not None:
            return uplink.powers
        beams = uplink.beams
        scale = uplink.duals / _disturbance(beams, uplink.duals, params)
        return balanced_powers(scale, beams.interference, beams.price, params.power)[1]

    def scale(self, priority: Tensor) -> Tensor:
        return priority.sum(-1)

    def time_shares(self, rates: Tensor) -> Tensor:
        """The sum is linear in the shares, so the better slot takes all the time."""
        return torch.zeros_like(rates).scatter(0, rates.argmax(0, keepdim=True), 1)

    def joined(self, rates: Tensor) -> Tensor:
        return rates.sum(0)


class HeldPowers(SumRate):
    """The sum rate at the uplink powers `guess`, of any scale: a lower bound on `SumRate`."""

    def solve(self, directions: Directions, inexact: bool, guess: Tensor | None) -> Uplink:
        assert guess is not None
        duals = guess * (directions.params.power / guess.sum(-1, keepdim=True))
        converged = torch.ones_like(duals[:, 0], dtype=torch.bool)
        return Uplink(directions.beams(duals), duals, None, converged)

    def refine(self, directions: Directions, inexact: bool, guess: Tensor) -> Uplink:
        return self.solve(directions, inexact, guess)
