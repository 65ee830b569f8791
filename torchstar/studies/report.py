"""A comparison as TensorBoard's runs, and as a picture beside them."""

from pathlib import Path

from torchstar.io.figures import pixels, save_figure
from torchstar.io.tensorboard import log_images, log_run
from torchstar.pictures.comparison import convergence_figures, summary_figure
from torchstar.pictures.surface import surface_figure
from torchstar.problem.parts import OBJECTIVES
from torchstar.sources.source import Source
from torchstar.studies.compare import Comparison


def log_comparison(result: Comparison, source: Source, logdir: Path) -> None:
    """One run for each method, and one for the figures. TensorBoard sorts their tag to the top."""
    methods = {name: row.figures for name, row in result.rows.items()}
    curves = {name: row.curve.numpy(force=True) for name, row in result.rows.items()}
    summary = summary_figure(methods, result.delivered)
    figures = {"all_methods": summary} | {
        f"on_{k}": f for k, f in convergence_figures(methods, curves).items()
    }
    folder = log_images(
        logdir, "summary", {f"comparison/{k}": pixels(f) for k, f in figures.items()}
    )
    save_figure(summary, folder / "comparison.png", dpi=200)
    for name, row in result.rows.items():
        objective, options = OBJECTIVES.get(row.figures["objective"]), row.options
        about = {
            key: getattr(options, key)
            for key in ("protocol", "utility", "precoder", "optimizer", "start", "seed")
        }
        about |= {
            "samples": result.samples,
            "coherence": result.coherence,
            "source": source.origin,
        }
        about["delivered_rate"] = row.figures[result.delivered]
        about["predicted_rate"] = row.figures["rate"] if objective and not objective.drawn else None
        table = options.states
        states = table and (table.nearest(row.surface, options.protocol == "ts"), table)
        image = pixels(surface_figure(source, row.surface, states)) if row.surface.any() else None
        log_run(logdir, name, {"method": name} | about | row.figures, row.curve, image)
