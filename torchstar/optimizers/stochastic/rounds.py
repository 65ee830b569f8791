"""One round of stochastic projected gradient ascent with momentum, on fresh draws.

For the tangent gradient g_t at step t of T, and the projection Π onto the relaxed set:

    v ← 0.6·v + 0.4·g_t,    s ← 0.8·s + 0.2·‖g_t‖²/N
    φ ← Π(φ + μ·(1 − t/T)^1.5·v/√s)

The step size μ is in radians. It decays to zero, which averages out the noise. On a discrete set a
growing term also moves the surface towards its nearest feasible point.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.objectives.base import ObjectiveState, StochasticObjective
from torchstar.optimizers.stochastic.schedule import Round
from torchstar.progress import Monitor
from torchstar.surfaces.feasible import FeasibleSet
from torchstar.tensors import map_tensors, power_of

_MOMENTUM, _MEMORY = 0.6, 0.8  # of the gradient and its mean square: short, as rounds are
_DECAY = 1.5  # the power by which a round's step falls; above 1, its end averages more noise away
_LONGEST = 2.0  # radians; after the projection, a step turns an element by less than π/2
_STEPS_PER_RADIAN = 24  # A round can undo a first step this long, wherever it begins.
_ATTRACTION = 0.7  # the share of the way to a discrete set that a round's last step goes
_TINY = 1e-30


@dataclass(frozen=True)
class Candidates:
    """C candidate surfaces in each of B scenarios, with the objective's state for each."""

    surfaces: Tensor  # [C, B, 2, N]
    state: ObjectiveState = ()

    def _paired(
        self, other: "Candidates", join: Callable[[Tensor, Tensor], Tensor]
    ) -> "Candidates":
        state = tuple(map(join, self.state, other.state))
        return Candidates(join(self.surfaces, other.surfaces), state)

    def beside(self, other: "Candidates") -> "Candidates":
        return self._paired(other, lambda ours, theirs: torch.cat([ours, theirs]))

    def picked(self, order: Tensor) -> "Candidates":
        """Each scenario's candidates `order` [C', B]."""
        scenario = torch.arange(order.shape[1], device=order.device)
        return map_tensors(lambda values: values[order, scenario], self)

    def scenarios(self, index: Tensor) -> "Candidates":
        return map_tensors(lambda values: values[:, index], self)

    def with_scenarios(self, index: Tensor, other: "Candidates") -> "Candidates":
        return self._paired(other, lambda ours, theirs: ours.index_copy(1, index, theirs))

    def where(self, chosen: Tensor, other: "Candidates") -> "Candidates":
        """These in the scenarios that are `chosen` [B], and `other` in the rest."""
        return self._paired(
            other, lambda ours, theirs: ours.where(chosen.view(-1, *[1] * (ours.dim() - 2)), theirs)
        )


def ranked(values: Tensor) -> Tensor:
    """The order [C, B] of candidates with these `values` [C, B], best first and NaN last."""
    return values.nan_to_num(-torch.inf).argsort(dim=0, descending=True, stable=True)


def _mean(values: Tensor) -> Tensor:
    """The mean [C, B, 1, 1] over the elements of the sum over both sides."""
    return values.sum(-2, keepdim=True).mean(-1, keepdim=True)


def ascent_round(
    objective: StochasticObjective,
    feasible: FeasibleSet,
    candidates: Candidates,
    plan: Round,
    monitor: Monitor,
    offer: Callable[[Tensor], None] = lambda surfaces: None,
) -> tuple[Candidates, list[tuple[int, float]]]:
    """The candidates after one round, and the monitor's count after each step."""
    surfaces, state = candidates.surfaces, candidates.state
    chart = feasible.relaxed().smooth_chart(surfaces, polar=False)
    point, stamps = chart.point(surfaces), []

    def along(vector: Tensor) -> Tensor:
        return chart.tangent(point, chart.vjp(point, vector))

    gradient, state = objective.gradient(surfaces, state, plan.draws, plan.step_scale)
    velocity = along(gradient)
    square = _mean(power_of(velocity))
    length = plan.step_scale * min(_LONGEST, plan.steps / _STEPS_PER_RADIAN)
    for step in range(plan.steps):
        done = step / plan.steps
        if step:
            scale = plan.step_scale * (1 - done) ** _DECAY
            gradient, state = objective.gradient(surfaces, state, plan.draws, scale)
            gradient = along(gradient)
            velocity = velocity.lerp(gradient, 1 - _MOMENTUM)
            square = square.lerp(_mean(power_of(gradient)), 1 - _MEMORY)
        move = velocity * (length * (1 - done) ** _DECAY * (square + _TINY).rsqrt())
        if feasible.attracts:
            attraction = (feasible.project(surfaces) - surfaces) / _mean(power_of(surfaces))
            move = move + _ATTRACTION * done**2 * along(attraction)
        point = chart.project(point + chart.tangent(point, move))
        surfaces = chart.surface(point)
        stamps.append(monitor.count(surfaces.shape[:2].numel()))
        offer(surfaces)
        if monitor.stopped:
            break
    return Candidates(surfaces, state), stamps
