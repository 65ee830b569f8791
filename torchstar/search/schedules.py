"""The rounds of the sampled loop for each kind of problem.

Coarse rounds take long steps on few draws to choose a local optimum, and fine rounds converge to
it. `benchmarks.problems` measures them all.
"""

from dataclasses import replace

from torch import Tensor

from torchstar.objectives.mean import Mean
from torchstar.objectives.samplers import Surrogate
from torchstar.search.frozen_rounds import LocalMoves, QuasiNewton
from torchstar.search.rounds import Annealing, Ascent, Round
from torchstar.surfaces.base import FeasibleSet

Rounds = tuple[Round, ...]

MEAN: Rounds = (
    Ascent(36, 4, 1.0, survivors=0.25),
    Ascent(32, 8, 0.6, survivors=0.25, validation_draws=48),
    Ascent(80, 14, 0.2, validation_draws=192, evidence=-1),
    Ascent(70, 22, 0.1, validation_draws=256, evidence=-1),
)
# Where only the mean over many drops counts, the noise in each drop's surface averages out.
MEAN_OF_DROPS: Rounds = (
    Ascent(36, 4, 1.0, survivors=0.25),
    Ascent(50, 6, 0.4, evidence=-1),
    Ascent(30, 12, 0.1, evidence=-1),
)
# A function of several means needs more draws in a step, which fewer would bias. It has more local
# optima too. Long steps on common draws would lead all starts into the same one, the widest.
UTILITY: Rounds = (
    Ascent(70, 16, 0.35, survivors=0.25, validation_draws=128),
    Ascent(60, 32, 0.25, survivors=0.25, validation_draws=256),
    Ascent(110, 64, 0.17, validation_draws=256, evidence=-1),
)
# Until their constraints are nearly met, the starts cannot be ranked. On a bound the gradients of
# the value and of the constraint nearly cancel, and leave mostly noise, so the last round is long.
CONSTRAINED: Rounds = (
    Ascent(40, 16, 0.35, survivors=1, validation_draws=96, soft=2, longer=3),
    Ascent(50, 24, 0.3, survivors=0.25, validation_draws=256, soft=6, longer=1.5),
    Ascent(80, 80, 0.15, validation_draws=512, evidence=-1),
)
UTILITY_OF_DROPS: Rounds = (
    Ascent(50, 16, 0.4, validation_draws=128),
    Ascent(70, 24, 0.25, validation_draws=64, evidence=-1),
)
# A known channel is cheap, and has many local optima, so it gets many starts.
KNOWN: Rounds = (
    Ascent(50, 1, 0.75, survivors=0.25, soft=0.1),
    Ascent(50, 1, 0.35, survivors=0.25, soft=1),
    Ascent(40, 1, 0.15, reserve=0.2),
)
# L-BFGS then reduces the smoothing, and meets the constraints exactly.
KNOWN_FINISH: Rounds = (
    QuasiNewton(30, moves="continuous", width=0.1, reserve=0.1),
    QuasiNewton(30, moves="continuous", width=0.02, reserve=0.1),
    QuasiNewton(50, moves="continuous", width=0.004, strict=True, reserve=0.3, corrections=10),
)
# Annealing ends near a bound, but on either side of it.
KNOWN_MOVES = LocalMoves(30, width=0, penalty=1e3, strict=True, reserve=0.1)
# Short steps on many draws balance a minimum, and bring a design onto its constraints' bounds.
SETTLING = Ascent(50, 160, 0.06, "continuous", validation_draws=768, evidence=-1, reserve=0.25)
SETTLING_OF_DROPS = replace(SETTLING, steps=30, draws=64, step_scale=0.05, validation_draws=256)
# Without this, the surface's long first steps would adapt to the parameters' first values.
FIRST_FIT = Ascent(16, 16, 0.3, "parameters", survivors=1, evidence=0, most=0.4)
ANNEALING: Rounds = (
    Annealing(120, 4, 1.0, survivors=0.25, validation_draws=384, evidence=0, begins="other starts"),
    Annealing(180, 8, 0.9, validation_draws=384, evidence=0),
)
WARM_ANNEALING = Annealing(80, 12, 0.6, validation_draws=384, evidence=0)


def _for_size(rounds: Rounds, starts: Tensor, users: int, averaged: bool, quick: bool) -> Rounds:
    """A small problem's step is mostly overhead, so it gets more draws and candidates.

    If it is `quick` to converge, its fine rounds get fewer steps too.
    """
    cheap = (64 if averaged else 256) / starts.shape[-1] / max(1, users / 8)
    more = min(4, max(1, cheap))
    fewest = 0 if averaged else min(16, 32 // len(starts))  # Few starts share as many as eight.
    rounds = tuple(each.with_more_draws(more) for each in rounds)
    merged = min(2, more) if quick else 1
    rounds = tuple(
        replace(each, draws=max(each.draws, fewest), survivors=each.survivors * min(2, more))
        for each in rounds
    )
    return rounds[:2] + tuple(
        replace(each, steps=round(each.steps / merged), draws=round(each.draws * merged**0.5))
        for each in rounds[2:]
    )


def _annealing(objective: Mean, feasible: FeasibleSet, starts: Tensor, warm: bool) -> Rounds:
    """Nothing, unless the set has a coarse list of choices."""
    if (choices := feasible.choices(starts)) is None or choices.fine:
        return ()
    *first, last = (WARM_ANNEALING,) if warm else ANNEALING
    if feasible.chart(starts, False) is not None:
        last = replace(last, steps=last.steps + 60, polish=60)  # type: ignore[call-arg]
    fewest = 0 if objective.metric.is_rate else 16
    return tuple(replace(each, draws=max(each.draws, fewest)) for each in (*first, last))


def _finish(objective: Mean, feasible: FeasibleSet, starts: Tensor, averaged: bool) -> Rounds:
    """What only a utility needs after the surface has found its optimum."""
    metric = objective.metric
    rigid = feasible.chart(starts, False) is None
    moves = (KNOWN_MOVES,) if rigid and objective.exact and metric.constrained else ()
    if rigid and not metric.counts:
        return moves
    if objective.exact and not metric.is_rate:
        return moves + KNOWN_FINISH
    return (SETTLING_OF_DROPS if averaged else SETTLING,) if metric.combines else ()


def rounds_for(
    objective: Mean, feasible: FeasibleSet, starts: Tensor, averaged: bool, warm: bool
) -> Rounds:
    """For `starts` [C, B, 2, N], which are `warm` if they were designed for a similar problem.

    If only the mean over many instances counts, they are `averaged`. A discrete set with a smooth
    relaxation gets both ascent and annealing, since each finds surfaces that the other misses.
    """
    metric = objective.metric
    if objective.exact:
        ascent = KNOWN
    elif metric.combines or (metric.counts and not metric.is_rate):
        ascent = UTILITY_OF_DROPS if averaged else CONSTRAINED if metric.constrained else UTILITY
    else:
        usual, quick = MEAN_OF_DROPS if averaged else MEAN, feasible.quick and not metric.counts
        ascent = _for_size(usual, starts, metric.setting.columns, averaged, quick)
    if feasible.relaxed().discrete:  # A table of states has no smooth relaxation.
        ascent = ()
    rounds = (
        *([FIRST_FIT] if metric.counts and not metric.constrained else []),
        *(ascent[-1:] if warm else ascent),
        *_annealing(objective, feasible, starts, warm),
    )
    if feasible.discrete:  # Rounding breaks constraints, so the feasible candidates must be kept.
        rounds = (*rounds[:-1], replace(rounds[-1], strict=metric.constrained))
    return rounds + _finish(objective, feasible, starts, averaged)


def fitting_rounds(objective: Mean, warm: bool) -> Rounds:
    """For the parameters alone. If they are `warm`, they are near their best already."""
    rounds: Rounds = tuple(
        Ascent(24, draws, scale, "parameters", validation_draws=512, evidence=-1)
        for draws, scale in ((64, 0.7), (128, 0.3), (256, 0.08))
    )
    if objective.exact and objective.metric.constrained:  # The bounds may be far from the guess.
        rounds = tuple(replace(each, steps=60) for each in rounds)
    if objective.exact:
        return KNOWN_FINISH if warm else rounds[:2] + KNOWN_FINISH
    if objective.metric.constrained:
        return (*rounds, replace(SETTLING, draws=256, step_scale=0.05))
    return rounds[warm:]


def after_network(rounds: Rounds) -> Rounds:
    """A short ascent from a trained network's surface, which also tests the network.

    Where it gains about 0.9 dB, the network did not fit, and the `rounds` follow. They begin anew:
    the ascent's lead would let a poor local optimum outlast the other starts.
    """
    short = Ascent(40, 16, 0.4, validation_draws=64, evidence=-1, begins="incumbent", enough=0.2)
    return (short, replace(rounds[0], begins="all starts"), *rounds[1:])


def after_surrogate(rounds: Rounds, surrogate: Surrogate, starts: int, tolerance: float) -> Rounds:
    """L-BFGS on the surrogate, and the `rounds` only where a short ascent on true draws gains.

    Beams that use or avoid a line of sight make the problem ill-conditioned, and L-BFGS learns both
    scales. It fits the draws that it is given, so later rounds, with fewer candidates, get more.
    If the `rounds` end by settling, their last two always follow, in place of the short ascent.
    """
    table = ((20, 32, 0.4, 256), (32, 96, 0.7, 384), (60, 192, 0, 1024), (60, 512, 0, 768))
    on_surrogate = (
        QuasiNewton(
            steps,
            max(draws, 96 // starts),
            survivors=survivors,
            validation_draws=validation,
            evidence=-3,
            ranked_on=surrogate if surrogate.ranks_optima else None,
            sampler=surrogate,
        )
        for steps, draws, survivors, validation in table
    )
    fits = rounds[0] is FIRST_FIT
    if rounds[-1] is SETTLING:  # Only true draws balance a minimum, and a short ascent cannot.
        return (*rounds[:fits], *on_surrogate, replace(rounds[-2], begins="incumbent"), SETTLING)
    short = Ascent(24, 16, 0.1, validation_draws=96, begins="incumbent", enough=tolerance)
    first = replace(rounds[fits], begins="other starts")
    return (*rounds[:fits], *on_surrogate, short, first, *rounds[fits + 1 :])
