"""A real element's states, and the numbers by which a controller knows a surface."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.errors import InputError, warn
from torchstar.limits import CHUNK_BYTES
from torchstar.sources.source import Source
from torchstar.surfaces.response import MatrixResponse
from torchstar.tensors import cast, power_of

MAX_STATES = 4096
MOST_POWER = 1.02  # of a passive element, out over in, with a measurement's error


def most_gain(source: Source) -> float:
    """The most power that an element of this source may give out, over what it receives."""
    return MOST_POWER * (1 if source.amplifier is None else source.amplifier.gain)


@dataclass(frozen=True, eq=False)
class StateTable:
    """The states that every element of a surface chooses from.

    Attributes:
        coefficients: complex128 [states, 2] on the CPU, transmission first.
        labels: a name for each state; empty where the table gave none.
        name: the file that it was read from, if any.
        band, band_ghz: the coefficients [F, states, 2] on the subcarriers, and their frequencies.
    """

    coefficients: Tensor
    labels: tuple[str, ...]
    name: str = ""
    band: Tensor | None = None
    band_ghz: tuple[float, ...] = ()

    def reflecting(self) -> "StateTable":
        """Without its transmission, for a surface that only reflects."""
        name, (transmission, reflection) = self.name or "states", self.coefficients.unbind(-1)
        if not reflection.any():
            raise InputError(f"{name}: every row's reflection is 0; use protocol es")
        if transmission.any():
            warn(f"{name}: under protocol reflect its transmission is taken to be absorbed")
        kept = self.coefficients.new_tensor([0, 1])
        band = None if self.band is None else self.band * kept
        return replace(self, coefficients=self.coefficients * kept, band=band)

    def nearest(self, surface: Tensor, slotted: bool = False) -> Tensor:
        """Each element's nearest row [..., N] for a `surface` [..., 2, N]; the first among equals.

        A `slotted` surface shows each side in a time slot of its own, so it has rows [..., 2, N].
        """
        table = cast(self.coefficients, surface.device, torch.float64)
        rows = []
        for piece in surface.mT.reshape(-1, 1, 2).split(CHUNK_BYTES // (128 * len(table))):
            apart = power_of(piece - table)
            rows.append((apart if slotted else apart.sum(-1, keepdim=True)).argmin(1))
        found = torch.cat(rows).view(*surface.shape[:-2], surface.shape[-1], -1).mT
        return found.contiguous() if slotted else found.squeeze(-2)

    def surface(self, state: Tensor, slotted: bool = False) -> Tensor:
        """The coefficients [..., 2, N] of rows as `nearest` gives them."""
        table = self.coefficients.to(state.device)
        if not slotted:
            return table[state].mT.contiguous()
        return torch.stack([table[state[..., side, :], side] for side in (0, 1)], -2)


class OverBand(MatrixResponse):
    """A table's elements on each subcarrier, for surfaces of its rows at the carrier.

    It has no gradient, so it only scores a design.
    """

    def __init__(self, table: StateTable, slotted: bool) -> None:
        assert table.band is not None
        self.band, self._table, self._slotted = len(table.band), table, slotted
        self._rows = [replace(table, coefficients=each) for each in table.band]

    def matrices(self, surface: Tensor) -> Tensor:
        state = self._table.nearest(surface, self._slotted)
        each = [table.surface(state, self._slotted) for table in self._rows]
        return torch.stack(each, -2).unsqueeze(-1).to(surface.dtype)


def phase_levels(surface: Tensor, bits: int) -> Tensor:
    """Each phase in steps of 2π/2^bits, from 0; −1 where the amplitude is 0."""
    levels = (surface.angle() * (2**bits / math.tau)).round().long() % 2**bits
    return levels.masked_fill(surface == 0, -1)
