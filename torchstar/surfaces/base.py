"""The interface of a feasible set. A flat batch of E entries has surfaces [..., E, 2, N]."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from torch import Tensor

from torchstar.surfaces.charts import Chart, Polar, Sphere
from torchstar.surfaces.choices import Choices
from torchstar.tensors import autograd_vjp, power_of

Family = Iterable[Tensor]
"""Feasible surfaces, in pieces [C, E, 2, N], so alike that only the best is worth a search."""


class FeasibleSet(ABC):
    """All that a search knows of a set. A smooth one needs only `project`."""

    quick = True  # whether an ascent converges as soon as it does on ideal, passive elements

    @classmethod
    def of(cls, sides: Tensor, elements: int, bits: int | None, coupled: bool) -> "FeasibleSet":
        """For users on `sides` [E, K] and N `elements`.

        The phases have `bits`, or are `coupled`, only if the protocol's row says that they can.
        """
        return cls()

    @abstractmethod
    def project(self, surface: Tensor) -> Tensor:
        """A feasible surface near `surface`, and `surface` itself if that is feasible."""

    def chart(self, surface: Tensor, polar: bool) -> Chart | None:
        """The continuous coordinates around a feasible surface [E, 2, N], or None.

        The entries of `polar` ones have modulus 1, so that their angles can be genes. These move
        each element's phases and split, and differentiate `project`. A set needs a chart of its own
        to be faster, or if an element's total energy is a choice too.
        """
        return Projected(Polar() if polar else Sphere(), self)

    def straight_through(self, values: Tensor) -> Tensor:
        """`project`, whose gradient passes through any rounding as if it were not there."""
        if not (self.discrete and values.requires_grad):
            return self.project(values)
        relaxed = self.relaxed()
        soft = Sphere().project(values) if relaxed.discrete else relaxed.project(values)
        return self.project(values.detach()) + (soft - soft.detach())

    def violation(self, surface: Tensor) -> Tensor:
        """How far each element [..., E, N] is from its projection."""
        # An element without any amplitude has no nearest point, and is 1 away from all of them.
        return power_of(self.project(surface) - surface).sum(-2).sqrt().nan_to_num(1)

    @property
    def discrete(self) -> bool:
        """Whether an element has choices that no continuous move connects."""
        return self.looser() is not None

    def looser(self) -> "FeasibleSet | None":
        """The relaxation with one discrete constraint fewer, or None if there is none."""
        return None

    def relaxed(self) -> "FeasibleSet":
        """The relaxation without any discrete constraint."""
        looser = self.looser()
        return self if looser is None else looser.relaxed()

    def smooth_chart(self, surface: Tensor, polar: bool) -> Chart:
        chart = self.chart(surface, polar)
        assert chart is not None
        return chart

    @property
    def attracts(self) -> bool:
        """Whether an ascent in `relaxed` should be drawn towards this set."""
        return self.discrete

    def choices(self, like: Tensor) -> Choices | None:
        """An element's choices in surfaces `like` this one. Continuous phases are sampled."""
        return None

    def roundings(
        self, surface: Tensor, gradient: Tensor, grid: tuple[int, int] | None, cheap: bool
    ) -> Iterator[Family]:
        """Feasible roundings of a `guide` [E, 2, N]. There are more if scores are `cheap`."""
        yield [self.project(surface).unsqueeze(0)]

    def moves(self, surface: Tensor, gradient: Tensor) -> list[Tensor]:
        """Surfaces in which every element has made one kind of discrete move."""
        return []

    def genome(self, surface: Tensor) -> Chart:
        """A chart that reaches the whole set, for a search without gradients."""
        return Projected(self.relaxed().smooth_chart(surface, True), self)

    def random(self, surface: Tensor) -> Tensor:
        """A start, from a `surface` that is uniform under energy splitting."""
        return surface

    def random_surface(self, uniform: Tensor, occupied: Tensor) -> Tensor:
        """A feasible one, from a surface that is `uniform` under energy splitting.

        If only one side is `occupied` [E or 1, 2] by users, it gets all the energy that it can.
        """
        occupied = occupied.unsqueeze(-1)
        uniform = uniform.where(occupied.all(-2, keepdim=True), uniform.sgn() * occupied)
        return self.at_usual_gain(self.project(self.random(uniform)))

    def at_usual_gain(self, surface: Tensor) -> Tensor:
        """A start, from a passive `surface`."""
        return surface

    def carried(self, surface: Tensor, before: "FeasibleSet") -> Tensor:
        """What becomes of a `surface` of the set `before`, which was for another transmit power."""
        return surface


class Unmoved(FeasibleSet):
    """The set of a finished surface, for a search that fits only a metric's parameters."""

    def project(self, surface: Tensor) -> Tensor:
        return surface

    def chart(self, surface: Tensor, polar: bool) -> None:
        return None


@dataclass(frozen=True)
class Projected(Chart):
    """A chart whose surfaces are projected onto a set. Any rounding there has no gradient."""

    chart: Chart
    feasible: FeasibleSet

    @property
    def phase_rows(self) -> int:  # type: ignore[override]
        return self.chart.phase_rows

    def point(self, surface: Tensor) -> Tensor:
        return self.chart.project(self.chart.point(surface))

    def surface(self, point: Tensor) -> Tensor:
        return self.feasible.project(self.chart.surface(point))

    def vjp(self, point: Tensor, gradient: Tensor) -> Tensor:
        by_surface = autograd_vjp(
            type(self.feasible).project, self.feasible, self.chart.surface(point)
        )[1]
        return self.chart.vjp(point, by_surface(gradient))

    def project(self, point: Tensor) -> Tensor:
        return self.chart.project(point)

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        return self.chart.tangent(point, vector)
