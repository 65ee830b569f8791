"""What a method gives, and the scorer takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchstar.search.run import FINISHED, Run, joined
from torchstar.tensors import map_tensors


@dataclass(frozen=True)
class Design:
    """All that was chosen for B instances.

    Attributes:
        run: the surfaces [B, 2, N] and their history, in bit/s/Hz or in an own utility's unit.
        parameters: those of the metric, each [B, ...]; None if they are still to be fitted.
        beams: a method's own, [B, F, M, K], with their powers inside for a budget of 1 W.
        time_share: [B], of transmission; None if it is still to be chosen.
        power, power_error: [B], the least budget in watts, and its standard error in dB.
        still_rising: [B], whether the rate still rose where the search for that power ended.
        prediction: [B], the SINR that an equivalent predicts, if the method has computed it.
        patterns: how many patterns the surface showed while the users sent pilots.
        redrawn: whether each draw gets a new random surface, so that these are only examples.
        noisy: whether the history was measured on few draws, so that only its gains are accurate.
    """

    run: Run
    parameters: Mapping[str, Tensor] | None = None
    beams: Tensor | None = None
    time_share: Tensor | None = None
    power: Tensor | None = None
    power_error: Tensor | None = None
    still_rising: Tensor | None = None
    prediction: Tensor | None = None
    patterns: int = 0
    redrawn: bool = False
    noisy: bool = False

    @property
    def surfaces(self) -> Tensor:
        return self.run.surface

    @property
    def rounds(self) -> int:
        """Of τ pilot symbols: one for each pattern, and one for a precoder that it leaves open."""
        return self.patterns + (self.beams is None)

    @classmethod
    def given(cls, surfaces: Tensor, status: int = FINISHED, **choices: Any) -> Self:
        """Of `surfaces` [B, 2, N] that have no history."""
        trace = surfaces.new_zeros(len(surfaces), 1, 3, dtype=torch.float64)
        trace[..., 0] = 1
        zeros = surfaces.new_zeros(len(surfaces), dtype=torch.long)
        return cls(Run(surfaces.detach(), zeros, zeros + status, trace), noisy=True, **choices)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        parameters = self.parameters and {k: function(v) for k, v in self.parameters.items()}
        return replace(map_tensors(function, self), parameters=parameters)

    def part(self, first: int, count: int) -> Self:
        """The design of `count` instances, from `first` on."""
        return self.mapped(lambda values: values[first : first + count])

    @staticmethod
    def joined(designs: Sequence["Design"]) -> "Design":
        """The instances of all the designs, one after another."""
        first = designs[0]
        if len(designs) == 1:
            return first
        changes: dict[str, Any] = {
            each.name: torch.cat([getattr(design, each.name) for design in designs])
            for each in fields(Design)
            if isinstance(getattr(first, each.name), Tensor)
        }
        parameters = first.parameters and {
            name: torch.cat([(design.parameters or {})[name] for design in designs])
            for name in first.parameters
        }
        return replace(
            first,
            run=joined([design.run for design in designs]),
            parameters=parameters,
            patterns=max(design.patterns for design in designs),
            **changes,
        )
