"""Randomised smoothing of a utility's `overall`: the mean of overall(m + Δ_t) over T offsets Δ_t.

This hardly changes a smooth function, but it shares the gradient of a minimum among the terms that
nearly attain it. A `spread` [E or 1, T, J] holds the offsets from the means m [E, 1, J].
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchstar.objectives.batched_utility import BatchedUtility
from torchstar.tensors import white

Merit = Callable[[Tensor], Tensor]
"""What takes the place of `overall` under constraints: [E, T] of the outputs [E, T, 1 + C]."""

_BATCHES = 8
_LARGEST_GRADIENT = 3.0  # times the median; near a pole, one gradient would dominate the rest


def _both_ways(offsets: Tensor) -> Tensor:
    return torch.cat([offsets, -offsets], 1)


def sampling_spread(terms: Tensor) -> Tensor:
    """Offsets as large as the sampling error of the mean of `terms` [E, S, J], from batch means."""
    size = -(-terms.shape[1] // _BATCHES)
    whole = terms[:, torch.arange(size * _BATCHES, device=terms.device) % terms.shape[1]]
    means = whole.unflatten(1, (size, _BATCHES)).nanmean(1)
    errors = (means - means.nanmean(1, keepdim=True)) / min(_BATCHES, terms.shape[1]) ** 0.5
    return _both_ways(errors.nan_to_num(0))


def distance(terms: Tensor, other: Tensor) -> Tensor:
    """The mean absolute difference [J] of two sets of terms [E, S, J], where both are finite."""
    gaps = (other - terms).abs()
    return gaps.where(gaps.isfinite(), torch.nan).nanmean((0, 1))


def perturbed(channels: Tensor, rng: torch.Generator) -> Tensor:
    """Multiplies each channel by 1 + CN(0, 1). A utility's changes are measured against this."""
    return channels * (1 + white(rng, channels.dtype, *channels.shape))


def known_spread(
    utility: BatchedUtility, point: Tensor, channels: Tensor, count: int, rng: torch.Generator
) -> Tensor:
    """2·`count` Gaussian offsets for known `channels` [E, S, M, K], without sampling error."""
    terms = (utility.terms(point, each, None) for each in (channels, perturbed(channels, rng)))
    unit = distance(*terms).nan_to_num(0)
    return _both_ways(unit * white(rng, torch.complex128, 1, count, len(unit)).real * 2**0.5)


def _differentiated(
    utility: BatchedUtility, point: Tensor, around: Tensor, merit: Merit | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`overall` [E, T] at `around` [E, T, J], its gradients there, and its mean one in `point`."""
    with torch.enable_grad():
        at = point.clone().requires_grad_(), around.requires_grad_()
        values = merit(utility.outputs(*at)) if merit else utility.overall(*at)
        parameter_gradient, gradients = utility.gradients(values.sum(), *at)
    values = values.detach().where(values.isfinite(), torch.nan)
    gradients = gradients.masked_fill(values.isnan().unsqueeze(-1), 0).nan_to_num(0, 0, 0)
    return values, gradients, parameter_gradient.nan_to_num(0, 0, 0) / around.shape[1]


def gradients_at(
    utility: BatchedUtility, point: Tensor, around: Tensor, merit: Merit | None
) -> tuple[Tensor, Tensor]:
    """The mean gradients of `overall` at `around` [E, T, J], in the means [E, J] and in `point`."""
    _, gradients, parameter_gradient = _differentiated(utility, point, around, merit)
    sizes = gradients.abs().sum(-1, keepdim=True)
    usual = sizes.where(sizes > 0, torch.nan).nanmedian(1, keepdim=True).values
    limits = (_LARGEST_GRADIENT * usual / sizes).nan_to_num(1, 1).clamp_max(1)
    return (gradients * limits).mean(1), parameter_gradient


def compared(
    utility: BatchedUtility, point: Tensor, terms: Tensor, width: float, merit: Merit | None = None
) -> Tensor:
    """Values [E, S] like `BatchedUtility.linearised`, smoothed over `width` standard errors.

    Without smoothing, the minima of two surfaces would fall on different `terms` [E, S, J], and the
    noise of their common draws would not cancel.
    """
    if not utility.combines:
        return terms[..., 0]
    means = terms.mean(1, keepdim=True)
    around = means + width * sampling_spread(terms)
    values, gradients, _ = _differentiated(utility, point, around, merit)
    return values.nanmean(1, keepdim=True) + ((terms - means) * gradients.mean(1, True)).sum(-1)
