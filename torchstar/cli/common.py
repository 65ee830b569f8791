"""Options that several commands share. Nothing here may import torch: --help must be quick."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from torchstar.solver.parts import described

if TYPE_CHECKING:
    from torchstar.channels.statistics import Statistics

Source = Annotated[
    str,
    Argument(
        help="A preset (paper, storefront), a scenario file, or a .npz or .mat statistics file."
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
    Option(help="Channel draws; 0 skips the simulation. Default: 1000, or 0 above 1,024 elements."),
]
Protocol = Annotated[str, Option(help=described("protocol"))]
Objective = Annotated[str, Option(help=described("objective"))]
Optimizer = Annotated[str, Option(help=described("optimizer"))]
Start = Annotated[str, Option(help=described("start"))]
Starts = Annotated[
    int | None,
    Option(help="Starts to try; all but the first are random. Default: 5, or 1 for costly runs."),
]
MaxIterations = Annotated[int | None, Option(help="0 returns the start itself.")]
PhaseBits = Annotated[int | None, Option(help="Quantise phases to this many bits.")]
Coupled = Annotated[bool, Option("--coupled", help="Keep each element's phases 90° apart.")]
Checkpoint = Annotated[Path | None, Option(help="Network weights, in place of the shipped ones.")]
ArrayOut = Annotated[Path | None, Option("--out", help="Save the result to a .npz or .mat file.")]


def load_source(source: str, assignments: list[str] | None, device: str) -> "Statistics":
    from torchstar.api import load
    from torchstar.io.overrides import parse_assignments

    return load(source, overrides=parse_assignments(assignments or ()), device=device)
