"""The least budget at which the best surface gives a rate.

The surface is designed at one power, and the power is then found for that surface. At the best
surface the power is stationary, so a design made a decibel or two away needs hardly more of it.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstar.optimizers.run import UNREACHABLE, Run, followed
from torchstar.precoders.budget import sinr_of
from torchstar.progress import Monitor
from torchstar.solver.cautions import ceiling_cause
from torchstar.solver.channels import choosing_channels
from torchstar.solver.design import design
from torchstar.solver.fixed_powers import POWERS
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import Problem
from torchstar.solver.scoring import SHARING_DRAWS, predicted
from torchstar.solver.simulation import Design, pilot_moments, served
from torchstar.solver.slots import Slots
from torchstar.tensors import power_of

Curve = Callable[[Tensor], Tensor]
"""The rates [E] of fixed surfaces at the powers [E], in watts."""

_NEPERS_PER_DB = math.log(10) / 10
_HEADROOM = 60 * _NEPERS_PER_DB  # over what noise alone asks; there the rate is at its ceiling
_FIRST_HEADROOM = 30 * _NEPERS_PER_DB  # A poor first surface must not send the design further.
_LONGEST_STEP = 30 * _NEPERS_PER_DB
_MOST_STEPS, _MOST_REDESIGNS = 60, 4
_BRIEF_ITERATIONS = 24
_ROUGH_DRAWS = 192  # while the surface may still change
_ROUGH = 0.02  # the tolerance then, in the SINR's logarithm
CHECKING_SHARE = 0.25  # of a design's snapshots, which set the power and not the surface


@dataclass(frozen=True)
class Search:
    """For E entries, which are one scenario or a batch of known channels."""

    problem: Problem
    # A run at the powers [E] under these options, perhaps from warm surfaces [E, 2, N].
    designed: Callable[[Problem, Tensor, Tensor | None], Run]
    curve: Callable[[Run, bool], Curve]  # of a run's surfaces: roughly, or for the answer
    tolerance: float  # of the answer, in the SINR's logarithm
    near_db: float  # A design made this near to its power is not made again.

    def _needed(self, run: Run, level: Tensor, most: Tensor, final: bool) -> tuple[Tensor, Tensor]:
        """The powers' logarithms [E] by safeguarded secants from `level`, and which are reached."""
        curve, scale = self.curve(run, final), self.problem.scale
        wanted = sinr_of(level.new_tensor(self.problem.options.target_rate) / scale).log()
        low, high = torch.full_like(level, -math.inf), torch.full_like(level, math.inf)
        slope, last, tolerance = torch.ones_like(level), None, self.tolerance if final else _ROUGH
        for _ in range(_MOST_STEPS):
            excess = (sinr_of(curve(level.exp()).double() / scale).log() - wanted).nan_to_num(
                -99, 99, -99
            )
            low, high = level.where(excess < 0, low), level.where(excess >= 0, high)
            reached = (excess.abs() < tolerance) | (high - low < tolerance)
            if (done := reached | (low >= most)).all():
                break
            if last is not None:
                slope = ((excess - last[1]) / (level - last[0])).nan_to_num(1).clamp(1e-6, 2)
            last, step = (level, excess), (excess / slope).clamp(-_LONGEST_STEP, _LONGEST_STEP)
            trial = (level - step).minimum(most)
            level = level.where(done, trial.where((low < trial) & (trial < high), (low + high) / 2))
        return level, reached

    def run(self, floor: Tensor, monitor: Monitor) -> tuple[Run, Tensor]:
        """The run and its powers [E] in watts, from what noise alone would ask, `floor` [E].

        An entry that no power serves gets the status UNREACHABLE, and the power of its ceiling.
        """
        problem, options = self.problem, self.problem.options
        level, limit = floor.log(), int(options.limit)
        most = level + _HEADROOM
        if limit:
            steps = _BRIEF_ITERATIONS * OBJECTIVES[options.objective].stochastic
            brief = replace(options, starts=1, max_iterations=min(limit, steps))
            first = self.designed(replace(problem, options=brief), floor, None)
            level = self._needed(first, level, level + _FIRST_HEADROOM, False)[0]
        run = self.designed(problem, level.exp(), None)
        for _ in range(_MOST_REDESIGNS * bool(limit)):
            before, level = level, self._needed(run, level, most, False)[0]
            if (level - before).abs().max() < self.near_db * _NEPERS_PER_DB or monitor.stopped:
                break
            run = followed(run, self.designed(problem, level.exp(), run.surface))
        level, reached = self._needed(run, level, most, True)
        return replace(run, status=run.status.where(reached, UNREACHABLE)), level.exp()


def noise_floor(problem: Problem, channels: Tensor) -> Tensor:
    """About the power [...] that `channels` [..., S, M, K] of a random surface need against noise.

    It is only where the search begins, and does not depend on the source's own power.
    """
    source, slots = problem.source, len(Slots.of(problem).problems)
    sinr = sinr_of(
        channels.new_tensor(slots * (problem.options.target_rate or 0), dtype=torch.float64)
        / problem.scale
    )
    gains = power_of(channels).sum(-2).mean(-2).double()
    costs = (source.weight * source.priority / gains).nan_to_num(0, 0).sum(-1)
    # A design gains up to N over a random surface; the middle is the safe guess.
    return (sinr * costs.where(costs > 0, 1) / source.elements**0.5).clamp(1e-30, 1e22)


def least_power(problem: Problem, monitor: Monitor) -> tuple[Run, Tensor, Tensor | None]:
    """One scenario's run, its power [1] in watts, and if draws set that, its error in dB."""
    drawn = OBJECTIVES[problem.options.objective].drawn
    # A surface flatters itself on its own snapshots, and would be given too little power.
    fitting, checking = problem.split(CHECKING_SHARE)
    checking, trials = replace(checking, past=None), {}

    def designed(settled: Problem, power: Tensor, warm: Tensor | None) -> Run:
        return design(replace(fitting, options=settled.options).at(power[0]), monitor, warm)

    def curve(run: Run, final: bool) -> Curve:
        surface = run.surface[0]
        if not drawn:
            return lambda power: predicted(problem.at(power[0]), surface).rate.view(1)
        count = SHARING_DRAWS if final else _ROUGH_DRAWS
        pieces, moments = (
            choosing_channels(checking, surface, count),
            pilot_moments(fitting, surface),
        )
        chosen = Design(surface, {k: v[0] for k, v in zip(POWERS, run.state, strict=False)})

        def rate(power: Tensor) -> Tensor:
            trials[final] = rate, served(checking.at(power[0]), chosen, pieces, moments)
            return trials[final][1].rate.view(1)

        return rate

    floor = noise_floor(problem, torch.cat(choosing_channels(fitting, None, 16))).view(1)
    exact = not drawn or problem.source.snapshots == 1
    run, power = Search(problem, designed, curve, 1e-5 if exact else 2e-3, 2.0).run(floor, monitor)
    if exact or (last := trials[True][1]).error is None:
        return run, power, None
    # A link set's draws may repeat its snapshots, or be the subcarriers of a few.
    repeats = max(1, len(last.rates) / (checking.source.snapshots or math.inf))
    rate = trials.get(False, trials[True])[0]
    slope = rate(power * 10**0.05) - rate(power * 10**-0.05)  # for one decibel
    return run, power, (last.error * repeats**0.5 / slope)[0]


def _dbm(watts: Tensor) -> Tensor:
    return 10 * watts.log10() + 30


def power_fields(
    problem: Problem, run: Run, watts: Tensor, rates: Tensor, errors: Sequence[Any] = (None,)
) -> dict[str, Any]:
    """The least powers `watts` [E] as a `Solution` has them. `rates` [E] are reached with them."""
    lost, each, source = run.status == UNREACHABLE, problem.options.instantaneous, problem.source
    levels, kept = _dbm(watts).masked_fill(lost, torch.inf).to(source.dtype), watts[~lost]
    if each:
        mean = _dbm(kept.mean()).to(source.dtype) if len(kept) else levels[0]
        fields = {"power_dbm": mean, "snapshot_power_dbm": levels, "unreachable": lost.sum()}
        if len(kept) > 1:
            spread = kept.std() / (kept.mean() * len(kept) ** 0.5 * _NEPERS_PER_DB)
            fields["power_dbm_error"] = spread.to(source.dtype)
    else:
        fields = {"power_dbm": levels.view(source.batch_shape)}
        if errors[0] is not None:
            spread = torch.stack(list(errors)).masked_fill(lost, torch.inf)
            fields["power_dbm_error"] = spread.view(source.batch_shape)
    if not lost.any():
        return fields
    cause, kind = ceiling_cause(problem), "snapshots" if each else "scenarios"
    who = f" for {int(lost.sum())} of {len(lost)} {kind}" * (len(lost) > 1)
    warnings.warn(
        f"target_rate {problem.options.target_rate:g} is unreachable{who}: the "
        f"{'lowest ' * (len(lost) > 1)}ceiling is {rates[lost].min():.3f} bit/s/Hz, since {cause}",
        stacklevel=4,
    )
    return fields | {"ceiling_cause": cause}
