"""Runs for TensorBoard. Histories share a chart only under one objective; all share one table."""

import json
import math
import re
import textwrap
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from torch import Tensor

from torchstar.io.atomic import PathLike
from torchstar.io.events import Events, new_run
from torchstar.precoders.sinr import rate_of
from torchstar.problem.solution import Solution

# HParams takes its columns from one arbitrary run, so every run declares all of them. Results are
# columns too: as metrics, each would add a chart with one dot for every run.
COLUMNS: dict[str, type] = {
    "delivered_rate": float,
    "method": str,
    "net_rate": float,
    "seconds": float,
    "objective": str,
    "predicted_rate": float,
    "protocol": str,
    "utility": str,
    "precoder": str,
    "optimizer": str,
    "start": str,
    "status": str,
    "iterations": float,
    "seconds_to_best": float,
    "evaluations_to_best": float,
    "samples": float,
    "seed": float,
    "coherence": float,
    "value": float,
    "power_dbm": float,
    "target_rate": float,
}
# It shows five at first: those that are said to differ, in alphabetical order.
_SHOWN = ("delivered_rate", "net_rate", "objective", "seconds", "status")
# An own utility has a value in place of a rate, and a target rate a least power beside it.
_METRICS = ("delivered_rate", "value", "power_dbm")


def curve_of(solution: Solution) -> Tensor:
    """A solution's history as `log_run` takes it; for a batch, the mean."""
    scale = 1 if solution.rate_scale is None else solution.rate_scale.unsqueeze(-1)
    rates = solution.history if solution.sinr is None else scale * rate_of(solution.history)
    columns = (rates, solution.history_evaluations, solution.history_seconds)
    return torch.stack([each.double().view(-1, each.shape[-1]).mean(0) for each in columns], -1)


def chart_of(row: Mapping[str, Any]) -> str:
    """The GA takes thousands of steps, and other protocols have other optima: they stand apart."""
    name = re.sub(r"\W", "", row["utility"].rpartition(":")[2])
    chart = row["objective"] + f"_{name}" * (row["utility"] != "max_min")
    apart = [
        row[key]
        for key, usual in (("protocol", ("es",)), ("precoder", ("optimal", "auto")))
        if row[key] not in usual
    ]
    apart += ["least_power"] * (row.get("target_rate") is not None)
    apart += ["ga"] * (row["optimizer"] == "ga")
    return f"more_convergence/{'_'.join([chart, *apart])}" if apart else f"convergence/{chart}"


def _is_shown(value: Any) -> bool:
    """An unreachable target's power is infinite, which TensorBoard's JSON cannot hold."""
    return value is not None and (isinstance(value, str) or math.isfinite(value))


def _table_row(row: Mapping[str, Any], axes: Mapping[str, Any]) -> list[Summary]:
    kinds = {
        **COLUMNS,
        **{key: str if isinstance(value, str) else float for key, value in axes.items()},
    }
    types = {str: api_pb2.DATA_TYPE_STRING, float: api_pb2.DATA_TYPE_FLOAT64}
    experiment = api_pb2.Experiment(
        hparam_infos=[
            api_pb2.HParamInfo(name=name, type=types[kind], differs=name in _SHOWN)
            for name, kind in kinds.items()
        ],
        metric_infos=[
            api_pb2.MetricInfo(name=api_pb2.MetricName(tag=f"results/{name}")) for name in _METRICS
        ],
    )
    start = plugin_data_pb2.SessionStartInfo()
    for name, value in {**row, **axes}.items():
        if name in kinds and _is_shown(value):
            setattr(
                start.hparams[name],
                "string_value" if kinds[name] is str else "number_value",
                kinds[name](value),
            )
    parts = {
        metadata.EXPERIMENT_TAG: plugin_data_pb2.HParamsPluginData(experiment=experiment),
        metadata.SESSION_START_INFO_TAG: plugin_data_pb2.HParamsPluginData(
            session_start_info=start
        ),
    }
    values = (
        Summary.Value(tag=tag, metadata=metadata.create_summary_metadata(data))
        for tag, data in parts.items()
    )
    return [Summary(value=[value]) for value in values]


def log_images(logdir: PathLike, name: str, images: Mapping[str, np.ndarray]) -> Path:
    """A run of pictures [height, width, channels] alone, by tag. Returns its folder."""
    events = Events(new_run(logdir, name))
    for tag, image in images.items():
        events.image(tag, image)
    events.write()
    return events.folder


def log_run(
    logdir: PathLike,
    name: str,
    row: Mapping[str, Any],
    curve: Tensor | None = None,
    image: np.ndarray | None = None,
    axes: Mapping[str, str | float] | None = None,
    scored: Sequence[tuple[float, int, float]] = (),
) -> None:
    """Write one run.

    Args:
        row: its settings and results. Those in `COLUMNS` make its row in HParams.
        curve: [iterations + 1, 3]: the rate or the value, objective evaluations and seconds.
        image: of its surface, [height, width, channels].
        axes: a sweep's further columns.
        scored: a comparison's curve: the value, evaluations and seconds of each iterate.
    """
    events = Events(new_run(logdir, name))
    if curve is not None and len(curve) > 1:
        began, chart = time.time() - curve[-1, 2].item(), chart_of(row)
        for iteration, (rate, _, seconds) in enumerate(curve.tolist()):
            events.scalar(chart, rate, iteration, began + seconds)
    now = time.time()
    for value, evaluations, seconds in scored:
        steps = {"evaluations": int(evaluations), "milliseconds": round(1000 * seconds)}
        for unit, step in steps.items():
            events.scalar(f"comparison_curves/by_{unit}", value, step, now + seconds)
    for summary in _table_row({"method": name, **row}, axes or {}):
        events.add(summary)
    for key in (key for key in _METRICS if _is_shown(row.get(key))):
        events.scalar(f"results/{key}", row[key])
    # An indented block is the one Markdown form that no text inside can break out of.
    events.text("settings", textwrap.indent(json.dumps(row, indent=1), "    "))
    if image is not None:
        events.image("surface", image)
    events.write()
