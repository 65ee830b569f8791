"""Rounds that take the computed loop's steps, on draws that stay for the round."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise
from typing import Any, Self

import torch
from torch import Tensor

from torchstar.objectives.base import ObjectiveFunction
from torchstar.objectives.frozen import Frozen, log_sinr
from torchstar.objectives.mean import Mean, Point
from torchstar.objectives.samplers import Sampler
from torchstar.objectives.smoothing import EXACT, Smoothing
from torchstar.progress import Monitor
from torchstar.search.candidates import Candidates
from torchstar.search.lbfgs import Lbfgs
from torchstar.search.local import local_search
from torchstar.search.multipliers import Lagrangian
from torchstar.search.product import OnProduct, Product
from torchstar.search.rounds import Round
from torchstar.surfaces.base import FeasibleSet
from torchstar.tensors import map_tensors


def _off_zero(point: Point, first: Point, broken: Tensor) -> Point:
    """L-BFGS finds the exact minimum of a power, a beam of 0, where a `broken` constraint on it has
    no slope. Such parameters get a part of their `first` values back."""
    vanished = broken & (point.parameters.abs() < 1e-3 * first.parameters.abs())
    return replace(point, parameters=point.parameters.where(~vanished, first.parameters / 10))


@dataclass(frozen=True)
class FrozenRound(Round):
    """One iteration of the method of multipliers. The candidates are a flat batch [C·B] in it.

    Attributes:
        sampler: of the draws, if they are not the objective's own.
        width: of the smoothing: in standard errors, or for known channels in their `spread`.
        offsets: of the smoothing, either way. With fewer, a minimum's kinks stop the line search.
    """

    sampler: Sampler | None = None
    width: float = 2.0
    penalty: float = 30.0
    offsets, highest_penalty = 64, 3e3

    @abstractmethod
    def _points(
        self, frozen: Frozen, feasible: FeasibleSet, start: Point, sizes: Tensor
    ) -> Iterator[Point]:
        """The iterates on the way to the maximum of `frozen`."""

    def run(
        self, objective: Mean, feasible: FeasibleSet, start: Candidates, sizes: Tensor
    ) -> Iterator[Candidates]:
        count, instances = start.point.surfaces.shape[:2]
        flat = map_tensors(lambda values: values.flatten(0, 1), start)
        index = torch.arange(instances, device=sizes.device).repeat(count)
        spread, multipliers = objective.spread(start.point, self.offsets), flat.multipliers
        frozen = Frozen(
            (self.sampler or objective.sampler).frozen(self.draws, count, objective.rng),
            objective.metric.select(index),
            log_sinr if multipliers is None else Lagrangian(multipliers, self.penalty),
            Smoothing(self.width, None if spread is None else spread[index]),
        )
        feasible, sizes = map_tensors(lambda values: values[index], (feasible, sizes))
        points = islice(self._points(frozen, feasible, first := flat.point, sizes), self.steps)
        for point, following in pairwise(chain(points, [None])):
            assert point is not None
            if following is None and objective.metric.constrained and multipliers is not None:
                outputs = replace(frozen, smoothing=EXACT).outputs(point)
                multipliers = multipliers.stepped(outputs, self.penalty)
                point = _off_zero(point, first, (outputs[..., 1:] < 0).any(-1, keepdim=True))
            flat = Candidates(point, multipliers)
            yield map_tensors(lambda values: values.unflatten(0, (count, instances)), flat)

    def repeated(self) -> Self:
        return replace(self, penalty=min(self.highest_penalty, 2 * self.penalty))


@dataclass(frozen=True)
class QuasiNewton(FrozenRound):
    """L-BFGS on the surface and the parameters together.

    Attributes:
        memory: pairs. Parameters make the problem ill-conditioned, so they get as many as fit
            `longest_memory` and `most_numbers`.
    """

    memory, longest_memory, most_numbers = 6, 40, 2**14

    def _points(
        self, frozen: Frozen, feasible: FeasibleSet, start: Point, sizes: Tensor
    ) -> Iterator[Point]:
        chart, surfaces = self._chart(feasible, start.surfaces)
        product: Any = Product(chart, replace(start, surfaces=surfaces), sizes)
        objective: Any = OnProduct(frozen)
        first = product.first()
        memory = min(self.longest_memory, self.most_numbers // first.shape[-1])
        method = Lbfgs(tolerance=0, memory=max(self.memory, memory if sizes.numel() else 0))
        state = method.init(objective, product, first)
        while True:
            state = method.step(objective, product, state)
            yield product.surface(state.point)

    def stages(self, objective: Mean, feasible: FeasibleSet) -> list[str]:
        if self.sampler is not None:
            return ["L-BFGS on a Gaussian channel with the same moments"]
        return ["L-BFGS on the surface and the utility's parameters together"]


@dataclass(frozen=True)
class LocalMoves(FrozenRound):
    """A local search on a set without continuous coordinates. The parameters stay."""

    def _points(
        self, frozen: Frozen, feasible: FeasibleSet, start: Point, sizes: Tensor
    ) -> Iterator[Point]:
        def scored(objective: ObjectiveFunction, surface: Tensor, _: bool) -> tuple[Tensor, Tensor]:
            return surface, objective.score(surface)

        held, first = replace(frozen, parameters=start.parameters), feasible.project(start.surfaces)
        for surfaces, _ in local_search(held, feasible, first, scored, True, Monitor()):
            yield replace(start, surfaces=surfaces)

    def stages(self, objective: Mean, feasible: FeasibleSet) -> list[str]:
        return ["a local search"]
