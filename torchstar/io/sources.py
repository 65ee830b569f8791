"""Presets, scenario files, statistics files and channel files."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchstar.channels.arrays import numeric, per_user
from torchstar.channels.build import statistics_from_scenario, watts
from torchstar.channels.measured import parse_impairments, parse_levels, statistics_from_matrices
from torchstar.channels.statistics import Statistics, with_origin
from torchstar.errors import InputError, blaming, require_choice, suggestion
from torchstar.io.arrays import ARRAY_SUFFIXES, read_arrays
from torchstar.io.atomic import PathLike
from torchstar.io.overrides import apply_overrides, key_path
from torchstar.io.text import read_text
from torchstar.limits import require_memory
from torchstar.scenario.schema import Impairments, Scenario

PRESETS = {
    path.stem: path
    for path in sorted((Path(__file__).parents[1] / "scenario/presets").glob("*.yaml"))
}

_LEVELS = ("noise_dbm", "power_dbm")
_MATRICES = ("bs_correlation", "incident_correlation", "user_correlation", "path_gain", "side")
_OPTIONAL = ("priority", "weight", *Impairments.model_fields)


def _locate(source: PathLike) -> Path:
    if isinstance(source, str) and source in PRESETS:
        return PRESETS[source]
    path = Path(source)
    try:
        if path.is_file():
            return path
    except (OSError, ValueError):
        pass
    raise InputError(
        f"no such file; check the path, or for a preset {suggestion(str(source), PRESETS)}"
    )


def read_source(source: PathLike) -> tuple[str, bytes]:
    """The ending and the bytes of a SOURCE, for loading it on another machine."""
    with blaming(source):
        path = _locate(source)
        require_memory(4 * path.stat().st_size, "this file", "save only the statistics in it")
        try:
            return path.suffix, path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror}); check the path") from None


def _numbers_from_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers_from_text(each) for each in value]
    if isinstance(value, bool):
        return str(value)  # so that it is refused like any other word
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _read_values(
    path: Path, required: Sequence[str], overrides: Mapping[str, Any]
) -> dict[str, Any]:
    changes = {}
    for written, value in overrides.items():
        key = ".".join(key_path(written)).removeprefix("impairments.")
        require_choice("key to set", key, (*required, *_OPTIONAL))
        changes[key] = _numbers_from_text(value)
    needed = [key for key in required if key not in changes]
    values = read_arrays(path, needed, _OPTIONAL) | changes
    # MATLAB's [] leaves an optional key at its default.
    return {k: v for k, v in values.items() if k in required or 0 not in getattr(v, "shape", ())}


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def load_statistics(source: PathLike, overrides: Mapping[str, Any]) -> Statistics:
    """The statistics of any SOURCE, float64 on the CPU."""
    with blaming(source):
        path = _locate(source)
        if path.suffix.lower() not in ARRAY_SUFFIXES:
            data = read_text(path)
            if not isinstance(data, dict):
                raise InputError("it holds no keys; give a scenario with at least a list of users")
            plain = {key: _plain(value) for key, value in overrides.items()}
            return statistics_from_scenario(Scenario.parse(apply_overrides(data, plain)))
        statistics = statistics_from_matrices(
            **_read_values(path, (*_MATRICES, *_LEVELS), overrides)
        )
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        changes = {key: _plain(value) for key, value in overrides.items()}
        return with_origin(
            statistics, {"file": str(source), "sha256": digest, "overrides": changes}
        )


def load_channels(source: PathLike, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A channel file as the arguments of `optimal_precoder`: unit noise, and power in watts."""
    with blaming(source):
        values = _read_values(Path(source), ("channels", *_LEVELS), overrides)
        channels = numeric("channels", values.pop("channels")).astype(np.complex128)
        if channels.ndim > 2:
            raise InputError(f"channels: got shape {channels.shape}; give (M, K), a column a user")
        channels = channels.reshape(-1, 1) if channels.ndim < 2 else channels
        levels = parse_levels(*(values.pop(key) for key in _LEVELS))
        shares = {
            key: per_user(key, values.pop(key, None), channels.shape[1]) for key in _OPTIONAL[:2]
        }
        # Phase noise belongs to the surface, so given channels already contain it.
        hardware = parse_impairments(values).model_dump(exclude={"phase_concentration"})
        return {
            "channels": torch.from_numpy(channels / watts(levels.noise_dbm) ** 0.5),
            "power": watts(levels.power_dbm),
            **shares,
            **hardware,
        }
