"""Pictures of a surface. They use no pyplot, whose state is global."""

import math
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from torchstar.io.atomic import atomic_write
from torchstar.scenario.schema import SIDES


def pixels(figure: Figure) -> np.ndarray:
    """The figure as bytes [height, width, 3]."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def surface_figures(surface: Tensor, grid: tuple[int, int] | None) -> dict[str, Figure]:
    """Both sides' amplitudes and phases of `surface` [2, N]; one row if there is no grid."""
    values = surface.numpy(force=True).reshape(2, *(grid or (1, -1)))
    amplitudes = np.abs(values)
    kinds = {
        "amplitudes": (amplitudes, "viridis", 0, 1, "amplitude"),
        "phases": (
            np.ma.masked_where(amplitudes == 0, np.angle(values)),
            "twilight",
            -math.pi,
            math.pi,
            "phase (rad)",
        ),
    }
    figures = {}
    for name, (data, colours, low, high, label) in kinds.items():
        figures[name] = figure = Figure(figsize=(6.4, 2.8), dpi=80)
        axes = figure.subplots(1, 2, sharey=True, gridspec_kw={"bottom": 0.18, "left": 0.09})
        for axis, side, picture in zip(axes, SIDES, data, strict=True):
            image = axis.imshow(
                picture, cmap=colours, vmin=low, vmax=high, origin="lower", aspect="auto"
            )
            axis.set(title=side, xlabel="column" if grid else "element", facecolor="lightgreen")
        axes[0].set_ylabel("row")
        figure.colorbar(image, ax=axes, label=label)
    return figures


def save_figure(figure: Figure, path: Path) -> None:
    """Write atomically, in the format that the name's ending gives."""
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=150)
