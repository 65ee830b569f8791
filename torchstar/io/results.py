"""Result files. docs/files.md describes the format; every released version must stay readable."""

import json
import warnings
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError, blaming
from torchstar.io.arrays import ARRAY_SUFFIXES, read_arrays, write_arrays
from torchstar.io.atomic import PathLike, as_path, require_writable
from torchstar.optimizers.run import Status
from torchstar.optimizers.solution import Evaluation, Solution
from torchstar.precoders.scheme import Precoding
from torchstar.scenario.schema import SIDES
from torchstar.sources.arrays import flattened, numeric, scalar
from torchstar.sources.source import Source
from torchstar.sources.statistics import grid_of

FORMAT_VERSION = 1

_HISTORIES = ("history", "history_evaluations", "history_seconds")
_ARRAYS = ("sinr", "iterations", *_HISTORIES)
_PER_SNAPSHOT = ("precoders", "powers", "snapshot_rates")
_OPTIONAL = (*(each.name for each in fields(Evaluation)[1:]), "sinr_upper_bound", *_PER_SNAPSHOT)
_PER_USER = ("user_rates", "user_rates_p5", "power_shares")


def save_result(solution: Solution, path: PathLike) -> None:
    """Write a solution to a .npz or .mat file, atomically."""
    require_writable(path, ARRAY_SUFFIXES)
    if not isinstance(solution, Solution):
        raise InputError(f"solution: got {type(solution).__name__}; give what solve returned")
    tensors = dict(zip(SIDES, solution.coefficients.unbind(-2), strict=True))
    tensors |= {name: getattr(solution, name) for name in (*_ARRAYS, "rate", *_OPTIONAL)}
    arrays = {name: each.numpy(force=True) for name, each in tensors.items() if each is not None}
    # MATLAB has no 0-D or 1-D arrays, so the settings keep the batch's shape.
    settings = {**solution.settings, "batch_shape": list(solution.sinr.shape)}
    write_arrays(
        path,
        {
            "format_version": FORMAT_VERSION,
            **arrays,
            "status": np.array(solution.status, dtype=str),
            "seconds": solution.seconds,
            "settings": json.dumps(settings),
        },
    )


def save_precoding(precoding: Precoding, path: PathLike) -> None:
    """Write a precoder to a .npz or .mat file, atomically."""
    names = ("precoders", "powers", "sinr", "rate", "user_rates")
    arrays = {name: getattr(precoding, name).numpy(force=True) for name in names}
    write_arrays(path, {"format_version": FORMAT_VERSION, **arrays})


def _settings(values: dict[str, Any]) -> dict[str, Any]:
    version = scalar("format_version", values.get("format_version", FORMAT_VERSION))
    if version != FORMAT_VERSION:
        raise InputError(
            f"format_version: this release reads version {FORMAT_VERSION}, not {version}; "
            "upgrade torchstar"
        )
    if not {"format_version", "settings"} <= values.keys():
        return {}
    try:
        return dict(json.loads(scalar("settings", values["settings"])))
    except (TypeError, ValueError):
        raise InputError("settings: the text is damaged; save the result again") from None


def load_result(path: PathLike) -> Solution:
    """A solution from a result file, on the CPU and in the precision that it was saved in."""
    with blaming(path):
        _settings(read_arrays(as_path(path), ("format_version",), ()))
        required = ("format_version", *SIDES, *_ARRAYS, "status", "seconds", "settings")
        values = read_arrays(as_path(path), required, _OPTIONAL)
        settings = _settings(values)
        try:
            batch = tuple(settings.pop("batch_shape"))

            shapes = dict.fromkeys((*SIDES, *_HISTORIES, *_PER_USER), (*batch, -1))
            if settings.get("instantaneous"):
                count, users = np.shape(values["powers"])
                shapes |= dict.fromkeys((*SIDES, "powers", "snapshot_rates"), (count, -1))
                shapes |= {"precoders": (count, -1, users), "time_share": (count,)}

            def tensor(name: str) -> Tensor:
                return torch.from_numpy(
                    np.array(values[name]).reshape(shapes.get(name, batch)).copy()
                )

            statuses = tuple(Status(word.strip()) for word in np.ravel(values["status"]))
            return Solution(
                coefficients=torch.stack([tensor(side) for side in SIDES], -2),
                status=statuses if batch else statuses[0],
                seconds=float(scalar("seconds", values["seconds"])),
                settings=settings,
                **{name: tensor(name) for name in (*_ARRAYS, *_OPTIONAL) if name in values},
            )
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"the result is damaged ({error}); save it again") from None


def _warn_of_another_grid(path: PathLike, source: Any, grid: tuple[int, int] | None) -> None:
    with suppress(KeyError, TypeError):  # Only a single scenario's result names its grid.
        made_for = tuple(source["scenario"]["surface"][key] for key in ("rows", "columns"))
        if grid not in (None, made_for):
            warnings.warn(f"{path} was made for a grid of {made_for}, not {grid}", stacklevel=2)


def load_surface(path: PathLike, source: Source) -> tuple[Tensor, dict[str, Any]]:
    """The coefficients [2, N] in a result file or a user's own, and a result's settings."""
    with blaming(path):
        values = read_arrays(as_path(path), SIDES, ("format_version", "settings"))
        settings, elements = _settings(values), source.elements
        if settings.get("instantaneous"):
            raise InputError("it holds a surface for each snapshot; give a file with one surface")
        rows = [flattened(side, numeric(side, values[side])) for side in SIDES]
        for side, row in zip(SIDES, rows, strict=True):
            if len(row) != elements:
                raise InputError(
                    f"{side}: got {len(row)} coefficients for {elements} elements; "
                    "use the source and the settings that the surface was made for"
                )
        _warn_of_another_grid(path, settings.get("source"), grid_of(source))
        return torch.from_numpy(np.stack(rows).astype(np.complex128)), settings
