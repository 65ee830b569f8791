"""Result files. docs/files.md describes the format; every released version must stay readable."""

import json
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError, blaming
from torchstar.io.arrays import ARRAY_SUFFIXES, read_arrays, write_arrays
from torchstar.io.atomic import PathLike, as_path, require_inputs_kept, require_writable
from torchstar.io.elements import load_elements, save_elements
from torchstar.io.states import STORED, stored_table
from torchstar.precoders.scheme import Precoding
from torchstar.problem.solution import Solution
from torchstar.scenario.schema import SIDES
from torchstar.search.run import Status
from torchstar.sources.arrays import flattened, numeric, scalar
from torchstar.sources.source import Source

FORMAT_VERSION = 1
RESULT_SUFFIXES = (*ARRAY_SUFFIXES, ".csv")

_HISTORIES = ("history", "history_evaluations", "history_seconds")
_REQUIRED = ("iterations", *_HISTORIES)
_TEXTS = ("ceiling_cause", "algorithm")
_OTHERS = (
    "coefficients",
    "status",
    "seconds",
    "settings",
    "utility",
    "parameters",
    *_TEXTS,
    "states",
)
_OPTIONAL = tuple(each.name for each in fields(Solution) if each.name not in (*_REQUIRED, *_OTHERS))
_PER_USER = ("user_rates", "user_rates_p5", "power_shares")


def _variables(names: Iterable[str]) -> dict[str, str]:
    """For each parameter's name, one that MATLAB takes and that differs in more than its case."""
    variables: dict[str, str] = {}
    for index, name in enumerate(names):
        plain = "parameter_" + re.sub(r"\W", "_", name.lower(), flags=re.ASCII)[:45]
        variables[name] = f"{plain}_{index}" if plain in variables.values() else plain
    return variables


def save_result(solution: Solution, path: PathLike) -> None:
    """Write a solution to a .npz or .mat file, or its surface alone to .csv; atomically."""
    suffix = require_writable(path, RESULT_SUFFIXES).suffix.lower()
    if not isinstance(solution, Solution):
        raise InputError(f"solution: got {type(solution).__name__}; give what solve returned")
    origins = solution.settings.get("source")
    files = [each.get("file") for each in np.ravel([origins]) if isinstance(each, dict)]
    require_inputs_kept([path], [*files, solution.settings.get("states")])
    if suffix == ".csv":
        save_elements(solution, path, _grid_in(solution.settings))
        return
    tensors = dict(zip(SIDES, solution.coefficients.unbind(-2), strict=True))
    tensors |= {name: getattr(solution, name) for name in (*_REQUIRED, "rate", *_OPTIONAL)}
    settings = {**solution.settings, "batch_shape": list(solution.iterations.shape)}
    if solution.parameters is not None:
        settings["parameters"] = variables = _variables(solution.parameters)
        tensors |= {variables[name]: each for name, each in solution.parameters.items()}
    arrays = {name: each.numpy(force=True) for name, each in tensors.items() if each is not None}
    # MATLAB has no 0-D or 1-D arrays, and drops trailing axes.
    settings["shapes"] = {name: each.shape for name, each in arrays.items()}
    if (table := solution.states) is not None:
        arrays |= zip(STORED, (table.coefficients.numpy(), np.array(table.labels)), strict=True)
    texts = {name: text for name in _TEXTS if (text := getattr(solution, name))}
    write_arrays(
        path,
        {
            "format_version": FORMAT_VERSION,
            **arrays,
            **texts,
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


def _shapes(settings: dict[str, Any], values: dict[str, Any], batch: tuple[int, ...]) -> Any:
    """Releases 0.1 and 0.2 stored only the batch's."""
    if "shapes" in settings:
        return settings.pop("shapes")
    shapes = dict.fromkeys((*SIDES, *_HISTORIES, *_PER_USER), (*batch, -1))
    if settings.get("instantaneous"):
        count, users = np.shape(values["powers"])
        shapes |= dict.fromkeys((*SIDES, "powers", "snapshot_rates"), (count, -1))
        shapes |= {"precoders": (count, -1, users), "time_share": (count,)}
    return shapes


def load_result(path: PathLike) -> Solution:
    """A solution from a result file, on the CPU and in the precision that it was saved in.

    No code is run, so an own utility comes back as its `parameters` alone.
    """
    with blaming(path):
        settings = _settings(read_arrays(as_path(path), ("format_version",), ("settings",)))
        try:
            variables = settings.pop("parameters", None)
            result = "sinr" if variables is None else "value"
            required = (
                "format_version",
                *SIDES,
                result,
                *_REQUIRED,
                "status",
                "seconds",
                "settings",
            )
            optional = [name for name in (*_OPTIONAL, *STORED, *_TEXTS, "rate") if name != result]
            values = read_arrays(
                as_path(path), (*required, *dict(variables or {}).values()), optional
            )
            batch = tuple(settings.pop("batch_shape"))
            shapes = _shapes(settings, values, batch)

            def tensor(name: str) -> Tensor:
                return torch.from_numpy(
                    np.array(values[name]).reshape(shapes.get(name, batch)).copy()
                )

            statuses = tuple(Status(word.strip()) for word in np.ravel(values["status"]))
            tensors = {k: tensor(k) if k in values else None for k in (*_REQUIRED, *_OPTIONAL)}
            return Solution(
                coefficients=torch.stack([tensor(side) for side in SIDES], -2),
                status=statuses if batch else statuses[0],
                seconds=float(scalar("seconds", values["seconds"])),
                settings=settings,
                parameters=variables and {name: tensor(each) for name, each in variables.items()},
                states=stored_table(values, settings["states"]) if "state" in values else None,
                **{name: scalar(name, values.get(name, [])) for name in _TEXTS},
                **tensors,  # type: ignore[arg-type]
            )
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"the result is damaged ({error}); save it again") from None


def _grid_in(settings: dict[str, Any]) -> tuple[int, int] | None:
    with suppress(KeyError, TypeError, ValueError):
        if "grid" in settings:
            rows, columns = settings["grid"]
            return rows, columns
        # Releases 0.1 and 0.2 have it only in a single scenario's keys.
        surface = settings["source"]["scenario"]["surface"]
        return surface["rows"], surface["columns"]
    return None


def _side(name: str, values: Any, source: Source, count: int | None) -> np.ndarray:
    """[N], or [S, N] for `count` channels."""
    array = numeric(name, values)
    if count and array.shape == (count, source.elements) and (count > 1 or array.ndim > 1):
        return array
    row = flattened(name, array)
    if len(row) != source.elements:
        raise InputError(
            f"{name}: got {len(row)} coefficients for {source.elements} elements; "
            "use the source and the settings that the surface was made for"
        )
    return row


def load_surface(path: PathLike, source: Source) -> tuple[Tensor, dict[str, Any], Tensor | None]:
    """The coefficients [2, N] or [S, 2, N] in a result file or a user's own, a result's settings,
    and transmission's share of time [1] or [S] if the file has one."""
    with blaming(path):
        if as_path(path).suffix.lower() in (".csv", ".tsv", ".txt"):
            return load_elements(as_path(path), source)
        values = read_arrays(as_path(path), SIDES, ("format_version", "settings", "time_share"))
        settings, share = _settings(values), None
        count = source.snapshots if source.snapshots != 1 else None
        several = source.random_users and np.size(values[SIDES[0]]) > source.elements
        if settings.get("instantaneous") or settings.get("drops") or several:
            count = np.size(values[SIDES[0]]) // source.elements
        rows = [_side(side, values[side], source, count) for side in SIDES]
        if rows[0].shape != rows[1].shape:
            raise InputError("reflection: give it the shape of transmission")
        made_for = _grid_in(settings)
        if made_for and source.grid not in (None, made_for):
            message = f"{path} was made for a grid of {made_for}, not {source.grid}"
            warnings.warn(message, stacklevel=2)
        if "time_share" in values:
            share = torch.from_numpy(
                numeric("time_share", values["time_share"]).real.ravel().copy()
            )
            settings.setdefault("protocol", "ts")
        return torch.from_numpy(np.stack(rows, -2).astype(np.complex128)), settings, share
