"""A user's own utility or method, from `FILE.py:NAME`. A file runs only when it is named."""

import hashlib
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from torchstar.errors import InputError, blaming, suggestion
from torchstar.objectives.seeding import seeded_globally
from torchstar.tensors import CPU


def _line(error: BaseException, path: Path) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    line = frames[-1].lineno if frames else getattr(error, "lineno", None)
    return f" at line {line}" if line else ""


def _run(path: Path) -> ModuleType:
    """As `python FILE` would, but for `__name__`, so that it can import the files beside it."""
    try:
        code = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None
    module = ModuleType(f"torchstar_utility_{hashlib.sha256(code).hexdigest()[:16]}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        exec(compile(code, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"running it raised {type(error).__name__}{_line(error, path)}: {error}; fix it, and "
            "put a script's own work under if __name__ == '__main__'"
        ) from error
    finally:
        sys.path.remove(folder)
    return module


def load_code(option: str, reference: str, made: bool = True) -> Any:
    """NAME in the file: a function, a module, or a class, which is `made` with no arguments.

    Whatever it draws at random while it is made is the same every time.
    """
    file, _, name = reference.rpartition(":")
    with blaming(f"{option}: {file}"), seeded_globally(CPU, 0, 2):
        module = _run(Path(file))
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", "") == module.__name__
        ]
        if not callable(found := vars(module).get(name)):
            fix = suggestion(name, own) if own else "define it there"
            raise InputError(f"it has no function or class '{name}'; {fix}")
        try:
            return found() if made and isinstance(found, type) else found
        except Exception as error:
            raise InputError(
                f"{name}() raised {type(error).__name__}{_line(error, Path(file))}: {error}; give "
                f"its arguments defaults, or name an instance, as in mine = {name}(...)"
            ) from error


def user_object(option: str, given: Any) -> Any:
    """A user's utility, method or network, which is given itself or as `FILE.py:NAME`."""
    if isinstance(given, str):
        return load_code(option, given)
    if isinstance(given, type):
        raise InputError(f"{option}: {given.__name__} is a class; give one, as {given.__name__}()")
    return given
