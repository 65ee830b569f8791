"""What a journal takes: a column's width, 8-point text, and curves that read in grey."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import rc_context

COLUMN = 3.4  # inches
_POINTS = 8

_SETTINGS: Any = {
    # Matplotlib ships both. The first goes with Times, and the second has more scripts.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "font.size": _POINTS,
    "axes.labelsize": _POINTS,
    "axes.titlesize": _POINTS,
    "xtick.labelsize": _POINTS,
    "ytick.labelsize": _POINTS,
    "legend.fontsize": _POINTS,
    "legend.title_fontsize": _POINTS,
    "axes.linewidth": 0.5,
    "xtick.major.width": 0.5,
    "ytick.major.width": 0.5,
    "xtick.minor.width": 0.4,
    "ytick.minor.width": 0.4,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "axes.formatter.use_mathtext": True,
    "grid.color": "0.88",
    "grid.linewidth": 0.4,
    "patch.linewidth": 0.4,
    "lines.linewidth": 0.9,
    "lines.markersize": 4.2,
    "lines.markeredgewidth": 0.7,
    "legend.fancybox": False,
    "legend.framealpha": 1,
    "legend.edgecolor": "0.7",
    "legend.handlelength": 3.2,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.2,
    "legend.columnspacing": 0.9,
    "legend.borderpad": 0.35,
    "legend.borderaxespad": 0.4,
}
# All are dark enough for a grey print, and neighbours differ for the colour-blind.
_COLOURS = ("#0060a8", "#d55e00", "#00875f", "#000000", "#b0508c", "#a87800", "#5a4fcf", "#666666")
_MARKERS = "os^Dvx*+<p>hPX"
_DASHES = (
    (),
    (5, 2),
    (1, 1.4),
    (6, 1.5, 1, 1.5),
    (2.5, 1.5),
    (10, 2),
    (4, 1.2, 1, 1.2, 1, 1.2),
    (1, 3),
    (8, 1.5, 3, 1.5),
    (3, 4),
    (1, 1, 1, 4),
    (3, 1, 3, 4),
    (8, 1, 1, 1, 1, 1, 1, 1),
)


@contextmanager
def journal_style() -> Iterator[None]:
    """Make a figure inside this, and lay it out there: ticks take their fonts only then."""
    with rc_context(_SETTINGS):
        yield


def curve_style(index: int) -> dict[str, Any]:
    """Hollow markers, so that curves which coincide still show."""
    dashes = _DASHES[index % len(_DASHES)]
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markerfacecolor": "none",
        "linestyle": (0, dashes) if dashes else "-",
    }


def literal(text: str) -> str:
    """A user's text, whose dollar signs Matplotlib would read as mathematics."""
    return text.replace("$", r"\$")
