"""The users' rates under the precoder `mmse`, whose powers are fixed from statistics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, Moments, PilotNoise
from torchstar.draws.streams import Random, Streams
from torchstar.errors import InputError
from torchstar.objectives.batched_utility import BatchedUtility, Parameters
from torchstar.objectives.mmse import Mmse, balanced, directions, parameters_of, powers_of
from torchstar.precoders.sinr import SinrParameters, couplings
from torchstar.problem.channels import MOMENT_DRAWS, moments_of, training_channels
from torchstar.problem.design import Design
from torchstar.problem.mean_value import mean_value
from torchstar.problem.metric import Estimates, Measure, Outcome
from torchstar.problem.problem import Problem
from torchstar.problem.rates import Rate
from torchstar.tensors import map_tensors, power_of

POWERS = ("powers", "dual_powers")
FIT_DRAWS, _FIT_STEPS = 256, 25  # Few draws will do, since the rate is flat around its maximum.
# The balance's draws leave the users' rates about 2/√draws bit/s/Hz apart. Large surfaces get
# fewer, since a draw's cost grows with the elements.
_BALANCE_DRAWS, _FEWEST_DRAWS, _BALANCE_WORK = 8192, 2048, 1_000_000
_BALANCE_STEPS = 12
_RANGE = 25.0  # nepers, either way, of a parameter


def _maximised(
    utility: BatchedUtility,
    point: Tensor,
    channels: Tensor,
    estimator: Estimator | None,
    rng: Random,
) -> Tensor:
    """The parameters [P] that are best on these `channels` [S, M, K]."""
    pilot_data = None
    if estimator is not None:
        pilot_data = (
            map_tensors(lambda values: values[None], estimator),
            PilotNoise.like(channels, rng),
        )

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            at = point.new_tensor(values).requires_grad_()
            total = (
                -utility.terms(at[None], channels[None], pilot_data).mean().clamp_min(1e-300).log()
            )
            (gradient,) = torch.autograd.grad(total, at)
        return total.item(), gradient.nan_to_num(0, 0, 0).numpy(force=True)

    found = scipy.optimize.minimize(
        loss,
        point.numpy(force=True).clip(-_RANGE, _RANGE),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-_RANGE, _RANGE)] * len(point),
        options={"maxfun": _FIT_STEPS, "ftol": 1e-5},
    )
    return point.new_tensor(found.x)


def fitted_powers(
    problem: Problem,
    design: Design,
    start: Mapping[str, Tensor] | None = None,
    draws: int | None = None,
) -> Parameters:
    """`powers` and `dual_powers` [K] in watts, for one slot's surface.

    A `start` of `Mmse`'s parameters was optimised with the surface, so it is only balanced.
    """
    source, utility, sounding = problem.training, problem.batched_utility, problem.sounding
    serves_all = problem.metric.scheme.utility.serves_all
    if draws is None:
        afforded = min(_BALANCE_DRAWS, max(_FEWEST_DRAWS, _BALANCE_WORK // source.elements))
        afforded = _FEWEST_DRAWS if problem.options.per_drop else afforded
        draws = afforded if serves_all else MOMENT_DRAWS
    pieces, estimator = [each[0] for each in training_channels(problem, design, draws)], None
    if sounding is not None:  # The balance is for the very estimator that will be used.
        moments = moments_of(problem, design) if draws >= MOMENT_DRAWS else Moments.of(pieces)
        estimator = Estimator.of(moments, sounding)
    rng = Streams.of(source.device, problem.options.seed, "pilots", 1)
    if start is None:
        channels = torch.cat(pieces)
        channels = channels[:: max(1, len(channels) // FIT_DRAWS)]
        tiny = torch.finfo(source.dtype).tiny ** 0.5
        strength = power_of(channels).sum(-2).mean(0).clamp_min(tiny)
        needs = source.priority / strength if serves_all else 1 / source.weight
        first = parameters_of({"powers": needs, "dual_powers": needs}, source)
        start = utility.parameters(
            _maximised(utility, utility.point(first), channels, estimator, rng)
        )
    powers = powers_of(start, source)
    if not serves_all:
        return powers

    params, parts = SinrParameters.of(source), []
    for channels in pieces:
        known, exact = channels, channels.to(torch.complex128)
        if estimator is not None and sounding is not None:
            known = estimator.estimate(channels, sounding, PilotNoise.like(channels, rng))
        beams = directions(known, powers["dual_powers"], estimator.error if estimator else None)
        parts.append(couplings(exact, beams, params, power_of(exact)))
    signal, interference = map(torch.cat, zip(*parts, strict=True))
    return powers | {
        "powers": balanced(signal, interference, source, _BALANCE_STEPS)[0].to(source.dtype)
    }


def _at_budget(problem: Problem, design: Design) -> Parameters:
    """The design's powers [K], scaled to spend this problem's budget."""
    given, source = design.parameters or {}, problem.training
    return powers_of(parameters_of({name: given[name][0] for name in POWERS}, source), source)


@dataclass(frozen=True)
class MmseRate(Rate):
    """Its parameters are `powers` and `dual_powers` [B, K], in watts."""

    def batched_utility(self, problem: Problem) -> BatchedUtility:
        source = problem.training
        return BatchedUtility(Mmse(source.users, self.scheme.utility.serves_all), source)

    def parameters(self, problem: Problem, design: Design) -> Mapping[str, Tensor]:
        users = problem.training.users
        if any(each.shape[1:] != (users,) for each in (design.parameters or {}).values()):
            raise InputError(
                f"powers: the result has them for other than {users} users; use the source that "
                "it was designed for, or a file with the surface alone"
            )
        powers = (_at_budget if design.parameters else fitted_powers)(problem, design)
        return {name: each[None] for name, each in powers.items()}

    def measure(self, problem: Problem, design: Design) -> Measure:
        fixed = _at_budget(problem, design)

        def measure(channels: Tensor, estimates: Estimates | None) -> Outcome:
            known = estimates.channels if estimates else channels
            error = estimates.estimator.error if estimates else None
            beams = directions(known[0], fixed["dual_powers"], error)[None]
            powers = fixed["powers"].expand(*channels.shape[:2], -1)
            return self.outcome(problem, channels, beams, powers)

        return measure

    def objective(self, problem: Problem, surfaces: Tensor, samples: int) -> Tensor:
        """At equal dual powers. The powers balance the draws at hand, or for a sum are equal."""

        def points(utility: BatchedUtility, count: int) -> Tensor:
            equal = dict.fromkeys(POWERS, torch.ones_like(utility.source.weight))
            return utility.point(parameters_of(equal, utility.source)).expand(count, -1)

        return mean_value(problem, surfaces, samples, points, by_side=False)

    def evaluation(
        self, problem: Problem, design: Design, outcome: Outcome, error: Tensor | None
    ) -> dict[str, Any]:
        return super().evaluation(problem, design, outcome, error) | dict(design.parameters or {})
