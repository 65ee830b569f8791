"""What the points of a sweep share. It holds its files' bytes, so it can run on any machine."""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchstar.api.sources import load
from torchstar.errors import InputError, StatusWarning
from torchstar.io.arrays import ARRAY_SUFFIXES
from torchstar.io.atomic import folder_files, scratch_folder
from torchstar.io.overrides import merged
from torchstar.io.states import check_states
from torchstar.networks.checkpoint import checkpoint_path, read_checkpoint
from torchstar.sources.source import Source
from torchstar.studies.grid import OPTION_KEYS, file_in, option_values

_OBLONG = 4  # columns for each row, above which a grid is no longer what `elements` suggests

Contents = bytes | dict[str, bytes]
"""A file's bytes, or those of a folder's files by their names."""


def _digest(contents: Contents) -> str:
    if isinstance(contents, dict):
        contents = json.dumps({name: _digest(data) for name, data in contents.items()}).encode()
    return hashlib.sha256(contents).hexdigest()


@dataclass(frozen=True)
class Job:
    suffix: str
    content: bytes  # of the source file
    overrides: dict[str, Any]
    options: dict[str, Any]
    device: str
    threads: int
    files: dict[str, Contents] = field(default_factory=dict)  # that the options name

    def identity(self, axes: Mapping[str, list[Any]]) -> dict[str, Any]:
        """All that the results depend on, as JSON."""
        return {
            "source_sha256": _digest(self.content),
            "files": {name: _digest(contents) for name, contents in self.files.items()},
            "overrides": list(self.overrides.items()),
            "options": self.options,
            "axes": list(axes.items()),
        }


def _read(path: Path) -> Contents:
    if path.is_dir():
        return {each.name: each.read_bytes() for each in folder_files(path)}
    return path.read_bytes()


def named_files(axes: Mapping[str, list[Any]], options: Mapping[str, Any]) -> dict[str, Contents]:
    """The files and folders that the points' options name. They are read, and not run."""
    files = {}
    for key, value in option_values(axes, {k: v for k, v in options.items() if k not in axes}):
        if not (name := file_in(key, value)):
            continue
        path = Path(name)
        if key == "checkpoint":
            read_checkpoint(path := checkpoint_path(name))
        try:
            files[name] = _read(path)
        except OSError as error:
            raise InputError(f"{name}: cannot be read ({error.strerror}); check the path") from None
    with recorded_warnings():  # A slip in one table must not cost the points of the others.
        for table in filter(None, axes.get("states", [options["states"]])):
            check_states(table)
    return files


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collects warnings for a point's row. Its status already says if it did not converge."""
    texts: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", StatusWarning)
        warnings.showwarning = lambda message, *_, **__: texts.append(str(message))
        yield texts


def grid_for(elements: int) -> dict[str, int]:
    """The grid nearest to square, and no taller than it is wide."""
    rows = next(count for count in range(math.isqrt(elements), 0, -1) if not elements % count)
    if elements // rows > _OBLONG * rows:
        message = f"{elements} elements make no squarer grid than {rows}×{elements // rows}"
        warnings.warn(message, stacklevel=2)
    return {"surface.rows": rows, "surface.columns": elements // rows}


@dataclass(frozen=True)
class Unpacked:
    """A job whose files are on this machine's disk."""

    _job: Job
    _source: Path
    _copies: dict[str, str]  # by the names that the user gave

    def source_at(self, point: Mapping[str, Any]) -> Source:
        keys = {key: value for key, value in point.items() if key not in OPTION_KEYS}
        if "elements" in keys:
            if self._job.suffix.lower() in ARRAY_SUFFIXES:
                raise InputError("elements: an array file's are fixed; vary them on a scenario")
            keys |= grid_for(keys.pop("elements"))
        overrides = merged(self._job.overrides, keys)
        return load(self._source, overrides=overrides, device=self._job.device)

    def options_at(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """With the files where they are on this machine."""
        options = self._job.options | {k: v for k, v in point.items() if k in OPTION_KEYS}
        for key, value in options.items():
            if (name := file_in(key, value)) in self._copies:
                options[key] = value.replace(name, self._copies[name], 1)
        return options

    def as_typed(self, message: str) -> str:
        """With the files as the user named them."""
        for name, copy in self._copies.items():
            message = message.replace(copy, name)
        return message.removeprefix(f"{self._source}: ")


def _is_code_in_place(name: str, contents: Contents) -> bool:
    with suppress(OSError):
        return name.lower().endswith(".py") and _read(Path(name)) == contents
    return False


@contextmanager
def unpacked(job: Job) -> Iterator[Unpacked]:
    """Points read copies, so a file that is replaced during a sweep changes none of them."""
    source = f"source{job.suffix}"
    files, places = {source: job.content}, {}
    for index, (name, contents) in enumerate(job.files.items()):
        if _is_code_in_place(name, contents):  # There it can still import its neighbours.
            continue
        places[name] = place = f"{index}/{Path(os.path.abspath(name)).name}"
        if isinstance(contents, dict):
            files |= {f"{place}/{each}": data for each, data in contents.items()}
        else:
            files[place] = contents
    with scratch_folder(files.items()) as folder:
        copies = {name: str(folder / place) for name, place in places.items()}
        yield Unpacked(job, folder / source, copies)
