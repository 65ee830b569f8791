"""Outputs appear whole or not at all, and their place is checked before the work starts."""

import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from torchstar.errors import InputError, warn

PathLike = str | os.PathLike[str]
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_CODE = re.compile(r"(.+\.py):\w+", re.IGNORECASE)
TOUCHSTONE = re.compile(r"\.(s\d+p|ts)", re.IGNORECASE)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"got {type(path).__name__} for a file's name; give text or a path")
    return Path(path)


class _WriteError(InputError):
    """The system refused a write."""


@contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _WriteError(
            f"{path}: cannot write there ({error.strerror}); choose another place"
        ) from None


@contextmanager
def dispensable(what: str) -> Iterator[None]:
    """A failed write ends the block with a warning. A log or a plot must not cost a result."""
    try:
        yield
    except _WriteError as error:
        warn(f"{what} could not be saved: {error}")


def code_file(value: object) -> str | None:
    """The file in `FILE.py:NAME`, or None for any other value."""
    match = _CODE.fullmatch(value) if isinstance(value, str) else None
    return match[1] if match else None


def folder_files(folder: Path) -> list[Path]:
    """The files that are read when a folder is an input, which are its Touchstone files."""
    return sorted(each for each in folder.iterdir() if TOUCHSTONE.fullmatch(each.suffix))


def _files_of(given: object) -> Iterator[PathLike]:
    if isinstance(given, str | os.PathLike):
        yield code_file(given) or given
        with suppress(OSError, ValueError):
            yield from folder_files(Path(given))
    origin = getattr(given, "origin", None)  # of a loaded source, or a list for a batch
    for each in origin if isinstance(origin, list) else [origin]:
        if isinstance(each, dict) and "file" in each:
            yield each["file"]


def require_inputs_kept(outputs: Iterable[PathLike | None], inputs: Iterable[object]) -> None:
    """Refuse an output that is one of the input files, under whatever name or link.

    An input may be a file, a folder, `FILE.py:NAME` or a loaded source. Other values are passed
    over, so a caller can give all its options.
    """
    files = [file for given in inputs for file in _files_of(given)]
    for output in (as_path(each) for each in outputs if each is not None):
        for file in files:
            try:
                same = output.samefile(file)
            except (OSError, ValueError):  # One of the two does not exist.
                continue
            if same:
                raise InputError(
                    f"{output}: that is the input {file}; choose another name for the output"
                )


def _partial_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


def _try_writing(folder: Path) -> None:
    # On Windows `tempfile` would retry without end in a folder that denies writing.
    probe = _partial_in(folder)
    probe.touch(exist_ok=False)
    probe.unlink()


def require_writable(path: PathLike, suffixes: Sequence[str]) -> Path:
    """Refuse an output file that cannot be written."""
    target = as_path(path)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{path}: give an output name that ends in {' or '.join(suffixes)}")
    with writing_to(path):
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: that is not a file; give a file's name")
        if not target.parent.is_dir():
            raise InputError(f"{path}: the folder {target.parent} does not exist; create it first")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path}: that file is read-only; choose another name")
        _try_writing(target.parent)
    return target


def writable_folder(path: PathLike) -> Path:
    """Create an output folder if need be, and refuse one that cannot be written to."""
    folder = as_path(path)
    with writing_to(path):
        folder.mkdir(parents=True, exist_ok=True)
        _try_writing(folder)
    return folder


@contextmanager
def scratch_folder(files: Iterable[tuple[str, bytes]] = ()) -> Iterator[Path]:
    """A temporary folder that holds these `files`, by their relative paths."""
    with ExitStack() as stack:
        try:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for name, data in files:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(data)
        except OSError as error:
            raise InputError(
                f"cannot write temporary files ({error.strerror}); free some space, or set TMPDIR "
                "to another folder"
            ) from None
        yield folder


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only once it is complete."""
    target = Path(path).resolve()
    partial = _partial_in(target.parent)
    with writing_to(path):
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
