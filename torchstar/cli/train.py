"""`train`."""

import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchstar.cli import common
from torchstar.cli.output import print_json, print_table, progress_bar, say, tensorboard_command

_UNITS = {"validation_rate": ", bit/s/Hz", "validation_value": "", "validation_gap_db": ", dB gap"}


def train(
    recipe: Annotated[
        Path | None,
        Argument(help="A recipe, or a source as for solve. Default: the shipped model's recipe."),
    ] = None,
    network: Annotated[str | None, Option(help="Your own network, as FILE.py:NAME.")] = None,
    utility: Annotated[
        str | None, Option(help="max_min, sum_rate, or your own, as FILE.py:NAME.")
    ] = None,
    out: Annotated[Path, Option(help="The folder for weights, state and logs.")] = Path(
        "runs/train"
    ),
    checkpoint: Annotated[
        Path | None, Option(help="Fine-tune these weights: a file, shipped or street.")
    ] = None,
    processes: Annotated[int, Option(help="DDP processes on each machine: cores or GPUs.")] = 1,
    nodes: Annotated[int, Option(help="Machines, each of which runs this command.")] = 1,
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change a recipe's key, as in steps=500 or protocol=ms. Repeatable.",
        ),
    ] = None,
    seed: Annotated[
        int | None, Option(help="Default: the recipe's, which is 0 unless set.")
    ] = None,
    device: common.Device = "auto",
    logdir: Annotated[Path | None, Option(help="TensorBoard's folder. Default: OUT/logs.")] = None,
    as_json: common.AsJson = False,
) -> None:
    """Train a network, one of ours or your own. Run the same command to resume."""
    from unittest.mock import patch

    from torchstar.io.overrides import parse_assignments
    from torchstar.learning.train import run

    flags = {"seed": seed, "network": network, "utility": utility}
    keys = parse_assignments(assignments or ()) | {k: v for k, v in flags.items() if v is not None}
    # Lightning starts the other processes from `__main__`, which a launcher need not be a file of.
    entry = find_spec("torchstar.__main__")
    with (
        patch.object(sys.modules["__main__"], "__spec__", entry, create=True),
        progress_bar() as callback,
    ):
        _, summary = run(
            recipe,
            keys,
            out=out,
            checkpoint=checkpoint,
            logdir=logdir,
            device=device,
            processes=processes,
            nodes=nodes,
            callback=callback,
        )
    if summary is None:
        return
    if as_json:
        print_json(summary)
        return
    key = next(each for each in _UNITS if each in summary)
    figures = ", ".join(
        f"{name.replace('_', ' ')} {each:.4g}" for name, each in summary[key].items()
    )
    steps = f"{summary['steps']}, from step {summary['resumed_from_step']}"
    rows = [
        ("steps", steps),
        (f"validation{_UNITS[key]}", figures),
        ("checkpoint", summary["checkpoint"]),
    ]
    print_table(None, rows)
    say(f"See the curves: {tensorboard_command(Path(summary['logdir']).parent)}")
