"""Every method on one scenario, scored on the same channel draws."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from torchstar.api import solve
from torchstar.channels.build import watts
from torchstar.channels.draws import require_drawable
from torchstar.channels.statistics import Statistics
from torchstar.errors import ConvergenceWarning, InputError, require_choice, require_integer
from torchstar.io.pictures import pixels, surface_figures
from torchstar.io.tensorboard import curve_of, log_run
from torchstar.limits import MAX_SEED, require_memory
from torchstar.optimizers.run import Status
from torchstar.progress import Monitor
from torchstar.solver.options import require_samples
from torchstar.solver.parts import OPTIMIZERS
from torchstar.solver.simulation import standard_error
from torchstar.studies.beams import beam_figure
from torchstar.studies.instantaneous import Adaptation, score_on_draws
from torchstar.studies.pilots import crossing, net_rate

_DESIGNS: dict[str, dict[str, Any]] = {
    "pgam": {"start": "random", "starts": 1},
    "pgam_spectral": {"start": "spectral", "starts": 1},
    "pgam_network": {"starts": 1},
    "lbfgs": {"optimizer": "lbfgs", "starts": 1},
    "ga": {"optimizer": "ga", "start": "random"},
    "cascaded": {"objective": "cascaded", "optimizer": "lbfgs"},
    "sampled": {"objective": "sampled", "optimizer": "lbfgs"},
    "ms": {"protocol": "ms"},
    "ms_rounded": {"protocol": "ms_rounded"},
    "conventional": {"protocol": "conventional"},
    "random": {"start": "random", "max_iterations": 0},
}
METHOD_NAMES = (*_DESIGNS, "icsi")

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

    def __post_init__(self) -> None:
        require_samples(self.samples)
        require_integer("seed", self.seed, 0, MAX_SEED)
        require_integer("coherence", self.coherence, 1, 10**12)
        require_choice("icsi_optimizer", self.icsi_optimizer, _ADAPTERS)
        if self.pilot_dbm is not None and self.perfect_csi:
            raise InputError("pilot_dbm: perfect CSI needs no pilot power; drop one of the two")
        if self.pilot_dbm is not None and not abs(self.pilot_dbm) <= 150:
            raise InputError(f"pilot_dbm: got {self.pilot_dbm}; give -150 to 150")


@dataclass
class Row:
    figures: dict[str, Any]
    curve: Tensor
    surface: Tensor
    settings: dict[str, Any]


@dataclass
class Comparison:
    rows: dict[str, Row] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # default methods that do not apply
    crossing: dict[str, Any] | None = None


def _designed(statistics: Statistics, name: str, settings: Settings, monitor: Monitor) -> Row:
    options = _DESIGNS[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this surface gives")  # The row's rate of 0 says so.
        solution = solve(
            statistics,
            seed=settings.seed,
            checkpoint=None if "start" in options else settings.checkpoint,
            callback=lambda stage, done, total: monitor.tell(name, done, total),
            **options,
        )
    figures = {
        "rate": solution.rate.item(),
        "iterations": int(solution.iterations),
        "status": None if name == "random" else str(solution.status),
        "seconds": solution.seconds,
    }
    return Row(figures, curve_of(solution), solution.coefficients, solution.settings)


def _delivered(rates: Tensor | None, pilots: int, coherence: int) -> dict[str, Any]:
    names = ("simulated_rate", "sum_rate", "perfect_csi_rate", "net_rate", "net_sum_rate",
             "simulated_rate_error", "simulated_rate_p5")  # fmt: skip
    if rates is None:
        return {**dict.fromkeys(names), "pilots": pilots}
    worst, total, ideal = rates.mean(-1).tolist()
    nets = (net_rate(rate, pilots, coherence) for rate in (worst, total))
    spread = standard_error(rates[0]).item(), rates[0].quantile(0.05).item()
    return {
        **dict(zip(names, (worst, total, ideal, *nets, *spread), strict=True)),
        "pilots": pilots,
    }


def _adaptation(statistics: Statistics, settings: Settings) -> Adaptation:
    if not settings.samples:
        raise InputError("icsi: it needs channel draws; give --samples")
    size = (
        100 * statistics.users * statistics.elements * (statistics.antennas + statistics.elements)
    )
    require_memory(size, "icsi: one draw's per-element channels", "leave this method out")
    tolerance, iterations = _ADAPTERS[settings.icsi_optimizer]
    start = solve(statistics, checkpoint=settings.checkpoint, max_iterations=0).coefficients
    return Adaptation(
        OPTIMIZERS[settings.icsi_optimizer].make(tolerance, settings.seed), iterations, start
    )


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
    statistics: Statistics, methods: Sequence[str] | None, settings: Settings, monitor: Monitor
) -> Comparison:
    """Run `methods`, or all that apply to these statistics."""
    for name in methods or ():
        require_choice("methods", name, METHOD_NAMES)
    if settings.samples:
        require_drawable(statistics)
    if methods is None:  # A bad checkpoint is an error, not a reason to skip.
        solve(statistics, checkpoint=settings.checkpoint, max_iterations=0)
    result, adaptation = Comparison(), None
    for name in dict.fromkeys(methods or METHOD_NAMES):
        try:
            if name == "icsi":
                adaptation = _adaptation(statistics, settings)
            elif name == "sampled" and not (methods or settings.samples):
                result.skipped[name] = "it needs channel draws; give --samples"
            else:
                result.rows[name] = _designed(statistics, name, settings, monitor)
        except InputError as error:
            if methods:
                raise
            result.skipped[name] = str(error)

    rates: Sequence[Tensor | None] = [None] * len(result.rows)
    adapted = None
    if settings.samples:
        pilot = statistics.power.item() if settings.pilot_dbm is None else watts(settings.pilot_dbm)
        rates, adapted = score_on_draws(
            statistics, [row.surface for row in result.rows.values()], adaptation,
            settings.samples, settings.seed, None if settings.perfect_csi else pilot, monitor,
        )  # fmt: skip
    for row, each in zip(result.rows.values(), rates, strict=True):
        row.figures |= _delivered(each, statistics.users, settings.coherence)
    if adapted is not None:
        if adapted.unconverged:
            message = f"icsi did not converge on {adapted.unconverged} of {settings.samples} draws"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        figures = {
            "rate": adapted.curve[-1, 0].item(),
            "iterations": len(adapted.curve) - 1,
            "status": str(Status.MAX_ITERATIONS if adapted.unconverged else Status.CONVERGED),
            "seconds": adapted.seconds,
            **_delivered(adapted.rates, statistics.users * statistics.elements, settings.coherence),
        }
        about = {"protocol": "es", "objective": "instantaneous", "start": "network"}
        about |= {"optimizer": settings.icsi_optimizer}
        result.rows["icsi"] = Row(figures, adapted.curve, adapted.example, about)
    result.crossing = _crossing(result.rows)
    return result


def log_comparison(
    result: Comparison, statistics: Statistics, settings: Settings, logdir: Path
) -> None:
    """One TensorBoard run for each method."""
    shared = {name: getattr(settings, name) for name in ("coherence", "samples", "seed")}
    for name, row in result.rows.items():
        figures = surface_figures(row.surface, statistics.correlation.grid)
        figures["beam_pattern"] = beam_figure(statistics, row.surface)
        images = {f"surface/{tag}": pixels(figure) for tag, figure in figures.items()}
        choices = {
            key: row.settings[key] for key in ("protocol", "objective", "optimizer", "start")
        }
        about = {"method": name, **choices, **shared, "source": statistics.origin}
        log_run(logdir, name, row.curve, about, row.figures, images)
