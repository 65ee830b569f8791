"""What the points of a sweep share. It holds its files' bytes, so it can run on any machine."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchstar.api.sources import SourceLike, scenario_of, with_keys
from torchstar.errors import InputError, StatusWarning, blaming
from torchstar.io.atomic import PathLike, code_file, folder_files, scratch_folder
from torchstar.io.code import user_object
from torchstar.io.fingerprint import fingerprint, warn_unless_comparable
from torchstar.io.overrides import merged
from torchstar.io.sources import read_source
from torchstar.io.states import check_states
from torchstar.networks.checkpoint import checkpoint_path, read_checkpoint
from torchstar.problem.option_table import OPTIONS
from torchstar.problem.options import Options, is_own
from torchstar.sources.source import Source
from torchstar.studies.arguments import (
    design_options,
    own_name,
    require_single,
    source_keys,
    unused_name,
)
from torchstar.studies.curves import common_holdout, parse_curves, require_curves_apart
from torchstar.studies.grid import (
    OBJECT,
    Axes,
    Curves,
    as_text,
    file_in,
    grids,
    is_object,
    option_values,
    parse_axes,
    require_apart,
)
from torchstar.tensors import resolve_device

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
    function: str | None = None  # likewise: FILE.py:NAME, or the text that stands for it
    curves: Curves = field(default_factory=dict)

    @contextmanager
    def identified(self, axes: Axes) -> Iterator[dict[str, Any]]:
        """All that the results depend on, as JSON. Points are solved inside this context."""
        source = _digest(self.function.encode() if self.function else self.content)
        if (loaded := self.loaded) is not None:
            origin = loaded.origin if loaded.kind == "function" else scenario_of(loaded)
            source = fingerprint((origin or loaded, str(loaded.dtype)))
        now = {text: fingerprint(each) for text, each in self.objects.items()}
        if self.function and code_file(self.function):  # It may use its neighbours, and data files.
            now[self.function] = fingerprint(user_object("source", self.function), quick=True)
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
                "curves": list(self.curves.values()),  # A label changes no result.
            }
        finally:
            for text, each in self.objects.items():
                _BEFORE_RUNNING[fingerprint(each)] = digests[text]


def _read(name: PathLike) -> Contents:
    try:
        if (path := Path(name)).is_dir():
            return {each.name: each.read_bytes() for each in folder_files(path)}
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror}); check the path") from None


def named_files(axes: Axes, options: Mapping[str, Any]) -> dict[str, Contents]:
    """The files and folders that the points' options name. They are read, and not run."""
    files = {}
    for key, value in option_values(axes, {k: v for k, v in options.items() if k not in axes}):
        if not (name := file_in(key, value)):
            continue
        path: PathLike = name
        if key == "checkpoint":
            read_checkpoint(path := checkpoint_path(name))
        files[name] = _read(path)
    with recorded_warnings():  # A slip in one table must not cost the points of the others.
        for table in filter(None, axes.get("states", [options["states"]])):
            if not is_object(table):
                check_states(table, axes.get("ports", [options.get("ports")])[0])
    return files


def job_of(
    source: SourceLike,
    vary: Mapping[str, Any],
    given_curves: Mapping[str, Any] | None,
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
        elif isinstance(value, type) and key != "surface_model":
            raise InputError(f"{key}: {value.__name__} is a class; give one, as {value.__name__}()")
        known = next((text for text, each in objects.items() if each is value), None)
        # As release 0.4's journals have it. Rows get the name as it was typed.
        name = re.sub(r"[^\w-]", "", own_name(value).rpartition(":")[2]) if callable(value) else key
        objects[text := known or unused_name(OBJECT + (name or "method"), objects)] = value
        return text

    require_single(source)
    if not isinstance(overrides, Mapping | None):
        raise InputError('overrides: give a dictionary such as {"surface.rows": 16}')
    axes, options = parse_axes(vary, text_for), design_options(given)
    options["ports"] = Options(**{k: v for k, v in options.items() if k not in axes}).ports
    options = {key: text_for(key, value) for key, value in options.items()}
    with blaming("overrides"):
        keys = as_text(overrides or {})
    if curves := parse_curves(given_curves, text_for):
        require_curves_apart(curves, axes, options, keys)
    else:
        require_apart(axes, options, keys)
    loaded = source if isinstance(source, Source) else None
    function = text_for("source", source) if is_own(source) else None
    file = ("", b"") if loaded is not None or function else read_source(source)  # type: ignore[arg-type]
    files = {k: v for each in grids(axes, curves) for k, v in named_files(each, options).items()}
    if name := code_file(function):
        files[name] = _read(name)
    return Job(
        *file, keys, options, device, threads, files, objects, loaded, function, curves
    ), axes


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collects warnings for a point's row. Its status already says if it did not converge."""
    texts: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", StatusWarning)
        warnings.showwarning = lambda message, *_, **__: texts.append(str(message))
        yield texts


@dataclass(frozen=True)
class Unpacked:
    """A job whose files are on this machine's disk."""

    _job: Job
    _source: Path
    _copies: dict[str, str]  # by the names that the user gave

    def _here(self, value: Any, file: str | None) -> Any:
        """The user's object, or the `file` that the value names where it is on this machine."""
        if file in self._copies:
            return value.replace(file, self._copies[file], 1)
        return self._job.objects.get(value, value) if is_object(value) else value

    def source_at(self, point: Mapping[str, Any]) -> Source:
        job = self._job
        given = self._here(job.function, code_file(job.function)) if job.function else self._source
        given = given if job.loaded is None else job.loaded
        overrides = merged(job.overrides, source_keys(point, given))
        return with_keys(given, overrides).to(resolve_device(job.device))

    def options_at(self, point: Mapping[str, Any]) -> dict[str, Any]:
        options = self._job.options | {k: v for k, v in point.items() if k in OPTIONS}
        if point.get("states", "") is None:  # Ideal elements stand beside the tables.
            options["ports"] = None
        options = {key: self._here(value, file_in(key, value)) for key, value in options.items()}
        return options | {"test_share": common_holdout(self._job.curves, self._job.options)}

    def as_typed(self, message: str) -> str:
        """With the files as the user named them."""
        for name, copy in self._copies.items():
            message = message.replace(copy, name)
        return message.removeprefix(f"{self._source}: ")


def _is_code_in_place(name: str, contents: Contents) -> bool:
    with suppress(InputError):
        return name.lower().endswith(".py") and _read(name) == contents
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
