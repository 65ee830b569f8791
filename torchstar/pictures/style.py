"""What a journal takes: a column's width, 8-point text, and curves that read in grey."""

import io
import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

COLUMN = 3.4  # inches
_POINTS = 8
_MATHEMATICS = re.compile(r"(?<!\\)\$.*?(?<!\\)\$")

_SETTINGS: Any = {
    # Matplotlib ships both. The first goes with Times, and the second has more scripts.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "pdf.fonttype": 42,  # Publishers refuse the Type 3 fonts that are Matplotlib's default.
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


class JournalFigure(Figure):
    """It keeps the style when a user saves it, and shows in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with journal_style():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()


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


def mathtext(label: str) -> str:
    """A user's label. If it is not valid mathtext, it is drawn as plain text."""
    try:
        for line in filter(_MATHEMATICS.search, label.split("\n")):
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return literal(label)
    return label


def wrapped(label: str, letters: int) -> str:
    """In lines of about so many `letters`. Mathtext is not broken."""
    lines = []
    for line in label.split("\n"):
        formulas = "".join(_MATHEMATICS.findall(line))
        unseen = len(formulas) - len(re.sub(r"[$^_{} ]", "", re.sub(r"\\[a-zA-Z]+", "x", formulas)))
        line = _MATHEMATICS.sub(lambda formula: formula[0].replace(" ", "\0"), line)
        breaks: Any = dict.fromkeys(("break_long_words", "break_on_hyphens"), not formulas)
        lines.append(textwrap.fill(line, letters + unseen, **breaks).replace("\0", " "))
    return "\n".join(lines)
