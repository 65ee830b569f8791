"""`precode` and `draw`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchstar.cli import common, results
from torchstar.cli.output import print_json, print_table, say
from torchstar.errors import blaming
from torchstar.problem.options import SIMULATION_SAMPLES
from torchstar.problem.parts import described


def precode(
    channels: Annotated[
        Path, Argument(help="A .npz or .mat file with channels, noise_dbm and power_dbm.")
    ],
    utility: Annotated[str, Option(help=described("utility"))] = "max_min",
    precoder: Annotated[str, common.flag("precoder")] = "optimal",
    out: Annotated[Path | None, Option(help="Save the result to a .npz or .mat file.")] = None,
    assignments: common.Assignments = None,
    seed: Annotated[int, Option(help="Has no effect: nothing here is random.")] = 0,
    device: common.Device = "auto",
    logdir: common.Logdir = None,
    as_json: common.AsJson = False,
) -> None:
    """Compute the precoder and the powers for given channels."""
    import numpy as np

    import torchstar
    from torchstar.io.arrays import ARRAY_SUFFIXES
    from torchstar.io.atomic import require_inputs_kept, require_writable, writable_folder
    from torchstar.io.overrides import parse_assignments
    from torchstar.io.results import save_precoding
    from torchstar.io.sources import load_channels
    from torchstar.sources.source import user_name
    from torchstar.tensors import resolve_device

    if out is not None:
        require_writable(out, ARRAY_SUFFIXES)
    require_inputs_kept([out], [channels])
    if logdir is not None:
        writable_folder(logdir)
    target = resolve_device(device)
    arguments, variables = load_channels(channels, parse_assignments(assignments or ()))
    matrix, names = arguments.pop("channels").to(target), {"utility": utility, "precoder": precoder}
    with blaming(channels):
        result = torchstar.optimal_precoder(matrix, **arguments, utility=utility, precoder=precoder)
    if out is not None:
        save_precoding(result, out)
    record = results.numbers(result, "sinr", "rate", "powers", "user_rates") | names
    users = len(record["user_rates"])
    record |= {"antennas": matrix.shape[0], "users": users, "variables": variables}
    if "owner" in arguments:
        record["owner"] = arguments["owner"].tolist()
    results.log_record(logdir, "precode", record | {"channels": str(channels)})
    if as_json:
        print_json(record)
    else:
        print_table(None, results.source_rows(channels, record) + results.rate_rows(record))
        say("")
        powers = np.bincount(record.get("owner", range(users)), record["powers"])
        pairs = enumerate(zip(record["user_rates"], powers, strict=True))
        rows = (
            (user_name(k), f"{rate:.3f}" if power else "unserved", f"{power:.4g}")
            for k, (rate, power) in pairs
        )
        print_table(["", "rate", "power (W)"], rows)
    results.print_notes(record)


def draw(
    source: common.Source,
    out: Annotated[Path, Option(help="The link file to write, .npz or .mat.")],
    samples: Annotated[
        int, Option(help="Snapshots; of a link file, its first.")
    ] = SIMULATION_SAMPLES,
    assignments: common.Assignments = None,
    seed: common.Seed = 0,
    device: common.Device = "auto",
    as_json: common.AsJson = False,
) -> None:
    """Draw snapshots of a source's links into a link file."""
    import torchstar
    from torchstar.io.arrays import ARRAY_SUFFIXES
    from torchstar.io.atomic import require_inputs_kept, require_writable

    require_writable(out, ARRAY_SUFFIXES)
    require_inputs_kept([out], [source])
    links = torchstar.draw(
        common.load_source(source, assignments, device), samples, seed=seed, out=out
    )
    sizes = ("antennas", "elements", "users", "snapshots", "subcarriers")
    record = {name: getattr(links, name) for name in sizes}
    if as_json:
        print_json(record | {"file": str(out)})
    else:
        print_table(None, [*results.source_rows(source, record), ("saved to", str(out))])
