"""Predicts and simulates what a given design delivers."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.objectives.mmse import parameters_of, powers_of
from torchstar.optimizers.solution import Evaluation
from torchstar.precoders.budget import rate_of, sinr_of
from torchstar.progress import Monitor
from torchstar.solver.channels import choosing_channels
from torchstar.solver.fixed_powers import POWERS, fitted_powers
from torchstar.solver.own import value_of
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import Problem
from torchstar.solver.simulation import Design, Simulation, pilot_moments, served, simulate
from torchstar.solver.slots import Slots

SHARING_DRAWS = 2048  # that choose the share of time; its error costs rate in first order


def _equally(problem: Problem, sinr: Tensor) -> Evaluation:
    """An equivalent gives every user the same weighted SINR."""
    return Evaluation(sinr=sinr, user_rates=rate_of(sinr.unsqueeze(-1) * problem.source.priority))


def predicted(problem: Problem, surface: Tensor) -> Evaluation:
    """By an equivalent. Under `ts`, for one scenario."""
    slots, parts = Slots.of(problem), []
    for slot, _ in slots:
        landscape = slot.landscape()
        parts.append(_equally(slot, landscape.sinr(landscape.score(surface)).to(slot.source.dtype)))
    if not slots.sides:
        return parts[0]
    rates = torch.stack([each.rate for each in parts])
    shares = slots.shares(rates)
    return Evaluation(
        sinr=sinr_of(slots.rate(rates, shares)),
        user_rates=slots.each_user(
            [s * each.user_rates for s, each in zip(shares, parts, strict=True)]
        ),
        time_share=slots.time_share(shares),
    )


def summary(problem: Problem, simulation: Simulation) -> Evaluation:
    """The evaluation whose rate is the simulated one."""
    rates, pilots, threshold = simulation.user_rates, problem.source.pilots, problem.options.outage
    more = {}
    if threshold is not None:
        more["outage"] = outage = (rates < threshold).to(rates.dtype).mean(0)
        if simulation.error is not None:
            more["outage_error"] = (outage * (1 - outage) / (len(rates) - 1)).sqrt()
    if pilots is not None and pilots.coherence.isfinite():
        more["net_rate"] = (1 - pilots.symbols / pilots.coherence) * simulation.rate
    return Evaluation(
        sinr=sinr_of(simulation.rate / problem.scale),
        rate_scale=problem.scale,
        simulated_rate=simulation.rate,
        simulated_rate_error=simulation.error,
        simulated_rate_p5=simulation.rates.quantile(0.05),
        time_share=simulation.time_share,
        user_rates=rates.mean(0),
        user_rates_p5=torch.stack([each.quantile(0.05) for each in rates.unbind(-1)]),
        power_shares=simulation.spent.mean(0),
        snapshot_rates=rates,
        estimation_error_db=simulation.estimation_error_db,
        **more,
    )


def _with_powers(problem: Problem, design: Design) -> Design:
    """`mmse`'s, in watts: the design's own scaled to the budget, or else fitted to its surface."""
    slots, given = Slots.of(problem), design.parameters
    if any(each.shape != (problem.source.users,) for each in given.values()):
        raise InputError(
            f"powers: the result has them for other than {problem.source.users} users; use the "
            "source that it was designed for, or a file with the surface alone"
        )
    parts = [
        powers_of(parameters_of({k: given[k][users] for k in POWERS}, slot.source), slot.source)
        if given
        else fitted_powers(slot, design.surface)
        for slot, users in slots
    ]
    return replace(design, parameters={k: slots.each_user([p[k] for p in parts]) for k in POWERS})


def _unseen(problem: Problem) -> bool:
    """Whether choices can be made without the scored draws. A lone snapshot is a known channel."""
    return problem.source.snapshots in (None, 1) or problem.past is not None


def completed(problem: Problem, design: Design) -> Design:
    """With all that is left to choose, chosen on draws other than those that score it."""
    unseen = _unseen(problem)
    if problem.mmse:
        if not (unseen or design.parameters):
            _warn_of_flattery("mmse's powers are")
        design = _with_powers(problem, design)
    else:
        design = replace(design, parameters={})
    if not problem.switching or (design.time_share is not None and not unseen):
        return design
    if not unseen:
        _warn_of_flattery("the share of time is")
    pieces = choosing_channels(problem, design.surface, SHARING_DRAWS)
    open_ended = replace(design, time_share=None)
    trial = served(problem, open_ended, pieces, pilot_moments(problem, design.surface))
    return replace(design, time_share=trial.time_share)


def _warn_of_flattery(what: str) -> None:
    message = f"{what} fitted on the scored snapshots, which flatters the rate; give a holdout"
    warnings.warn(message, stacklevel=2)


def _score_one(
    problem: Problem, design: Design, monitor: Monitor, known: Tensor | None
) -> Evaluation:
    if design.power is not None and design.power.isfinite():
        problem = problem.at(design.power)
    if problem.source.pilots is not None and not _unseen(problem):
        _warn_of_flattery("the estimator is")
    if problem.own is not None:
        return value_of(problem, design.surface, design.parameters, monitor)
    prediction = None
    if OBJECTIVES[problem.options.objective].drawn:
        design = completed(problem, design)
    else:
        assert design.surface is not None
        anew = known is None or problem.switching or design.power is not None
        prediction = predicted(problem, design.surface) if anew else _equally(problem, known)  # type: ignore[arg-type]
        design = Design(design.surface, time_share=prediction.time_share)
    wanted = problem.options.scored_samples and not monitor.stopped
    simulation = simulate(problem, design, monitor) if wanted else None
    if simulation is None:
        assert prediction is not None
        return prediction
    simulated = replace(summary(problem, simulation), **design.parameters)
    return simulated if prediction is None else replace(simulated, sinr=prediction.sinr)


def score(
    problem: Problem, designs: Sequence[Design], monitor: Monitor, known: Tensor | None = None
) -> Evaluation:
    """The evaluation of each scenario's design. `known` [...] is the predicted SINR, if at hand."""
    source, options = problem.source, problem.options
    if OBJECTIVES[options.objective].drawn:  # Even an interrupted run needs its fresh draws.
        monitor = monitor.unstoppable()
    if not (options.scored_samples or problem.switching or designs[0].power is not None):
        if known is not None:
            return _equally(problem, known)
        surfaces = torch.stack([each.surface for each in designs])  # type: ignore[misc]
        return predicted(problem, surfaces.view(*source.batch_shape, 2, -1))
    values = [None] * len(designs) if known is None else known.view(-1)
    results = [
        _score_one(each, design, monitor, value)
        for each, design, value in zip(problem.singles(), designs, values, strict=True)
    ]
    if not source.batch_shape:
        return results[0]
    columns = {name: [getattr(each, name) for each in results] for name in vars(results[0])}
    return Evaluation(
        **{
            name: torch.stack(column) if all(isinstance(x, Tensor) for x in column) else None
            for name, column in columns.items()
        }
    )
