"""Lightning training, without labels. Only `train` imports it: that takes seconds.

A batch and the learning rate are functions of the step, and the saved state is plain tensors.
So a resumed run continues exactly where it stopped, and no pickle is ever written or read.
"""

import hashlib
import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from torchstar.errors import InputError, blaming, warn
from torchstar.io.atomic import dispensable, writable_folder
from torchstar.io.events import Events, new_run
from torchstar.io.figures import pixels
from torchstar.io.lock import locked
from torchstar.learning.launch import Termination, trainer_for
from torchstar.learning.multipliers import Multipliers
from torchstar.learning.provenance import changes, warn_unless_resumable
from torchstar.learning.recipe import Schedule
from torchstar.learning.tasks import Task
from torchstar.learning.train import STATE, WEIGHTS
from torchstar.limits import require_memory
from torchstar.networks.base import Network, keep_record
from torchstar.networks.checkpoint import Checkpoint, read_checkpoint, save_checkpoint
from torchstar.objectives.copies import lazy_names
from torchstar.objectives.seeding import seeded_globally
from torchstar.pictures.surface import surface_figure
from torchstar.problem.parts import NETWORKS
from torchstar.progress import Monitor
from torchstar.tensors import CPU, own_precision
from torchstar.user_code import name_of

_INITIAL_DIGEST = "fine_tuned_from_sha256"  # Release 0.3 did not record it.
_MULTIPLIERS = "multipliers"  # their name beside the optimiser's saved state
_WARM_UP = 0.03
_LOG_EVERY, _LOG_POINTS = 20, 100  # steps; a short run logs more often, to have so many points
_IDLE_STEPS = 20  # in a row without any gradient, which end a run
_STREAM = 4  # of the global generators, which a user's network may draw on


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


class Training(lightning.LightningModule):
    def __init__(
        self,
        task: Task,
        initial: Path | None,
        out: Path | None,
        logdir: Path | None,
        monitor: Monitor,
    ) -> None:
        super().__init__()
        self.task, self.recipe, self.out, self.logdir = task, task.recipe, out, logdir
        self.monitor, self.network = monitor, self._first_network(initial)
        self.about: dict[str, Any] = task.about()
        self.about |= {"fine_tuned_from": None if initial is None else initial.name}
        if initial is not None:
            self.about[_INITIAL_DIGEST] = hashlib.sha256(initial.read_bytes()).hexdigest()
        if isinstance(self.network, Network):
            self.about["recipe"].update(self.network.sizes)
        self.first_step, self.moments = 0, dict[str, Tensor]()
        if stored := self.stored_run():
            with blaming(out):
                self.network = stored.network or stored.loaded_into(self.network)
            self.first_step, self.moments = stored.about["steps_done"], stored.training
        self.multipliers = Multipliers(self.moments.pop(_MULTIPLIERS, torch.ones((), device=CPU)))
        self.done = self.saved = self.first_step
        self.figures: dict[str, float] = stored.about[task.summary] if stored else {}
        self.idle = 0
        self.events: Events | None = None
        # Its name in TensorBoard. Release 0.4 did not record one.
        name = out.resolve().name if out else name_of(self.network)
        self.run = Path(stored.about.get("run", name) if stored else name).name
        self.termination = Termination()
        # DDP cannot send a sparse buffer, so each process keeps its own.
        self._ddp_params_and_buffers_to_ignore = [
            name for name, each in self.named_buffers() if each.layout != torch.strided
        ]

    def _first_network(self, initial: Path | None) -> nn.Module:
        recipe, task = self.recipe, self.task
        if initial is None:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(recipe.seed)
                return task.network()
        stored = read_checkpoint(initial)
        with blaming(initial):
            if stored.kind != task.kind:
                held, wanted = (NETWORKS[each.kind].summary for each in (stored, task))
                raise InputError(
                    f"it holds {held}, and the recipe is for {wanted}; change the recipe, or leave "
                    "--checkpoint out"
                )
            if (network := stored.network) is None:
                return stored.loaded_into(task.network())
            if task.source is not None:
                network.require_fit(task.source)
            for name, size in network.sizes.items():
                if name in recipe.model_fields_set and getattr(recipe, name) != size:
                    raise InputError(f"{name} is {size} here; remove it from the recipe")
        return network

    def stored_run(self) -> Checkpoint | None:
        """The last saved state in `out`. Another run is refused."""
        if self.out is None:
            return None
        if not (self.out / STATE).exists():
            if (self.out / WEIGHTS).exists():
                raise InputError(
                    f"{self.out / WEIGHTS}: it would be overwritten; choose another --out"
                )
            return None
        stored, wanted = read_checkpoint(self.out / STATE), dict(self.about)
        digest = wanted.pop(_INITIAL_DIGEST, None)
        changed = changes(stored.about, wanted)
        if stored.kind != self.task.kind:
            changed = [f"that one trained {NETWORKS[stored.kind].summary}"]
        replaced = stored.about.get(_INITIAL_DIGEST, digest) != digest
        if changed := changed or ["--checkpoint has changed"] * replaced:
            raise InputError(
                f"{self.out}: it holds a different run ({'; '.join(changed[:4])}); repeat that "
                "run's command to resume it, or choose another --out"
            )
        return stored

    def _in_any_process(self, holds: bool) -> bool:
        """All processes must call this."""
        return self.trainer.strategy.reduce_boolean_decision(holds, all=False)

    @contextmanager
    def _ending_the_run(self) -> Iterator[None]:
        """A fault in one process ends all, and says where the run stands. All must enter this."""
        fault, strategy = None, self.trainer.strategy
        try:
            yield
        except InputError as error:
            fault = error
        if not self._in_any_process(fault is not None):
            return
        ranks = range(self.trainer.world_size)
        texts = [strategy.broadcast(str(fault or ""), rank) for rank in ranks]
        fault = fault or InputError(max(texts, key=bool))
        if not self.done:
            raise fault
        kept = f", and {self.out / STATE} keeps step {self.saved}" if self.out else ""
        stands = f"training ended after step {self.done}{kept * bool(self.saved)}"
        raise InputError(f"{fault} ({stands})") from fault

    def _loss(self, step: int, rank: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """The loss, and whether each instance fails each constraint, [B, C]."""
        with own_precision(), seeded_globally(device, self.recipe.seed, _STREAM, step, rank):
            outputs = self.task.outputs(self.network, step, rank)
            if not (loss := self.multipliers.loss(outputs)).isfinite():
                raise InputError(
                    "the loss is NaN or infinite; lower learning_rate, or mend the utility, with "
                    "a new --out"
                )
        return loss, self.multipliers.failing(outputs)

    def _trial(self, rank: int, device: torch.device) -> Tensor:
        """The next step's loss in evaluation mode, which changes no buffer."""
        modes = {each: each.training for each in self.network.modules()}
        self.network.eval()
        try:
            return self._loss(self.done, rank, device)[0]
        finally:
            for module, training in modes.items():
                module.training = training

    def uses_all_parameters(self) -> bool:
        """From a trial on the CPU, which sizes lazy layers and refuses what cannot learn."""
        name, device = name_of(self.network), torch.device("cpu")
        self.task.to(device)
        loss = self._trial(0, device)
        if unused := lazy_names(self.network):
            raise InputError(f"network: {name} never calls the lazy {unused[0]}; give it its sizes")
        if not all(isinstance(each, Tensor) for each in self.network.state_dict().values()):
            raise InputError(f"network: {name} has extra state; keep only tensors in its state")
        parameters = [each for each in self.network.parameters() if each.requires_grad]
        if not parameters or not loss.requires_grad:
            raise self._no_gradient()
        with self._differentiating():
            gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
        if any(each is not None and each.layout != torch.strided for each in gradients):
            raise InputError(
                f"network: {name} has a sparse gradient, which Adam cannot use; make its "
                "parameters dense, and give no layer sparse=True"
            )
        with torch.no_grad():
            self.task.try_validation(self.network)
        return all(each is not None for each in gradients)

    @contextmanager
    def _differentiating(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise InputError(
                f"network: {name_of(self.network)} cannot be differentiated "
                f"({str(error).splitlines()[0]}); change no tensor in place"
            ) from error

    def _no_gradient(self) -> InputError:
        return InputError(
            f"network: {name_of(self.network)} gets no gradient; compute its surfaces from its "
            "parameters with torch, and let problem.project do any rounding"
        )

    def train_dataloader(self) -> Iterator[int]:
        # Each process draws its own instances from the step's number, so only that is passed.
        return itertools.count(self.first_step)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        network, peak = self.network, self.recipe.learning_rate
        own: Any = getattr(network, "parameter_groups", None)
        real = not any(each.is_complex() for each in network.parameters())
        self.adam = torch.optim.Adam(own(peak) if own else network.parameters(), peak, fused=real)
        self.factors = [group["lr"] / peak for group in self.adam.param_groups]
        state: dict[int, dict[str, Tensor]] = {}
        for name, value in self.moments.items():
            index, key = name.split(".")
            state.setdefault(int(index), {})[key] = value
        self.adam.load_state_dict(self.adam.state_dict() | {"state": state})
        return self.adam

    def on_train_start(self) -> None:
        self.termination.listen()
        self.task.to(self.device)
        if self.trainer.is_global_zero:
            if self.out is not None:
                warn_unless_resumable(self.about)
            if self.logdir is not None:
                with dispensable("the log"):
                    self._open_log(self.logdir)
            with torch.no_grad():
                self.task.hold_out()

    def _open_log(self, logdir: Path) -> None:
        if self.first_step:
            self.events = Events(writable_folder(logdir / self.run), self.first_step + 1)
        else:
            self.events = Events(new_run(logdir, self.run))
        self.run = self.events.folder.name

    def _write_log(self) -> None:
        """A failed write ends the log, since TensorBoard reads nothing after a partial event."""
        events, self.events = self.events, None
        if events:
            with dispensable(f"the log from step {self.done} on"):
                events.write()
                self.events = events

    def training_step(self, step: int) -> dict[str, Tensor]:
        rate = learning_rate(self.recipe, step)
        for group, factor in zip(self.adam.param_groups, self.factors, strict=True):
            group["lr"] = factor * rate
        with self._ending_the_run():
            loss, failing = self._loss(step, self.global_rank, self.device)
            if not loss.requires_grad:
                raise self._no_gradient()
        return {"loss": loss, "failing": failing}

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        # Under DDP an error here may also be one of the connection.
        with self._differentiating() if self.trainer.world_size == 1 else nullcontext():
            loss.backward(*args, **kwargs)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        most = getattr(self.network, "gradient_norm", Network.gradient_norm)
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), most or math.inf).item()
        self.idle = 0 if norm else self.idle + 1
        with self._ending_the_run():
            if not math.isfinite(norm):
                raise InputError(
                    "the gradient is NaN or infinite; lower learning_rate, with a new --out"
                )
            if self.idle >= min(_IDLE_STEPS, self.recipe.steps):
                raise self._no_gradient()

    def on_train_batch_end(self, outputs: Any, batch: int, batch_idx: int) -> None:
        self.done = done = batch + 1
        recipe, last = self.recipe, done == self.recipe.steps
        logged = done % max(1, min(_LOG_EVERY, recipe.steps // _LOG_POINTS)) == 0 or last
        losses = self.all_gather(outputs["loss"]) if logged else None
        if constraints := (failing := outputs["failing"]).shape[1]:
            failing = self.trainer.strategy.all_gather(failing.float()).view(-1, constraints)
            self.multipliers = self.multipliers.stepped(failing)
        if self.trainer.is_global_zero:
            self.monitor.tell("training", done, recipe.steps)
        if stopped := self._in_any_process(self.monitor.stopped or self.termination.received):
            self.termination.received = self._in_any_process(self.termination.received)
        self.trainer.should_stop = stopped
        if self.events and isinstance(losses, Tensor):
            self.events.scalar("training/learning_rate", learning_rate(recipe, batch), done)
            for rank, loss in enumerate(losses.view(-1).tolist()):
                self.events.scalar(f"training/loss_of_process_{rank}", loss, done)
            if constraints:
                self.events.scalar("training/infeasible_share", failing.amax(1).mean().item(), done)
                for index, value in enumerate(self.multipliers.values.tolist()):
                    self.events.scalar(f"training/multiplier_{index}", value, done)
            self._write_log()
        validates = done % recipe.validate_every == 0 or last
        if self.events and done == 1 and recipe.validate_every >= recipe.steps:
            validates = True  # A curve needs two points.
        saves = done % recipe.save_every == 0 or last or stopped
        with self._ending_the_run():
            if self.trainer.is_global_zero and validates:
                self._validate()
            if self.trainer.is_global_zero and saves:
                self._save(last)
        self.saved = done if saves else self.saved

    def after_termination(self) -> str:
        ended = f"SIGTERM ended the training after step {self.done} of {self.recipe.steps}"
        if self.out is None:
            return f"{ended}, and nothing is kept; give `out` to save a run and resume it"
        return f"{ended}, which {self.out / STATE} keeps; give the same command again to resume"

    @property
    def record(self) -> dict[str, Any]:
        return self.about | {"steps_done": self.done, self.task.summary: self.figures}

    @torch.no_grad()
    def _validate(self) -> None:
        self.figures, (source, surface) = self.task.validate(self.network)
        if not self.events:
            return
        for name, value in self.figures.items():
            self.events.scalar("validation/" + self.task.tag.format(name), value, self.done)
        example = pixels(surface_figure(source, surface.to(source.dtype.to_complex())))
        self.events.image("example/surface", example, self.done)
        self._write_log()

    @torch.no_grad()
    def _save(self, last: bool) -> None:
        self._trial(0, self.device)  # Weights that have just gone bad must not replace good ones.
        if self.out is None:
            return
        state = self.adam.state_dict()["state"]
        moments = {
            f"{index}.{key}": value for index in state for key, value in state[index].items()
        }
        if self.multipliers.values.dim():
            moments[_MULTIPLIERS] = self.multipliers.values
        if last:  # First, so that a finished state always has its weights.
            save_checkpoint(self.out / WEIGHTS, self.network, self.record)
        save_checkpoint(self.out / STATE, self.network, self.record | {"run": self.run}, moments)


@_default_dtype(torch.float32)  # Networks are trained and stored in it, whatever the caller's is.
def fit(
    task: Task,
    out: Path | None,
    *,
    initial: Path | None,
    logdir: Path | None,
    device: torch.device,
    processes: int,
    nodes: int,
    monitor: Monitor,
) -> tuple[nn.Module, dict[str, Any] | None]:
    """Train, or resume the run in `out`. Gives the network, and a summary of what was saved."""
    recipe = task.recipe
    size = task.instance_bytes() * recipe.batch_size
    require_memory(size, "batch_size: this batch", "use a smaller one", device)
    logdir = logdir or (out and out / "logs")
    module = Training(task, initial, out, logdir, monitor)
    if (steps := recipe.steps - module.first_step) > 0:
        all_used = module.uses_all_parameters()
        with ExitStack() as stack:
            trainer = stack.enter_context(trainer_for(device, processes, nodes, steps, all_used))
            if out is not None:
                writable_folder(out)
                if trainer.is_global_zero:  # Only the first process writes.
                    stack.enter_context(locked(out / STATE, "training"))
                module.stored_run()  # Another run may have saved since the first look.
            if logdir is not None:
                writable_folder(logdir)
            trainer.fit(module)
        if module.termination.received:
            if trainer.is_global_zero:
                warn(module.after_termination())
            module.termination.exit(trainer.is_global_zero)
        if not trainer.is_global_zero:
            out = None
    keep_record(network := module.network, module.record)
    if out is None:
        return network, None
    weights = out / (WEIGHTS if module.done == recipe.steps else STATE)
    read_checkpoint(weights)  # A finished run's may have been removed.
    return network, {
        "checkpoint": str(weights),
        "logdir": str(logdir and logdir / module.run),
        "steps": module.done,
        "resumed_from_step": module.first_step,
        task.summary: module.figures,
    }
