"""Designs for the precoder `mmse`: its powers under a given surface, and the two together."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, Moments, PilotNoise, Sounding
from torchstar.objectives.bound import Bound, Parameters
from torchstar.objectives.mean import MeanUtility
from torchstar.objectives.mmse import Mmse, balanced, directions, parameters_of, powers_of
from torchstar.optimizers.run import Run, followed
from torchstar.precoders.budget import Budget, couplings
from torchstar.progress import Monitor
from torchstar.solver.channels import MOMENT_DRAWS, choosing_channels, moments_of
from torchstar.solver.engines import limits_of, race
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import Problem
from torchstar.tensors import device_generator, map_tensors, power_of

POWERS = ("powers", "dual_powers")
_FIT_DRAWS, _FIT_STEPS = 256, 25  # Few draws will do for 2K numbers that lie on a flat top.
# The balance's draws leave the users' rates about 2/√draws bit/s/Hz apart. Large surfaces get
# fewer, since a draw's cost grows with the elements.
_BALANCE_DRAWS, _FEWEST_DRAWS, _BALANCE_WORK = 8192, 2048, 1_000_000
_BALANCE_STEPS = 12
_RANGE = 25.0  # nepers, either way, of a parameter


def _bound(problem: Problem) -> Bound:
    return Bound(Mmse(problem.source.users, problem.scheme.utility.serves_all), problem.seen)


def _climbed(
    bound: Bound, point: Tensor, channels: Tensor, estimator: Estimator | None, rng: torch.Generator
) -> Tensor:
    """The parameters [P] that are best on these `channels` [S, M, K]."""
    heard = None
    if estimator is not None:
        heard = map_tensors(lambda values: values[None], estimator), PilotNoise.like(channels, rng)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            at = point.new_tensor(values).requires_grad_()
            total = -bound.terms(at[None], channels[None], heard).mean().clamp_min(1e-300).log()
            (slope,) = torch.autograd.grad(total, at)
        return total.item(), slope.nan_to_num(0, 0, 0).numpy(force=True)

    found = scipy.optimize.minimize(
        loss, point.numpy(force=True).clip(-_RANGE, _RANGE), jac=True, method="L-BFGS-B",
        bounds=[(-_RANGE, _RANGE)] * len(point), options={"maxfun": _FIT_STEPS, "ftol": 1e-5},
    )  # fmt: skip
    return point.new_tensor(found.x)


def fitted_powers(
    problem: Problem,
    surface: Tensor | None,
    start: Mapping[str, Tensor] | None = None,
    draws: int | None = None,
) -> Parameters:
    """`powers` and `dual_powers` [K] in watts, for one slot's `surface` [2, N].

    A `start` of `Mmse`'s parameters was climbed with the surface, so it is only balanced.
    """
    source, bound = problem.seen, _bound(problem)
    serves_all, sounding = problem.scheme.utility.serves_all, Sounding.of(source)
    if draws is None:
        afforded = min(_BALANCE_DRAWS, max(_FEWEST_DRAWS, _BALANCE_WORK // source.elements))
        draws = afforded if serves_all else MOMENT_DRAWS
    pieces, estimator = choosing_channels(problem, surface, draws), None
    if sounding is not None:  # The balance is for the very estimator that will be used.
        moments = moments_of(problem, surface) if draws >= MOMENT_DRAWS else Moments.of(pieces)
        estimator = Estimator.of(moments, sounding)
    rng = device_generator(source.device, problem.options.seed, "pilots", 1)
    if start is None:
        channels = torch.cat(pieces)
        channels = channels[:: max(1, len(channels) // _FIT_DRAWS)]
        strength = (
            power_of(channels).sum(-2).mean(0).clamp_min(torch.finfo(source.dtype).tiny ** 0.5)
        )
        needs = source.priority / strength if serves_all else 1 / source.weight
        first = parameters_of({"powers": needs, "dual_powers": needs}, source)
        start = bound.parameters(_climbed(bound, bound.point(first), channels, estimator, rng))
    powers = powers_of(start, source)
    if not serves_all:
        return powers

    budget, parts = Budget.of(source), []
    for channels in pieces:
        known, exact = channels, channels.to(torch.complex128)
        if estimator is not None and sounding is not None:
            known = estimator.estimate(channels, sounding, PilotNoise.like(channels, rng))
        beams = directions(known, powers["dual_powers"], estimator.error if estimator else None)
        parts.append(couplings(exact, beams, budget, power_of(exact)))
    signal, harm = map(torch.cat, zip(*parts, strict=True))
    return powers | {"powers": balanced(signal, harm, source, _BALANCE_STEPS)[0].to(source.dtype)}


def refined_for_mmse(problem: Problem, run: Run, monitor: Monitor) -> Run:
    """One slot's `run`, taken on with the powers. Frozen draws leave its surface as it is."""
    left, start = int(limits_of(problem)) - int(run.iterations), None
    stochastic = OBJECTIVES[problem.options.objective].stochastic
    if left > 0 and stochastic and run.score > 0 and not monitor.stopped:
        bound, first = _bound(problem), fitted_powers(problem, run.surface[0], draws=2 * _FIT_DRAWS)
        point = bound.point(parameters_of(first, problem.source))
        landscape = MeanUtility.of(bound, point, problem.options.seed)
        landscape.usual_noise = math.inf  # Balanced powers leave the gradient little noise.
        landscape.gained = float(problem.scale * run.score)
        later = race(problem, landscape, run.surface.unsqueeze(0), left, monitor, warm=True)
        start = bound.parameters(later.state[0][0])
        later.trace[..., 0] /= problem.scale
        run = followed(run, later)
    powers = fitted_powers(problem, run.surface[0], start)
    return replace(run, state=tuple(powers[name].unsqueeze(0) for name in POWERS))
