"""A short ascent from a trained network's surface, in place of the full search.

The ascent also tests the network. Where it gains much, the network did not fit the problem. It
cannot tell a poor local optimum from a good one, so the network must have learnt the same utility.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.networks.base import record_of
from torchstar.networks.checkpoint import open_checkpoint
from torchstar.networks.site import other_goals
from torchstar.optimizers.run import CONVERGED, Run, followed, joined
from torchstar.optimizers.stochastic.multistart import MultiStart
from torchstar.optimizers.stochastic.schedule import Round
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.problem import Problem
from torchstar.tensors import map_tensors

# Both were tuned with `benchmarks.networks`.
_ASCENT = Round(40, 16, step_scale=0.4, validation_draws=64)
_MOST_GAIN = 0.2  # of the SINR's logarithm, which is about 0.9 dB

FullSearch = Callable[[Problem, Tensor], Run]
"""The full search of a problem's instances from starts [C, B, 2, N]."""


def has_trained_start(problem: Problem) -> bool:
    """Whether a short ascent may do. An effort that the user sets is kept to."""
    options = problem.options
    checkpoint = options.checkpoint
    about = record_of(options.start) if checkpoint is None else open_checkpoint(checkpoint).about
    trained = not any(other_goals(about.get("recipe", {}), options))
    automatic = all(
        each is None for each in (options.starts, options.max_iterations, options.tolerance)
    )
    on_draws = OBJECTIVES[options.objective].stochastic and not options.instantaneous
    if not (trained and automatic and on_draws) or options.own or problem.warm is not None:
        return False
    return not problem.feasible_set.discrete  # There a small gain does not show a good surface.


def ascend_or_search(problem: Problem, starts: Tensor, search: FullSearch) -> Run:
    """From the first of the `starts` [C, B, 2, N]. Where that was poor, `search` takes over."""
    monitor = problem.monitor
    ascent = MultiStart(problem.objective_function, problem.feasible_set, starts[:1], monitor)
    ascent.moved[:] = True  # A small gain is expected, so it need not be significant.
    ascent.probe(_ASCENT, _MOST_GAIN)
    run = ascent.result()
    # A surface that gives a user nothing has no gradient, and so no gain either.
    poor = ((run.status != CONVERGED) | ~(run.score > 0)).nonzero()[:, 0]
    if not len(poor) or monitor.stopped:
        return run
    monitor.ran(f"where that start was poor, a full search from it and {len(starts) - 1} more")
    run = replace(run, status=torch.full_like(run.status, CONVERGED))
    first = map_tensors(lambda values: values[poor], run)
    # The ascent is discarded. Its lead would let a poor local optimum outlast the other starts.
    first.trace[..., 0] = 1
    later = search(problem.picked(poor), starts[:, poor])
    count = len(run.surface)
    places = torch.arange(count, device=poor.device)
    places[poor] = count + torch.arange(len(poor), device=poor.device)
    return map_tensors(lambda values: values[places], joined([run, followed(first, later)]))
