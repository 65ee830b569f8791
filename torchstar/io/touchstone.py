"""A folder of Touchstone files, with one file for each state. scikit-rf reads them."""

import re
from pathlib import Path

import numpy as np

from torchstar.errors import InputError, blaming
from torchstar.io.atomic import folder_files

# A dash is a sign only where it does not join two words or numbers.
_NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)")


def _natural_order(path: Path) -> tuple[list[str | float], str]:
    """`2V` comes before `10V`."""
    parts = _NUMBER.split(path.stem.lower())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def _files(folder: Path) -> list[Path]:
    """In the order of the states. Hidden files, such as those that macOS adds, are left out."""
    try:
        files = [each for each in folder_files(folder) if each.name[0] != "."]
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    if not files:
        raise InputError("this folder has no .s1p or .s2p file; put one in it for each state")
    return sorted(files, key=_natural_order)


def _parameters(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies [F] in Hz, and the S-parameters [F, ports, ports]."""
    try:
        from skrf.io.touchstone import Touchstone  # `skrf.Network` would try to unpickle the file.
    except ImportError:
        raise InputError(
            "Touchstone files need scikit-rf; install it with: pip install scikit-rf"
        ) from None
    try:
        hertz, matrices = Touchstone(str(path)).get_sparameter_arrays()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    except Exception as error:  # The reader fails in many ways on damaged text.
        raise InputError(f"scikit-rf cannot read it ({error}); save it again") from None
    if not len(hertz) or not (np.isfinite(hertz).all() and np.isfinite(matrices).all()):
        raise InputError("it has no values, or some are NaN or infinite; save it again")
    if matrices.shape[-1] > 2:
        raise InputError(
            f"it has {matrices.shape[-1]} ports; export the one or two that are the element's "
            "sides, in one polarisation"
        )
    return hertz, matrices


def read_touchstone(folder: Path) -> dict[Path, tuple[np.ndarray, np.ndarray]]:
    """Each file's frequencies [F] in GHz, and S21 and S11 [F, 2]. One port has no S21."""
    found, ports = {}, {}
    for path in _files(folder):
        with blaming(path.name):
            hertz, matrices = _parameters(path)
        ports[matrices.shape[-1]] = path.name
        through = matrices[:, 1, 0] if matrices.shape[-1] == 2 else np.zeros(len(hertz))
        found[path] = hertz / 1e9, np.stack([through, matrices[:, 0, 0]], -1)
    if len(ports) > 1:
        raise InputError(f"{ports[1]} has one port and {ports[2]} two; keep one kind of file")
    return found
