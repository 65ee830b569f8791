"""Scores fixed surfaces, and a surface optimised for each draw, on the same true channels."""

import time
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstar.channels.draws import draw_fading
from torchstar.channels.statistics import Statistics
from torchstar.objectives.base import AutogradLandscape, log_score
from torchstar.optimizers.driver import Method
from torchstar.optimizers.run import CONVERGED, Run, padded_traces
from torchstar.optimizers.search import Search
from torchstar.precoders.maxmin import Link, precode, precoding_bytes, rate_of, user_sinrs
from torchstar.progress import Monitor
from torchstar.protocols.feasible import EnergySplitting
from torchstar.studies.pilots import Estimator
from torchstar.tensors import generator


@dataclass(frozen=True)
class _KnownChannels(AutogradLandscape):
    """The exact max-min SINR, with one draw for each entry."""

    per_element: Tensor  # [E, K, M, N]
    mask: Tensor  # complex [K, 2]
    link: Link
    entry_bytes: int

    def channels(self, surface: Tensor) -> Tensor:
        return torch.einsum("ekmn,...ekn->...emk", self.per_element, self.mask @ surface)

    def score(self, surface: Tensor) -> Tensor:
        return log_score(precode(self.channels(surface), self.link).sinr.double())

    def select(self, index: Tensor) -> "_KnownChannels":
        return replace(self, per_element=self.per_element[index])


@dataclass(frozen=True)
class Adaptation:
    """How the surface is optimised for each draw."""

    method: Method[Any]
    iterations: int
    start: Tensor  # [2, N]


@dataclass(frozen=True)
class Adapted:
    """The instantaneous design over all draws."""

    rates: Tensor  # [3, samples], as in `score_on_draws`
    curve: Tensor  # [iterations + 1, 3]: mean rate on the estimates; evaluations, seconds a draw
    example: Tensor  # the first draw's surface, [2, N]
    unconverged: int
    seconds: float


def _delivered(truth: Tensor, estimate: Tensor, link: Link) -> Tensor:
    ideal = precode(truth, link)
    sinrs = user_sinrs(truth, ideal if estimate is truth else precode(estimate, link), link)
    worst = rate_of((sinrs / link.priority).amin(-1))
    return torch.stack([worst, rate_of(sinrs).sum(-1), ideal.rate.double()])


@torch.no_grad()
def score_on_draws(
    statistics: Statistics,
    surfaces: list[Tensor],
    adaptation: Adaptation | None,
    samples: int,
    seed: int,
    pilot_power: float | None,
    monitor: Monitor,
) -> tuple[list[Tensor], Adapted | None]:
    """Rates [3, samples] for each fixed surface [2, N], and the instantaneous design.

    The rows are the worst user's rate and the sum rate under a precoder designed on estimates,
    and the worst user's rate if the precoder knew the channel. With `pilot_power` None the
    estimates are exact.
    """
    link, antennas, users = Link.of(statistics), statistics.antennas, statistics.users
    estimator = None if pilot_power is None else Estimator(statistics, pilot_power)
    # Every fixed surface meets the same pilot noise.
    noises = [generator(seed, "pilots", 0) for _ in surfaces]
    element_noise = generator(seed, "pilots", 1)
    fixed: list[list[Tensor]] = [[] for _ in surfaces]
    adapted, runs, done, seconds = [], [], 0, 0.0
    extra = 0 if adaptation is None else 16 * users * antennas * statistics.elements
    for draws in draw_fading(statistics, samples, seed, "scoring", extra):
        monitor.tell("simulating", done, samples)
        for surface, noise, rates in zip(surfaces, noises, fixed, strict=True):
            truth = draws.channels(surface)
            estimate = estimator.overall(truth, surface, noise) if estimator else truth
            rates.append(_delivered(truth, estimate, link))
        count = len(draws.rays)
        if adaptation is not None:
            size = precoding_bytes(antennas, users, link.weight) + 32 * users * statistics.elements
            true = known = _KnownChannels(draws.per_element(), draws.mask, link, size)
            if estimator:
                known = replace(
                    true, per_element=estimator.per_element(true.per_element, element_noise)
                )
            began = time.perf_counter()
            inner = Monitor(lambda *_, at=done: monitor.tell("simulating", at, samples))
            search = Search(adaptation.method, adaptation.iterations, inner)
            run = search.run(known, EnergySplitting(None), adaptation.start.repeat(count, 1, 1))
            seconds += time.perf_counter() - began
            adapted.append(
                _delivered(true.channels(run.surface), known.channels(run.surface), link)
            )
            runs.append(replace(run, trace=run.trace / run.trace.new_tensor([1, count, count])))
        done += count
    return [torch.cat(each, -1) for each in fixed], _summary(adapted, runs, seconds)


def _summary(rates: list[Tensor], runs: list[Run], seconds: float) -> Adapted | None:
    if not runs:
        return None
    traces = padded_traces(runs)
    traces[..., 0] = rate_of(traces[..., 0].exp())
    unconverged = sum(int((run.status != CONVERGED).sum()) for run in runs)
    return Adapted(torch.cat(rates, -1), traces.mean(0), runs[0].surface[0], unconverged, seconds)
