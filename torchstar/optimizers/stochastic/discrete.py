"""The stochastic multi-start on any set. On a list of choices the candidates also anneal."""

from dataclasses import replace

from torch import Tensor

from torchstar.objectives.base import StochasticObjective
from torchstar.optimizers.discrete.annealing import anneal
from torchstar.optimizers.run import Run
from torchstar.optimizers.stochastic.multistart import MultiStart, run_rounds
from torchstar.optimizers.stochastic.rounds import Candidates
from torchstar.optimizers.stochastic.schedule import Round, Workload
from torchstar.progress import Monitor
from torchstar.surfaces.base import FeasibleSet
from torchstar.surfaces.choices import Choices
from torchstar.tensors import map_tensors

# Here a round's step scale is its temperature. The last round repeats at ever lower temperatures,
# and so does that of a warm start.
_ROUNDS = (Round(120, 4, 1, 0.25), Round(180, 8, 0.9, 0))
_WARM = Round(80, 12, 0.6, 0)
_POLISH = Round(60, 24, 0.1, 0)  # of what is continuous, by PGAM
_COOLING = 0.8
_VALIDATION_DRAWS = 384
_COSTLY_ELEMENTS = 1024  # Above this, draws take more time than a step's overhead.


def _anneal(search: MultiStart, choices: Choices, plan: Round) -> None:
    state = search.candidates.state
    search.monitor.ran("softmax annealing over each element's states, on fresh draws")

    def gradient_at(mixture: Tensor, step_scale: float) -> Tensor | None:
        nonlocal state
        if search.monitor.stopped:
            return None
        gradient, state = search.objective.gradient(mixture, state, plan.draws, step_scale)
        search.stamps.append(search.monitor.count(mixture.shape[:2].numel()))
        search.offer(mixture)
        return gradient

    surfaces = anneal(choices, search.candidates.surfaces, gradient_at, plan.steps, plan.step_scale)
    search.candidates = Candidates(surfaces, state)


def _round(index: int, left: int, warm: bool) -> Round:
    """Round `index` with `left` steps to go. A round that is cut short takes more draws."""
    kinds = (_WARM,) if warm else _ROUNDS
    kind, extra = kinds[min(index, len(kinds) - 1)], max(0, index + 1 - len(kinds))
    steps = kind.steps_of(left)
    draws = round(kind.draws * min(4, max(1, kind.steps / steps)))
    return replace(kind, steps=steps, draws=draws, step_scale=kind.step_scale * _COOLING**extra)


def _run_annealing(
    search: MultiStart, choices: Choices, limit: int, tolerance: float, warm: bool
) -> None:
    surfaces = search.best.surfaces[0]
    draws = max(32, int(_VALIDATION_DRAWS * min(1, _COSTLY_ELEMENTS / surfaces.shape[-1])))
    sampled, index = search.feasible.chart(surfaces, False) is not None, 0
    while len(search.live) and len(search.stamps) <= limit and not search.monitor.stopped:
        plan = _round(index, limit + 1 - len(search.stamps), warm)
        _anneal(search, choices, plan)
        index += 1
        last = warm or index >= len(_ROUNDS)
        if sampled and last and (left := limit + 1 - len(search.stamps)):
            search.maximise(replace(_POLISH, steps=min(left, _POLISH.steps)))
        comparison = search.compare(draws, last)
        # An annealed surface is not a refinement of the incumbent, so it may not be worse.
        search.update_incumbent(comparison, leeway=0)
        search.drop(comparison, plan, False)
        if last:
            search.stop(comparison, tolerance)


def run_multistart(
    objective: StochasticObjective,
    feasible: FeasibleSet,
    starts: Tensor,
    limit: int,
    tolerance: float,
    monitor: Monitor,
    warm: bool = False,
    surrogate: bool = True,
    load: Workload = Workload(),  # noqa: B008
) -> Run:
    """The best surface of each scenario, from energy-splitting `starts` [C, B, 2, N].

    A smooth set needs only `run_rounds`. If a discrete set has a smooth relaxation, the result of
    `run_rounds` is then compared with the annealed starts, since each method finds surfaces that
    the other misses.
    """
    search = MultiStart(objective, feasible, starts, monitor)
    choices, candidates, everyone = feasible.choices(starts), search.candidates, search.live
    if choices is None or feasible.looser() is not None:
        run_rounds(search, limit, tolerance, warm, surrogate, load)
        if choices is None or choices.fine or len(search.live):
            return search.result()
        search.objective, search.feasible, search.live = objective, feasible, everyone
        search.candidates = search.best.beside(map_tensors(lambda values: values[1:], candidates))
    _run_annealing(search, choices, limit, tolerance, warm)
    return search.result()
