"""Presets, scenario files, statistics files, link files and channel files."""

import hashlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchstar.errors import InputError, blaming, require_choice, suggestion
from torchstar.io.arrays import ARRAY_SUFFIXES, read_arrays, variable_names
from torchstar.io.atomic import PathLike
from torchstar.io.overrides import apply_overrides, key_path
from torchstar.io.text import read_text, without_empties
from torchstar.limits import require_memory
from torchstar.scenario.layout import value_in_use, warn_of_unused_keys
from torchstar.scenario.schema import Impairments, PilotKeys, Scenario
from torchstar.sources.arrays import numeric, per_user, vector
from torchstar.sources.from_links import links_from_arrays
from torchstar.sources.from_matrices import (
    parse_impairments,
    parse_levels,
    statistics_from_matrices,
)
from torchstar.sources.from_scenario import statistics_from_scenario
from torchstar.sources.links import LinkSet
from torchstar.sources.source import Source, with_origin
from torchstar.sources.units import warn_of_unreal_snr, watts
from torchstar.tensors import power_of

PRESETS = {
    path.stem: path
    for path in sorted((Path(__file__).parents[1] / "scenario/presets").glob("*.yaml"))
}

_LEVELS = ("noise_dbm", "power_dbm")
_MATRICES = ("bs_correlation", "incident_correlation", "user_correlation", "path_gain", "side")
_LINKS = ("bs_link", "user_link", "side")
_OPTIONAL = ("priority", "weight", *Impairments.model_fields)
_DEFAULTS = {"priority": 1, "weight": 1, "kappa_bs": 0, "kappa_ue": 0, "distortion": "per_antenna"}
# Keys that would change the channel, in a kind of file that does not read them.
_FOREIGN = (*_LINKS[:2], "direct_link", "path_gain", "path_gain_db", "rician_db", "noise_figure_db")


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
        require_memory(4 * path.stat().st_size, "this file", "save less in it")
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
    path: Path, required: Sequence[str], optional: Sequence[str], overrides: Mapping[str, Any]
) -> dict[str, Any]:
    changes = {}
    for written, value in overrides.items():
        key = ".".join(key_path(written)).removeprefix("impairments.")
        require_choice("key to set", key, (*required, *optional))
        changes[key] = _numbers_from_text(value)
    values = read_arrays(path, [key for key in required if key not in changes], optional)
    for key in optional:
        if key not in changes and 0 in getattr(values.get(key), "shape", ()):  # MATLAB's []
            if key != "phase_concentration":  # There it is how MATLAB says "none".
                used = _DEFAULTS.get(key, "none")
                warnings.warn(f"{path}: {key} is empty, so {used} is used", stacklevel=2)
            del values[key]
    if "weight" in values and "weight" not in changes:
        weight = vector("weight", values["weight"])
        if (weight == weight[0]).all() and 0 < weight[0] != 1:
            warnings.warn(
                f"{path}: weight is {weight[0]:g} for every user, which only multiplies the power "
                f"budget by {1 / weight[0]:g}; rename it if it means something else",
                stacklevel=2,
            )
    return values | changes


def _listing(values: Mapping[str, Any]) -> dict[str, str]:
    """The variables that were used: a few numbers or words by value, and the rest by shape."""
    listed = {}
    for name, value in values.items():
        if isinstance(value, list):
            listed[name] = f"{len(value)} entries"
        elif (np.size(value) == 1 and not hasattr(value, "toarray")) or isinstance(value, str):
            item = np.asarray(value).item()
            listed[name] = f"{item:g}" if isinstance(item, float) else str(item)
        else:
            listed[name] = "×".join(map(str, np.shape(value)))
    return listed


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _from_scenario(source: PathLike, path: Path, overrides: Mapping[str, Any]) -> Source:
    data = read_text(path)
    if not isinstance(data, dict):
        raise InputError("it holds no keys; give a scenario with at least a list of users")
    data, empties = without_empties(apply_overrides(data, overrides))
    scenario = Scenario.parse(data)
    statistics = statistics_from_scenario(scenario)
    for key in empties:
        used = value_in_use(scenario, key)
        warnings.warn(f"{source}: {key} is empty, so {used} is used", stacklevel=2)
    warn_of_unused_keys(scenario)
    return statistics


def _from_arrays(source: PathLike, path: Path, overrides: Mapping[str, Any]) -> Source:
    names = variable_names(path)
    make: Callable[..., Source] = statistics_from_matrices
    required: tuple[str, ...] = (*_MATRICES, *_LEVELS)
    optional = (*_OPTIONAL, *PilotKeys.model_fields)
    if names & set(_LINKS[:2]) and not names >= set(_MATRICES[:2]):
        make, required = links_from_arrays, (*_LINKS, *_LEVELS)
        optional = ("direct_link", "snapshot_axis", *optional)
    values = _read_values(path, required, optional, overrides)
    loaded = make(**values)
    for key in sorted(names.intersection(_FOREIGN).difference(required, optional)):
        kind = "link" if isinstance(loaded, LinkSet) else "statistics"
        warnings.warn(f"{source}: {key} is ignored, since this is a {kind} file", stacklevel=2)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    origin = {"file": str(source), "sha256": digest, "overrides": dict(overrides)}
    return with_origin(loaded, origin | {"variables": _listing(values)})


def load_source(source: PathLike, overrides: Mapping[str, Any]) -> Source:
    """Any SOURCE, float64 on the CPU."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source: got {type(source).__name__}; give a preset's name or a path")
    with blaming(source):
        path = _locate(source)
        reader = _from_arrays if path.suffix.lower() in ARRAY_SUFFIXES else _from_scenario
        return reader(source, path, {key: _plain(value) for key, value in overrides.items()})


def load_channels(
    source: PathLike, overrides: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, str]]:
    """A channel file as the arguments of `optimal_precoder`, and the variables that were used.

    The channels are at unit noise, and the power is in watts.
    """
    with blaming(source):
        values = _read_values(Path(source), ("channels", *_LEVELS), _OPTIONAL, overrides)
        if values.pop("phase_concentration", None) is not None:
            warnings.warn(
                f"{source}: phase_concentration is ignored, since given channels already contain "
                "the surface's phase noise",
                stacklevel=2,
            )
        listing = _listing(values)
        channels = numeric("channels", values.pop("channels")).astype(np.complex128)
        if channels.ndim > 2:
            raise InputError(f"channels: got shape {channels.shape}; give (M, K), a column a user")
        channels = channels.reshape(-1, 1) if channels.ndim < 2 else channels
        levels = parse_levels(*(values.pop(key) for key in _LEVELS))
        shares = {
            key: per_user(key, values.pop(key, None), channels.shape[1]) for key in _OPTIONAL[:2]
        }
        hardware = parse_impairments(values).model_dump(exclude={"phase_concentration"})
        scaled = torch.from_numpy(channels / watts(levels.noise_dbm) ** 0.5)
        if (gain := power_of(scaled).mean(0)).any():
            warn_of_unreal_snr(gain, levels.noise_dbm, levels.power_dbm, len(scaled), 1)
        return {"channels": scaled, "power": watts(levels.power_dbm), **shares, **hardware}, listing
