"""Randomised smoothing of a function F of the means m: the mean of F(m + Δ_t) over T offsets Δ_t.

This hardly changes a smooth function, but it shares the gradient of a minimum among the terms that
nearly attain it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_BATCHES = 16


@dataclass(frozen=True)
class Smoothing:
    """The offsets are `width` times the means' sampling errors, or times a `spread` of their own.

    Up to a width of 3, each point is a weighted mean of the draws, and so within F's domain.
    """

    width: float = 0.0
    spread: Tensor | None = None  # [..., B, T, J], for channels that are known

    def offsets(self, terms: Tensor) -> Tensor | None:
        """[..., B, T, J] for `terms` [..., B, S, J]; None for no smoothing."""
        if not self.width:
            return None
        if self.spread is not None:
            return self.width * self.spread
        batches = min(_BATCHES, terms.shape[-2])
        whole = terms[..., : terms.shape[-2] // batches * batches, :].unflatten(-2, (-1, batches))
        errors = (whole - terms.nanmean(-2, keepdim=True).unsqueeze(-2)).nan_to_num(0).mean(-3)
        return errors * (self.width / batches**0.5)


EXACT = Smoothing()


def distance(terms: Tensor, others: Tensor) -> Tensor:
    """The mean absolute difference [..., J] over the draws where both [..., S, J] are finite."""
    gaps = (others - terms).abs()
    return gaps.where(gaps.isfinite(), torch.nan).nanmean(-2).nan_to_num(0)
