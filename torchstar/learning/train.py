"""`train`. It checks its input before it imports Lightning, which takes seconds."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchstar.errors import InputError, require_integer
from torchstar.io.atomic import PathLike, as_path, require_inputs_kept
from torchstar.learning.recipe import load_recipe
from torchstar.learning.tasks import task_of
from torchstar.networks.checkpoint import checkpoint_path
from torchstar.progress import Callback, Monitor
from torchstar.sources.source import Source
from torchstar.tensors import CPU, resolve_device

WEIGHTS, STATE = "warmstart.safetensors", "resume.safetensors"


def run(
    source: Source | PathLike | None,
    keys: Mapping[str, Any],
    *,
    out: Path | None,
    checkpoint: PathLike | None,
    logdir: Path | None,
    device: str | torch.device,
    processes: int,
    nodes: int,
    callback: Callback | None,
) -> tuple[nn.Module, dict[str, Any] | None]:
    """The trained network, and a summary of the run if this process has saved it."""
    recipe, target = load_recipe(source, keys), resolve_device(device)
    require_integer("processes", processes, 1, 1024)
    require_integer("nodes", nodes, 1, 1024)
    initial = None if checkpoint is None else checkpoint_path(checkpoint)
    outputs = [out / WEIGHTS, out / STATE] if out else []
    require_inputs_kept(outputs, [source, initial, *dict(recipe).values()])
    with torch.inference_mode(False), torch.enable_grad():
        task = task_of(recipe)
        from torchstar.learning.training import fit

        return fit(
            task,
            out,
            initial=initial,
            logdir=logdir,
            device=target,
            processes=processes,
            nodes=nodes,
            monitor=Monitor(callback),
        )


def train(
    source: Source | PathLike | None = None,
    *,
    network: nn.Module | str | None = None,
    out: PathLike | None = None,
    checkpoint: PathLike | None = None,
    logdir: PathLike | None = None,
    device: str | torch.device | None = None,
    processes: int = 1,
    nodes: int = 1,
    callback: Callback | None = None,
    **options: Any,
) -> nn.Module:
    """A trained copy of a network, on the CPU, which `solve` takes as its `method` or its `start`.

    Args:
        source: a recipe, or anything that `solve` takes. By default the shipped model's recipe.
        network: your own: a module whose `forward(problem)` gives what a method does: feasible
            surfaces, or under `instantaneous` also `(surfaces, beams)`. Or `FILE.py:NAME`. By
            default one of ours, which `observes` chooses.
        out: a folder for the weights, the logs and the state that the same call resumes from.
            Without one, nothing is kept.
        checkpoint: weights to fine-tune.
        logdir: TensorBoard's folder. By default `logs` in `out`.
        device: by default a loaded source's, and else the CPU.
        processes, nodes: for DDP, which runs your script again in each further process.
        callback: called as `callback("training", done, total)`. Returning True saves the run and
            stops it.
        options: a recipe's keys, such as `steps`, `batch_size` and `learning_rate`, and the options
            of `solve` that state the problem, such as `utility`, `protocol`, `instantaneous` and
            `overrides`.

    Raises:
        InputError: for input that cannot be used, and for a network that cannot learn.
    """
    if out is None and (processes, nodes) != (1, 1):
        raise InputError("out: several processes share a folder; give one")
    keys = {**(options.pop("overrides", None) or {}), **options}
    keys |= {} if network is None else {"network": network}
    trained, _ = run(
        source,
        keys,
        out=None if out is None else as_path(out),
        checkpoint=checkpoint,
        logdir=None if logdir is None else as_path(logdir),
        device=device or getattr(source, "device", CPU),
        processes=processes,
        nodes=nodes,
        callback=callback,
    )
    trained.zero_grad()
    return trained.eval()
