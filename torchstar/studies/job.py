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

from torchstar.api.sources import load, scenario_of, with_keys
from torchstar.errors import InputError, StatusWarning, blaming
from torchstar.io.arrays import ARRAY_SUFFIXES
from torchstar.io.atomic import PathLike, folder_files, scratch_folder
from torchstar.io.fingerprint import fingerprint, warn_unless_comparable
from torchstar.io.overrides import merged
from torchstar.io.sources import read_source
from torchstar.io.states import check_states
from torchstar.networks.checkpoint import checkpoint_path, read_checkpoint
from torchstar.problem.options import Options
from torchstar.sources.source import Source
from torchstar.studies.arguments import (
    design_options,
    own_name,
    require_single,
    unused_name,
)
from torchstar.studies.grid import (
    OBJECT,
    OPTION_KEYS,
    Axes,
    as_text,
    file_in,
    is_object,
    option_values,
    parse_axes,
    require_apart,
)

_OBLONG = 4  # columns for each row, above which a grid is no longer what `elements` suggests

Contents = bytes | dict[str, bytes]
"""A file's bytes, or those of a folder's files by their names."""

# Running a user's code may change it, as when it appends to a log. So this process remembers, for
# the digest that an object has after a sweep, the one that it had before.
_BEFORE_RUNNING: dict[str, str] = {}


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
    objects: dict[str, Any] = field(default_factory=dict)  # by the texts that stand for them
    loaded: Source | None = None  # in place of a source file

    @contextmanager
    def identified(self, axes: Axes) -> Iterator[dict[str, Any]]:
        """All that the results depend on, as JSON. Points are solved inside this context."""
        source = _digest(self.content)
        if (loaded := self.loaded) is not None:
            source = fingerprint((scenario_of(loaded) or loaded, str(loaded.dtype)))
        now = {text: fingerprint(each) for text, each in self.objects.items()}
        for text, digest in now.items():
            warn_unless_comparable(text.removeprefix(OBJECT), digest, "sweep")
        digests = {text: _BEFORE_RUNNING.get(digest, digest) for text, digest in now.items()}
        try:
            yield {
                "source_sha256": source,
                "files": {name: _digest(each) for name, each in self.files.items()} | digests,
                "overrides": list(self.overrides.items()),
                "options": self.options,
                "axes": list(axes.items()),
            }
        finally:
            for text, each in self.objects.items():
                _BEFORE_RUNNING[fingerprint(each)] = digests[text]


def _read(path: Path) -> Contents:
    if path.is_dir():
        return {each.name: each.read_bytes() for each in folder_files(path)}
    return path.read_bytes()


def named_files(axes: Axes, options: Mapping[str, Any]) -> dict[str, Contents]:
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
            if not is_object(table):
                check_states(table, options.get("ports"))
    return files


def job_of(
    source: Source | PathLike,
    vary: Mapping[str, Any],
    given: Mapping[str, Any],
    overrides: Mapping[str, Any] | None,
    device: str,
    threads: int,
) -> tuple[Job, Axes]:
    """From the arguments of `sweep`, which are checked here as far as no source is needed."""
    objects: dict[str, Any] = {}

    def text_for(key: str, value: Any) -> Any:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if value is None or isinstance(value, str | int | float):
            return value
        if getattr(value, "shape", None) == ():
            return value.item()
        if key == "states":
            with recorded_warnings():
                check_states(value)
        elif isinstance(value, type):
            raise InputError(f"{key}: {value.__name__} is a class; give one, as {value.__name__}()")
        known = next((text for text, each in objects.items() if each is value), None)
        name = own_name(value) if callable(value) else key
        objects[text := known or unused_name(OBJECT + name, objects)] = value
        return text

    require_single(source)
    if not isinstance(overrides, Mapping | None):
        raise InputError('overrides: give a dictionary such as {"surface.rows": 16}')
    axes, options = parse_axes(vary, text_for), design_options(given)
    options["ports"] = Options(**{k: v for k, v in options.items() if k not in axes}).ports
    options = {key: text_for(key, value) for key, value in options.items()}
    with blaming("overrides"):
        keys = as_text(overrides or {})
    require_apart(axes, options, keys)
    loaded = source if isinstance(source, Source) else None
    file = ("", b"") if isinstance(source, Source) else read_source(source)
    files = named_files(axes, options)
    return Job(*file, keys, options, device, threads, files, objects, loaded), axes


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
            loaded = self._job.loaded
            if self._job.suffix.lower() in ARRAY_SUFFIXES or (loaded and not scenario_of(loaded)):
                raise InputError("elements: an array file's are fixed; vary them on a scenario")
            keys |= grid_for(keys.pop("elements"))
        overrides = merged(self._job.overrides, keys)
        if self._job.loaded is not None:
            return with_keys(self._job.loaded, overrides).to(self._job.device)
        return load(self._source, overrides=overrides, device=self._job.device)

    def options_at(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """With the user's objects, and the files where they are on this machine."""
        options = self._job.options | {k: v for k, v in point.items() if k in OPTION_KEYS}
        if point.get("states", "") is None:  # Ideal elements stand beside the tables.
            options["ports"] = None
        for key, value in options.items():
            if (name := file_in(key, value)) in self._copies:
                options[key] = value.replace(name, self._copies[name], 1)
            elif is_object(value):
                options[key] = self._job.objects.get(value, value)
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
