"""A folder of Touchstone files, with one file for each state. scikit-rf reads them."""

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchstar.errors import InputError, blaming, warn
from torchstar.io.atomic import folder_files
from torchstar.io.foreign import text_bytes
from torchstar.io.ports import Ports, chosen_ports, column_name, natural_key, warn_of_modes
from torchstar.io.text import _decode

_OPTION_LINE = re.compile(r"^[ \t]*#([^!\n]*)", re.MULTILINE)
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))
_CST_PORT = re.compile(
    r'Touchstone port (\d{1,4}) = CST MWS port (\d+) *\("(.*)"\)(?: *mode *(\d+))?'
)
_VARIABLE = re.compile(r"\b(\w+) *= *'?([^\s;}']+)")
_AGAIN = "save it again"


@dataclass(frozen=True)
class Measurement:
    """One file, at the chosen ports."""

    ghz: np.ndarray  # [F]
    values: np.ndarray  # [F, 2]: the transmission, which is 0 for one port, and the reflection
    ohms: np.ndarray  # [F, ports]: the reference impedances
    ports: list[str]
    variables: dict[str, str]  # that a solver lists in the comments


def _files(folder: Path) -> list[Path]:
    """In the order of the states. Hidden files, such as those that macOS adds, are left out."""
    try:
        files = [each for each in folder_files(folder) if each.name[0] != "."]
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    if not files:
        raise InputError("this folder has no Touchstone file; put one in it for each state")
    return sorted(files, key=lambda path: (natural_key(path.stem), path.name))


def _keyword(name: str) -> re.Pattern[str]:
    return re.compile(rf"^[ \t]*\[{name}\][ \t]*([^\s!]*).*", re.IGNORECASE | re.MULTILINE)


def _options(line: str) -> tuple[list[str], list[float]]:
    """The unit, the parameter and the format, which may stand in any order, and the ohms."""
    ohms = re.search(r"\br((?:\s+\d+\.?\d*(?:e[-+]?\d+)?(?!\S))+)", line := line.lower())
    words = (line.replace(ohms[0], " ") if ohms else line).split()
    found = [[word for word in words if word in kind] for kind in _OPTIONS]
    if sum(map(bool, found)) != len(words):
        raise InputError(f"'#{line[:40]}' is no option line; write it as in '# GHz S MA R 50'")
    chosen = [(given or kind)[0] for given, kind in zip(found, _OPTIONS, strict=True)]
    return chosen, [*map(float, ohms[1].split())] if ohms else [50.0]


def _in_order(text: str) -> str:
    """A triangle has no order, and in that of 21_12 scikit-rf returns uninitialised memory."""
    orders, matrices = _keyword("two-port data order"), _keyword("matrix format")
    order, matrix = orders.search(text), matrices.search(text)
    for line, known in ((order, ("12_21", "21_12")), (matrix, ("Full", "Lower", "Upper"))):
        if line and line[1].title() not in known:
            raise InputError(f"got {line[0][:40]!r}; give {' or '.join(known)}")
    if matrix and matrix[1].lower() != "full":
        return matrices.sub(r"\g<0>\n[Two-Port Data Order] 12_21", orders.sub("", text))
    return orders.sub(r"[Two-Port Data Order] \1", text)


def _parsed(path: Path, text: str) -> Any:
    try:
        from skrf.io.touchstone import Touchstone  # `skrf.Network` would try to unpickle the file.
    except ImportError:
        raise InputError(
            "Touchstone files need scikit-rf; install it with: pip install scikit-rf"
        ) from None
    stream = io.StringIO(text)
    stream.name = path.name
    try:
        with warnings.catch_warnings(action="ignore"):  # What it warns of is refused below.
            file = Touchstone(stream)
    except Exception as error:  # The reader fails in many ways on damaged text.
        raise InputError(f"scikit-rf cannot read it ({error}); {_AGAIN}") from None
    if not len(file.f) or not (np.isfinite(file.f).all() and np.isfinite(file.s).all()):
        raise InputError(f"it has no values, or some are NaN or infinite; {_AGAIN}")
    # scikit-rf spreads one value over a matrix, and takes the rows after a step back for noise.
    if file.s_flat.shape[1] < file.rank or file.frequency_nb not in (None, len(file.f)):
        raise InputError(f"its values do not fit its ports and frequencies; {_AGAIN}")
    if len(set(file.f)) < len(file.f) or (file.noise is not None and file.noise.shape[1] != 5):
        raise InputError("its frequencies repeat or fall; keep one state in a file, in their order")
    return file


def _ports(file: Any, text: str) -> Ports:
    names = dict(enumerate(file.port_names or (), 1))
    for number, port, name, mode in _CST_PORT.findall(text):
        names[int(number)] = (name or port) + f"({mode})" * bool(mode)
    return {at: names.get(at, "").strip() or str(at) for at in range(1, file.rank + 1)}


def _measurement(path: Path, wanted: str | None) -> Measurement:
    text = io.StringIO(_decode(text_bytes(path, -1)), None).read()
    if _keyword("mixed-mode order").search(text):
        raise InputError("it holds mixed-mode parameters; export single-ended ones")
    if (line := _OPTION_LINE.search(text)) is None:
        warn(f"{path}: it has no option line, so it is read as '# GHz S MA R 50'")
    (unit, parameter, form), ohms = _options(line[1] if line else "")
    if parameter != "s" and re.search(r"!\s*port impedance", text, re.IGNORECASE):
        raise InputError("it states its reference impedance in two ways; export S-parameters")
    # Version 1 holds normalised values, and scikit-rf multiplies even admittances by the ohms.
    normalised = parameter != "s" and not re.search(r"\[version\]\s*2", text, re.IGNORECASE)
    options = f"# {unit} {parameter} {form} r {' '.join(map(str, [1] if normalised else ohms))}"
    file = _parsed(path, _in_order(_OPTION_LINE.sub(options, text)))
    if len(ohms) not in (1, file.rank):
        raise InputError(f"it has {len(ohms)} reference impedances; give one, or one for each port")
    # A solver's comments may give them for each frequency, and other comments may look like those.
    references = ohms if normalised or np.shape(file.z0) != file.s.shape[:2] else file.z0
    ports = _ports(file, text)
    chosen = [number - 1 for number in chosen_ports(ports, wanted)]
    waves = file.s[:, chosen, chosen[0]]
    through = waves[:, 1] if len(chosen) == 2 else np.zeros(len(waves))
    return Measurement(
        file.f / 1e9,
        np.stack([through, waves[:, 0]], -1),
        np.broadcast_to(references, file.s.shape[:2])[:, chosen],
        [ports[index + 1] for index in chosen],
        {column_name(name): value for name, value in _VARIABLE.findall(text)},
    )


def read_touchstone(folder: Path, ports: str | None) -> dict[Path, Measurement]:
    """`ports` is FRONT[,BACK], and must mean the same ports in all files."""
    found = {}
    for path in _files(folder):
        with blaming(path.name):
            found[path] = _measurement(path, ports)
    (first, one), *others = found.items()
    for path, other in others:
        if other.ports != one.ports:
            raise InputError(
                f"{first.name} has the ports {','.join(one.ports)} and {path.name} "
                f"{','.join(other.ports)}; keep one kind of file, or give --ports by name"
            )
    warn_of_modes(folder, one.ports)
    return found


def require_one_reference(ohms: dict[Path, np.ndarray]) -> None:
    """Each file's reference impedances [ports] agree within 1%, for a solver's mesh may vary."""
    (first, one), *others = ohms.items()
    for path, other in others:
        if not (close := np.isclose(one, other, rtol=0.01)).all():
            port = close.argmin()
            raise InputError(
                f"{first.name} has a reference impedance of {abs(one[port]):.4g} Ω and {path.name} "
                f"of {abs(other[port]):.4g} Ω; renormalise all to that of the incident wave"
            )
