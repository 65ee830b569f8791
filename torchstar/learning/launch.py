"""Starts Lightning's processes, and keeps it to what the command asked for."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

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


class Termination:
    """Puts off SIGTERM, which SLURM sends at its time limit, until the run is saved."""

    def __init__(self) -> None:
        self.received = False

    def listen(self) -> None:
        """Replaces Lightning's handler, which exits at once. `fit` then restores the caller's."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, lambda *_: setattr(self, "received", True))

    def exit(self, first: bool) -> NoReturn:
        """Only the `first` process reports a failure: one in any other gets all of them killed."""
        if callable(handler := signal.getsignal(signal.SIGTERM)):
            handler(signal.SIGTERM, None)
        sys.exit(128 + signal.SIGTERM if first else 0)


class _Srun(SLURMEnvironment):
    """Lightning checks the job's options. What counts is the step, as in `_environment`."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass

    def world_size(self) -> int:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])

    @property
    def main_address(self) -> str:
        if machines := os.environ.get("SLURM_STEP_NODELIST"):
            os.environ.setdefault("MASTER_ADDR", self.resolve_root_node_address(machines))
        return super().main_address


def _require_script() -> None:
    """Each further process runs the caller's program again, so there must be one."""
    main = sys.modules["__main__"]
    in_file = getattr(main, "__spec__", None) or Path(getattr(main, "__file__", "")).is_file()
    if hasattr(sys, "ps1") or sys.flags.interactive or not in_file:
        raise InputError(
            "processes: a notebook or a prompt can train in only one process; leave out processes "
            "and nodes, or put the call in a script, or use torchstar train --processes"
        )


def _environment(processes: int, nodes: int) -> LightningEnvironment | SLURMEnvironment:
    """Either srun has started one task for each process, or we start them ourselves."""
    if processes * nodes > 1:
        _require_script()
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    if tasks == 1:
        return LightningEnvironment()
    machines = int(os.environ.get("SLURM_STEP_NUM_NODES", nodes))
    # SLURM writes equal counts as 2(x3), and unequal ones with commas.
    uneven = "," in os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    if (tasks, machines) != (processes * nodes, nodes) or uneven:
        raise InputError(
            f"processes: srun started {tasks} tasks on {machines} nodes, but --processes "
            f"{processes} --nodes {nodes} needs srun --nodes {nodes} --ntasks-per-node "
            f"{processes}; make them agree, or run train without srun"
        )
    return _Srun(auto_requeue=False)


@contextmanager
def trainer_for(
    device: torch.device, processes: int, nodes: int, steps: int, all_used: bool
) -> Iterator[lightning.Trainer]:
    """A trainer that reads no checkpoint of its own, whatever job it runs in.

    `all_used` says whether the loss depends on all the parameters.
    """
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
            plugins=[_environment(processes, nodes)],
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
