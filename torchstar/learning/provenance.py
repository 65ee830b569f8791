"""What a checkpoint records of a run's inputs, and how a resumed run is told from another."""

import hashlib
import inspect
from contextlib import suppress
from typing import Any

from torch import nn

from torchstar.sources.amplifier import keys_of
from torchstar.sources.source import Source
from torchstar.tensors import digest_of, tensors_in
from torchstar.user_code import name_of, uncompiled


def source_record(source: Source) -> dict[str, Any]:
    """A scenario's keys, or else a digest of the file or of the values."""
    origin = source.origin if isinstance(source.origin, dict) else {}
    if "scenario" in origin:
        return origin["scenario"]
    if "sha256" in origin:
        return {name: value for name, value in origin.items() if name != "file"}
    return {"sha256": digest_of(*tensors_in(source)), **keys_of(source.amplifier)}


def code_record(code: Any) -> dict[str, str]:
    """The name of a user's function or class, and a digest of its text and its layers."""
    code = uncompiled(code)
    text = repr(code) if isinstance(code, nn.Module) else ""
    with suppress(OSError, TypeError):  # Code that was typed at a prompt has no text.
        text += inspect.getsource(code if inspect.isfunction(code) else type(code))
    return {"class": name_of(code), "code": hashlib.sha256(text.encode()).hexdigest()[:16]}


def changes(stored: Any, wanted: Any, key: str = "") -> list[str]:
    """How two records differ, in words. Within a section, a key that one lacks is unset."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        names = wanted | stored if key in (".recipe", ".problem") else wanted
        return [
            each
            for name in names
            for each in changes(stored.get(name), wanted.get(name), f"{key}.{name}")
        ]
    name = key.lstrip(".").removeprefix("recipe.").removeprefix("problem.")
    name = name.replace("fine_tuned_from", "--checkpoint")
    return [] if stored == wanted else [f"{name} was {stored} and is now {wanted}"]
