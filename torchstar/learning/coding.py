"""A problem's channels as an agent's observations, and its actions as surfaces and beams."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.learning.instances import within_budget
from torchstar.problem.problem import Problem
from torchstar.tensors import power_of

LARGEST = 1e3  # of an observation's numbers, which are of about unit size
_NUDGE = 1e-3


def _paths(problem: Problem) -> Tensor:
    """[B, F, A, M, N·L + 1]: each column's path through each entry of Θ, and its direct link.

    For a diagonal surface the paths are G·diag(q).
    """
    links, group = problem.links(), problem.response.group
    first = links.bs_link.unsqueeze(2).unflatten(-1, (-1, group, 1))
    products = (first * links.user_link.unsqueeze(3).unflatten(-1, (-1, 1, group))).flatten(-3)
    return torch.cat([products, links.direct_link.unsqueeze(-1)], -1)


def _real(values: Tensor) -> Tensor:
    """Rows [B, ·]. A complex number gives its real part and then its imaginary part."""
    return (torch.view_as_real(values) if values.is_complex() else values).flatten(1)


@dataclass(frozen=True)
class Coding:
    """Its scales are the same for all channels, so that an observation loses nothing.

    Under time switching a problem is one slot, and the other side's columns are 0.

    Attributes:
        scales: the root mean square of the products and of the direct links, as `_paths`.
        sides: of the columns, [A].
        centre, reach: a surface, before its projection, is `centre` + `reach`·action.
        beams: whether an action ends with the beams [F, M, A], in roots of the budget.
    """

    scales: Tensor
    sides: Tensor
    centre: Tensor
    reach: Tensor
    beams: bool

    @classmethod
    def of(cls, problem: Problem, beams: bool) -> Self:
        """From a `problem` with many channels."""
        powers, surfaces = power_of(_paths(problem).to(torch.complex128)), problem.random()
        parts = powers.split([powers.shape[-1] - 1, 1], -1)
        means = [each.mean((0, 1, 3, 4), keepdim=True)[0].expand_as(each[0]) for each in parts]
        scales = (torch.cat(means, -1) / 2).sqrt()
        if surfaces.is_complex():
            active = problem.training.amplifier is not None
            reach = surfaces.abs().max() if active else surfaces.real.new_ones(())
            centre = _NUDGE * reach * surfaces[0]  # Some actions, such as 0, have no projection.
        else:  # An own surface's controls have the range of their random first values.
            centre, spread = surfaces.mean(0), surfaces.std(0)
            reach = (2 * spread).where(spread > 0, centre.abs().clamp_min(math.pi))
        sides = problem.training.side
        return cls(scales.where(scales > 0, 1), sides, centre, reach, beams)

    @property
    def sizes(self) -> tuple[int, int]:
        """Of an observation and of an action."""
        action = _real(self.centre[None]).numel() + self.beams * 2 * self.scales[..., 0].numel()
        return 2 * self.scales.numel() + action, action

    def _columns(self, problem: Problem) -> Tensor | slice:
        if not problem.options.slotted:
            return slice(None)
        return self.sides.to(problem.training.device) == problem.training.side[0]

    def observed(self, problem: Problem) -> Tensor:
        """The channels' part of the observations, [B, ·]."""
        paths, columns = _paths(problem), self._columns(problem)
        scales = self.scales.to(paths.real)
        if (given := paths.shape[1:]) != (known := scales[:, columns].shape):
            sizes = [(*each[:3], each[3] - 1) for each in (known, given)]
            raise InputError(
                f"the agent's subcarriers, users, antennas and elements are {sizes[0]}, and this "
                f"source's are {sizes[1]}; train an agent for each size"
            )
        whole = paths.new_zeros(len(paths), *scales.shape)
        whole[:, :, columns] = paths / scales[:, columns]
        return _real(whole).clamp(-LARGEST, LARGEST)

    def design(self, problem: Problem, actions: Tensor) -> tuple[Tensor, Tensor | None]:
        """Feasible surfaces, and any beams within the budget, for `actions` [B, ·]."""
        source, count = problem.training, len(actions)
        values = actions.to(source.device, source.dtype)
        size = _real(self.centre[None]).numel()
        first, rest = values[:, :size].contiguous(), values[:, size:].contiguous()
        if self.centre.is_complex():
            first = torch.complex(first[:, ::2], first[:, 1::2])
        first = first.view(count, *self.centre.shape)
        surfaces = problem.project(self.centre.to(first) + self.reach.to(values) * first)
        if not self.beams:
            return surfaces, None
        band, columns, antennas, _ = self.scales.shape
        beams = torch.complex(rest[:, ::2], rest[:, 1::2]).view(count, band, antennas, columns)
        beams = beams[..., self._columns(problem)].reshape(problem.beam_shape)
        return surfaces, within_budget(problem, beams)
