"""`train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchstar.cli import common
from torchstar.cli.output import print_json, print_table, progress_bar, say, tensorboard_command
from torchstar.errors import require_integer
from torchstar.progress import Monitor


def train(
    recipe: Annotated[
        Path | None, Argument(help="A YAML or JSON recipe. Default: the shipped model's.")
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
            "--set", metavar="KEY=VALUE", help="Change a recipe's key, as in steps=500. Repeatable."
        ),
    ] = None,
    seed: Annotated[
        int | None, Option(help="Default: the recipe's, which is 0 unless set.")
    ] = None,
    device: common.Device = "auto",
    logdir: Annotated[Path | None, Option(help="TensorBoard's folder. Default: OUT/logs.")] = None,
    as_json: common.AsJson = False,
) -> None:
    """Train a warm-start network, for one site or for all. Run the same command to resume."""
    from torchstar.io.overrides import parse_assignments
    from torchstar.learning.recipe import load_recipe
    from torchstar.networks.checkpoint import checkpoint_path
    from torchstar.tensors import resolve_device

    overrides = parse_assignments(assignments or ()) | ({} if seed is None else {"seed": seed})
    settings, target = load_recipe(recipe, overrides), resolve_device(device)
    require_integer("processes", processes, 1, 1024)
    require_integer("nodes", nodes, 1, 1024)
    from torchstar.learning import training  # last: Lightning takes seconds to import

    with progress_bar() as callback:
        summary = training.train(
            settings, out, initial=checkpoint and checkpoint_path(checkpoint),
            logdir=logdir, device=target, processes=processes, nodes=nodes,
            monitor=Monitor(callback), recipe_file=recipe,
        )  # fmt: skip
    if summary is None:
        return
    if as_json:
        print_json(summary)
        return
    key, unit = (
        ("validation_rate", "bit/s/Hz")
        if "validation_rate" in summary
        else ("validation_gap_db", "dB gap")
    )
    figures = ", ".join(
        f"{name.replace('_', ' ')} {each:.3f}" for name, each in summary[key].items()
    )
    steps = f"{summary['steps']}, from step {summary['resumed_from_step']}"
    rows = [
        ("steps", steps),
        (f"validation, {unit}", figures),
        ("checkpoint", summary["checkpoint"]),
    ]
    print_table(None, rows)
    say(f"See the curves: {tensorboard_command(Path(summary['logdir']))}")
