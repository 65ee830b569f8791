"""A comparison as a figure, and as TensorBoard's runs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torchstar.errors import warn
from torchstar.io.atomic import PathLike, dispensable
from torchstar.io.figures import pixels, save_figure
from torchstar.io.tensorboard import curve_of, log_images, log_run
from torchstar.pictures.comparison import Entry, bars_card, curves_card
from torchstar.pictures.style import mathtext
from torchstar.pictures.surface import surface_figure
from torchstar.problem.parts import OBJECTIVES
from torchstar.sources.drops import RandomUsers
from torchstar.studies.labels import Labels
from torchstar.studies.plotting import entries_of, figure_of, quantity
from torchstar.surfaces.response import through

if TYPE_CHECKING:
    from torchstar.studies.compare import Comparison


def _cards(result: "Comparison", entries: Mapping[str, Entry], label: str) -> dict[str, np.ndarray]:
    """Pictures for TensorBoard, by their tags. They call each method what its run is called."""
    explained = [
        each if each.label == mathtext(name) else replace(each, label=f"{each.label} ({name})")
        for name, each in entries.items()
    ]
    entries = {name: replace(each, label=mathtext(name)) for name, each in entries.items()}
    figures = {"all_methods": bars_card(explained, label)}
    for against in ("iterations", "seconds", "evaluations"):
        figures[f"by_{against}"] = curves_card(list(entries.values()), label, against)
    # Methods that maximised the same objective also share a chart of that objective.
    histories = {name: curve_of(result.results[name].solution) for name in entries}
    for objective in dict.fromkeys(result.rows[name]["objective"] for name in entries):
        own = {
            name: histories[name].numpy(force=True)
            for name in entries
            if result.rows[name]["objective"] == objective and len(histories[name]) > 1
        }
        if len(own) > 1:
            shown = [entry.with_curve(own.get(name)) for name, entry in entries.items()]
            predicted = objective in OBJECTIVES and not OBJECTIVES[objective].drawn
            label = "Predicted rate (bit/s/Hz)" if predicted else "Objective on training samples"
            figures[f"on_{objective}"] = curves_card(shown, label, "seconds")
    return {f"comparison/{name}": pixels(figure) for name, figure in figures.items()}


def _log_methods(result: "Comparison", logdir: PathLike) -> None:
    for name, own in result.results.items():
        row, options = result.rows[name], own.case.problem.options
        scene = source = result.sources[name]
        if isinstance(source, RandomUsers):  # The picture is of the first drop's surface.
            scene = source.drops(1, options.seed)[0][0]
        names = ("protocol", "precoder", "optimizer", "seed", "target_rate")
        about = {key: getattr(options, key) for key in names}
        about |= {"utility": options.utility_name, "start": options.start_name}
        about |= {"samples": result.samples, "coherence": result.coherence, "source": source.origin}
        objective = OBJECTIVES.get(row["objective"])
        about["delivered_rate"] = row.get(
            "perfect_csi_rate" if result.pilots_assumed else "simulated_rate"
        )
        about["predicted_rate"] = row["rate"] if objective and not objective.drawn else None
        scene = through(scene, own.case.problem.training.response)
        surface = own.design.surfaces[0]
        states = own.case.problem.states_of(surface)
        image = pixels(surface_figure(scene, surface, states)) if surface.any() else None
        figures = {key: value for key, value in row.items() if not key.startswith("curve_")}
        points = [row.get(f"curve_{each}") or () for each in ("values", "evaluations", "seconds")]
        log_run(
            logdir,
            name,
            {"method": name} | about | figures,
            curve_of(own.solution),
            image,
            scored=list(zip(*points, strict=True)),
        )


def report(
    result: "Comparison", labels: Labels, plot: PathLike | None, logdir: PathLike | None
) -> None:
    """TensorBoard gets one run for each method, and one for the figures."""
    if entries := entries_of(result.rows):
        figure = figure_of(result.rows, labels)
        if plot is not None:
            with dispensable("the plot"):
                save_figure(figure, plot)
    elif plot is not None:
        warn(f"{plot} was not drawn, since no method solved the problem")
    if logdir is not None:
        with dispensable("the log"):
            _log_methods(result, logdir)
            if entries:
                label = quantity(result.rows) if labels.y is None else mathtext(labels.y)
                folder = log_images(logdir, "summary", _cards(result, entries, label))
                save_figure(figure, folder / "comparison.png", dpi=200)
