"""The schedule of the rounds: their steps, their draws, and how many candidates they keep.

The counts were tuned on the scenes of `benchmarks.delivered` and `benchmarks.seeds`.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Round:
    steps: int
    draws: int  # for each step
    step_scale: float = 0  # the first step, as a share of the longest; L-BFGS finds its own
    survivors: float = 0  # the share of the candidates that is kept; at least one is
    validation_draws: int = 0  # for comparing the candidates after the round
    fine: bool = False

    def steps_of(self, left: int) -> int:
        """A round takes the few steps that would be left over."""
        return left if left < 1.5 * self.steps else self.steps

    def kept(self, candidates: int) -> int:
        return max(1, int(self.survivors * candidates))


# Coarse rounds take long steps on few draws to choose a local optimum. Fine rounds converge to it.
COLD = (
    Round(36, 4, step_scale=1, survivors=0.25, validation_draws=32),
    Round(32, 8, step_scale=0.6, survivors=0.25, validation_draws=48),
    Round(80, 14, step_scale=0.2, validation_draws=192, fine=True),
    Round(70, 22, step_scale=0.1, validation_draws=256, fine=True),
)
# Where only the mean over many drops counts, the noise in each drop's surface averages out.
FOR_A_MEAN = (
    Round(36, 4, step_scale=1, survivors=0.25, validation_draws=32),
    Round(50, 6, step_scale=0.4, validation_draws=32),
    Round(30, 12, step_scale=0.1, validation_draws=32),
)
# L-BFGS fits the draws that it is given, so later rounds, which have fewer candidates, get more.
SURROGATE_ROUNDS = (
    Round(16, 32, survivors=0.4, validation_draws=256),
    Round(24, 96, survivors=0.7, validation_draws=384),
    Round(40, 192, validation_draws=1024),
    Round(40, 512, validation_draws=768),
)
# This short round tests whether true draws improve on the surrogate's optimum.
PROBE = Round(24, 16, step_scale=0.1, validation_draws=96, fine=True)

FEWEST_VALIDATION_DRAWS = 32  # Fewer would not give a usable standard error.
_FINER = 0.7  # The last round repeats with its steps shortened by this factor.
_CHEAP_ELEMENTS = 256  # Below this a step's time is mostly overhead, so draws are cheap.
_CHEAP_USERS = 8  # More make a draw more costly in proportion.


@dataclass(frozen=True)
class Workload:
    """What the schedule depends on, beside the starts and the elements."""

    users: int = 1
    averaged: bool = False  # whether only the mean over many scenarios counts

    def rounds(self, warm: bool) -> tuple[Round, ...]:
        rounds = FOR_A_MEAN if self.averaged else COLD
        return rounds[-1:] if warm else rounds

    def cheapness(self, elements: int) -> float:
        """By how much a step's overhead lets its draws grow at no cost; at least 1."""
        cheap = _CHEAP_ELEMENTS / 4 if self.averaged else _CHEAP_ELEMENTS  # A batch shares it.
        return max(1, cheap / elements / max(1, self.users / _CHEAP_USERS))


def planned(
    rounds: tuple[Round, ...], index: int, left: int, starts: int, elements: int, load: Workload
) -> Round:
    """Round `index` of a search that has `left` steps to go."""
    kind, repeats = rounds[min(index, len(rounds) - 1)], max(0, index + 1 - len(rounds))
    steps = kind.steps_of(left)
    # A round that is cut short takes more draws.
    more = min(4, max(load.cheapness(elements), kind.steps / steps))
    # Few starts may have the 32 draws that the usual eight share in a first round.
    draws = max(round(kind.draws * more), 0 if load.averaged else min(16, 32 // starts))
    # The validation draws are in proportion to the round's work.
    validation_draws = kind.validation_draws * more * steps / kind.steps
    validation_draws = max(FEWEST_VALIDATION_DRAWS, round(validation_draws))
    # Some candidates improve late, so more are kept where they are cheap.
    survivors = kind.survivors * min(2, load.cheapness(elements))
    step_scale = kind.step_scale * _FINER**repeats
    return replace(
        kind,
        steps=steps,
        draws=draws,
        step_scale=step_scale,
        survivors=survivors,
        validation_draws=validation_draws,
    )


def surrogate_round(index: int, left: int, starts: int, elements: int) -> Round:
    """Round `index` on the surrogate, with `left` steps to go."""
    kind = SURROGATE_ROUNDS[min(index, len(SURROGATE_ROUNDS) - 1)]
    # The patches of a larger surface need more steps to converge.
    kind = replace(kind, steps=round(kind.steps * max(1, elements / 1024) ** 0.25))
    draws = max(kind.draws, SURROGATE_ROUNDS[1].draws // starts)
    return replace(kind, steps=kind.steps_of(left), draws=draws)
