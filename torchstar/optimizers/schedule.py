"""The race's rounds: how long they are, on how many draws, and who goes on.

Rough rounds take long steps on few draws to find a basin, and fine rounds climb it. The counts were
tuned on the scenes of `benchmarks.delivered`.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Round:
    steps: int
    draws: int  # for each step
    reach: float  # the first step's length, as a share of the longest
    survivors: float  # the share of the starts that goes on; one always does
    judges: int = 0  # the draws for the verdict
    fine: bool = False

    def steps_of(self, left: int) -> int:
        """A round takes the few steps that would be left over."""
        return left if left < 1.5 * self.steps else self.steps

    def kept(self, runners: int) -> int:
        return max(1, int(self.survivors * runners))


_FINE = (Round(80, 14, 0.2, 0, 192, True), Round(70, 22, 0.1, 0, 256, True))
FROM_AFAR = (Round(36, 4, 1, 0.25, 32), Round(32, 8, 0.6, 0.25, 48), *_FINE)
# L-BFGS fits the draws that it is given, so they grow as the rivals dwindle.
REHEARSED = (
    Round(16, 32, 0, 0.4, 256),
    Round(24, 96, 0, 0, 768),
    Round(40, 192, 0, 0),
    Round(20, 768, 0, 0, 768),
)
# Steps this short hardly harm a rehearsed surface, and show whether true draws would improve it.
PROBE = Round(24, 16, 0.1, 0, 96, True)
WARM = _FINE[-1:]

FEWEST_JUDGES = 32  # Fewer draws would not even show their own error.
_FINER = 0.7  # The last round repeats with its steps shortened by this factor.
_CHEAP_ELEMENTS = 256  # Below this a step's time is mostly overhead, so draws and rivals are cheap.
DEAR_ELEMENTS = 2048  # Above this, time buys more as steps than as draws.


def planned(rounds: tuple[Round, ...], index: int, left: int, starts: int, elements: int) -> Round:
    """Round `index` of a race that has `left` steps to go."""
    kind, repeats = rounds[min(index, len(rounds) - 1)], max(0, index + 1 - len(rounds))
    steps = kind.steps_of(left)
    cheapness = max(1, _CHEAP_ELEMENTS / elements)
    draws = round(kind.draws * min(4, max(cheapness, kind.steps / steps)))
    work = min(2, steps * draws / (kind.steps * kind.draws))
    # Few starts may have the 32 draws that the usual eight share in a first round.
    draws = max(draws, min(16, 32 * _CHEAP_ELEMENTS // (starts * elements)))
    judges = kind.judges * work * min(1, DEAR_ELEMENTS / elements) ** (0.5 * kind.fine)
    return replace(
        kind,
        steps=steps,
        draws=draws,
        reach=kind.reach * _FINER**repeats,
        survivors=kind.survivors * min(2, cheapness),
        judges=max(FEWEST_JUDGES, round(judges)),
    )


def rehearsed(index: int, left: int, starts: int, elements: int) -> Round:
    """The same for a rehearsal."""
    kind = REHEARSED[min(index, len(REHEARSED) - 1)]
    # Patches of a larger surface take longer to find their places.
    kind = replace(kind, steps=round(kind.steps * max(1, elements / 1024) ** 0.25))
    draws = max(kind.draws, REHEARSED[1].draws // starts)
    return replace(kind, steps=kind.steps_of(left), draws=draws)
