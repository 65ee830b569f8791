"""One stochastic step of all but the surface: the parameters, the multipliers and the estimator."""

from torch import Tensor

from torchstar.draws.pilots import Estimator
from torchstar.objectives.mean import Mean, Point
from torchstar.objectives.smoothing import Smoothing
from torchstar.search.candidates import Candidates
from torchstar.search.multipliers import Penalty
from torchstar.search.parameters import Adam


class PrimalDual:
    """The state of one round. A step's `scale` is its length, as a share of the longest.

    Attributes:
        longest: step of a parameter, in its size.
        dual_step: the share of the method of multipliers' step that follows each step.
        renewal, fall: all scales are measured again after so many steps, or once the value's has
            fallen by that factor. As a beam nears 0 all fall, and if the constraints' lagged, the
            value would take it there for good.
        long: a step's scale, above which the value's is measured at every step. If that lagged, a
            value that changes by orders of magnitude would overwhelm the constraints.
        width: of the smoothing over the step's scale, in standard errors and at most 1. For known
            channels it is `known_width`, in their `spread` of twice so many `offsets`.
    """

    longest = 0.4
    dual_step, renewal, fall, long = 0.05, 10, 1.5, 0.07
    width, known_width, offsets = 10.0, 0.5, 8

    def __init__(
        self, objective: Mean, start: Candidates, sizes: Tensor, draws: int, penalty: Penalty
    ) -> None:
        self.penalty = penalty
        self.objective, self.sizes, self.draws = objective, sizes, draws
        self.adam, self.multipliers = Adam.at(start.point.parameters), start.multipliers
        self.spread = objective.spread(start.point, self.offsets)
        self.estimator: Estimator | None = None
        self.measured = sizes.new_zeros(())  # the value's scale, when all were last measured
        self.steps, self.drift = 0, 1.0  # The drift is the sum of the scales since the estimator.

    def _has_fallen(self) -> bool:
        assert self.multipliers is not None
        return bool((self.fall * self.multipliers.scales[..., 0] < self.measured).any())

    def step(self, surfaces: Tensor, scale: float) -> Tensor:
        """Takes the step on fresh draws, and gives the gradient in `surfaces`."""
        objective, point = self.objective, Point(surfaces, self.adam.parameters)
        if self.drift >= 1:  # Long steps soon outdate the estimator, so it gets fewer draws then.
            self.estimator = objective.estimator(surfaces, 0.25 if scale > 0.25 else 1)
            self.drift = 0
        self.drift += scale
        smoothing = Smoothing(
            self.known_width * scale if objective.exact else min(1, self.width * scale), self.spread
        )
        # Known channels have no other draws to generalise to, so the score itself is maximised.
        local = objective.linearised(
            point, self.draws, self.estimator, smoothing, not objective.exact
        )
        if self.multipliers is None:
            gradient = local.gradient(local.outputs.new_ones(1))
        else:
            count = local.outputs.shape[-1]
            partly = self.steps % self.renewal and not (count > 1 and self._has_fallen())
            renewed = int(scale > self.long) if partly else count
            gradient, multipliers = self.multipliers.gradient(
                local, point, self.sizes, self.penalty, renewed
            )
            self.measured = self.measured if partly else multipliers.scales[..., 0]
            self.multipliers = multipliers.stepped(local.outputs, self.penalty, self.dual_step)
        if point.parameters.shape[-1]:
            length, lost = self.longest * scale * self.sizes, local.outputs[..., :1].isnan()
            self.adam = self.adam.stepped(local.parameters, gradient.parameters, length, lost)
        self.steps += 1
        return gradient.surfaces

    def beside(self, surfaces: Tensor) -> Candidates:
        return Candidates(Point(surfaces, self.adam.parameters), self.multipliers)
