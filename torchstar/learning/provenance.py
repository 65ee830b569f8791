"""What a checkpoint records of a run's inputs, and how a resumed run is told from another."""

from typing import Any

from torch import nn

from torchstar.io.fingerprint import fingerprint
from torchstar.sources.amplifier import keys_of
from torchstar.sources.source import Source
from torchstar.tensors import digest_of, tensors_in
from torchstar.user_code import name_of, own_layers, uncompiled

_MODULE_STATE = set(vars(nn.Module()))


def source_record(source: Source) -> dict[str, Any]:
    """A scenario's keys, or else a digest of the file or of the values."""
    origin = source.origin if isinstance(source.origin, dict) else {}
    if "scenario" in origin:
        return origin["scenario"]
    if "sha256" in origin:
        return {name: value for name, value in origin.items() if name != "file"}
    return {"sha256": digest_of(*tensors_in(source)), **keys_of(source.amplifier)}


def code_record(code: Any, buffers: bool) -> dict[str, str]:
    """The name of a user's function or module, and a digest of its code and its settings.

    A new module's parameters are random, so they do not count. Its `buffers` may.
    """
    code, ignored = uncompiled(code), []
    described = code
    if isinstance(code, nn.Module):
        attributes = [
            (type(each), {k: v for k, v in vars(each).items() if k not in _MODULE_STATE})
            for each in own_layers(code)
        ]
        described = [repr(code), attributes, list(code.buffers())]
        ignored = [*code.modules(), *code.parameters(), *(() if buffers else code.buffers())]
    return {"class": name_of(code), "code": fingerprint(described, ignored)[:16]}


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
    if stored == wanted or name == "network.text":  # A comment in it changes no result.
        return []
    if name.endswith(".code"):
        return [f"the {name.removesuffix('.code')} has other code or settings"]
    return [f"{name} was {stored} and is now {wanted}"]
