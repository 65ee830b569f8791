"""The paper's Figures 2 to 6, for any scenario."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchstar.api import load, solve
from torchstar.errors import ConvergenceWarning, InputError
from torchstar.io.figures import pixels, save_figure
from torchstar.io.overrides import merged
from torchstar.io.tables import write_csv
from torchstar.io.tensorboard import log_images
from torchstar.precoders.budget import rate_of
from torchstar.progress import Monitor
from torchstar.sources.statistics import Statistics
from torchstar.studies.compare import Settings, compare

NUMBERS = (2, 3, 4, 5, 6)
_AXES = {
    "iteration": "iteration",
    "elements": "surface elements N",
    "antennas": "base-station antennas M",
}
_TITLES = {
    2: "Convergence from five random starts",
    3: "Surface size, power and distortion",
    4: "Base-station distortion, protocols and benchmarks",
    5: "Antennas, power and distortion",
    6: "Correlation and phase noise",
}
_UNCORRELATED = {"base_station.scattering": "uncorrelated", "users.*.scattering": "uncorrelated"}

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class _Series:
    label: str
    colour: int
    style: str = "-"
    overrides: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] | None = field(default_factory=dict)  # None for instantaneous CSI


def _distortion(at_bs: float, at_ue: float) -> dict[str, Any]:
    return {"impairments.kappa_bs": at_bs, "impairments.kappa_ue": at_ue}


def _powers_and_distortions(rival: str, name: str) -> Iterator[_Series]:
    cases = [(power, kappa) for power in (20, 0) for kappa in (0, 0.05, 0.1)]
    for colour, (power, kappa) in enumerate(cases):
        overrides = {"power_dbm": power, **_distortion(kappa, kappa)}
        yield _Series(f"ES, {power} dBm, κ = {kappa}", colour, "-", overrides)
        yield _Series(
            f"{name}, {power} dBm, κ = {kappa}", colour, "--", overrides, {"protocol": rival}
        )


def _benchmarks() -> Iterator[_Series]:
    for colour, kappa in enumerate((0, 0.05, 0.1)):
        yield _Series(f"ES, κ_BS = {kappa}", colour, "-", _distortion(kappa, 0))
        yield _Series(
            f"MS, κ_BS = {kappa}", colour, "--", _distortion(kappa, 0), {"protocol": "ms"}
        )
    ideal = _distortion(0, 0)
    yield _Series("MS by rounding, κ_BS = 0", 3, ":", ideal, {"protocol": "ms_rounded"})
    yield _Series("conventional RIS, κ_BS = 0", 4, "-.", ideal, {"protocol": "conventional"})
    yield _Series("GA, κ_BS = 0", 5, ":", ideal, {"optimizer": "ga", "start": "random"})
    yield _Series("I-CSI, κ_BS = 0", 6, "-", ideal, None)


def _phase_noises() -> Iterator[_Series]:
    quiet = {**_distortion(0, 0), "impairments.phase_concentration": None}
    yield _Series("correlated, ideal", 0, "-", quiet)
    for colour, value in enumerate((8, 2, 0), 1):
        noisy = quiet | {"impairments.phase_concentration": value}
        yield _Series(f"correlated, phase concentration {value}", colour, "-", noisy)
    yield _Series("uncorrelated, ideal", 0, "--", quiet | _UNCORRELATED)
    distorted = quiet | _distortion(0.05, 0.05)
    yield _Series("correlated, κ = 0.05", 4, "-", distorted)
    yield _Series("uncorrelated, κ = 0.05", 4, "--", distorted | _UNCORRELATED)


_SERIES = {
    3: lambda: _powers_and_distortions("ms", "MS"),
    4: _benchmarks,
    5: lambda: _powers_and_distortions("conventional", "conventional"),
    6: _phase_noises,
}


@dataclass(frozen=True)
class Study:
    """A figure's own axis and legend win over `overrides`, which win over the paper's sizes."""

    source: str
    overrides: Mapping[str, Any]
    samples: int
    quick: bool
    seed: int
    device: str
    monitor: Monitor

    def _load(self, defaults: Mapping[str, Any], forced: Mapping[str, Any]) -> Statistics:
        overrides = merged(defaults, self.overrides, forced)
        return load(self.source, overrides=overrides, device=self.device)

    def check(self) -> None:
        source = self._load({}, {})
        if "scenario" not in source.origin:
            raise InputError(
                f"{self.source}: figures vary the geometry; give a scenario file, or use sweep"
            )
        if source.sight is not None:
            raise InputError(
                f"{self.source}: figures draw the gaussian objective, which was not derived for a "
                "line of sight or a direct link; use sweep, with objective delivered"
            )

    def _convergence(self) -> Rows:
        statistics, rows = self._load({}, {}), []
        for index in range(5):
            for optimizer, name, style in (
                ("pgam", "default steps", "-"),
                ("pgam_paper", "paper's listing", "--"),
            ):
                with warnings.catch_warnings():  # The status column records it.
                    warnings.simplefilter("ignore", ConvergenceWarning)
                    solution = solve(
                        statistics, objective="gaussian", optimizer=optimizer, start="random",
                        starts=1, max_iterations=200, seed=(self.seed + index) % 2**32,
                    )  # fmt: skip
                common = {"series": f"start {index + 1}, {name}", "status": str(solution.status)}
                rows += [
                    {**common, "colour": index, "style": style, "iteration": step, "rate": rate}
                    for step, rate in enumerate(rate_of(solution.history).tolist())
                ]
        return rows

    def _point(self, series: _Series, statistics: Statistics) -> Rows:
        common = {"series": series.label, "colour": series.colour, "style": series.style}
        if series.options is None:
            if not self.samples:
                return []
            settings = Settings(self.samples, self.seed)
            figures = compare(statistics, ["icsi"], settings, Monitor()).rows["icsi"].figures
            gross = {
                "simulated_rate": figures["simulated_rate"],
                "simulated_rate_error": figures["simulated_rate_error"],
                "status": figures["status"],
            }
            share = figures["net_rate"] / figures["simulated_rate"]
            net = {key: share * gross[key] for key in ("simulated_rate", "simulated_rate_error")}
            label = f"{series.label}, net of pilots ({settings.coherence} symbols)"
            return [
                common | gross,
                common | gross | net | {"series": label, "colour": series.colour + 1},
            ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "this surface gives")  # The figure shows it.
            solution = solve(
                statistics,
                objective="gaussian",
                samples=self.samples,
                seed=self.seed,
                **series.options,
            )
        names = ("rate", "simulated_rate", "simulated_rate_error") if self.samples else ("rate",)
        values = {name: getattr(solution, name).item() for name in names}
        return [common | values | {"status": str(solution.status)}]

    def data(self, number: int) -> tuple[str, Rows]:
        """The name of the figure's x axis, and one row for each point."""
        if number == 2:
            return "iteration", self._convergence()
        if number == 5:
            axis, defaults = "antennas", {"surface.rows": 6, "surface.columns": 10}
            counts = (16, 64, 128) if self.quick else (16, 32, 48, 64, 96, 128)
            points = [{"base_station.antennas": count} for count in counts]
        else:
            axis, defaults = "elements", {"base_station.antennas": 16}
            edges = (4, 7, 10) if self.quick else (4, 6, 8, 10, 12, 14, 16)
            points = [{"surface.rows": edge, "surface.columns": edge} for edge in edges]
        tasks, rows = [(each, point) for each in _SERIES[number]() for point in points], []
        for index, (series, point) in enumerate(tasks):
            self.monitor.tell(f"figure {number}", index, len(tasks))
            statistics = self._load(defaults, series.overrides | point)
            rows += [
                row | {axis: getattr(statistics, axis)} for row in self._point(series, statistics)
            ]
        return axis, rows


def _drawn(number: int, axis: str, rows: Rows) -> Figure:
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    plot = figure.subplots()
    entries: dict[str, Any] = {}
    for label in dict.fromkeys(row["series"] for row in rows):
        own = [row for row in rows if row["series"] == label]
        x, colour, style = [row[axis] for row in own], f"C{own[0]['colour']}", own[0]["style"]
        marker = {"-": "o", "--": "s", ":": "x", "-.": "^"}[style]
        look: dict[str, Any] = {"color": colour, "fillstyle": "none"}
        parts = [
            plot.plot(x, [row[key] for row in own], form, **look)[0]
            for key, form in (("rate", style), ("simulated_rate", marker))
            if key in own[0]
        ]
        entries[label.replace("κ_BS", r"$\kappa_\mathrm{BS}$")] = tuple(parts)
    plot.set(
        xlabel=_AXES[axis],
        ylabel="minimum user rate (bit/s/Hz)",
        title=f"Figure {number}. {_TITLES[number]}",
    )
    plot.grid(alpha=0.3)
    heading = (
        None
        if number == 2
        else "lines: predicted; markers: delivered"
        + "\n(I-CSI: on estimates from pilots)" * (number == 4)
    )
    figure.legend(
        entries.values(),
        entries,
        loc="outside right center",
        fontsize="small",
        title=heading,
        handlelength=3.5,
    )
    return figure


def draw_figures(
    study: Study, numbers: Sequence[int], out: Path, suffix: str, logdir: Path | None
) -> list[Path]:
    """Write each figure and its data into the folder `out`; returns the files."""
    written, images = [], {}
    for number in numbers:
        axis, rows = study.data(number)
        picture, table = (out / f"figure{number}.{ending}" for ending in (suffix, "csv"))
        figure = _drawn(number, axis, rows)
        save_figure(figure, picture)
        write_csv(
            table,
            ["series", axis, "rate", "simulated_rate", "simulated_rate_error", "status"],
            rows,
        )
        written += [picture, table]
        if logdir is not None:
            images[f"figures/{number}"] = pixels(figure)
    if logdir is not None:
        log_images(logdir, "figures", images)
    return written
