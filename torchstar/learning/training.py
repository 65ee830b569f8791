"""Lightning training, without labels. Only `torchstar train` imports it: that takes seconds.

A batch and the learning rate are functions of the step, and the saved state is plain tensors.
So a resumed run continues exactly where it stopped, and no pickle is ever written or read.
"""

import itertools
import logging
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from torchstar.channels.statistics import Statistics
from torchstar.errors import InputError
from torchstar.io.atomic import writable_folder
from torchstar.io.pictures import pixels, surface_figures
from torchstar.learning.recipe import Recipe
from torchstar.learning.stream import draw_batch
from torchstar.learning.validation import best_known_sinr, gap_db
from torchstar.limits import require_memory
from torchstar.objectives.gaussian import DeterministicEquivalent
from torchstar.progress import Monitor
from torchstar.tensors import generator
from torchstar.warmstart.checkpoint import read_checkpoint, save_checkpoint
from torchstar.warmstart.network import WarmStartNetwork

WEIGHTS, STATE = "warmstart.safetensors", "resume.safetensors"
_TRAINING, _VALIDATION = 0, 1
_WARM_UP = 0.03
_GRADIENT_NORM = 0.1
_LOG_EVERY = 20


def training_batch(recipe: Recipe, step: int, rank: int) -> Statistics:
    """The scenarios that process `rank` trains on at `step`."""
    rng = generator(recipe.seed, "scenarios", _TRAINING, step, rank)
    return draw_batch(recipe.scenarios, recipe.batch_size, rng)


def learning_rate(recipe: Recipe, step: int) -> float:
    """A linear warm-up, then a cosine decay."""
    rise = min(1, (step + 1) / (_WARM_UP * recipe.steps))
    return recipe.learning_rate * rise * (1 + math.cos(math.pi * step / recipe.steps)) / 2


class WarmStartTraining(lightning.LightningModule):
    """Maximises the deterministic equivalent's level, which distortion does not flatten."""

    def __init__(
        self, recipe: Recipe, initial: Path | None, out: Path, logdir: Path, monitor: Monitor
    ) -> None:
        super().__init__()
        self.recipe, self.out, self.logdir, self.monitor = recipe, out, logdir, monitor
        self.about: dict[str, Any] = {
            "recipe": recipe.model_dump(mode="json"),
            "fine_tuned_from": None if initial is None else initial.name,
        }
        self.network, self.first_step, self.moments = self._beginning(initial)
        self.about["recipe"].update(layers=len(self.network.layers), width=self.network.width)
        self.done = self.first_step
        self.gaps: dict[str, float] = {}

    def _beginning(self, initial: Path | None) -> tuple[WarmStartNetwork, int, dict[str, Tensor]]:
        recipe = self.recipe
        if initial is not None:
            network = read_checkpoint(initial)[0]
            for name, size in (("layers", len(network.layers)), ("width", network.width)):
                if name in recipe.model_fields_set and getattr(recipe, name) != size:
                    raise InputError(f"{initial}: {name} is {size} here; remove it from the recipe")
        else:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(recipe.seed)
                network = WarmStartNetwork(recipe.layers, recipe.width)
        if not (self.out / STATE).exists():
            if (self.out / WEIGHTS).exists():
                raise InputError(
                    f"{self.out / WEIGHTS}: it would be overwritten; choose another --out"
                )
            return network, 0, {}
        wanted = self.about["recipe"] | {"layers": len(network.layers), "width": network.width}
        network, about, moments = read_checkpoint(self.out / STATE)
        changed = [key for key, value in wanted.items() if about["recipe"].get(key) != value]
        if changed or about["fine_tuned_from"] != self.about["fine_tuned_from"]:
            raise InputError(
                f"{self.out}: it holds a run with another {', '.join(changed) or '--checkpoint'}; "
                "repeat that run's command to resume it, or choose another --out"
            )
        return network, about["steps_done"], moments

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
            rng = generator(self.recipe.seed, "scenarios", _VALIDATION)
            plain, count = self.recipe.scenarios.plain(), self.recipe.validation_batches
            batches = [draw_batch(plain, 8, rng).to(self.device) for _ in range(count)]
            self.held_out = [(each, best_known_sinr(each, 3, 300)) for each in batches]

    def training_step(self, step: int) -> Tensor:
        self.adam.param_groups[0]["lr"] = learning_rate(self.recipe, step)
        batch = training_batch(self.recipe, step, self.global_rank).to(self.device, torch.float32)
        return -DeterministicEquivalent(batch).level(self.network(batch)).mean()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not torch.nn.utils.clip_grad_norm_(self.network.parameters(), _GRADIENT_NORM).isfinite():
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
        parts = []
        for batch, best in self.held_out:
            surface = self.network(batch.to(torch.float32))
            parts.append(gap_db(best, DeterministicEquivalent(batch)(surface)))
        gaps = torch.cat(parts)
        self.gaps = {
            "mean": gaps.mean().item(),
            "median": gaps.median().item(),
            "worst": gaps.max().item(),
        }
        for name, value in self.gaps.items():
            self.writer.add_scalar(f"validation/{name}_gap_db", value, self.done)
        for name, figure in surface_figures(surface[0], batch.correlation.grid).items():
            self.writer.add_image(f"example/{name}", pixels(figure), self.done, dataformats="HWC")

    def _save(self, last: bool) -> None:
        about = self.about | {"steps_done": self.done, "validation_gap_db": self.gaps}
        state = self.adam.state_dict()["state"]
        moments = {
            f"{index}.{key}": value for index in state for key, value in state[index].items()
        }
        self.writer.flush()
        if last:  # First, so that a finished state always has its weights.
            save_checkpoint(self.out / WEIGHTS, self.network, about)
        save_checkpoint(self.out / STATE, self.network, about, moments)


def train(
    recipe: Recipe,
    out: Path,
    *,
    initial: Path | None,
    logdir: Path | None,
    device: torch.device,
    processes: int,
    nodes: int,
    monitor: Monitor,
) -> dict[str, Any] | None:
    """Train, or resume the run in `out`. Returns a summary in the first process only."""
    ranges = recipe.scenarios
    each = (
        ranges.rows[1]
        * ranges.columns[1]
        * (recipe.layers * (40 * recipe.width + 2000) + 500 * ranges.users[1])
    )
    require_memory(each * recipe.batch_size, "batch_size: this batch", "use a smaller one")
    if device.type == "cuda" and processes > torch.cuda.device_count():
        raise InputError(
            f"processes: this machine has {torch.cuda.device_count()} GPUs; use no more"
        )
    module = WarmStartTraining(recipe, initial, out, logdir or out / "logs", monitor)
    writable_folder(out)
    writable_folder(module.logdir)
    if module.first_step < recipe.steps:
        for name in ("lightning.pytorch", "lightning.fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index is not None and processes == 1 else processes,
            num_nodes=nodes,
            strategy="ddp" if processes * nodes > 1 else "auto",
            max_steps=recipe.steps - module.first_step,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")  # advice on its own internals
            try:
                trainer.fit(module)
            except SystemExit:  # Lightning turns Ctrl-C into exit code 1.
                if trainer.interrupted:
                    raise KeyboardInterrupt from None
                raise
        if not trainer.is_global_zero:
            return None
    about = read_checkpoint(out / WEIGHTS)[1]
    return {
        "checkpoint": str(out / WEIGHTS),
        "logdir": str(module.logdir),
        "steps": about["steps_done"],
        "resumed_from_step": module.first_step,
        "validation_gap_db": about["validation_gap_db"],
    }
