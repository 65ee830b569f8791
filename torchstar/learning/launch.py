"""Starts Lightning's processes, and keeps it to what the command asked for."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

from torchstar.errors import InputError
from torchstar.io.atomic import scratch_folder


def devices_for(device: torch.device, processes: int) -> int | list[int]:
    """As Lightning takes them. `cuda:N` names the first of the GPUs."""
    if device.type != "cuda":
        return processes
    first, count = device.index or 0, torch.cuda.device_count()
    if first + processes > count:
        raise InputError(f"processes: there are {count - first} GPUs from {device} on; use no more")
    return list(range(first, first + processes))


def _launched_by_srun(processes: int, nodes: int) -> bool:
    """Whether SLURM has started one task for each process. Otherwise we start them ourselves."""
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    if tasks > 1 and tasks != processes * nodes:
        raise InputError(
            f"processes: srun started {tasks} tasks, but --processes × --nodes is "
            f"{processes * nodes}; make them agree, or run train without srun"
        )
    return tasks > 1


@contextmanager
def trainer_for(
    device: torch.device, processes: int, nodes: int, steps: int, all_used: bool
) -> Iterator[lightning.Trainer]:
    """A trainer that reads no checkpoint of its own, whatever job it runs in.

    `all_used` says whether the loss depends on all the parameters.
    """
    environment = (
        SLURMEnvironment(auto_requeue=False)
        if _launched_by_srun(processes, nodes)
        else LightningEnvironment()
    )
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    strategy = "ddp" if all_used else "ddp_find_unused_parameters_true"
    with (
        warnings.catch_warnings(),
        # In a SLURM job it unpickles any hpc_ckpt_*.ckpt in its root, so it gets an empty one.
        scratch_folder() as root,
    ):
        warnings.filterwarnings("ignore", module="lightning")  # advice on its own internals
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=devices_for(device, processes),
            num_nodes=nodes,
            strategy=strategy if processes * nodes > 1 else "auto",
            plugins=[environment],
            default_root_dir=root,
            max_steps=steps,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            yield trainer
        except SystemExit:  # Lightning turns Ctrl-C into exit code 1.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
