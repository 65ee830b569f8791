"""Lightning training, without labels. Only `torchstar train` imports it: that takes seconds.

A batch and the learning rate are functions of the step, and the saved state is plain tensors.
So a resumed run continues exactly where it stopped, and no pickle is ever written or read.
"""

import hashlib
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from torchstar.errors import InputError, blaming
from torchstar.io.atomic import locked, require_inputs_kept, writable_folder
from torchstar.io.figures import pixels
from torchstar.learning.launch import trainer_for
from torchstar.learning.recipe import Recipe, Schedule, SiteRecipe
from torchstar.learning.tasks import Task, task_of
from torchstar.limits import require_memory
from torchstar.networks.checkpoint import Network, read_checkpoint, save_checkpoint
from torchstar.pictures.surface import surface_figure
from torchstar.progress import Monitor
from torchstar.tensors import own_precision

WEIGHTS, STATE = "warmstart.safetensors", "resume.safetensors"
_INITIAL_DIGEST = "fine_tuned_from_sha256"  # Release 0.3 did not record it.
_WARM_UP = 0.03
_LOG_EVERY = 20


def learning_rate(recipe: Schedule, step: int) -> float:
    """A linear warm-up, then a cosine decay."""
    rise = min(1, (step + 1) / (_WARM_UP * recipe.steps))
    return recipe.learning_rate * rise * (1 + math.cos(math.pi * step / recipe.steps)) / 2


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def _changes(stored: Any, wanted: Any, key: str = "") -> list[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        return [
            each
            for name in wanted
            for each in _changes(stored.get(name), wanted[name], f"{key}.{name}")
        ]
    name = key.lstrip(".").removeprefix("recipe.").replace("fine_tuned_from", "--checkpoint")
    return [] if stored == wanted else [f"{name} was {stored} and is now {wanted}"]


class Training(lightning.LightningModule):
    def __init__(
        self, task: Task, initial: Path | None, out: Path, logdir: Path, monitor: Monitor
    ) -> None:
        super().__init__()
        self.task, self.recipe, self.out, self.logdir = task, task.recipe, out, logdir
        self.monitor, self.network = monitor, self._first_network(initial)
        self.about: dict[str, Any] = task.about()
        self.about |= {"fine_tuned_from": None if initial is None else initial.name}
        if initial is not None:
            self.about[_INITIAL_DIGEST] = hashlib.sha256(initial.read_bytes()).hexdigest()
        self.about["recipe"].update(layers=len(self.network.layers), width=self.network.width)
        self.first_step, self.moments = 0, dict[str, Tensor]()
        if stored := self.stored_run():
            self.network, about, self.moments = stored
            self.first_step = about["steps_done"]
        self.done = self.first_step
        self.figures: dict[str, float] = {}

    def _first_network(self, initial: Path | None) -> Network:
        recipe = self.recipe
        if initial is None:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(recipe.seed)
                return self.task.network()
        network, about, _ = read_checkpoint(initial)
        with blaming(initial):
            self.task.require_fit(network, about)
            for name, size in (("layers", len(network.layers)), ("width", network.width)):
                if name in recipe.model_fields_set and getattr(recipe, name) != size:
                    raise InputError(f"{name} is {size} here; remove it from the recipe")
        return network

    def stored_run(self) -> tuple[Network, dict[str, Any], dict[str, Tensor]] | None:
        """The last saved state in `out`, as `read_checkpoint` gives it. Another run is refused."""
        if not (self.out / STATE).exists():
            if (self.out / WEIGHTS).exists():
                raise InputError(
                    f"{self.out / WEIGHTS}: it would be overwritten; choose another --out"
                )
            return None
        network, about, moments = read_checkpoint(self.out / STATE)
        wanted = dict(self.about)
        digest = wanted.pop(_INITIAL_DIGEST, None)
        replaced = about.get(_INITIAL_DIGEST, digest) != digest
        if changed := _changes(about, wanted) or ["--checkpoint has changed"] * replaced:
            raise InputError(
                f"{self.out}: it holds a different run ({'; '.join(changed[:4])}); repeat that "
                "run's command to resume it, or choose another --out"
            )
        return network, about, moments

    def train_dataloader(self) -> Iterator[int]:
        # Each process draws its own scenarios from the step's number, so only that is passed.
        return itertools.count(self.first_step)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.adam = torch.optim.Adam(self.network.parameters(), fused=True)
        state: dict[int, dict[str, Tensor]] = {}
        for name, value in self.moments.items():
            index, key = name.split(".")
            state.setdefault(int(index), {})[key] = value
        self.adam.load_state_dict(self.adam.state_dict() | {"state": state})
        return self.adam

    def on_train_start(self) -> None:
        if self.trainer.is_global_zero:
            self.writer = SummaryWriter(str(self.logdir), purge_step=self.first_step + 1)
            self.task.hold_out(self.device)

    def training_step(self, step: int) -> Tensor:
        self.adam.param_groups[0]["lr"] = learning_rate(self.recipe, step)
        with own_precision():
            return self.task.loss(self.network, step, self.global_rank, self.device)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not torch.nn.utils.clip_grad_norm_(
            self.network.parameters(), self.task.gradient_norm
        ).isfinite():
            raise InputError(
                f"learning_rate: training diverged at step {self.done}; lower it, with a new --out"
            )

    def on_train_batch_end(self, outputs: Any, batch: int, batch_idx: int) -> None:
        self.done = done = batch + 1
        recipe, last = self.recipe, done == self.recipe.steps
        logged = done % _LOG_EVERY == 0 or last
        losses = self.all_gather(outputs["loss"]) if logged else None
        if not self.trainer.is_global_zero:
            return
        self.monitor.tell("training", done, recipe.steps)
        if isinstance(losses, Tensor):
            self.writer.add_scalar("training/learning_rate", learning_rate(recipe, batch), done)
            for rank, loss in enumerate(losses.view(-1)):
                self.writer.add_scalar(f"training/loss_of_process_{rank}", loss, done)
        if done % recipe.validate_every == 0 or last:
            self._validate()
        if done % recipe.save_every == 0 or last:
            self._save(last)

    def on_train_end(self) -> None:
        if self.trainer.is_global_zero:
            self.writer.close()

    @torch.no_grad()
    def _validate(self) -> None:
        self.figures, surfaces = self.task.validate(self.network)
        for name, value in self.figures.items():
            self.writer.add_scalar("validation/" + self.task.tag.format(name), value, self.done)
        example = pixels(
            surface_figure(self.task.held_out[-1][0][0], surfaces[0].to(torch.complex128))
        )
        self.writer.add_image("example/surface", example, self.done, dataformats="HWC")

    def _save(self, last: bool) -> None:
        about = self.about | {"steps_done": self.done, self.task.summary: self.figures}
        state = self.adam.state_dict()["state"]
        moments = {
            f"{index}.{key}": value for index in state for key, value in state[index].items()
        }
        self.writer.flush()
        if last:  # First, so that a finished state always has its weights.
            save_checkpoint(self.out / WEIGHTS, self.network, about)
        save_checkpoint(self.out / STATE, self.network, about, moments)


@_default_dtype(torch.float32)  # Networks are trained and stored in it, whatever the caller's is.
def train(
    recipe: Recipe | SiteRecipe,
    out: Path,
    *,
    initial: Path | None,
    logdir: Path | None,
    device: torch.device,
    processes: int,
    nodes: int,
    monitor: Monitor,
    recipe_file: Path | None = None,
) -> dict[str, Any] | None:
    """Train, or resume the run in `out`. Returns a summary in the first process only."""
    inputs = [recipe_file, initial, getattr(recipe, "site", None)]
    require_inputs_kept([out / WEIGHTS, out / STATE], inputs)
    task = task_of(recipe)
    size = task.scenario_bytes() * recipe.batch_size
    require_memory(size, "batch_size: this batch", "use a smaller one", device)
    module = Training(task, initial, out, logdir or out / "logs", monitor)
    if module.first_step < recipe.steps:
        with trainer_for(device, processes, nodes, recipe.steps - module.first_step) as trainer:
            writable_folder(out)
            # Only the first process writes.
            with locked(out / STATE, "training") if trainer.is_global_zero else nullcontext():
                module.stored_run()  # Another run may have saved since the first look.
                writable_folder(module.logdir)
                trainer.fit(module)
        if not trainer.is_global_zero:
            return None
    about = read_checkpoint(out / WEIGHTS)[1]
    return {
        "checkpoint": str(out / WEIGHTS),
        "logdir": str(module.logdir),
        "steps": about["steps_done"],
        "resumed_from_step": module.first_step,
        task.summary: about[task.summary],
    }
