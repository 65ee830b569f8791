"""Every method on one scenario, scored on the same channel draws."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchstar.api import solve
from torchstar.errors import ConvergenceWarning, InputError, require_choice, require_integer
from torchstar.io.tensorboard import curve_of
from torchstar.limits import require_memory
from torchstar.optimizers.run import Status
from torchstar.precoders.budget import sinr_of
from torchstar.progress import Monitor
from torchstar.solver.channels import scoring_count
from torchstar.solver.options import AUTO, HOLDOUT, Options
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import Problem
from torchstar.solver.simulation import Simulation
from torchstar.sources.source import Source
from torchstar.sources.units import watts
from torchstar.studies.estimated import Trial, try_adapting, try_surface
from torchstar.studies.pilots import crossing, has_direct_links, net_rate, sub_phases
from torchstar.warmstart.checkpoint import NAMED, load_network

# What a method sets. The rest is `solve`'s default, or the comparison's own setting.
_DESIGNS: dict[str, dict[str, Any]] = {
    "pgam": {"start": "random", "starts": 1},
    "pgam_spectral": {"start": "spectral", "starts": 1},
    "pgam_network": {"starts": 1},
    "lbfgs": {"optimizer": "lbfgs", "starts": 1},
    "ga": {"optimizer": "ga", "start": "random"},
    "cascaded": {"objective": "cascaded", "optimizer": "lbfgs"},
    "cascaded_corrected": {"objective": "cascaded_corrected", "optimizer": "lbfgs"},
    "sampled": {"objective": "sampled", "optimizer": "lbfgs"},
    "delivered": {"objective": "delivered"},
    "site_one_pass": {"objective": "delivered", "max_iterations": 0},
    "site_ascent": {"objective": "delivered", "starts": 1},
    "ms": {"protocol": "ms"},
    "ms_rounded": {"protocol": "ms_rounded"},
    "ts": {"protocol": "ts"},
    "conventional": {"protocol": "conventional"},
    "random": {"start": "random", "max_iterations": 0},
}
METHOD_NAMES = (*_DESIGNS, "no_surface", "icsi")
GENERATIONS_ON_DRAWS = 100  # To converge, the GA would need hours of simulation.
_NEAR_BEST = 10 ** (-0.05 / 10)

# The tolerance and the limit on iterations for each draw.
_ADAPTERS = {"lbfgs": (1e-4, 300), "ga": (1e-2, 3000)}


@dataclass(frozen=True)
class Settings:
    samples: int
    seed: int = 0
    coherence: int = 400  # symbols
    pilot_dbm: float | None = None  # of each user; by default the base station's power
    perfect_csi: bool = False
    icsi_optimizer: str = "lbfgs"
    checkpoint: Path | None = None
    objective: str = AUTO
    utility: str = "max_min"
    precoder: str = "optimal"
    holdout: float | None = None

    def __post_init__(self) -> None:
        require_integer("coherence", self.coherence, 1, 10**12)
        require_choice("icsi_optimizer", self.icsi_optimizer, _ADAPTERS)
        if self.pilot_dbm is not None and self.perfect_csi:
            raise InputError("pilot_dbm: perfect CSI needs no pilot power; drop one of the two")
        if self.pilot_dbm is not None and not abs(self.pilot_dbm) <= 150:
            raise InputError(f"pilot_dbm: got {self.pilot_dbm}; give -150 to 150")

    def shared(self) -> dict[str, Any]:
        """The options that all methods have in common."""
        names = ("samples", "seed", "objective", "utility", "precoder", "holdout")
        return {name: getattr(self, name) for name in names}


@dataclass
class Row:
    figures: dict[str, Any]
    curve: Tensor
    surface: Tensor
    options: Options


@dataclass
class Comparison:
    rows: dict[str, Row] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # default methods that do not apply
    crossing: dict[str, Any] | None = None
    samples: int = 0  # the draws or snapshots that the methods were scored on


def _networks(source: Source, checkpoint: Path | None) -> tuple[Path | None, Path | str | None]:
    """The checkpoints for the network of all scenarios, and for this source's own site."""
    for name in [checkpoint] if checkpoint else NAMED:
        network, site = load_network(name, source.device, source.dtype)
        if site is None:
            continue
        try:
            site.require_same(source, network.get_buffer("known"))
        except InputError as error:
            if checkpoint:
                raise InputError(f"checkpoint {checkpoint}: {error}") from None
        else:
            return None, name
    return checkpoint, None


def _designed(problem: Problem, name: str, settings: Settings, monitor: Monitor) -> Row:
    source, options = problem.source, settings.shared() | _DESIGNS[name]
    general, own = _networks(source, settings.checkpoint)
    if name.startswith("site") and own is None:
        raise InputError(f"{name}: no network was trained for this site; give one as --checkpoint")
    if "start" not in options:
        options["checkpoint"] = own if name.startswith("site") else general
    objective = _DESIGNS[name].get("objective", problem.options.objective)
    if OBJECTIVES[objective].stochastic and "optimizer" in options:
        objective = "sampled"
    if OBJECTIVES[objective].drawn and name == "ga":
        options["max_iterations"] = GENERATIONS_ON_DRAWS
    # Draws for a prediction are made later, with the pilots'.
    options |= {"objective": objective, "samples": settings.samples * OBJECTIVES[objective].drawn}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this surface gives")  # The row's rate of 0 says so.
        if "max_iterations" in options:  # And its status says this.
            warnings.filterwarnings("ignore", "ga did not converge")
        solution = solve(
            source, callback=lambda stage, done, total: monitor.tell(name, done, total), **options
        )
    figures = {
        "rate": solution.rate.item(),
        "user_rates": None if solution.user_rates is None else solution.user_rates.tolist(),
        "iterations": int(solution.iterations),
        "status": None if options.get("max_iterations") == 0 else str(solution.status),
        "seconds": solution.seconds,
        "objective": objective,
    }
    return Row(figures, curve_of(solution), solution.coefficients, Options(**options))


def _no_surface(problem: Problem, settings: Settings) -> Row:
    source = problem.source
    if not has_direct_links(source):
        raise InputError("no_surface: no user has a direct link; leave this method out")
    figures = {
        "rate": None,
        "iterations": 0,
        "status": None,
        "seconds": 0.0,
        "objective": "delivered",
    }
    nothing = torch.zeros(2, source.elements, dtype=source.dtype.to_complex(), device=source.device)
    return Row(figures, torch.zeros(1, 3), nothing, problem.options)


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


def _adapted(trial: Trial, settings: Settings, monitor: Monitor) -> Row:
    source = trial.met.source
    size = 100 * source.users * source.elements * (source.antennas + source.elements)
    what = "icsi: one draw's per-element channels"
    require_memory(size, what, "leave this method out", source.device)
    tolerance, iterations = _ADAPTERS[settings.icsi_optimizer]
    options = replace(
        trial.met.options, objective="sampled", optimizer=settings.icsi_optimizer, starts=1,
        tolerance=tolerance, max_iterations=iterations,
        checkpoint=_networks(source, settings.checkpoint)[0],
    )  # fmt: skip
    adapted = try_adapting(_with(trial, options), monitor)
    if adapted.unconverged:
        message = f"icsi did not converge on {adapted.unconverged} of {trial.samples} draws"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    figures = {
        "rate": adapted.expected,
        "iterations": len(adapted.curve) - 1,
        "status": str(Status.MAX_ITERATIONS if adapted.unconverged else Status.CONVERGED),
        "seconds": adapted.seconds,
        "objective": "instantaneous",
        **_scored(adapted.simulations, source.users * sub_phases(source), settings.coherence),
    }
    return Row(figures, adapted.curve, adapted.example, options)


def _with(trial: Trial, options: Options) -> Trial:
    known, met = (replace(each, options=options) for each in (trial.known, trial.met))
    return replace(trial, known=known, met=met)


def _row(problem: Problem, trial: Trial, name: str, settings: Settings, monitor: Monitor) -> Row:
    if name == "icsi":
        return _adapted(trial, settings, monitor)
    row = (
        _designed(problem, name, settings, monitor)
        if name in _DESIGNS
        else _no_surface(problem, settings)
    )
    monitor.tell("simulating", 0)
    usable = trial.samples and row.surface.isfinite().all()
    pair = try_surface(_with(trial, row.options), row.surface) if usable else None
    row.figures |= _scored(pair, problem.source.users, settings.coherence)
    if row.figures["rate"] is None:
        row.figures["rate"] = row.curve[0, 0] = row.figures["perfect_csi_rate"]
    return row


def _add_arrivals(rows: dict[str, Row], scale: Tensor) -> None:
    """When each method first came within 0.05 dB of the best that any reached on its objective."""
    sinrs = {
        name: sinr_of(row.curve[:, 0] / scale.item()).nan_to_num(0) for name, row in rows.items()
    }
    for name, row in rows.items():
        rivals = (
            k for k, other in rows.items() if other.figures["objective"] == row.figures["objective"]
        )
        near = (sinrs[name] >= _NEAR_BEST * max(sinrs[each][-1] for each in rivals)).nonzero()
        _, evaluations, seconds = row.curve[int(near[0])].tolist() if len(near) else [None] * 3
        row.figures["seconds_to_best"] = seconds
        row.figures["evaluations_to_best"] = None if evaluations is None else round(evaluations)


def _crossing(rows: dict[str, Row]) -> dict[str, Any] | None:
    fixed = {name: row.figures for name, row in rows.items() if name != "icsi"}
    if "icsi" not in rows or not fixed:
        return None
    best = max(fixed, key=lambda name: fixed[name]["simulated_rate"])
    pair = fixed[best], rows["icsi"].figures
    lengths = {
        name: crossing(*((each[key], each["pilots"]) for each in pair))
        for name, key in (("coherence", "simulated_rate"), ("sum_rate_coherence", "sum_rate"))
    }
    return {"against": best, **lengths}


def compare(
    source: Source, methods: Sequence[str] | None, settings: Settings, monitor: Monitor
) -> Comparison:
    """Run `methods`, or all that apply to this source."""
    for name in methods or ():
        require_choice("methods", name, METHOD_NAMES)
    problem = Problem.of(source, Options(**settings.shared()))
    _networks(source, settings.checkpoint)  # A bad checkpoint is an error, not a reason to skip.
    known, met = problem.split(HOLDOUT if settings.holdout is None else settings.holdout)
    samples = min(settings.samples, scoring_count(met.source, settings.samples))
    pilot = source.power.item() if settings.pilot_dbm is None else watts(settings.pilot_dbm)
    trial, result = (
        Trial(known, met, samples, None if settings.perfect_csi else pilot),
        Comparison(samples=samples),
    )
    for name in dict.fromkeys(methods or METHOD_NAMES):
        objective = _DESIGNS.get(name, {}).get("objective")
        optional = objective and OBJECTIVES[objective].drawn and not methods
        try:
            if not samples and (optional or name not in _DESIGNS):
                raise InputError(f"{name}: it needs channel draws; give --samples")
            result.rows[name] = _row(problem, trial, name, settings, monitor)
        except InputError as error:
            if methods:
                raise
            result.skipped[name] = str(error).split(": ", 1)[-1].split("; ")[0]
    _add_arrivals(result.rows, problem.scheme.utility.scale(source.priority))
    result.crossing = _crossing(result.rows)
    return result
