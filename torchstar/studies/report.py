"""A comparison as a figure, and as TensorBoard's runs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from torchstar.errors import warn
from torchstar.io.atomic import PathLike, dispensable
from torchstar.io.figures import pixels, save_figure
from torchstar.io.tensorboard import curve_of, log_images, log_run
from torchstar.pictures.comparison import Entry, bars_card, comparison_figure, curves_card
from torchstar.pictures.style import literal
from torchstar.pictures.surface import surface_figure
from torchstar.problem.parts import KINDS, OBJECTIVES
from torchstar.sources.drops import RandomUsers
from torchstar.sources.source import Source
from torchstar.studies.wording import rate_words, tick_words, value_words

if TYPE_CHECKING:
    from torchstar.studies.compare import Comparison


def _quantity(result: "Comparison") -> str:
    utility, attribute = result.options.utility_name, result.measure.attribute
    if attribute == "power_dbm":
        return "Least transmit power (dBm)"
    if attribute == "value":
        return literal(value_words([utility]))
    rate = rate_words([utility])
    return f"{rate.capitalize() if result.samples else f'Predicted {rate}'} (bit/s/Hz)"


def _entries(result: "Comparison") -> dict[str, Entry]:
    """Of the methods that solved the problem, grouped by their kinds."""
    rows, key = result.rows, result.measure.key
    kinds = list(dict.fromkeys(row["kind"] for row in rows.values()))
    entries = {}
    for name in sorted(result.solved, key=lambda name: kinds.index(rows[name]["kind"])):
        row = rows[name]
        columns = [row["curve_values"], row["curve_evaluations"], row["curve_seconds"]]
        entries[name] = Entry(
            literal(tick_words("method", name)),
            KINDS[row["kind"]],
            row[key],
            row.get(f"{key}_error"),
            row.get("net_rate") if result.measure.attribute == "simulated_rate" else None,
            None if row["same_as"] else np.array(columns, float).T,
            level=row["kind"] == "baseline" and row["status"] is None,
        )
    return entries


def _cards(result: "Comparison", entries: Mapping[str, Entry]) -> dict[str, np.ndarray]:
    """Pictures for TensorBoard, by their tags."""
    every, label = list(entries.values()), _quantity(result)
    figures = {
        "all_methods": bars_card(every, label),
        "by_seconds": curves_card(every, label, "seconds"),
        "by_evaluations": curves_card(every, label, "evaluations"),
    }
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


def _log_methods(result: "Comparison", source: Source, logdir: PathLike) -> None:
    scene = source
    if isinstance(source, RandomUsers):  # The picture is of the first drop's surface.
        scene = source.drops(1, result.options.seed)[0][0]
    for name, own in result.results.items():
        row, options = result.rows[name], own.case.problem.options
        names = ("protocol", "precoder", "optimizer", "seed", "target_rate")
        about = {key: getattr(options, key) for key in names}
        about |= {"utility": options.utility_name, "start": options.start_name}
        about |= {"samples": result.samples, "coherence": result.coherence, "source": source.origin}
        objective = OBJECTIVES.get(row["objective"])
        about["delivered_rate"] = row.get(
            "perfect_csi_rate" if result.pilots_assumed else "simulated_rate"
        )
        about["predicted_rate"] = row["rate"] if objective and not objective.drawn else None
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
    result: "Comparison", source: Source, plot: PathLike | None, logdir: PathLike | None
) -> None:
    """TensorBoard gets one run for each method, and one for the figures."""
    if entries := _entries(result):
        figure = comparison_figure(list(entries.values()), _quantity(result))
        if plot is not None:
            with dispensable("the plot"):
                save_figure(figure, plot)
    elif plot is not None:
        warn(f"{plot} was not drawn, since no method solved the problem")
    if logdir is not None:
        with dispensable("the log"):
            if entries:
                folder = log_images(logdir, "summary", _cards(result, entries))
                save_figure(figure, folder / "comparison.png", dpi=200)
            _log_methods(result, source, logdir)
