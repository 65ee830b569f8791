"""Annealing on a list of choices: each element is a mixture of them, which hardens into one.

The logits follow the objective's slope, so the elements settle together, and those that matter
most settle first. It needs only gradients, exact or noisy, and reads nothing back to the host.
"""

from collections.abc import Callable

from torch import Tensor

from torchstar.protocols.choices import Choices, towards

_SOFTEST, _HARDEST = 1.5, 24.0  # the logits' spread, first and last
_SHARE = 0.5  # of the way to the new logits that the first step goes
_LOYALTY = 1.0  # how much nearness to the mixture weighs against the slope, at the end
# A long list is mixed from a sketch, with about so many logits a surface. The end picks from all.
_LOGITS, _FEWEST = 2**16, 64

Slope = Callable[[Tensor, float], Tensor | None]
"""The gradient at surfaces [..., 2, N], given the step's pace from 1 down to 0. None stops."""


def anneal(choices: Choices, start: Tensor, slope: Slope, steps: int, heat: float = 1.0) -> Tensor:
    """Surfaces [..., 2, N] of `choices`, from any `start`. Less `heat` keeps more of that."""
    few = choices.sketch(max(_FEWEST, _LOGITS // start.shape[-1]))
    leaning = _spread(1 - heat) * few.scaled(towards(start, 1 - heat))
    for step in range(steps):
        pace = heat * (1 - step / steps)
        mixture = few.mixture(leaning)
        if (gradient := slope(mixture, pace)) is None:
            break
        loyalty = _LOYALTY * (1 - pace) ** 2 * few.scaled(towards(mixture, 1))
        wanted = _spread(1 - pace) * (few.scaled(towards(gradient)) + loyalty)
        leaning = leaning.lerp(wanted, _SHARE * pace)
    return choices.likeliest(leaning)


def _spread(done: float) -> float:
    return float(_SOFTEST * (_HARDEST / _SOFTEST) ** done)
