"""The list of values that an element may take, and softmax mixtures of them.

A choice c has five features: the real and imaginary parts of both coefficients, and |c|². Its logit
is their product with the *logit weights* [..., N, 5]. Both a linearised objective and a squared
distance have this form, so no logit is ever stored, and memory does not grow with the list.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstar.limits import CHUNK_BYTES
from torchstar.tensors import power_of

_UNLIKELY = -40.0  # A lower logit would only make denormal numbers, which are slow.


def towards(vector: Tensor, nearness: float = 0.0) -> Tensor:
    """Logit weights that give Re⟨vector, c⟩ − nearness·|c|²/2, for a `vector` [..., 2, N]."""
    parts = torch.view_as_real(vector.resolve_conj().mT).flatten(-2)
    return torch.nn.functional.pad(parts, (0, 1), value=-nearness / 2)


class Choices:
    """Complex `values` [S, 2], of which each element may take those that are `open` [N, S].

    `fine` ones stand for phases so dense that rounding to them loses little.
    All entries of a batch share the list, so this is no dataclass: `map_tensors` leaves it whole.
    """

    def __init__(self, values: Tensor, open: Tensor | None = None, fine: bool = False) -> None:
        self.values, self.open, self.fine = values, open, fine
        self._numbers = torch.cat(
            [torch.view_as_real(values).flatten(-2), power_of(values).sum(-1, keepdim=True)], -1
        )
        centred = self._numbers - self._numbers.mean(0)
        self._spread = centred.mT @ centred / len(values)

    def subset(self, count: int) -> "Choices":
        """At most `count` that lie far apart, each the furthest from those before it."""
        if len(self.values) <= count or self.open is not None:
            return self
        gaps, picked = power_of(self.values - self.values.mean(0)).sum(-1), []
        for index in range(count):
            picked.append(self.values[gaps.argmax(0, keepdim=True)])
            apart = power_of(self.values - picked[-1]).sum(-1)
            gaps = gaps.minimum(apart) if index else apart
        return Choices(torch.cat(picked))

    def scaled(self, logit_weights: Tensor) -> Tensor:
        """With logits of unit variance, on average over the elements, whatever its scale was."""
        logit_weights = logit_weights.nan_to_num(0, 0, 0)
        tiny = torch.finfo(logit_weights.dtype).tiny
        logit_weights = logit_weights / logit_weights.abs().amax((-2, -1), keepdim=True).clamp_min(
            tiny
        )
        variance = (logit_weights @ self._spread.to(logit_weights.dtype) * logit_weights).sum(
            -1, keepdim=True
        )
        return logit_weights * variance.mean(-2, keepdim=True).clamp_min(1e-20).rsqrt()

    def _over_logits(self, logit_weights: Tensor, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        """`reduce` of the logits [C, n, S] of a few elements at a time, joined to [..., N, ·]."""
        flat, numbers = (
            logit_weights.reshape(-1, *logit_weights.shape[-2:]),
            self._numbers.to(logit_weights.dtype),
        )
        size, parts = max(1, CHUNK_BYTES // (256 * len(flat) * len(numbers))), []
        for first in range(0, flat.shape[1], size):
            logits = flat[:, first : first + size] @ numbers.mT
            if self.open is not None:
                logits = logits.where(self.open[first : first + size], -torch.inf)
            parts.append(reduce(logits))
        return torch.cat(parts, 1).view(*logit_weights.shape[:-1], -1)

    def mixture(self, logit_weights: Tensor) -> Tensor:
        """The mean choice [..., 2, N] under the logits' softmax."""
        parts = torch.nn.functional.pad(self._numbers[:, :4].float(), (0, 1), value=1)

        def mean(logits: Tensor) -> Tensor:
            largest = logits.detach().amax(-1, keepdim=True)
            sums = logits.sub_(largest).clamp_min_(_UNLIKELY).exp_() @ parts
            return sums[..., :4] / sums[..., 4:]

        means = self._over_logits(logit_weights.float(), mean).to(logit_weights.dtype)
        return torch.view_as_complex(means.unflatten(-1, (2, 2))).mT.contiguous()

    def ranked(self, logit_weights: Tensor, count: int = 1) -> Tensor:
        """The indices [count, ..., N] of the likeliest choices; the first among equals."""

        def top(logits: Tensor) -> Tensor:
            return logits.argmax(-1, keepdim=True) if count == 1 else logits.topk(count).indices

        return self._over_logits(logit_weights.double(), top).movedim(-1, 0)

    def picked(self, index: Tensor, like: Tensor) -> Tensor:
        """The surface [..., 2, N] of the choices `index` [..., N], in the precision of `like`."""
        return self.values.to(like.dtype.to_complex())[index].mT.contiguous()

    def likeliest(self, logit_weights: Tensor) -> Tensor:
        return self.picked(self.ranked(logit_weights)[0], logit_weights)
