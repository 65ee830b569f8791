"""Figures as files and as pixels."""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchstar.io.atomic import PathLike, atomic_write


def pixels(figure: Figure) -> np.ndarray:
    """The figure as bytes [height, width, 3]."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def save_figure(figure: Figure, path: PathLike, dpi: int = 300) -> None:
    """Write atomically, in the format that the name's ending gives."""
    # Publishers refuse the Type 3 fonts that are Matplotlib's default.
    with atomic_write(path) as file, rc_context({"pdf.fonttype": 42}):
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=dpi)
