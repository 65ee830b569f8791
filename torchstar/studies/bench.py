"""Runs one method of a comparison, and scores it on the draws that all of them share."""

import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torchstar.api import solve
from torchstar.errors import InputError, require_choice, require_integer
from torchstar.io.tensorboard import curve_of
from torchstar.progress import Monitor
from torchstar.solver.options import AUTO, Options
from torchstar.solver.parts import OBJECTIVES, UTILITIES
from torchstar.solver.problem import Problem
from torchstar.solver.scoring import predicted
from torchstar.solver.simulation import Design, Simulation
from torchstar.solver.stored import design_of
from torchstar.sources.links import LinkSet
from torchstar.sources.source import Pilots, Source, with_origin
from torchstar.sources.units import watts
from torchstar.studies.adapting import ADAPTERS, try_adapting
from torchstar.studies.baselines import (
    BASELINES,
    baseline,
    baseline_problem,
    example_of,
    random_surfaces,
)
from torchstar.studies.estimated import Trial, try_design
from torchstar.studies.methods import options_of, problem_of
from torchstar.studies.pilots import net_rate, sub_phases
from torchstar.tensors import device_generator

COHERENCE = 400  # symbols, unless the source or the user says otherwise
_PREDICTED_SURFACES = 32  # random ones, whose mean prediction is reported


@dataclass(frozen=True)
class Settings:
    """`coherence` and `pilot_dbm` win over the source's own."""

    samples: int
    seed: int = 0
    coherence: int | None = None  # symbols
    pilot_dbm: float | None = None  # of each user; if none is stated, the base station's power
    perfect_csi: bool = False
    icsi_optimizer: str = "lbfgs"
    checkpoint: Path | None = None
    objective: str = AUTO
    utility: str = "max_min"
    precoder: str = AUTO
    holdout: float | None = None
    states: Path | None = None

    def __post_init__(self) -> None:
        if self.coherence is not None:
            require_integer("coherence", self.coherence, 1, 10**12)
        require_choice("icsi_optimizer", self.icsi_optimizer, ADAPTERS)
        require_choice("utility", self.utility, UTILITIES)
        if self.pilot_dbm is not None and self.perfect_csi:
            raise InputError("pilot_dbm: perfect CSI needs no pilot power; drop one of the two")
        if self.pilot_dbm is not None and not abs(self.pilot_dbm) <= 150:
            raise InputError(f"pilot_dbm: got {self.pilot_dbm}; give -150 to 150")

    def shared(self) -> dict[str, Any]:
        """The options that all methods have in common."""
        names = ("samples", "seed", "objective", "utility", "precoder", "holdout", "checkpoint")
        return {name: getattr(self, name) for name in (*names, "states")}

    def pilots(self, source: Source) -> Pilots:
        number, own = source.power.new_tensor, source.pilots
        own = own or Pilots(source.power, number(source.users), number(math.inf))
        stated = own.coherence if own.coherence.isfinite() else number(COHERENCE)
        power = own.power if self.pilot_dbm is None else number(watts(self.pilot_dbm))
        return Pilots(power, own.symbols, number(self.coherence) if self.coherence else stated)


@dataclass
class Row:
    figures: dict[str, Any]
    curve: Tensor
    surface: Tensor
    options: Options


def _scored(
    pair: tuple[Simulation, Simulation] | None, pilots: int, coherence: int
) -> dict[str, Any]:
    """`pair` has a precoder for the true channels, and one for their estimates."""
    names = ("simulated_rate", "sum_rate", "perfect_csi_rate", "net_rate", "net_sum_rate",
             "simulated_rate_error", "simulated_rate_p5", "perfect_csi_rate_error")  # fmt: skip
    if pair is None:
        return {**dict.fromkeys(names), "pilots": pilots}
    ideal, estimated = pair
    rate, total = estimated.rate.item(), estimated.user_rates.sum(-1).mean().item()
    nets = (net_rate(each, pilots, coherence) for each in (rate, total))
    spreads = (estimated.error, estimated.rates.quantile(0.05), ideal.error)
    values = (
        rate,
        total,
        ideal.rate.item(),
        *nets,
        *(x if x is None else x.item() for x in spreads),
    )
    figures = dict(zip(names, values, strict=True))
    return {**figures, "user_rates": ideal.user_rates.mean(0).tolist(), "pilots": pilots}


def where_scored(problem: Problem, samples: int) -> Problem:
    """Where a method is scored: on at most `samples` of a link set's held-out snapshots."""
    met = problem.split(problem.options.holdout or 0)[1]
    met, links = replace(met, options=replace(met.options, samples=samples)), met.source
    if not isinstance(links, LinkSet) or not 0 < samples < links.snapshots:
        return met
    rng = device_generator(links.device, problem.options.seed, "scoring")
    index = torch.randperm(links.snapshots, generator=rng, device=rng.device)[:samples]
    hops = {name: getattr(links, name) for name in ("first_hop", "second_hop", "direct_hop")}
    some = {name: hop[index] for name, hop in hops.items() if hop is not None and len(hop) > 1}
    return replace(
        met, source=replace(links, **some, extent=(samples, links.subcarriers)), past=met.seen
    )


@dataclass(frozen=True)
class Bench:
    """What all methods are run and scored under."""

    source: Source
    settings: Settings
    trial: Trial
    pilots: Pilots  # whose time is counted, even under perfect CSI
    monitor: Monitor

    @classmethod
    def of(cls, source: Source, settings: Settings, monitor: Monitor) -> Self:
        pilots, stated = settings.pilots(source), source.pilots is not None
        used = None if settings.perfect_csi else pilots
        if stated:
            source = with_origin(replace(source, pilots=used), source.origin)
            if settings.precoder == AUTO:
                settings = replace(settings, precoder="mmse")
        trial = Trial(used, assumed=not stated and settings.precoder != "mmse")
        return cls(source, settings, trial, pilots, monitor)

    def _designed(self, name: str, options: dict[str, Any]) -> tuple[Row, Design]:
        drawn = OBJECTIVES[options["objective"]].drawn  # A prediction's draws are made later.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "this surface gives")  # The row's rate of 0 says so.
            if "max_iterations" in options:  # And its status says this.
                warnings.filterwarnings("ignore", "ga did not converge")
            solution = solve(
                self.source,
                callback=lambda stage, done, total: self.monitor.tell(name, done, total),
                **options | {"samples": options["samples"] * drawn},
            )
        figures = {
            "rate": solution.rate.item(),
            "user_rates": None if solution.user_rates is None else solution.user_rates.tolist(),
            "iterations": int(solution.iterations),
            "status": None if options.get("max_iterations") == 0 else str(solution.status),
            "seconds": solution.seconds,
            "objective": options["objective"],
        }
        settled = problem_of(self.source, options).options
        return Row(figures, curve_of(solution), solution.coefficients, settled), design_of(solution)

    def _baseline(self, name: str, options: dict[str, Any]) -> tuple[Row, Design]:
        if name == "no_surface" and not self.source.has_direct_links:
            raise InputError("no_surface: no user has a direct link; leave this method out")
        problem = baseline_problem(name, self.source, options)
        figures: dict[str, Any] = {
            "rate": None,
            "iterations": 0,
            "status": None,
            "seconds": 0.0,
            "objective": "delivered",
        }
        if name == "random" and not OBJECTIVES[options["objective"]].drawn:
            model = problem_of(self.source, options)
            surfaces = random_surfaces(problem, _PREDICTED_SURFACES)
            each = [predicted(model, surface) for surface in surfaces]
            for key in ("rate", "user_rates"):
                figures[key] = torch.stack([getattr(one, key) for one in each]).mean(0).tolist()
            figures["objective"] = options["objective"]
        elif not self.settings.samples:
            result = baseline(name, problem, self.monitor)[0]
            figures |= {key: getattr(result, key).tolist() for key in ("rate", "user_rates")}
        example = example_of(name, problem)
        design = Design(None if name == "random" else example)
        curve = torch.zeros(1, 3, dtype=torch.float64, device=self.source.device)
        return Row(figures, curve, example, problem.options), design

    def _adapted(self, options: dict[str, Any]) -> Row:
        met = where_scored(problem_of(self.source, options), self.settings.samples)
        adapted = try_adapting(met, self.trial, self.settings.icsi_optimizer, self.monitor)
        symbols = int(self.pilots.symbols) * sub_phases(self.source)
        figures = {
            "rate": adapted.expected,
            "iterations": len(adapted.curve) - 1,
            "status": str(adapted.status),
            "seconds": adapted.seconds,
            "objective": "instantaneous",
            **_scored(adapted.simulations, symbols, int(self.pilots.coherence)),
        }
        return Row(figures, adapted.curve, adapted.example, adapted.problem.options)

    def row(self, name: str) -> Row:
        options, pair = options_of(name, self.source, self.settings.shared()), None
        if name == "icsi":
            return self._adapted(options)
        row, design = (self._baseline if name in BASELINES else self._designed)(name, options)
        self.monitor.tell("simulating", 0)
        if self.settings.samples and row.surface.isfinite().all():
            met = where_scored(Problem.of(self.source, row.options), self.settings.samples)
            pair = try_design(met, design, self.trial)
        row.figures |= _scored(pair, int(self.pilots.symbols), int(self.pilots.coherence))
        if name in BASELINES:
            own = "perfect_csi_rate" if self.source.pilots is None else "simulated_rate"
            rate = row.figures[own] if row.figures["rate"] is None else row.figures["rate"]
            row.figures["rate"] = row.curve[0, 0] = rate
        return row
