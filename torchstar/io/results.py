"""Result files, as in docs/2-reference/files.md. Every released version must stay readable."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError, blaming, warn
from torchstar.io.arrays import ARRAY_SUFFIXES, read_arrays, variable_names, write_arrays
from torchstar.io.atomic import PathLike, as_path, require_inputs_kept, require_writable
from torchstar.io.elements import save_elements
from torchstar.io.states import STORED, stored_arrays, stored_table
from torchstar.precoders.scheme import Precoding
from torchstar.problem.solution import Solution
from torchstar.scenario.schema import SIDES
from torchstar.search.run import Status
from torchstar.sources.arrays import scalar

FORMAT_VERSION = 1
_WITH_AXES = 2  # the version of a result whose surface is not N numbers a side
AXES, CONTROL = "surface_axes", "control_"
RESULT_SUFFIXES = (*ARRAY_SUFFIXES, ".csv")

_HISTORIES = ("history", "history_evaluations", "history_seconds")
_REQUIRED = ("iterations", *_HISTORIES)
_TEXTS = ("ceiling_cause", "algorithm", AXES)
_OTHERS = (
    "coefficients",
    "status",
    "seconds",
    "settings",
    "utility",
    "parameters",
    "surface_model",
    "controls",
    *_TEXTS,
    "states",
)
_OPTIONAL = tuple(each.name for each in fields(Solution) if each.name not in (*_REQUIRED, *_OTHERS))
_BY_NAME = {"parameters": "parameter_", "controls": CONTROL}
_PER_USER = ("user_rates", "user_rates_p5", "power_shares")


def _variables(prefix: str, names: Iterable[str]) -> dict[str, str]:
    """For each parameter's name, one that MATLAB takes and that differs in more than its case."""
    variables: dict[str, str] = {}
    for index, name in enumerate(names):
        plain = prefix + re.sub(r"\W", "_", name, flags=re.ASCII)[:45]
        plain = plain if prefix == CONTROL else plain.lower()  # as released versions wrote them
        taken = plain.lower() in map(str.lower, variables.values())
        variables[name] = f"{plain}_{index}" if taken else plain
    return variables


def side_axis(axes: str | None) -> int:
    """Of a `Solution`'s coefficients."""
    return -1 - len((axes or "N").removeprefix("S"))


def require_diagonal(path: PathLike | None, diagonal: bool) -> None:
    if path is not None and not diagonal and as_path(path).suffix.lower() == ".csv":
        raise InputError(f"{path}: a row for each element cannot hold it; use .mat or .npz")


def save_result(solution: Solution, path: PathLike) -> None:
    """Write a solution to a .npz or .mat file, or its surface alone to .csv; atomically."""
    suffix = require_writable(path, RESULT_SUFFIXES).suffix.lower()
    if not isinstance(solution, Solution):
        raise InputError(f"solution: got {type(solution).__name__}; give what solve returned")
    origins = solution.settings.get("source")
    files = [each.get("file") for each in np.ravel([origins]) if isinstance(each, dict)]
    require_inputs_kept([path], [*files, solution.settings.get("states")])
    if suffix == ".csv":
        require_diagonal(path, solution.surface_axes is None)
        if solution.states is not None and solution.states.band is not None:
            warn(
                f"{path}: its coefficients are those at the carrier, which evaluate would take for "
                "all subcarriers; to score the band again, use .mat or .npz"
            )
        save_elements(solution, path, grid_in(solution.settings))
        return
    tensors = dict(
        zip(SIDES, solution.coefficients.unbind(side_axis(solution.surface_axes)), strict=True)
    )
    tensors |= {name: getattr(solution, name) for name in (*_REQUIRED, "rate", *_OPTIONAL)}
    settings = {**solution.settings, "batch_shape": list(solution.iterations.shape)}
    for field, prefix in _BY_NAME.items():
        if (values := getattr(solution, field)) is not None:
            settings[field] = variables = _variables(prefix, values)
            tensors |= {variables[name]: each for name, each in values.items()}
    arrays = {name: each.numpy(force=True) for name, each in tensors.items() if each is not None}
    # MATLAB has no 0-D or 1-D arrays, and drops trailing axes.
    settings["shapes"] = {name: each.shape for name, each in arrays.items()}
    if (table := solution.states) is not None:
        arrays |= stored_arrays(table)
    texts = {name: text for name in _TEXTS if (text := getattr(solution, name))}
    write_arrays(
        path,
        {
            "format_version": _WITH_AXES if solution.surface_axes else FORMAT_VERSION,
            **arrays,
            **texts,
            "status": np.array(solution.status, dtype=str),
            "seconds": solution.seconds,
            "settings": json.dumps(settings),
        },
    )


def save_precoding(precoding: Precoding, path: PathLike) -> None:
    """Write a precoder to a .npz or .mat file, atomically."""
    names: tuple[str, ...] = ("precoders", "powers", "sinr", "rate", "user_rates")
    names += ("owner",) if precoding.owner is not None else ()
    arrays = {name: getattr(precoding, name).numpy(force=True) for name in names}
    write_arrays(path, {"format_version": FORMAT_VERSION, **arrays})


def settings_in(values: dict[str, Any]) -> dict[str, Any]:
    version = scalar("format_version", values.get("format_version", FORMAT_VERSION))
    if version not in (FORMAT_VERSION, _WITH_AXES):
        raise InputError(
            f"format_version: this release reads versions up to {_WITH_AXES}, not {version}; "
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


def is_result(path: PathLike) -> bool:
    with blaming(path):
        return {"format_version", "settings"} <= variable_names(as_path(path))


def load_result(path: PathLike) -> Solution:
    """A solution from a result file, on the CPU and in the precision that it was saved in.

    No code is run, so an own utility comes back as its `parameters` alone.
    """
    with blaming(path):
        settings = settings_in(read_arrays(as_path(path), ("format_version",), ("settings",)))
        try:
            named = {field: settings.pop(field, None) for field in _BY_NAME}
            variables = [x.lower() for each in named.values() for x in dict(each or {}).values()]
            result = "sinr" if named["parameters"] is None else "value"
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
            values = read_arrays(as_path(path), (*required, *variables), optional)
            batch = tuple(settings.pop("batch_shape"))
            shapes = _shapes(settings, values, batch)

            def tensor(name: str) -> Tensor:
                return torch.from_numpy(
                    np.array(values[name.lower()]).reshape(shapes.get(name, batch)).copy()
                )

            statuses = tuple(Status(word.strip()) for word in np.ravel(values["status"]))
            tensors = {k: tensor(k) if k in values else None for k in (*_REQUIRED, *_OPTIONAL)}
            texts = {name: scalar(name, values.get(name, [])) for name in _TEXTS}
            by_name: dict[str, Any] = {
                k: each and {n: tensor(v) for n, v in each.items()} for k, each in named.items()
            }
            return Solution(
                coefficients=torch.stack(list(map(tensor, SIDES)), side_axis(texts[AXES])),
                status=statuses if batch else statuses[0],
                seconds=float(scalar("seconds", values["seconds"])),
                settings=settings,
                states=stored_table(values, settings["states"]) if "state" in values else None,
                **by_name,
                **texts,
                **tensors,  # type: ignore[arg-type]
            )
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"the result is damaged ({error}); save it again") from None


def grid_in(settings: dict[str, Any]) -> tuple[int, int] | None:
    with suppress(KeyError, TypeError, ValueError):
        if "grid" in settings:
            rows, columns = settings["grid"]
            return rows, columns
        # Releases 0.1 and 0.2 have it only in a single scenario's keys.
        surface = settings["source"]["scenario"]["surface"]
        return surface["rows"], surface["columns"]
    return None
