"""Weights on disk: safetensors with a format version and a checksum. Nothing is pickled."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from torchstar.errors import InputError, blaming
from torchstar.io.atomic import PathLike, atomic_write
from torchstar.networks.base import Network
from torchstar.objectives.copies import copied
from torchstar.problem.parts import NETWORKS
from torchstar.tensors import CPU, constant, unexpanded
from torchstar.user_code import name_of, uncompiled

MAX_LAYERS, MAX_WIDTH = 64, 512

_PACKAGE = Path(__file__).parents[1]
# A wheel holds checkpoints/ inside the package, and a checkout beside it.
_ROOT = _PACKAGE if (_PACKAGE / "checkpoints").is_dir() else _PACKAGE.parent
SHIPPED = _ROOT / "checkpoints" / "warmstart.safetensors"
NAMED = {"shipped": SHIPPED} | {name: SHIPPED.with_stem(name) for name in ("street", "three_users")}

# Tensors under this prefix are the optimiser's, kept only to resume training.
TRAINING_PREFIX = "training."
_COMPLEX = ":complex"  # ends the name of a tensor that is stored as real pairs
_FIX = "copy it again or reinstall torchstar, or use start spectral"


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What a file holds, on the CPU."""

    kind: str  # a row of `NETWORKS`
    weights: dict[str, Tensor]
    about: dict[str, Any]  # how they were made
    training: dict[str, Tensor]  # the optimiser's state, in a file that a run resumes from
    network: Network | None  # with the weights, unless they are those of a user's own class

    def is_for(self, module: object) -> bool:
        """Whether these are the weights of a user's own module of that class."""
        own = self.network is None and isinstance(module, nn.Module)
        return own and self.about["network"]["class"] == name_of(module)

    def loaded_into(self, module: nn.Module) -> nn.Module:
        """A copy of a user's own `module` with these weights."""
        module = writable_copy(module)
        try:
            module.load_state_dict(_in_layouts_of(module, self.weights))
        except RuntimeError as error:
            reason = " ".join(str(error).splitlines()[1:2]).strip(" \t.")
            raise InputError(
                f"its weights do not fit {name_of(module)} ({reason}); give the class the layers "
                "that it was trained with"
            ) from None
        return module


def writable_copy(module: nn.Module) -> nn.Module:
    """A user's own module as it is trained and stored: on the CPU, in float32."""
    return copied(uncompiled(module), CPU, torch.float32)._apply(unexpanded)


def _in_layouts_of(module: nn.Module, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A file holds only dense tensors. These are sparse again where the module's buffers are."""
    weights = dict(weights)
    for name, buffer in list(module.named_buffers(remove_duplicate=False)):
        if buffer.layout == torch.strided or name not in weights:
            continue
        if torch.equal(buffer.to_dense(), weights[name]):  # It keeps its explicit zeros.
            weights[name] = buffer
        elif buffer.shape == weights[name].shape:
            blocked = buffer.layout in (torch.sparse_bsr, torch.sparse_bsc)
            block = buffer.values().shape[1:3] if blocked else None
            weights[name] = weights[name].to_sparse(
                layout=buffer.layout, blocksize=block, dense_dim=buffer.dense_dim()
            )
            owner, _, key = name.rpartition(".")  # It may have another number of entries.
            setattr(module.get_submodule(owner), key, weights[name])
    return weights


def kind_of(network: nn.Module) -> str:
    """Its row of `NETWORKS`."""
    ours = (name for name, row in NETWORKS.items() if row.code and type(network) is row.maker())
    return next(ours, "own")


def _checksum(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def _as_real(name: str, values: Tensor) -> tuple[str, Tensor]:
    # A copy, since safetensors refuses tied weights.
    values = values.detach().to_dense().to(CPU, memory_format=torch.contiguous_format, copy=True)
    return (name + _COMPLEX, torch.view_as_real(values)) if values.is_complex() else (name, values)


def save_checkpoint(
    path: PathLike,
    network: nn.Module,
    about: Mapping[str, Any],
    training: Mapping[str, Tensor] | None = None,
) -> None:
    """Write the weights atomically. `about` is JSON that says how they were made."""
    extra = {TRAINING_PREFIX + name: value for name, value in (training or {}).items()}
    tensors = dict(_as_real(*each) for each in (network.state_dict() | extra).items())
    kind = kind_of(network)
    metadata = {
        "format_version": NETWORKS[kind].format_version,
        "kind": kind,
        "sha256": _checksum(tensors),
        "about": json.dumps(about),
    }
    if kind == "general":  # Format 1 has no kinds.
        del metadata["kind"]
    if isinstance(network, Network):
        metadata |= {"layers": str(len(network.layers)), "width": str(network.width)}
    with atomic_write(path) as file:
        file.write(save(tensors, metadata))


def _parsed(kind: str, metadata: Mapping[str, str], stored: Mapping[str, Tensor]) -> Checkpoint:
    if metadata["sha256"] != _checksum(stored):
        raise ValueError("its checksum is wrong")
    weights, training, about = {}, {}, json.loads(metadata["about"])
    for name, values in stored.items():
        values = torch.view_as_complex(values) if name.endswith(_COMPLEX) else values
        name = name.removesuffix(_COMPLEX)
        if name.startswith(TRAINING_PREFIX):
            training[name.removeprefix(TRAINING_PREFIX)] = values
        else:
            weights[name] = values
    if not NETWORKS[kind].code:
        if not isinstance(about["network"]["class"], str):
            raise ValueError("it names no class")
        return Checkpoint(kind, weights, about, training, None)
    layers, width = int(metadata["layers"]), int(metadata["width"])
    if not (0 < layers <= MAX_LAYERS and 0 < width <= MAX_WIDTH):
        raise ValueError("its sizes are wrong")
    with torch.device("meta"):  # No random initialisation, so no global state is touched.
        network = NETWORKS[kind].maker().sized(layers, width, weights)
    network.load_state_dict(weights, assign=True)
    network.about = about
    return Checkpoint(kind, weights, about, training, network)


def read_checkpoint(path: PathLike) -> Checkpoint:
    """No code is run, so a user's own network is not made."""
    with blaming(path):
        if not os.path.isfile(path):
            raise InputError(
                f"no such checkpoint; check the path, or name a shipped one: {', '.join(NAMED)}"
            )
        try:
            with safe_open(os.fspath(path), "pt") as file:
                metadata = file.metadata() or {}
                version, kind = metadata.get("format_version"), metadata.get("kind", "general")
                if kind not in NETWORKS or NETWORKS[kind].format_version != version:
                    raise InputError(
                        f"format_version: this release cannot read this checkpoint of version "
                        f"{version}; upgrade torchstar, or use a file that torchstar train wrote"
                    )
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            return _parsed(kind, metadata, tensors)
        except InputError:
            raise
        except (SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"the checkpoint is damaged ({reason}); {_FIX}") from None


def checkpoint_path(name: PathLike | None) -> Path:
    """A user's own file comes before a shipped one of its name."""
    if name is None:
        return SHIPPED
    return Path(name) if os.path.isfile(name) else NAMED.get(os.fspath(name), Path(name))


@constant
def _cached(path: Path, stamp: object) -> Checkpoint:
    return read_checkpoint(path)


def open_checkpoint(name: PathLike | None) -> Checkpoint:
    """A file, or a shipped one. It is cached until the file changes, so do not modify it."""
    path = checkpoint_path(name)
    try:
        status = path.stat()
        stamp = (status.st_ino, status.st_size, status.st_mtime_ns)
    except OSError:
        stamp = None
    return _cached(path, stamp)


@constant
def frozen_network(checkpoint: Checkpoint, device: torch.device, dtype: torch.dtype) -> nn.Module:
    """A copy of its network, which is one of ours, on that device and in that precision."""
    assert checkpoint.network is not None
    return copied(checkpoint.network, device, dtype).requires_grad_(False).eval()
