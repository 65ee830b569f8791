"""The variables of .npz and .mat files, listed first and read only on demand.

Nothing is unpickled. A value is an array, a sparse matrix, text, or a list (a cell array).
"""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy

from torchstar.errors import InputError
from torchstar.io.foreign import HDF5, refuse_foreign_arrays
from torchstar.io.variables import (
    MAX_DEPTH,
    SEALED_CLASSES,
    Tree,
    Variable,
    refuse_object,
    require_room,
)
from torchstar.limits import require_memory


def _dtype_fields(dtype: np.dtype) -> tuple[str, ...]:
    names = dtype.base.names or ()
    return (*names, *(each for name in names for each in _dtype_fields(dtype.base[name])))


def _npz_tree(archive: zipfile.ZipFile) -> Tree:
    def read(member: str) -> Any:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def refuse(name: str) -> None:
        raise InputError(
            f"{name}: it holds pickled objects, which are never read; save plain arrays"
        )

    tree: Tree = {}
    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(member) as file:
            first = np.lib.format.read_magic(file) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0
                if first
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = header(file)
        name = member.removesuffix(".npy")
        if dtype.itemsize > 64:  # Long text is as large as that many numbers.
            shape = (*shape, dtype.itemsize // 64)
        *folders, leaf = re.split(r"[./]", name)  # A .npz file nests by its names alone.
        place: Any = tree
        for folder in folders:
            place = place.setdefault(folder, {}) if isinstance(place, dict) else place
        reader = partial(refuse, name) if dtype.hasobject else partial(read, member)
        variable = Variable(shape, reader, _dtype_fields(dtype), dtype.hasobject and not shape)
        if isinstance(place, dict) and leaf not in place:
            place[leaf] = variable
        else:
            tree[member] = replace(variable, inside=(leaf,))
    return tree


def _classic_value(name: str, value: Any) -> Any:
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        refuse_object(name)
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return [_classic_value(name, each) for each in value.ravel(order="F")]
    return value


def _classic_fields(value: Any) -> set[str]:
    """The field names at any depth of a cell or struct array."""
    if not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabOpaque):
        return set()
    if names := value.dtype.names:
        return set(names).union(*(_classic_fields(value[name]) for name in names))
    return set().union(*map(_classic_fields, value.flat)) if value.dtype.kind == "O" else set()


def _classic_entry(name: str, value: Any, depth: int) -> "Variable | Tree":
    plain = isinstance(value, np.ndarray) and not isinstance(value, scipy.io.matlab.MatlabOpaque)
    if plain and value.dtype.names and value.size == 1 and depth < MAX_DEPTH:
        return {
            key: _classic_entry(key, value[key].flat[0], depth + 1) for key in value.dtype.names
        }
    shape, inside = tuple(getattr(value, "shape", ())), tuple(sorted(_classic_fields(value)))
    nests = plain and (value.dtype.names or value.dtype.kind == "O") and depth < MAX_DEPTH
    entries = partial(_classic_entries, name, value, depth + 1) if nests else None
    return Variable(shape, partial(_classic_value, name, value), inside, entries=entries)


def _classic_entries(name: str, array: np.ndarray, depth: int) -> list["Variable | Tree"]:
    flat = array.ravel(order="F")
    parts = flat.reshape(-1, 1) if array.dtype.names else flat
    return [_classic_entry(name, each, depth) for each in parts]


def _classic_variable(name: str, stream: io.BytesIO) -> Any:
    return _classic_value(name, scipy.io.loadmat(stream)[name])


def _classic_tree(path: Path, order: Literal["little", "big"]) -> Tree:
    """MATLAB's formats v5 to v7, a variable at a time: one object would break a whole listing."""
    require_memory(2 * path.stat().st_size, "this file", "save less in it")
    with path.open("rb") as file:
        streams = scipy.io.matlab.varmats_from_mat(file)
    tree: Tree = {}
    for name, stream in streams:
        # After the file's header of 128 bytes, a variable states its type and its length.
        raw = stream.getbuffer()
        if len(raw) < 136 + int.from_bytes(raw[132:136], order):
            raise EOFError(f"{name} is cut short")
        try:
            ((_, shape, kind),) = scipy.io.whosmat(stream)
        except TypeError:  # An object. Before SciPy 1.18 its name is found only inside it.
            label, _, kind = scipy.io.loadmat(stream)[name][0].tolist()[:3]
            name = label.decode() if name == "None" else name
            sealed = isinstance(kind, bytes) and kind.decode() in SEALED_CLASSES
            tree[name] = Variable((), partial(refuse_object, name), sealed=sealed)
            continue
        if kind in ("struct", "cell"):
            require_room(name, shape)
            tree[name] = _classic_entry(name, scipy.io.loadmat(stream)[name], 1)
        else:
            tree[name] = Variable(shape, partial(_classic_variable, name, stream))
    return tree


def _version_4_tree(path: Path) -> Tree:
    """MATLAB's format v4, which has no header to know it by."""
    require_memory(4 * path.stat().st_size, "this file", "save less in it")
    try:
        if scipy.io.matlab.matfile_version(str(path))[0] == 0 and (
            values := scipy.io.loadmat(path)
        ):
            return {name: _classic_entry(name, value, 1) for name, value in values.items()}
    except (scipy.io.matlab.MatReadError, ValueError, TypeError, LookupError):
        pass
    raise InputError("this is truncated, or no MAT-file; save it again with: save -v7 FILE")


@contextmanager
def open_tree(path: Path) -> Iterator[Tree]:
    """The file's variables, whichever format its first bytes show. Any fault is an InputError."""
    try:
        with path.open("rb") as file:
            head = file.read(520)
        refuse_foreign_arrays(path, head)
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                yield _npz_tree(archive)
        elif head.startswith(HDF5) or head[512:] == HDF5:
            from torchstar.io.hdf5 import open_hdf5  # h5py is slow to import

            with open_hdf5(path) as tree:
                yield tree
        elif head.startswith((b"# Created by Octave", b"Octave-1-")):
            raise InputError("this is Octave's own format; save it again with: save -v7 FILE")
        elif path.suffix.lower() == ".npz":
            raise InputError("this is not a .npz archive; save it again with numpy.savez")
        elif head[126:128] in (b"IM", b"MI"):
            yield _classic_tree(path, "little" if head[126:128] == b"IM" else "big")
        else:
            yield _version_4_tree(path)
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    except MemoryError:
        raise InputError("there is not enough memory to read it; save less in it") from None
    except Exception as error:  # The three readers fail in many ways on damaged bytes.
        raise InputError(
            f"the file is truncated or damaged ({error}); save or copy it again"
        ) from None
