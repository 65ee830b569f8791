"""Some of the surfaces that a method passed through, for its convergence curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

Join = Callable[[list[Tensor]], Tensor]


@dataclass(frozen=True)
class Iterates:
    """T iterates of each of B instances, in their order. All are feasible."""

    surfaces: Tensor  # [B, T, 2, N]
    # [T, 3]: the evaluations and the seconds that the whole solve had spent, and the iteration
    work: np.ndarray
    beams: Tensor | None = None  # a method's own, [B, T, F, M, K]


def _joined(
    parts: Sequence[Iterates], work: np.ndarray, of_surfaces: Join, of_beams: Join
) -> Iterates:
    beams = [part.beams for part in parts if part.beams is not None]
    surfaces = of_surfaces([part.surfaces for part in parts])
    return Iterates(surfaces, work, of_beams(beams) if len(beams) == len(parts) else None)


def in_sequence(runs: Sequence[Iterates | None]) -> Iterates | None:
    """Those of runs of the same instances, each of which began where the one before it ended."""
    if not (parts := [each for each in runs if each is not None]):
        return None

    def join(each: list[Tensor]) -> Tensor:
        return torch.cat(each, 1)

    work = parts[0].work
    for part in parts[1:]:
        work = np.concatenate([work, part.work + (0, 0, work[-1, 2])])
    return _joined(parts, work, join, join)


def in_parallel(
    runs: Sequence[Iterates | None], of_surfaces: Join = torch.cat, of_beams: Join = torch.cat
) -> Iterates | None:
    """Those of groups or time slots that ran one after another, as if they had run in step.

    Iterate t holds each run's t-th, and has cost the sum of what each had spent on it.
    """
    parts = [each for each in runs if each is not None]
    if len(parts) < len(runs):
        return None
    length = max(len(part.work) for part in parts)
    work, begun, padded = np.zeros((length, 3)), np.zeros(2), []
    for part in parts:
        steps = np.arange(length).clip(max=len(part.work) - 1)
        work[:, :2] += (part.work[steps, :2] - begun).clip(0)
        work[:, 2] = np.maximum(work[:, 2], part.work[steps, 2])
        begun = np.maximum(begun, part.work[-1, :2])
        index = torch.as_tensor(steps, device=part.surfaces.device)
        beams = None if part.beams is None else part.beams[:, index]
        padded.append(Iterates(part.surfaces[:, index], work, beams))
    return _joined(padded, work, of_surfaces, of_beams)
