"""Deterministic annealing over a list of choices for each element.

Each element is a softmax mixture of its choices, which hardens into one of them as the temperature
falls. The logits follow the objective's gradient, so all elements are decided together, and those
that matter most are decided first. It needs only gradients, exact or noisy, and never synchronises
with the host.
"""

from collections.abc import Callable, Iterator

from torch import Tensor

from torchstar.surfaces.choices import Choices, towards

_SOFTEST, _HARDEST = 1.5, 24.0  # the logits' standard deviation, at the first and the last step
_SHARE = 0.5  # of the way to the new logits that the first step goes
_PROXIMAL_WEIGHT = 1.0  # of the distance from the mixture, against the gradient, at the end
# A long list is reduced to a subset, with about so many logits for each surface. The last step
# picks from the whole list.
_LOGITS, _FEWEST = 2**16, 64

GradientFunction = Callable[[Tensor, float], Tensor]
"""The gradient at surfaces [..., 2, N], given the step's scale from 1 down to 0."""


def annealed(
    choices: Choices,
    start: Tensor,
    gradient_at: GradientFunction,
    steps: int,
    temperature: float = 1.0,
) -> Iterator[Tensor]:
    """The mixture [..., 2, N] after each step. The last is made of `choices`.

    At a low `temperature` they stay near `start`.
    """
    few = choices.subset(max(_FEWEST, _LOGITS // start.shape[-1]))
    logit_weights = _spread(1 - temperature) * few.scaled(towards(start, 1 - temperature))
    mixture = few.mixture(logit_weights)
    for step in range(steps):
        step_scale = temperature * (1 - step / steps)
        gradient = gradient_at(mixture, step_scale)
        proximal = _PROXIMAL_WEIGHT * (1 - step_scale) ** 2 * few.scaled(towards(mixture, 1))
        wanted = _spread(1 - step_scale) * (few.scaled(towards(gradient)) + proximal)
        logit_weights = logit_weights.lerp(wanted, _SHARE * step_scale)
        last = step + 1 == steps
        yield (mixture := choices.likeliest(logit_weights) if last else few.mixture(logit_weights))


def _spread(done: float) -> float:
    return float(_SOFTEST * (_HARDEST / _SOFTEST) ** done)
