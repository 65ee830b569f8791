"""`overall`, averaged over points around the means.

That leaves a smooth function alone, and shares a minimum among the terms that nearly attain it. A
`spread` [E or 1, T, J] holds the points' offsets from the means.
"""

import torch
from torch import Tensor

from torchstar.objectives.bound import Bound
from torchstar.tensors import white

_BATCHES = 8
_WILDEST = 3.0  # times the median slope: near a pole of `overall` one would drown the rest


def _both_ways(offsets: Tensor) -> Tensor:
    return torch.cat([offsets, -offsets], 1)


def chance_spread(terms: Tensor) -> Tensor:
    """Errors such as the mean of `terms` [E, S, J] may have. Its batches show them."""
    size = -(-terms.shape[1] // _BATCHES)
    whole = terms[:, torch.arange(size * _BATCHES, device=terms.device) % terms.shape[1]]
    means = whole.unflatten(1, (size, _BATCHES)).nanmean(1)
    errors = (means - means.nanmean(1, keepdim=True)) / min(_BATCHES, terms.shape[1]) ** 0.5
    return _both_ways(errors.nan_to_num(0))


def distance(terms: Tensor, other: Tensor) -> Tensor:
    """The mean [J] between two sets of terms [E, S, J], where both are numbers."""
    gaps = (other - terms).abs()
    return gaps.where(gaps.isfinite(), torch.nan).nanmean((0, 1))


def shaken(channels: Tensor, rng: torch.Generator) -> Tensor:
    """With as much again at random. What that does to a utility is a unit for its changes."""
    return channels * (1 + white(rng, channels.dtype, *channels.shape))


def known_spread(
    bound: Bound, point: Tensor, channels: Tensor, count: int, rng: torch.Generator
) -> Tensor:
    """For known `channels` [E, S, M, K], whose means have no errors: 2·`count` normal offsets."""
    terms = (bound.terms(point, each, None) for each in (channels, shaken(channels, rng)))
    unit = distance(*terms).nan_to_num(0)
    return _both_ways(unit * white(rng, torch.complex128, 1, count, len(unit)).real * 2**0.5)


def _differentiated(bound: Bound, point: Tensor, around: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`overall` [E, T] at `around` [E, T, J], its slopes there, and its mean slope in `point`."""
    with torch.enable_grad():
        point = point.clone().requires_grad_()
        values = bound.overall(point, around.requires_grad_())
        slopes, pull = bound.gradients(values.sum(), around, point)
    values = values.detach().where(values.isfinite(), torch.nan)
    slopes = slopes.masked_fill(values.isnan().unsqueeze(-1), 0).nan_to_num(0, 0, 0)
    return values, slopes, pull.nan_to_num(0, 0, 0) / around.shape[1]


def slopes_at(bound: Bound, point: Tensor, around: Tensor) -> tuple[Tensor, Tensor]:
    """Of `overall` over the points `around` [E, T, J]: in the means [E, J] and in `point`."""
    _, slopes, pull = _differentiated(bound, point, around)
    sizes = slopes.abs().sum(-1, keepdim=True)
    usual = sizes.where(sizes > 0, torch.nan).nanmedian(1, keepdim=True).values
    return (slopes * (_WILDEST * usual / sizes).nan_to_num(1, 1).clamp_max(1)).mean(1), pull


def compared(bound: Bound, point: Tensor, terms: Tensor, blur: float) -> Tensor:
    """Like `Bound.linearised`, over `blur` standard errors of the mean of `terms` [E, S, J].

    Otherwise two surfaces' minima would fall on different terms, and common draws would not cancel.
    """
    if not bound.combines:
        return terms[..., 0]
    means = terms.mean(1, keepdim=True)
    values, slopes, _ = _differentiated(bound, point, means + blur * chance_spread(terms))
    return values.nanmean(1, keepdim=True) + ((terms - means) * slopes.mean(1, True)).sum(-1)
