"""A round of the sampled loop, and its two kinds that take fresh draws at every step."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import torch
from torch import Tensor

from torchstar.objectives.mean import Mean
from torchstar.objectives.samplers import Sampler
from torchstar.search.annealing import annealed
from torchstar.search.candidates import Candidates
from torchstar.search.primal_dual import PrimalDual
from torchstar.surfaces.base import FeasibleSet
from torchstar.surfaces.charts import Chart


@dataclass(frozen=True)
class Round(ABC):
    """Some steps of all candidates, after which they are compared.

    Attributes:
        draws: for each step.
        step_scale: the first step, as a share of the longest.
        moves: `relaxed` moves the surface in the set's smooth relaxation, `continuous` keeps its
            discrete choices, and `parameters` keeps the whole surface.
        validation_draws: on which the candidates are compared.
        survivors: the share of them that is kept. At least one is.
        evidence: the standard errors by which the best must beat the incumbent to replace it. A
            round that refines the incumbent may lose a little by chance, so there it is negative.
        penalty: of the constraints in the augmented Lagrangian; see `Multipliers`.
        strict: whether meeting the constraints comes before any value in the comparison.
        begins: with the `survivors` of the round before, with the `incumbent` alone, with that and
            the `other starts`, or with `all starts` again.
        enough: an instance that gains less than this ends after the round; see `_Search.rise`.
        ranked_on: the draws that rank the candidates, if they are not the objective's own. The best
            then meets the incumbent on a few of those.
        reserve: the share of a small limit on the steps that earlier rounds leave to this one.
        most: the largest share of a limit that it takes itself.
        corrections: how often it is repeated, as the last round, for the constraints' sake alone.
    """

    steps: int
    draws: int = 1
    step_scale: float = 1.0
    moves: Literal["relaxed", "continuous", "parameters"] = "relaxed"
    validation_draws: int = 32
    survivors: float = 0.0
    evidence: float = 2.0
    penalty: float = 13.0
    strict: bool = False
    begins: Literal["survivors", "incumbent", "other starts", "all starts"] = "survivors"
    enough: float | None = None
    ranked_on: Sampler | None = None
    reserve: float = 0.0
    most: float = 1.0
    corrections: int = 3
    most_draws = 384

    @abstractmethod
    def run(
        self, objective: Mean, feasible: FeasibleSet, start: Candidates, sizes: Tensor
    ) -> Iterator[Candidates]:
        """Yields the candidates after every step. `sizes` [B, P] are those of the parameters."""

    @abstractmethod
    def stages(self, objective: Mean, feasible: FeasibleSet) -> list[str]:
        """What it does, in words for a result's `algorithm`."""

    def repeated(self) -> Self:
        """The round that follows it, if it is the last and has not converged."""
        return replace(self, step_scale=0.7 * self.step_scale)

    def with_more_draws(self, factor: float) -> Self:
        """Up to `factor` times as many, but no more than `most_draws` for a step."""
        factor = max(1, min(factor, self.most_draws / self.draws))
        draws, validation = (round(factor * each) for each in (self.draws, self.validation_draws))
        return replace(self, draws=draws, validation_draws=validation)

    def within(self, left: int) -> Self:
        """It takes the few steps that would be `left` over. If cut short, it takes more draws."""
        steps = left if left < 1.5 * self.steps else self.steps
        return replace(
            self, steps=steps, draws=round(self.draws * min(4, max(1, self.steps / steps)))
        )

    def _chart(self, feasible: FeasibleSet, surfaces: Tensor) -> tuple[Chart | None, Tensor]:
        """In which the round moves, and the `surfaces` as it begins with them."""
        if self.moves == "parameters":
            return None, surfaces
        if self.moves == "relaxed":
            return feasible.relaxed().chart(surfaces, polar=False), surfaces
        surfaces = feasible.project(surfaces)
        return feasible.chart(surfaces, polar=False), surfaces


@dataclass(frozen=True)
class Ascent(Round):
    """Stochastic projected gradient ascent with momentum.

    For the tangent gradient g at step t of T, and the projection Π:

        v ← 0.6·v + 0.4·g,    s ← 0.8·s + 0.2·‖g‖²/N,    φ ← Π(φ + μ·(1 − t/T)^1.5·v/√s)

    The step μ is in radians. It decays to zero, which averages out the noise.

    Attributes:
        soft, longer: the penalty of all but the first eighth of the candidates, and a factor on
            their steps. Those find better optima, but may give up a user who then never returns.
        momentum, memory: of the gradient and of its mean square. They are short, as rounds are.
        decay: above 1, the round's end averages more noise away.
        longest: μ, at most. After the projection, such a step turns an element by less than π/2.
        steps_per_radian: a round can undo a first step this long, wherever it begins.
        attraction: the share of the way to a discrete set that the last step goes.
    """

    soft: float | None = None
    longer: float = 1.0
    momentum, memory, decay = 0.6, 0.8, 1.5
    longest, steps_per_radian, attraction = 2.0, 24, 0.7

    def run(
        self, objective: Mean, feasible: FeasibleSet, start: Candidates, sizes: Tensor
    ) -> Iterator[Candidates]:
        chart, surfaces = self._chart(feasible, start.point.surfaces)
        bold = (
            torch.arange(len(surfaces), device=surfaces.device).view(-1, 1, 1) >= len(surfaces) / 8
        )
        penalty = torch.where(bold, self.soft or self.penalty, self.penalty)
        others = PrimalDual(objective, start, sizes, self.draws, penalty)
        radians = min(self.longest, self.steps / self.steps_per_radian)
        lengths = torch.where(bold, self.longer * radians, radians).unsqueeze(-1)
        point = surfaces if chart is None else chart.point(surfaces)
        for step in range(self.steps):
            done = step / self.steps
            scale = self.step_scale * (1 - done) ** self.decay
            surface_gradient = others.step(surfaces, scale)
            if chart is not None:
                gradient = chart.tangent(point, chart.vjp(point, surface_gradient))
                latest = chart.mean_square(gradient)
                if not step:
                    velocity, square = gradient, latest
                velocity = velocity.lerp(gradient, 1 - self.momentum)
                square = square.lerp(latest, 1 - self.memory)
                move = velocity * (scale * lengths / square.clamp_min(1e-30).sqrt_())
                if self.moves == "relaxed" and feasible.attracts:
                    towards = (feasible.project(surfaces) - surfaces) / chart.mean_square(surfaces)
                    move = move + self.attraction * done**2 * chart.vjp(point, towards)
                point = chart.moved(point, move)
                surfaces = chart.surface(point)
            yield others.beside(surfaces)

    def stages(self, objective: Mean, feasible: FeasibleSet) -> list[str]:
        if self.moves == "parameters":
            return ["Adam on the metric's parameters alone"]
        draws = "" if objective.exact else ", on fresh draws"
        stages = [f"{'stochastic ' * bool(draws)}projected gradient ascent with momentum{draws}"]
        if self.moves == "relaxed" and feasible.attracts:
            stages.append("in each round a growing move towards the discrete set")
        if self.moves == "relaxed" and feasible.discrete:
            stages.append("rounding onto the discrete set")
        return stages


@dataclass(frozen=True)
class Annealing(Round):
    """Softmax annealing over each element's choices, whose temperature begins at `step_scale`.

    Its last `polish` steps are an ascent in what is continuous.
    """

    polish: int = 0

    def run(
        self, objective: Mean, feasible: FeasibleSet, start: Candidates, sizes: Tensor
    ) -> Iterator[Candidates]:
        surfaces, polish = start.point.surfaces, min(self.polish, self.steps // 4)
        choices, others = (
            feasible.choices(surfaces),
            PrimalDual(objective, start, sizes, self.draws, self.penalty),
        )
        assert choices is not None

        for mixture in annealed(
            choices, surfaces, others.step, self.steps - polish, self.step_scale
        ):
            yield (last := others.beside(mixture))
        yield from Ascent(polish, 3 * self.draws, 0.1).run(objective, feasible, last, sizes)

    def stages(self, objective: Mean, feasible: FeasibleSet) -> list[str]:
        draws = "" if objective.exact else ", on fresh draws"
        return [f"softmax annealing over each element's states{draws}"]

    def repeated(self) -> Self:
        return replace(self, step_scale=0.8 * self.step_scale)
