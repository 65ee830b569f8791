"""Predicts and simulates the rate of a given surface."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.channels.statistics import Statistics, singles
from torchstar.optimizers.solution import Evaluation
from torchstar.precoders.maxmin import rate_of
from torchstar.progress import Monitor
from torchstar.protocols.timesharing import shared_sinr, slots, time_shares
from torchstar.solver.options import scored_samples
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.simulation import simulate_rates, standard_error


def _predicted(statistics: Statistics, surface: Tensor, objective: str, seed: int) -> Tensor:
    landscape = OBJECTIVES[objective].make(statistics, seed)
    return landscape.sinr(landscape.score(surface)).to(statistics.dtype)


def _score_one(
    statistics: Statistics,
    surface: Tensor,
    objective: str,
    in_slots: bool,
    samples: int,
    seed: int,
    monitor: Monitor,
    known: Tensor | None,
) -> Evaluation:
    parts = slots(statistics) if in_slots else {0: statistics}
    rates = None
    if samples and not monitor.stopped:
        drawn = [
            simulate_rates(part, surface[None], samples, seed, monitor) for part in parts.values()
        ]
        rates = None if monitor.stopped else torch.cat(drawn)
    if OBJECTIVES[objective].frozen and rates is not None:
        sinrs = torch.exp2(rates.mean(-1)) - 1
    elif known is not None and not in_slots:
        sinrs = known[None]
    else:
        sinrs = torch.stack([_predicted(part, surface, objective, seed) for part in parts.values()])
    result = Evaluation(sinr=sinrs[0])
    if in_slots:
        share = time_shares(rate_of(sinrs))[0] * (0 in parts)
        result = Evaluation(sinr=shared_sinr(sinrs), time_share=share)
    if rates is None:
        return result
    # The slots' lengths are long-term too, so they follow the rates that are delivered.
    shares = time_shares(rates.mean(-1)).unsqueeze(-1)
    return replace(
        result,
        simulated_rate=(shares * rates).mean(-1).amin(),
        simulated_rate_error=standard_error((shares.square() * rates).sum(0)),
        simulated_rate_p5=(shares * rates).amin(0).quantile(0.05),
    )


def score_surface(
    statistics: Statistics,
    surface: Tensor,
    objective: str,
    protocol: str,
    samples: int,
    seed: int,
    monitor: Monitor,
    known: Tensor | None = None,
) -> Evaluation:
    """The evaluation of `surface` [..., 2, N]; `known` [...] is its SINR, if that is at hand."""
    samples = scored_samples(samples, objective)
    if OBJECTIVES[objective].frozen:  # Even an interrupted run needs its value on fresh draws.
        monitor = monitor.unstoppable()
    if not samples and protocol != "ts":
        return Evaluation(
            sinr=_predicted(statistics, surface, objective, seed) if known is None else known
        )
    surfaces = surface.expand(*statistics.batch_shape, 2, -1).reshape(-1, 2, statistics.elements)
    results = [
        _score_one(
            each,
            surfaces[index],
            objective,
            protocol == "ts",
            samples,
            seed,
            monitor,
            None if known is None else known.view(-1)[index],
        )
        for index, each in enumerate(singles(statistics))
    ]
    columns = {name: [getattr(each, name) for each in results] for name in vars(results[0])}
    return Evaluation(
        **{
            name: torch.stack(column).view(statistics.batch_shape)
            for name, column in columns.items()
            if all(value is not None for value in column)
        }
    )
