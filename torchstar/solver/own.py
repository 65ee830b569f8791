"""Designs for a user's own utility, and scores it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.pilots import Estimator, PilotNoise
from torchstar.objectives.bound import Bound, Parameters
from torchstar.objectives.chance import seeded_globally
from torchstar.objectives.mean import MeanUtility
from torchstar.optimizers.run import Run
from torchstar.optimizers.solution import Evaluation
from torchstar.progress import Monitor
from torchstar.solver.channels import choosing_channels, moments_of, scoring_channels
from torchstar.solver.engines import limits_of, race
from torchstar.solver.own_known import finished
from torchstar.solver.problem import Problem
from torchstar.solver.simulation import error_of, estimation_error_db, missed_power
from torchstar.solver.starts import starting_surfaces
from torchstar.tensors import device_generator, map_tensors

_ROUGH = 0.1  # the race's tolerance on known channels
_FIT_DRAWS = 512


def bound_to(problem: Problem) -> Bound:
    assert problem.own is not None
    return Bound(problem.own, problem.source)


def design_own(
    problem: Problem, monitor: Monitor, known: Draws | None = None, starts: Tensor | None = None
) -> Run:
    """For one scenario, or from `starts` [C, B, 2, N] for each of a batch of `known` snapshots."""
    bound = bound_to(problem)
    landscape = MeanUtility.of(bound, bound.point(), problem.options.seed, known)
    starts = starting_surfaces(problem) if starts is None else starts
    options, limit = problem.options, int(limits_of(problem))
    with seeded_globally(problem.source.device, options.seed, 0):
        # On known channels the race only has to find the basin.
        rough = (
            problem
            if known is None
            else replace(problem, options=replace(options, tolerance=_ROUGH))
        )
        run = race(rough, landscape, starts, limit, monitor)
        run = replace(run, state=run.state[:1])
        if known is not None and not limit:
            run.trace[:, 0, 0] = snapshot_values(problem, known, run)[0]
        if known is None or not limit or monitor.stopped:
            return run
        allowed = problem.feasible(len(run.surface))
        return finished(landscape, run, allowed, limit, options.least_gain, monitor)


def fitted_parameters(problem: Problem, surface: Tensor | None) -> Parameters:
    """An own utility's, for a `surface` [2, N] that stays, or for a random one in each draw."""
    if problem.own is None or not len((bound := bound_to(problem)).point()):
        return {}
    sounding = bound.sounding
    estimator = Estimator.of(moments_of(problem, surface), sounding) if sounding else None
    channels = torch.cat(choosing_channels(problem, surface, _FIT_DRAWS))
    landscape = MeanUtility.of(bound, bound.point(), problem.options.seed)
    with seeded_globally(problem.source.device, problem.options.seed, 0):
        return bound.parameters(landscape.fitted_alone(channels, estimator))


def _defined(terms: Tensor) -> Tensor:
    """`terms` [..., J], with NaN throughout where any is no number."""
    return terms.where(terms.isfinite().all(-1, keepdim=True), torch.nan)


def _evaluation(problem: Problem, values: Tensor, undefined: Tensor, **more: Tensor) -> Evaluation:
    """Of `values` [S], with NaN for a draw that has none."""
    values = values.to(problem.source.dtype)
    sound = values[values.isfinite()]
    return Evaluation(
        sinr=None,
        # With most draws missing, the rest are no estimate of anything.
        value=sound.mean().where(2 * values.isfinite().sum() >= len(values), torch.nan),
        value_error=error_of(problem, sound),
        snapshot_values=values,
        undefined_draws=undefined,
        **more,
    )


def value_of(
    problem: Problem, surface: Tensor | None, parameters: Mapping[str, Tensor], monitor: Monitor
) -> Evaluation:
    """One scenario's `surface` [2, N] on the scoring draws."""
    with seeded_globally(problem.source.device, problem.options.seed, 1):
        return _scored(problem, surface, parameters, monitor)


def _scored(
    problem: Problem, surface: Tensor | None, parameters: Mapping[str, Tensor], monitor: Monitor
) -> Evaluation:
    source, bound, estimator = problem.source, bound_to(problem), None
    if bound.sounding is not None:
        estimator = Estimator.of(moments_of(problem, surface), bound.sounding)
    point, rng = (
        bound.point(parameters)[None],
        device_generator(source.device, problem.options.seed, "pilots", 0),
    )
    (pieces, count), parts, missed = scoring_channels(problem, surface), [], []
    for channels in pieces:
        heard = None
        if estimator is not None and bound.sounding is not None:
            noise = PilotNoise.like(channels, rng)
            heard = map_tensors(lambda values: values[None], estimator), noise
            missed.append(
                missed_power(estimator.estimate(channels, bound.sounding, noise), channels)
            )
        parts.append(_defined(bound.terms(point, channels[None], heard)[0]))
        monitor.tell("simulating", sum(map(len, parts)), count)
    terms = torch.cat(parts)
    undefined = terms[:, 0].isnan().sum()
    terms = terms.unflatten(0, (-1, source.subcarriers)).nanmean(1)
    values, sound = terms[:, 0].clone(), ~terms[:, 0].isnan()
    if sound.any():
        values[sound] = bound.linearised(point, terms[None, sound])[0]
    more = {"estimation_error_db": estimation_error_db(torch.cat(missed))} if missed else {}
    return _evaluation(problem, values, undefined, **more)


def snapshot_values(problem: Problem, known: Draws, run: Run) -> tuple[Tensor, Tensor]:
    """Each snapshot's value [B] under its own surface and parameters, and its undefined draws."""
    bound, point = bound_to(problem), run.state[0]
    with seeded_globally(problem.source.device, problem.options.seed, 1):
        terms = _defined(bound.terms(point, known.channels(run.surface), None))
        values = bound.overall(point, terms.nanmean(1, keepdim=True))[:, 0]
    return values, terms[..., 0].isnan().sum(-1).maximum(~values.isfinite())


def mean_value(problem: Problem, parts: Iterable[tuple[Tensor, Tensor]]) -> Evaluation:
    """Over the snapshots, from `snapshot_values`."""
    values, undefined = map(torch.cat, zip(*parts, strict=True))
    return _evaluation(problem, values, undefined.sum())
