"""One round of PGAM on fresh draws.

Its step falls to zero, which averages the noise away, and on a discrete set the surface is drawn
ever harder towards it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.objectives.base import NoisyLandscape, State
from torchstar.progress import Monitor
from torchstar.protocols.feasible import FeasibleSet
from torchstar.tensors import map_tensors, power_of

_MOMENTUM = 0.6
_MEMORY = 0.8  # of the gradient's mean square
_DECAY = 1.5  # the power by which a round's step falls
_LONGEST = 2.0  # radians
_BOLDNESS = 4.0  # the first step over the elements' estimated distance from their best
_STEPS_PER_RADIAN = 30  # A round can undo a first step this long, wherever it begins.
_PULL = 0.7  # the share of the way to a discrete set that a round's last step goes
_TINY = 1e-30


@dataclass(frozen=True)
class Round:
    steps: int
    draws: int  # for each step
    reach: float  # the first step's length, as a share of the longest
    survivors: float  # the share of the starts that goes on; one always does
    latitude: tuple[float, float] = (1, 1)  # how far the gradient's noise may scale the draws


@dataclass(frozen=True)
class Runners:
    """C rivals in each of B scenarios."""

    surfaces: Tensor  # [C, B, 2, N]
    state: State = ()

    def _paired(self, other: "Runners", join: Callable[[Tensor, Tensor], Tensor]) -> "Runners":
        return Runners(
            join(self.surfaces, other.surfaces), tuple(map(join, self.state, other.state))
        )

    def beside(self, other: "Runners") -> "Runners":
        return self._paired(other, lambda ours, theirs: torch.cat([ours, theirs]))

    def picked(self, order: Tensor) -> "Runners":
        """Each scenario's rivals `order` [C', B]."""
        scenario = torch.arange(order.shape[1], device=order.device)
        return map_tensors(lambda values: values[order, scenario], self)

    def scenarios(self, index: Tensor) -> "Runners":
        return map_tensors(lambda values: values[:, index], self)

    def with_scenarios(self, index: Tensor, other: "Runners") -> "Runners":
        return self._paired(other, lambda ours, theirs: ours.index_copy(1, index, theirs))

    def where(self, chosen: Tensor, other: "Runners") -> "Runners":
        """These in the scenarios that are `chosen` [B], and `other` in the rest."""
        return self._paired(
            other, lambda ours, theirs: ours.where(chosen.view(-1, *[1] * (ours.dim() - 2)), theirs)
        )


def _mean(values: Tensor) -> Tensor:
    """Of each element's total, [C, B, 1, 1]."""
    return values.sum(-2, keepdim=True).mean(-1, keepdim=True)


def climb_round(
    landscape: NoisyLandscape,
    feasible: FeasibleSet,
    runners: Runners,
    plan: Round,
    monitor: Monitor,
) -> tuple[Runners, list[tuple[int, float]]]:
    """The runners after one round, and the monitor's count after each step."""
    surfaces, state = runners.surfaces, runners.state
    chart = feasible.relaxed().smooth_chart(surfaces, polar=False)
    point, stamps = chart.point(surfaces), []

    def along(vector: Tensor) -> Tensor:
        return chart.tangent(point, chart.pull_back(point, vector))

    # Two independent gradients agree only in their signal. Beside the pull outwards, which the
    # projection undoes, that says how far the elements are from where they should be.
    one, state = landscape.gradient(surfaces, state, plan.draws, 0)
    other, state = landscape.gradient(surfaces, state, plan.draws, plan.reach)
    first, second = along(one), along(other)
    signal = _mean((first.conj() * second).real).clamp_min(0).sqrt()
    outwards = _mean((surfaces.conj() * (one + other)).real).abs() / 2
    length = (_BOLDNESS * signal / (outwards + _TINY)).clamp_min(plan.steps / _STEPS_PER_RADIAN)
    length = plan.reach * length.clamp_max(_LONGEST)
    noise = plan.draws * surfaces.shape[-1] ** 2 * _mean(power_of(first - second)).median() / 2
    draws = round(
        plan.draws
        * float((noise / landscape.usual_noise).nan_to_num(1).pow(0.4).clamp(*plan.latitude))
    )
    velocity = (first + second) / 2
    square = _mean(power_of(velocity))
    for step in range(plan.steps):
        done = step / plan.steps
        if step:
            pace = plan.reach * (1 - done) ** _DECAY
            gradient, state = landscape.gradient(surfaces, state, draws, pace)
            gradient = along(gradient)
            velocity = velocity.lerp(gradient, 1 - _MOMENTUM)
            square = square.lerp(_mean(power_of(gradient)), 1 - _MEMORY)
        move = velocity * (length * (1 - done) ** _DECAY * (square + _TINY).rsqrt())
        if feasible.attracts:
            move = move + _PULL * done**2 * along(feasible.project(surfaces) - surfaces)
        point = chart.project(point + chart.tangent(point, move))
        surfaces = chart.surface(point)
        stamps.append(monitor.count(surfaces.shape[:2].numel()))
        if monitor.stopped:
            break
    return Runners(surfaces, state), stamps
