"""What a checkpoint records of a run's inputs, and how a resumed run is told from another."""

from typing import Any

from torch import Tensor, nn

from torchstar.io.fingerprint import fingerprint, obstacle, warn_unless_comparable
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


def _short(digest: str) -> str:
    return digest if obstacle("", digest) else digest[:16]


def _layer_settings(module: nn.Module, saved: bool) -> list[Any]:
    """What `repr` leaves out: attributes and hooks of layers, and constants that no file keeps."""
    settings: list[Any] = []
    for layer in module.modules():
        names = (name for name in vars(layer) if name != "training" and not name.startswith("_"))
        settings += [(n, vars(layer)[n]) for n in names if not isinstance(vars(layer)[n], Tensor)]
        settings += [*layer._forward_pre_hooks.values(), *layer._forward_hooks.values()]
    if saved:
        stored = module.state_dict()
        constants = [each for name, each in module.named_buffers() if name not in stored]
    else:
        constants = [each for each in module.parameters() if not each.requires_grad]
    return [*settings, *(each.detach() for each in constants if not nn.parameter.is_lazy(each))]


def code_record(code: Any, saved: bool) -> dict[str, str]:
    """The name of a user's function or module, and digests of its code and its settings.

    A new module's trainable parameters are random, so they do not count. Nor does its state, if
    that is `saved` in the checkpoint.
    """
    code = uncompiled(code)
    if not isinstance(code, nn.Module):
        return {"class": name_of(code), "code": _short(fingerprint(code))}
    attributes = [
        (type(each), {k: v for k, v in vars(each).items() if k not in _MODULE_STATE})
        for each in own_layers(code)
    ]
    ignored = [*code.modules(), *code.parameters(), *(code.buffers() if saved else ())]
    return {
        "class": name_of(code),
        "code": _short(fingerprint([repr(code), attributes, list(code.buffers())], ignored)),
        "settings": _short(fingerprint(_layer_settings(code, saved), ignored)),
    }


def warn_unless_resumable(about: dict[str, Any]) -> None:
    problem = about.get("problem") or {}
    for record in (about.get("network"), problem.get("utility"), problem.get("surface_model")):
        if record:
            digests = (record.get(key, "") for key in ("code", "settings"))
            worst = max(digests, key=lambda digest: bool(obstacle("", digest)))
            warn_unless_comparable(record["class"], worst, "training")


def changes(stored: Any, wanted: Any, key: str = "") -> list[str]:
    """How two records differ, in words. Within a section, a key that one lacks is unset."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        names = wanted | stored if key in (".recipe", ".problem") else wanted
        found = (changes(stored.get(name), wanted.get(name), f"{key}.{name}") for name in names)
        return list(dict.fromkeys(each for texts in found for each in texts))
    name = key.lstrip(".").removeprefix("recipe.").removeprefix("problem.")
    name = name.replace("fine_tuned_from", "--checkpoint")
    if stored == wanted or name == "network.text":  # A comment in it changes no result.
        return []
    owner, _, part = name.rpartition(".")
    if part == "settings" and stored is None:  # Release 0.4 did not record them.
        return []
    if part in ("code", "settings"):
        return [obstacle(f"the {owner}", wanted) or f"the {owner} has other code or settings"]
    return [f"{name} was {stored} and is now {wanted}"]
