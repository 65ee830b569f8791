"""The race on any set. On one that lists its choices, the runners also anneal."""

from dataclasses import replace

from torch import Tensor

from torchstar.objectives.base import NoisyLandscape
from torchstar.optimizers.annealing import anneal
from torchstar.optimizers.rounds import Runners
from torchstar.optimizers.run import Run
from torchstar.optimizers.schedule import Round
from torchstar.optimizers.stochastic import Race, run_rounds
from torchstar.progress import Monitor
from torchstar.protocols.base import FeasibleSet
from torchstar.protocols.choices import Choices
from torchstar.tensors import map_tensors

# A round's reach is its heat. The last kind repeats, ever cooler, and so does the warm one.
_ROUNDS = (Round(120, 4, 1, 0.25), Round(180, 8, 0.9, 0))
_WARM = Round(80, 12, 0.6, 0)
_POLISH = Round(60, 24, 0.1, 0)  # of what is continuous, by PGAM
_COOLING = 0.8
_JUDGING_DRAWS = 384
_DEAR_ELEMENTS = 1024  # Above this, draws take more time than a step's overhead.


def _anneal(race: Race, choices: Choices, plan: Round) -> None:
    state = race.runners.state
    race.monitor.ran("softmax annealing over each element's states, on fresh draws")

    def slope(mixture: Tensor, pace: float) -> Tensor | None:
        nonlocal state
        if race.monitor.stopped:
            return None
        gradient, state = race.landscape.gradient(mixture, state, plan.draws, pace)
        race.stamps.append(race.monitor.count(mixture.shape[:2].numel()))
        return gradient

    surfaces = anneal(choices, race.runners.surfaces, slope, plan.steps, plan.reach)
    race.runners = Runners(surfaces, state)


def _round(index: int, left: int, warm: bool) -> Round:
    """A round that is cut short takes more draws."""
    kinds = (_WARM,) if warm else _ROUNDS
    kind, extra = kinds[min(index, len(kinds) - 1)], max(0, index + 1 - len(kinds))
    steps = kind.steps_of(left)
    draws = round(kind.draws * min(4, max(1, kind.steps / steps)))
    return replace(kind, steps=steps, draws=draws, reach=kind.reach * _COOLING**extra)


def _run_annealing(race: Race, choices: Choices, limit: int, tolerance: float, warm: bool) -> None:
    surfaces = race.best.surfaces[0]
    draws = max(32, int(_JUDGING_DRAWS * min(1, _DEAR_ELEMENTS / surfaces.shape[-1])))
    sampled, index = race.feasible.chart(surfaces, False) is not None, 0
    while len(race.live) and len(race.stamps) <= limit and not race.monitor.stopped:
        plan = _round(index, limit + 1 - len(race.stamps), warm)
        _anneal(race, choices, plan)
        index += 1
        last = warm or index >= len(_ROUNDS)
        if sampled and last and (left := limit + 1 - len(race.stamps)):
            race.climb(replace(_POLISH, steps=min(left, _POLISH.steps)))
        verdict = race.judge(draws, last)
        race.crown(verdict, leeway=0)  # An annealed surface is no refinement of the best so far.
        race.drop(verdict, plan, False)
        if last:
            race.stop(verdict, tolerance)


def run_race(
    landscape: NoisyLandscape,
    feasible: FeasibleSet,
    starts: Tensor,
    limit: int,
    tolerance: float,
    monitor: Monitor,
    warm: bool = False,
    surrogate: bool = True,
) -> Run:
    """The best surface of each scenario. A smooth set needs only `run_rounds`.

    Where there is a smooth set to ascend in, its winner then meets the annealed starts: each
    method finds surfaces that the other misses.
    """
    race = Race(landscape, feasible, starts, monitor)
    choices, runners, everyone = feasible.choices(starts), race.runners, race.live
    if choices is None or feasible.looser() is not None:
        run_rounds(race, limit, tolerance, warm, surrogate)
        if choices is None or choices.fine or len(race.live):
            return race.result()
        race.landscape, race.feasible, race.live = landscape, feasible, everyone
        race.runners = race.best.beside(map_tensors(lambda values: values[1:], runners))
    _run_annealing(race, choices, limit, tolerance, warm)
    return race.result()
