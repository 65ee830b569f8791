"""Outputs appear whole or not at all, and their place is checked before the work starts."""

import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torchstar.errors import InputError

PathLike = str | os.PathLike[str]
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"got {type(path).__name__} for a file's name; give text or a path")
    return Path(path)


@contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot write there ({error.strerror}); choose another place"
        ) from None


def require_writable(path: PathLike, suffixes: Sequence[str], source: object = None) -> Path:
    """Refuse an output file that cannot be written, or that would replace the input `source`."""
    target = as_path(path)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{path}: give an output name that ends in {' or '.join(suffixes)}")
    with writing_to(path):
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: that is not a file; give a file's name")
        if not target.parent.is_dir():
            raise InputError(f"{path}: the folder {target.parent} does not exist; create it first")
        if isinstance(source, str | os.PathLike) and target.resolve() == Path(source).resolve():
            raise InputError(f"{path}: that is the input; choose another name for the output")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path}: that file is read-only; choose another name")
        tempfile.TemporaryFile(dir=target.parent).close()
    return target


def writable_folder(path: PathLike) -> Path:
    """Create an output folder if need be, and refuse one that cannot be written to."""
    folder = as_path(path)
    with writing_to(path):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    return folder


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only once it is complete."""
    target = Path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    with writing_to(path):
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
