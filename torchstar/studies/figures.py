"""The paper's Figures 2 to 6, for any scenario."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchstar.api.solve import solve
from torchstar.api.sources import load
from torchstar.errors import ConvergenceWarning, InputError, ZeroGainWarning
from torchstar.io.atomic import dispensable, require_inputs_kept
from torchstar.io.figures import pixels, save_figure
from torchstar.io.overrides import merged
from torchstar.io.tables import write_csv
from torchstar.io.tensorboard import log_images
from torchstar.pictures.curves import Curve, Panel, curves_figure
from torchstar.precoders.sinr import rate_of
from torchstar.progress import Monitor
from torchstar.sources.statistics import Statistics
from torchstar.studies.compare import compared
from torchstar.studies.overhead import PilotSettings
from torchstar.studies.series import COHERENCE, NET_ICSI, SERIES, STARTS, STEP_RULES, VIEWS, Series

NUMBERS = tuple(VIEWS)
_AXES = {
    "iteration": "Iteration",
    "elements": "Number of surface elements",
    "antennas": "Number of base-station antennas",
}

Rows = list[dict[str, Any]]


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
        if source.los is not None:
            raise InputError(
                f"{self.source}: figures draw the gaussian objective, which was not derived for a "
                "line of sight or a direct link; use sweep, with objective delivered"
            )

    def _convergence(self) -> Rows:
        statistics, rows = self._load({}, {}), []
        for index in range(STARTS):
            for optimizer, name in STEP_RULES.items():
                with warnings.catch_warnings():  # The status column records it.
                    warnings.simplefilter("ignore", ConvergenceWarning)
                    solution = solve(
                        statistics,
                        objective="gaussian",
                        optimizer=optimizer,
                        start="random",
                        starts=1,
                        max_iterations=200,
                        seed=(self.seed + index) % 2**32,
                    )
                common = {"series": f"start {index + 1}, {name}", "status": str(solution.status)}
                rows += [
                    {**common, "iteration": step, "rate": rate}
                    for step, rate in enumerate(rate_of(solution.history).tolist())
                ]
        return rows

    def _point(self, series: Series, statistics: Statistics) -> Rows:
        common = {"series": series.label}
        if series.options is None:
            if not self.samples:
                return []
            options, pilots = {"samples": self.samples, "seed": self.seed}, PilotSettings(COHERENCE)
            figures = compared(statistics, ["icsi"], options, pilots, scores_iterates=False).rows[
                "icsi"
            ]
            gross = {
                "simulated_rate": figures["simulated_rate"],
                "simulated_rate_error": figures["simulated_rate_error"],
                "status": figures["status"],
            }
            share = figures["net_rate"] / figures["simulated_rate"]
            net = {key: share * gross[key] for key in ("simulated_rate", "simulated_rate_error")}
            return [common | gross, gross | net | {"series": NET_ICSI}]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ZeroGainWarning)  # The figure shows it.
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
        tasks, rows = [(each, point) for each in SERIES[number]() for point in points], []
        for index, (series, point) in enumerate(tasks):
            self.monitor.tell(f"figure {number}", index, len(tasks))
            statistics = self._load(defaults, series.overrides | point)
            rows += [
                row | {axis: getattr(statistics, axis)} for row in self._point(series, statistics)
            ]
        return axis, rows


def _curve(label: str, axis: str, rows: Rows, predicted: bool) -> Curve:
    """The line is the prediction if that is wanted; the markers are delivered, if simulated."""
    x, rates, delivered, errors = (
        [row[key] for row in rows] if key in rows[0] else None
        for key in (axis, "rate", "simulated_rate", "simulated_rate_error")
    )
    assert x is not None
    return Curve(
        label, x, delivered or rates or [], errors, rates if predicted and delivered else None
    )


def paper_figure(number: int, axis: str, rows: Rows) -> Figure:
    """From `Study.data`. A panel of delivered rates alone is left out if there are none."""
    simulated, panels = any("simulated_rate" in row for row in rows), []
    shown = [view for view in VIEWS[number] if view.predicted or simulated]
    for letter, view in zip("abc", shown, strict=False):
        curves = [
            _curve(label, axis, [row for row in rows if row["series"] == name], view.predicted)
            for name, label in view.labels.items()
        ]
        heading = f"({letter}) {view.heading}"
        if simulated and view.predicted:
            heading += "\nLines: predicted. Markers: delivered."
        rate = "Minimum user rate" if simulated else "Predicted minimum rate"
        panels.append(Panel(curves, _AXES[axis], f"{rate} (bit/s/Hz)", heading))
    return curves_figure(panels)


def draw_figures(
    study: Study, numbers: Sequence[int], out: Path, suffix: str, logdir: Path | None
) -> list[Path]:
    """Write each figure and its data into the folder `out`; returns the files."""
    written = [out / f"figure{number}.{end}" for number in numbers for end in (suffix, "csv")]
    require_inputs_kept(written, [study.source])
    images = {}
    for number, picture, table in zip(numbers, written[::2], written[1::2], strict=True):
        axis, rows = study.data(number)
        figure = paper_figure(number, axis, rows)
        save_figure(figure, picture)
        write_csv(
            table,
            ["series", axis, "rate", "simulated_rate", "simulated_rate_error", "status"],
            rows,
        )
        if logdir is not None:
            images[f"figures/{number}"] = pixels(figure)
    if logdir is not None:
        with dispensable("the log"):
            log_images(logdir, "figures", images)
    return written
