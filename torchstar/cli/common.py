"""Options that several commands share. Nothing here may import torch: --help must be quick."""

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from torchstar.problem.options import Options
from torchstar.problem.parts import described

if TYPE_CHECKING:
    from torchstar.sources.source import Source as Loaded

Source = Annotated[
    str,
    Argument(
        help="A preset (paper, storefront, street, half_circles, three_users), a scenario, "
        "a statistics file or a link file."
    ),
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in surface.rows=16. Repeatable."),
]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Device = Annotated[str, Option(help="auto, cpu, cuda or cuda:N.")]
Logdir = Annotated[Path | None, Option(help="Write TensorBoard events into this folder.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]
Samples = Annotated[
    int | None,
    Option(
        help="Channel draws for the ergodic (delivered) rate. Default: 1000, or usually 100 for "
        "each drop. If the rate is predicted, 0 skips them; that is the default above N = 1,024."
    ),
]
Drops = Annotated[
    int | None,
    Option(
        help="Drops of random users to average over. Default: 100. Each gets --samples draws, or "
        "one under instantaneous CSI."
    ),
]
Protocol = Annotated[str, Option(help=described("protocol"))]
Objective = Annotated[
    str,
    Option(help=described("objective") + " auto: gaussian for the paper's model, else delivered."),
]
Utility = Annotated[str, Option(help=described("utility"))]
AnyUtility = Annotated[str, Option(help=described("utility") + " Or your own, as FILE.py:NAME.")]
Precoder = Annotated[
    str, Option(help=described("precoder") + " auto: mmse with pilots, else optimal.")
]
MaxMin = Annotated[
    str,
    Option(help=described("max_min") + " They differ on estimates, under mmse and for own beams."),
]
Method = Annotated[
    str | None,
    Option(help="Your own algorithm, as FILE.py:NAME, or one of the methods listed at the end."),
]
TargetRate = Annotated[
    float | None, Option(metavar="RATE", help="Find the least power that gives this rate.")
]
Outage = Annotated[
    float | None, Option(metavar="RATE", help="Give each user's share of draws below this rate.")
]
Optimizer = Annotated[str, Option(help=described("optimizer"))]
Start = Annotated[str, Option(help=described("start") + " Or your own, as FILE.py:NAME.")]
Starts = Annotated[
    int | None,
    Option(help="Starts to try; all but the first are random. Default: by the objective."),
]
MaxIterations = Annotated[int | None, Option(help="0 returns the start itself.")]
Tolerance = Annotated[float | None, Option(help="The relative gain that counts as none.")]
PhaseBits = Annotated[int | None, Option(help="Quantise phases to this many bits.")]
States = Annotated[
    Path | None,
    Option(
        help="A table of an element's states: CSV, .npz, .mat, or a folder of Touchstone files.",
        metavar="FILE",
    ),
]
Ports = Annotated[
    str | None,
    Option(
        help="The element's ports in --states, by number or name. The wave arrives at FRONT.",
        metavar="FRONT[,BACK]",
    ),
]
Coupled = Annotated[bool, Option("--coupled", help="Keep each element's phases 90° apart.")]
Checkpoint = Annotated[
    Path | None, Option(help="A network's weights: a file, or shipped, street or three_users.")
]
Holdout = Annotated[
    float | None,
    Option(metavar="SHARE", help="A link file's last snapshots, kept for scoring. Default: 0.25."),
]
Instantaneous = Annotated[
    bool,
    Option(
        "--instantaneous",
        help="Instantaneous CSI: design a surface for each channel. It is perfect CSI, unless the "
        "source has pilot_dbm.",
    ),
]
Plot = Annotated[Path | None, Option(help="Draw the result into a .png, .pdf or .svg file.")]
ArrayOut = Annotated[Path | None, Option("--out", help="Save the result to a .npz or .mat file.")]


def options_among(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's `arguments` that are options of `solve`."""
    return {each.name: arguments[each.name] for each in fields(Options) if each.name in arguments}


def load_source(source: str, assignments: list[str] | None, device: str) -> "Loaded":
    from torchstar.api.sources import load
    from torchstar.io.overrides import parse_assignments

    return load(source, overrides=parse_assignments(assignments or ()), device=device)
