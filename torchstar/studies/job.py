"""What the points of a sweep share. It holds its files' bytes, so it can run on any machine."""

import hashlib
import math
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchstar.api import load
from torchstar.errors import InputError
from torchstar.io.arrays import ARRAY_SUFFIXES
from torchstar.io.overrides import merged
from torchstar.io.states import load_states
from torchstar.sources.source import Source
from torchstar.studies.grid import OPTION_KEYS, file_in

_OBLONG = 4  # columns for each row, above which a grid is no longer what `elements` suggests


@dataclass(frozen=True)
class Job:
    suffix: str
    content: bytes  # of the source file
    overrides: dict[str, Any]
    options: dict[str, Any]
    device: str
    threads: int
    files: dict[str, bytes] = field(default_factory=dict)  # utilities and tables, by their names

    def identity(self, axes: Mapping[str, list[Any]]) -> dict[str, Any]:
        """All that the results depend on, as JSON."""
        return {
            "source_sha256": hashlib.sha256(self.content).hexdigest(),
            "files": {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items()},
            "overrides": list(self.overrides.items()),
            "options": self.options,
            "axes": list(axes.items()),
        }


def named_files(axes: Mapping[str, list[Any]], options: Mapping[str, Any]) -> dict[str, bytes]:
    """Those that the options and the axes name. They are read, and not run."""
    names = [file_in(key, each) for key in options for each in axes.get(key, [options[key]])]
    files = {}
    for name in filter(None, names):
        try:
            files[name] = Path(name).read_bytes()
        except OSError as error:
            raise InputError(f"{name}: cannot be read ({error.strerror}); check the path") from None
    with hearing():  # A slip in one table must not cost the points of the others.
        for table in filter(None, axes.get("states", [options["states"]])):
            load_states(table)
    return files


@contextmanager
def hearing() -> Iterator[list[str]]:
    """Collects warnings for a point's row. Its status already says if it did not converge."""
    texts: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", r"\w+ did not converge")
        warnings.showwarning = lambda message, *_, **__: texts.append(str(message))
        yield texts


def grid_for(elements: int) -> dict[str, int]:
    """The grid nearest to square, and no taller than it is wide."""
    rows = next(count for count in range(math.isqrt(elements), 0, -1) if not elements % count)
    if elements // rows > _OBLONG * rows:
        message = f"{elements} elements make no squarer grid than {rows}×{elements // rows}"
        warnings.warn(message, stacklevel=2)
    return {"surface.rows": rows, "surface.columns": elements // rows}


class Unpacked:
    """A job whose files are in `folder`."""

    def __init__(self, job: Job, folder: Path) -> None:
        self._job, self._source = job, folder / f"source{job.suffix}"
        self._source.write_bytes(job.content)
        self._copies: dict[str, str] = {}
        for index, (name, data) in enumerate(job.files.items()):
            with suppress(
                OSError
            ):  # Where it was written, a utility can still find its neighbours.
                if Path(name).read_bytes() == data:
                    continue
            copy = folder / str(index) / Path(name).name
            copy.parent.mkdir()
            copy.write_bytes(data)
            self._copies[name] = str(copy)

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


@contextmanager
def unpacked(job: Job) -> Iterator[Unpacked]:
    with tempfile.TemporaryDirectory() as folder:
        yield Unpacked(job, Path(folder))
