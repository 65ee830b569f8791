"""Convergence logs. All runs share their tags, so that TensorBoard overlays them."""

import itertools
import json
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from torchstar.io.atomic import PathLike, writable_folder
from torchstar.optimizers.solution import Solution
from torchstar.precoders.maxmin import rate_of


def _new_folder(logdir: PathLike, name: str) -> Path:
    """An earlier run of the same name is kept, and its curves are not mixed with the new ones."""
    names = itertools.chain([name], (f"{name}-{count}" for count in itertools.count(2)))
    return writable_folder(next(p for each in names if not (p := Path(logdir, each)).exists()))


def curve_of(solution: Solution) -> Tensor:
    """A solution's history as `log_run` takes it; for a batch, the mean."""
    columns = (rate_of(solution.history), solution.history_evaluations, solution.history_seconds)
    return torch.stack([each.double().view(-1, each.shape[-1]).mean(0) for each in columns], -1)


def log_run(
    logdir: PathLike,
    name: str,
    curve: Tensor | None,
    settings: Mapping[str, Any],
    metrics: Mapping[str, Any],
    images: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write one run.

    Args:
        curve: [iterations + 1, 3]: the rate in bit/s/Hz, objective evaluations and seconds.
        metrics: results for the HParams table; only the numbers among them are logged.
        images: [height, width, channels] by tag.
    """
    with SummaryWriter(str(_new_folder(logdir, name))) as writer:
        rows = [] if curve is None else curve.tolist()
        for iteration, (rate, evaluations, seconds) in enumerate(rows):
            writer.add_scalar("convergence/rate_by_iteration", rate, iteration)
            writer.add_scalar("convergence/rate_by_evaluations", rate, round(evaluations))
            writer.add_scalar("convergence/rate_by_milliseconds", rate, round(1000 * seconds))
        columns = {
            key: value if isinstance(value, bool | int | float) else str(value)
            for key, value in settings.items()
            if key != "source" and value is not None
        }
        results = {
            f"result/{key}": value
            for key, value in metrics.items()
            if isinstance(value, int | float)
        }
        writer.add_hparams(columns, results, run_name=".", global_step=0)
        # An indented block is the one Markdown form that no text inside can break out of.
        writer.add_text("settings", textwrap.indent(json.dumps(settings, indent=1), "    "), 0)
        for tag, image in (images or {}).items():
            writer.add_image(tag, image, 0, dataformats="HWC")
