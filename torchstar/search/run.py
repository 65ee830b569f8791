"""What an optimiser returns."""

from dataclasses import dataclass
from enum import StrEnum

import torch
from torch import Tensor

from torchstar.progress import Monitor
from torchstar.search.iterates import Iterates, in_parallel, in_sequence


class Status(StrEnum):
    """Why a method stopped."""

    FINISHED = "finished"  # the method does not iterate, so it has nothing to converge
    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"  # no step helps, although the gradient is not small
    INTERRUPTED = "interrupted"
    FAILED = "failed"  # the objective could not be computed, so there is no result
    UNREACHABLE = "unreachable"  # no power gives the target rate
    INFEASIBLE = "infeasible"  # a constraint of an own utility is not met


# Inside tensors a status is its key here, and worse ones come later.
STATUSES = dict(enumerate(Status, 1))
RUNNING, FINISHED, CONVERGED, MAX_ITERATIONS, STALLED = range(5)
INTERRUPTED, FAILED, UNREACHABLE, INFEASIBLE = range(5, 9)


@dataclass(frozen=True)
class Run:
    """The outcome for E entries."""

    surface: Tensor  # [E, 2, N]
    iterations: Tensor  # [E]
    status: Tensor  # [E], keys of STATUSES
    # [E, iterations + 1, 3]: the value, and the evaluations and seconds that the whole solve had
    # spent when it was reached. An entry that stopped early repeats its last row.
    trace: Tensor
    parameters: Tensor | None = None  # the metric's, [E, P], if they were searched with the surface
    iterates: Iterates | None = None  # only if the monitor asks for them

    @property
    def score(self) -> Tensor:
        return self.trace[:, -1, 0]

    @classmethod
    def still(cls, surface: Tensor, score: Tensor, monitor: Monitor, status: int) -> "Run":
        """A run of no iterations."""
        trace = score.new_tensor([0, *monitor.count(len(score))]).repeat(len(score), 1, 1)
        trace[:, 0, 0] = score
        zeros = torch.zeros_like(score, dtype=torch.long)
        return cls(surface, zeros, zeros + status, trace)


def rebased(values: Tensor, last: Tensor) -> Tensor:
    """`values` [E, T] brought to end at `last` [E]: scaled if all are positive, or else shifted."""
    last, end = last.unsqueeze(-1), values[:, -1:]
    positive = (last > 0) & (values > 0).all(-1, keepdim=True)
    return torch.where(positive, last * (values / end), last + (values - end).nan_to_num(0))


def pack(rows: Tensor, keep: Tensor) -> tuple[Tensor, Tensor]:
    """The kept `rows` [E, T, 3] of each entry in order, padded with the last, and how many − 1."""
    iterations = keep.sum(1) - 1
    order = torch.argsort(~keep, dim=1, stable=True)
    places = torch.arange(int(iterations.max()) + 1, device=keep.device)
    picked = order.gather(1, torch.minimum(places, iterations[:, None]))
    return rows.gather(1, picked[..., None].expand(-1, -1, 3)), iterations


def followed(run: Run, later: Run) -> Run:
    """One run of the same entries, from `run` and then `later`, which began where that ended."""
    early = run.trace.clone()
    early[..., 0] = rebased(early[..., 0], later.trace[:, 0, 0])
    kept = [
        torch.arange(each.trace.shape[1], device=early.device) <= each.iterations.unsqueeze(-1)
        for each in (run, later)
    ]
    rows, keep = torch.cat([early, later.trace[:, 1:]], 1), torch.cat([kept[0], kept[1][:, 1:]], 1)
    trace, iterations = pack(rows, keep)
    status, iterates = run.status.maximum(later.status), in_sequence([run.iterates, later.iterates])
    return Run(later.surface, iterations, status, trace, later.parameters, iterates)


def padded_traces(runs: list[Run]) -> Tensor:
    """The traces of all the runs' entries, at one length."""
    steps = torch.arange(max(run.trace.shape[1] for run in runs), device=runs[0].trace.device)
    return torch.cat([run.trace[:, steps.clamp_max(run.trace.shape[1] - 1)] for run in runs])


def joined(runs: list[Run]) -> Run:
    """The entries of all the runs, one after another."""
    columns = ([getattr(run, name) for run in runs] for name in ("surface", "iterations", "status"))
    surface, iterations, status = map(torch.cat, columns)
    given = [run.parameters for run in runs if run.parameters is not None]
    parameters = torch.cat(given) if len(given) == len(runs) else None
    iterates = in_parallel([run.iterates for run in runs])
    return Run(surface, iterations, status, padded_traces(runs), parameters, iterates)
