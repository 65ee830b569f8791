"""Predicts and simulates the rate of a given surface."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.optimizers.solution import Evaluation
from torchstar.precoders.budget import rate_of, sinr_of
from torchstar.progress import Monitor
from torchstar.solver.design import shared_sinr
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import Problem
from torchstar.solver.simulation import Simulation, simulate
from torchstar.sources.subsets import singles


def _sinr(problem: Problem, surface: Tensor) -> Tensor:
    landscape = problem.landscape()
    return landscape.sinr(landscape.score(surface)).to(problem.source.dtype)


def _predicted(problem: Problem, surface: Tensor, known: Tensor | None) -> Evaluation:
    """By an equivalent, which gives every user the same weighted SINR. Under `ts`, singly."""
    source = problem.source
    if problem.options.protocol != "ts":
        sinr = _sinr(problem, surface) if known is None else known
        return Evaluation(sinr=sinr, user_rates=rate_of(sinr.unsqueeze(-1) * source.priority))
    slots = problem.slots()
    sinrs = torch.stack([_sinr(slot, surface) for slot in slots.values()])
    shares = problem.scheme.utility.time_shares(rate_of(sinrs))
    slot = source.side * (len(slots) - 1)
    return Evaluation(
        sinr=shared_sinr(problem, sinrs),
        user_rates=shares[slot] * rate_of(sinrs[slot] * source.priority),
        time_share=shares[0] * (0 in slots),
    )


def summary(problem: Problem, simulation: Simulation) -> Evaluation:
    """The evaluation whose rate is the simulated one."""
    scale = problem.scheme.utility.scale(problem.source.priority)
    lowest = [each.quantile(0.05) for each in simulation.user_rates.unbind(-1)]
    return Evaluation(
        sinr=sinr_of(simulation.rate / scale),
        rate_scale=scale,
        simulated_rate=simulation.rate,
        simulated_rate_error=simulation.error,
        simulated_rate_p5=simulation.rates.quantile(0.05),
        time_share=simulation.time_share,
        user_rates=simulation.user_rates.mean(0),
        user_rates_p5=torch.stack(lowest),
        power_shares=simulation.spent.mean(0),
    )


def _score_one(
    problem: Problem, surface: Tensor, monitor: Monitor, known: Tensor | None
) -> Evaluation:
    wanted = problem.options.scored_samples and not monitor.stopped
    simulation = simulate(problem, surface, monitor) if wanted else None
    if simulation is None:
        return _predicted(problem, surface, known)
    simulated = summary(problem, simulation)
    if OBJECTIVES[problem.options.objective].drawn:
        return simulated
    predicted = _predicted(problem, surface, known)
    return replace(simulated, sinr=predicted.sinr, time_share=predicted.time_share)


def score_surface(
    problem: Problem, surface: Tensor, monitor: Monitor, known: Tensor | None = None
) -> Evaluation:
    """The evaluation of `surface` [..., 2, N]; `known` [...] is its predicted SINR, if at hand."""
    source, options = problem.source, problem.options
    if OBJECTIVES[options.objective].drawn:  # Even an interrupted run needs its fresh draws.
        monitor = monitor.unstoppable()
    if not options.scored_samples and options.protocol != "ts":
        return _predicted(problem, surface, known)
    surfaces = surface.expand(*source.batch_shape, 2, -1).reshape(-1, 2, source.elements)
    values = [None] * len(surfaces) if known is None else known.view(-1)
    results = [
        _score_one(problem.on(each), own, monitor, value)
        for each, own, value in zip(singles(source), surfaces, values, strict=True)
    ]
    if not source.batch_shape:
        return results[0]
    columns = {name: [getattr(each, name) for each in results] for name in vars(results[0])}
    return Evaluation(
        **{
            name: torch.stack(column)
            for name, column in columns.items()
            if all(isinstance(value, Tensor) for value in column)
        }
    )
