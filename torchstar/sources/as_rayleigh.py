"""Statistics of the paper's form for any source, with means counted as fading. For starts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.propagation.gain import Field, side_mask
from torchstar.propagation.scattering import phasor
from torchstar.sources.drops import RandomUsers
from torchstar.sources.function import FunctionSource
from torchstar.sources.links import LinkSet, at_pairs, spaced_pairs
from torchstar.sources.source import Source, common_fields
from torchstar.sources.statistics import Statistics
from torchstar.tensors import map_tensors, power_of

_SAMPLES, _DROP_SAMPLES = 96, 24  # of each link
_BEAM_ITERATIONS = 8


@dataclass(frozen=True)
class _Samples:
    """Second moments as the samples that they are taken from, so that no N×N matrix is needed.

    It is both the correlation and the gain operator, as far as a start uses either.
    """

    rows: Tensor  # of G, with R_in = rowsᴴ·rows, [..., I, N]
    user_links: Tensor  # with R_k = Σ q·qᴴ, [..., K, S, N]
    mask: Tensor  # complex [..., K, 2]

    @property
    def elements(self) -> int:
        return self.rows.shape[-1]

    def _products(self, own: Tensor) -> Tensor:
        """B_k·φ [..., K, N]."""
        rows = self.rows if self.rows.dim() == 2 else self.rows.unsqueeze(-3)
        projected = (own.unsqueeze(-2) * self.user_links) @ rows.mT
        return (self.user_links.conj() * (projected @ rows.conj())).sum(-2)

    def operator(self, side: Tensor, coherent: Tensor) -> "_Samples":
        return self

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Field]:
        own = self.mask @ coefficients
        products = self._products(own)
        gains = (own.conj() * products).real.sum(-1)
        return gains, lambda weights: (self.mask * weights[..., None]).mT @ products

    def beams(self) -> Tensor:
        beams = phasor(-(self.user_links[..., 0, :] * self.rows[..., :1, :]).angle())
        for _ in range(_BEAM_ITERATIONS):
            beams = phasor(self._products(beams).angle())
        return beams


def _spaced(link: Tensor) -> Tensor:
    """A few [I, ·, ·] of a `link`'s values, scaled so that their powers add up to the mean."""
    values = at_pairs(link, *spaced_pairs(link.shape[:2], _SAMPLES, link.device))
    return values / len(values) ** 0.5


def _from_links(links: LinkSet) -> Statistics:
    tiny, hops = torch.finfo(links.dtype).tiny, _spaced(links.first_hop)
    rows = _spaced(links.first_hop.reshape(-1, 1, 1, links.elements)).squeeze(-2)
    user_links = _spaced(links.second_hop).transpose(0, 1)
    first = power_of(rows).sum(0).mean().clamp_min(tiny)
    second = power_of(user_links).sum(1).mean(-1).clamp_min(tiny)
    gain = first / links.noise_watts * second
    if links.direct_hop is not None:
        direct = power_of(links.direct_hop).mean((0, 1, 3))
        gain = gain + direct / (links.noise_watts * links.elements)
    scaled = hops / (first * links.elements).sqrt()
    mask = side_mask(links.side).to(rows.dtype)
    return Statistics(
        correlation=_Samples(rows / first.sqrt(), user_links / second.sqrt()[:, None, None], mask),  # type: ignore[arg-type]
        bs_factor=scaled[0],
        bs_eigenvalues=torch.linalg.eigvalsh((scaled @ scaled.mH).sum(0)).clamp_min(1e-9),
        path_gain=gain.clamp_min(1e-9 * gain.max() + 1e-20),
        levels_db=gain.new_zeros(2),
        classic=links.aggregate,
        **common_fields(links),
    )


def _from_function(source: FunctionSource) -> Statistics:
    if not source.batch_shape:
        return _from_links(source.link_set(_SAMPLES, 0))
    each = (source[drop].link_set(_DROP_SAMPLES, 0) for drop in range(len(source.power)))
    return map_tensors(lambda *values: torch.stack(values), *map(_from_links, each))


def as_rayleigh(source: Source) -> Statistics:
    """The source itself, if it has the paper's form."""
    if isinstance(source, LinkSet):
        return _from_links(source)
    if isinstance(source, FunctionSource):
        return _from_function(source)
    if isinstance(source, RandomUsers):
        source = replace(source.example, **common_fields(source))
    assert isinstance(source, Statistics)
    if source.los is None:
        return source
    return replace(
        source,
        correlation=source.los.blended(source.correlation),
        path_gain=source.path_gain + source.los.direct_power() / source.elements,
        los=None,
    )
