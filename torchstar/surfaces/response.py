"""What a surface does to the user links: the rows Θ·q_k.

A search holds any surface as a complex tensor [..., R, W], whose layout its `Response` defines.
Users see another layout, which `shown` and `taken` convert to and from.

| response | held as | shown as |
|---|---|---|
| diagonal | [2, N] | the same |
| blocks of L elements | [2·L, N] | [2, N, L]: row n has the columns of its own group |
| a user's model with P controls | [1, P], real | real [P] |
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.sources.source import Source, conform, with_origin
from torchstar.tensors import autograd_vjp, power_of

Vjp = Callable[[Tensor], Tensor]
"""A vector-Jacobian product: from the gradient in a function's value to that in its argument."""


class Incident(Protocol):
    """The part of some draws that meets the surface."""

    @property
    def user_links(self) -> Tensor:
        """[..., S, K, N]."""

    @property
    def mask(self) -> Tensor:
        """The users' sides, complex [..., K, 2]."""

    @property
    def subcarrier(self) -> Tensor | None:
        """Each draw's, [..., S]; None if there is only one."""


class Response:
    """Θ = diag(φ) on all subcarriers. It is no dataclass, so `map_tensors` leaves it whole.

    Attributes:
        group: L, the columns of Θ that each row has.
        band: F, the subcarriers on which Θ differs.
    """

    group = band = 1

    def shape(self, elements: int) -> tuple[int, int]:
        """R and W."""
        return 2, elements

    def shown_shape(self, elements: int) -> tuple[int, ...]:
        return 2, elements

    def entry_bytes(self, elements: int) -> int:
        """Working memory for one surface's Θ and its gradient."""
        return 200 * elements * (self.group * self.band - 1)

    def leaving(self, draws: Incident, surface: Tensor) -> Tensor:
        """The rows Θ·q_k [..., S, K, N]."""
        return draws.user_links * (draws.mask @ surface).unsqueeze(-3)

    def leaving_and_vjp(self, draws: Incident, surface: Tensor) -> tuple[Tensor, Vjp]:
        """`leaving`, and a VJP that takes the conjugate of its gradient and may overwrite it."""

        def vjp(conjugate: Tensor) -> Tensor:
            return (draws.mask.mT @ conjugate.mul_(draws.user_links).sum(-3)).conj_physical_()

        return self.leaving(draws, surface), vjp

    def matrices(self, surface: Tensor) -> Tensor:
        """Θ [..., 2, F, N, L]."""
        return surface[..., None, :, None]

    def shown(self, surface: Tensor) -> Tensor:
        """As a method or a network gets it."""
        return surface

    def held(self, values: Tensor) -> Tensor:
        """The inverse of `shown`."""
        return values

    def taken(self, source: Source, values: Any) -> Tensor:
        """`held`, of a user's values: checked, and in the source's precision."""
        return conform(source, values)

    def of_diagonal(self, surface: Tensor) -> Tensor:
        """The diagonal `surface` [..., 2, N] in this layout."""
        return surface


class MatrixResponse(Response):
    """Any Θ that `matrices` gives."""

    def leaving(self, draws: Incident, surface: Tensor) -> Tensor:
        return self._applied(self.matrices(surface), draws)

    def matrices_and_vjp(self, surface: Tensor) -> tuple[Tensor, Vjp]:
        return autograd_vjp(type(self).matrices, self, surface)

    def leaving_and_vjp(self, draws: Incident, surface: Tensor) -> tuple[Tensor, Vjp]:
        matrices, by_matrices = self.matrices_and_vjp(surface)

        def vjp(conjugate: Tensor) -> Tensor:
            return by_matrices(self._gradient(conjugate, draws))

        return self._applied(matrices, draws), vjp

    def _applied(self, matrices: Tensor, draws: Incident) -> Tensor:
        links, matrices = draws.user_links, matrices.to(draws.user_links.dtype).transpose(-4, -3)
        if self.band > 1:
            assert draws.subcarrier is not None
            index = draws.subcarrier[..., None, None, None]
            lead = [None] * abs(more := matrices.dim() - index.dim())
            matrices, index = (matrices, index[*lead]) if more > 0 else (matrices[*lead], index)
            matrices = matrices.take_along_dim(index, -4)
        if self.group == 1:
            return links * (draws.mask.unsqueeze(-3) @ matrices.squeeze(-1))
        # Both sides' products cost less than a copy of Θ for each user.
        groups = (-1, self.group)
        both = torch.einsum(
            "...swgij,...skgj->...skwgi",
            matrices.unflatten(-2, groups),
            links.unflatten(-1, groups),
        ).flatten(-2)
        return both[..., 0, :].where(draws.mask[..., None, :, :1] != 0, both[..., 1, :])

    def _gradient(self, conjugate: Tensor, draws: Incident) -> Tensor:
        """That in Θ [..., 2, F, N, L], from the `conjugate` of that in the rows."""
        mask, groups = draws.mask.mT[..., None, None, :], (-1, self.group)  # [..., 2, F, S, K]
        if self.band > 1:
            assert draws.subcarrier is not None
            band = torch.arange(self.band, device=mask.device).view(-1, 1, 1)
            mask = mask * (draws.subcarrier[..., None, None, :, None] == band)
        if self.group == 1:
            products = torch.einsum("...wfsk,...skn->...wfn", mask, conjugate * draws.user_links)
            return products.unsqueeze(-1).conj_physical()
        links = (mask.unsqueeze(-1) * draws.user_links[..., None, None, :, :, :]).unflatten(
            -1, groups
        )
        blocks = torch.einsum("...skgi,...wfskgj->...wfgij", conjugate.unflatten(-1, groups), links)
        return blocks.flatten(-3, -2).conj_physical()


class Blocks(MatrixResponse):
    """Groups of L consecutive elements, on each of F subcarriers. It is held as [2·F·L, N]."""

    def __init__(self, group: int, band: int = 1) -> None:
        self.group, self.band = group, band

    def shape(self, elements: int) -> tuple[int, int]:
        return 2 * self.band * self.group, elements

    def shown_shape(self, elements: int) -> tuple[int, ...]:
        return 2, elements, self.group

    def matrices(self, surface: Tensor) -> Tensor:
        return surface.unflatten(-2, (2, self.band, self.group)).mT

    def matrices_and_vjp(self, surface: Tensor) -> tuple[Tensor, Vjp]:
        return self.matrices(surface), self.of_matrices

    @staticmethod
    def of_matrices(matrices: Tensor) -> Tensor:
        """The inverse of `matrices`."""
        return matrices.mT.flatten(-4, -2)

    def shown(self, surface: Tensor) -> Tensor:
        return self.matrices(surface).squeeze(-3).contiguous()

    def taken(self, source: Source, values: Any) -> Tensor:
        values = as_surface(source, values, self.shown_shape(source.elements))
        return self.held(values.to(source.dtype.to_complex()))

    def held(self, values: Tensor) -> Tensor:
        return self.of_matrices(values.unsqueeze(-3))

    def of_diagonal(self, surface: Tensor) -> Tensor:
        places = torch.arange(surface.shape[-1], device=surface.device) % self.group
        diagonal = places == torch.arange(self.group, device=surface.device).unsqueeze(-1)
        return (surface.unsqueeze(-2) * diagonal).flatten(-3, -2)


DIAGONAL = Response()


def response_of(source: Source) -> Response:
    return source.response or DIAGONAL


def through(source: Source, response: Response | None) -> Source:
    """The source, with a surface of that response."""
    if response is source.response:
        return source
    return with_origin(replace(source, response=response), source.origin)


def shape_of(source: Source) -> tuple[int, int]:
    """Of one of its surfaces, as the search holds it."""
    return response_of(source).shape(source.elements)


def as_surface(source: Source, values: Any, shape: tuple[int, ...]) -> Tensor:
    """A user's tensor or array, which must end in `shape`."""
    wanted = f"give a tensor of shape [..., {', '.join(map(str, shape))}], as problem.random() is"
    if not hasattr(values, "shape"):
        raise InputError(f"got {type(values).__name__}; {wanted}")
    if tuple(values.shape[-len(shape) :]) != shape:
        raise InputError(f"got shape {tuple(values.shape)}; {wanted}")
    values = values if isinstance(values, Tensor) else torch.tensor(values, device=source.device)
    if values.device != source.device:
        raise InputError(f"it is on {values.device} and the source on {source.device}; move one")
    if values.is_cpu and not values.isfinite().all():
        raise InputError("some values are NaN or infinite; give finite ones")
    return values.resolve_conj()


def energy_of(surface: Tensor) -> Tensor:
    """The squared length [...] of a step of one radian for each element, or for each control."""
    energy = power_of(surface).sum((-2, -1))
    return energy if surface.shape[-2] > 1 else torch.full_like(energy, surface.shape[-1])


def largest_gain(matrices: Tensor) -> float:
    """The most power that Θ [..., 2, F, N, L] gives out, over what it receives."""
    group = matrices.shape[-1]
    if group == 1:
        return float(power_of(matrices).sum(-4).max())
    blocks = matrices.to(torch.complex128).unflatten(-2, (-1, group))
    return float(torch.linalg.eigvalsh((blocks @ blocks.mH).sum(-5)).max())
