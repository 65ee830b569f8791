"""Presets, scenario files, statistics files, link files, channel functions and channel files."""

import hashlib
import os
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchstar.errors import InputError, blaming, suggestion
from torchstar.io.arrays import ARRAY_SUFFIXES, flattened
from torchstar.io.atomic import PathLike
from torchstar.io.containers import open_tree
from torchstar.io.functions import load_function
from torchstar.io.gathering import expanded
from torchstar.io.listing import Variables, contents, link_form, warn_of_unused_links
from torchstar.io.overrides import apply_overrides
from torchstar.io.text import null_keys, read_text, without_empties
from torchstar.io.values import Values, changes_of, read_values, renamings
from torchstar.limits import require_memory
from torchstar.problem.option_values import is_own
from torchstar.problem.parts import require_compatible
from torchstar.scenario.layout import value_in_use, warn_of_unused_keys
from torchstar.scenario.schema import AmplifierKeys, Impairments, PilotKeys, Scenario
from torchstar.sources.arrays import numeric, per_user, scalar, vector
from torchstar.sources.drops import source_from_scenario
from torchstar.sources.from_links import links_from_arrays, parse_carrier
from torchstar.sources.from_matrices import (
    parse_impairments,
    parse_levels,
    statistics_from_matrices,
)
from torchstar.sources.layouts import AXES
from torchstar.sources.links import LinkSet
from torchstar.sources.receivers import antennas_of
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
_OF_ANY_SOURCE = (*_OPTIONAL, *PilotKeys.model_fields, *AmplifierKeys.model_fields, "carrier_ghz")
_AXIS_KEYS = ("snapshot_axis", *(f"{link}_axes" for link in AXES))
_OF_LINKS = ("direct_link", "frequencies_ghz", "served", "owner", *_AXIS_KEYS)
ARRAY_KEYS = {*_LEVELS, *_MATRICES, *_LINKS, *_OF_ANY_SOURCE, *_OF_LINKS}
_CARRIER = ("wavelength_m", "carrier_ghz")
_CASCADED = re.compile("cascad|product")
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


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _from_scenario(source: PathLike, path: Path, overrides: Mapping[str, Any]) -> Source:
    written = read_text(path)
    if not isinstance(written, dict):
        raise InputError("it holds no keys; give a scenario with at least a list of users")
    data, empties = without_empties(whole := apply_overrides(written, overrides))
    scenario = Scenario.parse(data)
    loaded = source_from_scenario(scenario)
    for key in (*empties, *_ambiguous_nulls(scenario, written, whole)):
        used = value_in_use(scenario, key)
        warnings.warn(f"{source}: {key} is empty, so {used} is used", stacklevel=2)
    warn_of_unused_keys(scenario)
    return loaded


def _ambiguous_nulls(scenario: Scenario, written: Any, whole: Any) -> list[str]:
    """Null keys that may be lost values, of a file as `written` and as a `whole` with `--set`."""
    nulls, own = null_keys(whole), null_keys(scenario.described())
    if set(own) <= set(nulls):  # A result's settings spell out every key that has no value.
        nulls = [key for key in nulls if key not in own]
    # `--set key=null` is how a key is removed, but nothing sensible follows from no wavelength.
    ambiguous = {*null_keys(written), *_CARRIER} - {"impairments.phase_concentration"}
    if scenario.wavelength_m or scenario.carrier_ghz:
        ambiguous -= set(_CARRIER)
    return [key for key in nulls if key in ambiguous]


def _leaf(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _require_a_kind(source: PathLike, variables: Variables, changes: Mapping[str, Any]) -> bool:
    """Whether it is a link file. One that lacks a link, or is of no kind, is refused."""
    names = {*map(_leaf, variables), *changes}
    if names & {*_LINKS[:2]} and ({*changes} & {*_LINKS[:2]} or not names >= {*_MATRICES[:2]}):
        if names >= {*_LINKS[:2]}:
            return True
        (key,) = {*_LINKS[:2]} - names
        fault = f"{key}: this variable is missing; add it, or name it with --set {key}=NAME"
    elif names & {*_MATRICES[:3]}:
        return False
    else:
        fault = (
            f"its variables are missing: a link file has {' and '.join(_LINKS[:2])}, and a "
            f"statistics file {', '.join(_MATRICES[:4])}; name yours as in --set bs_link=NAME"
        )
    if products := [name for name in variables if _CASCADED.search(_leaf(name))]:
        fault = (
            f"{products[0]} seems to hold cascaded channels, the products of the two links; "
            "they are needed apart, so save them as bs_link and user_link"
        )
    with blaming(source):
        renamings(changes, variables)  # A misspelt name is the first thing to fix.
    error = InputError(f"{source}: {fault}; {contents(variables)}")
    for line in () if products else link_form(source, changes, names):
        error.add_note(line)
    raise error


def _warn_of_links(
    source: PathLike, path: Path, links: LinkSet, values: Values, settled: Collection[str]
) -> None:
    if links.other_layout and path.suffix.lower() == ".mat" and links.snapshots < links.elements:
        warnings.warn(
            f"{source}: the links' axes are guessed as S = {links.snapshots} first and N = "
            f"{links.elements} last, though MATLAB's habit is to put the snapshots last. Name "
            f"them: {links.other_layout}; or to confirm the guess, --set snapshot_axis=first",
            stacklevel=2,
        )
    with open_tree(path) as tree:
        unused = {
            name: each
            for name, each in flattened(tree).items()
            if name not in values.renamed.values() and _leaf(name) not in values.by_key
        }
        warn_of_unused_links(source, unused, links, settled)


def _listed(path: Path) -> Variables:
    """For their names and shapes."""
    with open_tree(path) as tree:
        return {name: expanded(each) for name, each in flattened(tree).items()}


def _from_arrays(
    source: PathLike, path: Path, overrides: Mapping[str, Any], variables: Variables, links: bool
) -> Source:
    changes = changes_of(overrides)
    make: Callable[..., Source] = statistics_from_matrices
    required: tuple[str, ...] = (*_MATRICES, *_LEVELS)
    optional = _OF_ANY_SOURCE
    if links:
        make, required, optional = links_from_arrays, (*_LINKS, *_LEVELS), (*_OF_LINKS, *optional)
    values = read_values(path, required, optional, changes, variables)
    keys = dict(values.by_key)
    # Statistics keep their carrier in their origin, as a scenario's do.
    carrier = None if links else parse_carrier(keys.pop("carrier_ghz", None))
    if not links:
        levels = {name: scalar(name, keys.pop(name, None)) for name in AmplifierKeys.model_fields}
        if AmplifierKeys.parse(levels).active:
            require_compatible({"statistics file": "on", "amplifier": "on"})
    loaded = make(**keys)
    names = {_leaf(name) for name in variables if name not in values.renamed.values()}
    for key in sorted(names.intersection(_FOREIGN).difference(required, optional)):
        kind = "link" if isinstance(loaded, LinkSet) else "statistics"
        warnings.warn(f"{source}: {key} is ignored, since this is a {kind} file", stacklevel=2)
    if isinstance(loaded, LinkSet):
        _warn_of_links(source, path, loaded, values, changes)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    origin: dict[str, Any] = {"file": str(source), "sha256": digest, "overrides": dict(overrides)}
    origin |= {} if carrier is None else {"carrier_ghz": carrier}
    return with_origin(loaded, origin | {"variables": values.listing()})


def load_source(source: PathLike | Callable[..., Any], overrides: Mapping[str, Any]) -> Source:
    """Any SOURCE, float64 on the CPU."""
    if is_own(given := os.fspath(source) if isinstance(source, os.PathLike) else source):
        return load_function(given, overrides)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"source: got {type(source).__name__}; give a preset's name, a path or a function"
        )
    with blaming(source):
        path = _locate(source)
        if path.suffix.lower() == ".py":
            raise InputError(f"name the channel function in it, as in {path.name}:NAME")
        overrides = {key: _plain(value) for key, value in overrides.items()}
        if path.suffix.lower() not in ARRAY_SUFFIXES:
            return _from_scenario(source, path, overrides)
        variables = _listed(path)
    links = _require_a_kind(source, variables, changes_of(overrides))  # Its error has notes.
    with blaming(source):
        return _from_arrays(source, path, overrides, variables, links)


def load_channels(
    source: PathLike, overrides: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, str]]:
    """A channel file as the arguments of `optimal_precoder`, and the variables that were used.

    The channels are at unit noise, and the power is in watts.
    """
    with blaming(source):
        variables, changes = _listed(path := Path(source)), changes_of(overrides)
        read = read_values(path, ("channels", *_LEVELS), (*_OPTIONAL, "owner"), changes, variables)
        values = read.by_key
        if "pilot_dbm" in map(_leaf, variables):
            warnings.warn(
                f"{source}: pilot_dbm is ignored, since the channels are given", stacklevel=2
            )
        if values.pop("phase_concentration", None) is not None:
            warnings.warn(
                f"{source}: phase_concentration is ignored, since given channels already contain "
                "the surface's phase noise",
                stacklevel=2,
            )
        listing = read.listing()
        channels = numeric("channels", values.pop("channels")).astype(np.complex128)
        if channels.ndim > 2:
            raise InputError(f"channels: got shape {channels.shape}; give (M, K), a column a user")
        channels = channels.reshape(-1, 1) if channels.ndim < 2 else channels
        levels = parse_levels(*(values.pop(key) for key in _LEVELS))
        owner = values.pop("owner", None)
        users = channels.shape[1] if owner is None else len(antennas_of(owner))
        shares = {key: per_user(key, values.pop(key, None), users) for key in _OPTIONAL[:2]}
        if owner is not None:
            shares["owner"] = torch.from_numpy(vector("owner", owner)).long()
        hardware = parse_impairments(values).model_dump(exclude={"phase_concentration"})
        scaled = torch.from_numpy(channels / watts(levels.noise_dbm) ** 0.5)
        if (gain := power_of(scaled).mean(0)).any():
            warn_of_unreal_snr(gain, levels.noise_dbm, levels.power_dbm, len(scaled), 1)
        return {"channels": scaled, "power": watts(levels.power_dbm), **shares, **hardware}, listing
