"""A user's function or module: its name, its text, and the line where it went wrong."""

import functools
import hashlib
import inspect
import os
import sys
import traceback
from pathlib import Path
from typing import Any


def uncompiled(code: Any) -> Any:
    """The module inside `torch.compile`'s wrapper, whose class hides its name and its methods."""
    return getattr(code, "_orig_mod", code)


def name_of(code: object) -> str:
    code = uncompiled(code.func if isinstance(code, functools.partial) else code)
    return getattr(code, "__name__", type(code).__name__)


def own_layers(module: Any) -> list[Any]:
    """A module and all those inside it, except PyTorch's own."""
    return [each for each in module.modules() if not type(each).__module__.startswith("torch.")]


def text_digest(module: Any) -> str | None:
    """Of the text of a module's own classes. Those that were typed at a prompt have none."""
    classes = dict.fromkeys(map(type, own_layers(uncompiled(module))))
    try:
        return hashlib.sha256("".join(map(inspect.getsource, classes)).encode()).hexdigest()[:16]
    except (OSError, TypeError):
        return None


def place_of(error: BaseException) -> str:
    """` at FILE, line N (its text)` of the last line of the user's own; empty if there is none."""
    packages = (sys.modules.get(name) for name in ("torchstar", "torch", "numpy", "scipy", "cvxpy"))
    folders = tuple(
        f"{Path(each.__file__).parent}{os.sep}" for each in packages if each and each.__file__
    )
    frames = traceback.extract_tb(error.__traceback__)
    own = [each for each in frames if not each.filename.startswith((*folders, "<frozen"))]
    if not own:
        return ""
    text = f" ({own[-1].line})" if own[-1].line else ""
    return f" at {own[-1].filename}, line {own[-1].lineno}{text}"
