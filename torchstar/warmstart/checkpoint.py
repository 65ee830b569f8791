"""Weights on disk: safetensors with a format version and a checksum. Nothing is pickled."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from torchstar.errors import InputError, blaming
from torchstar.io.atomic import PathLike, atomic_write
from torchstar.tensors import constant
from torchstar.warmstart.network import WarmStartNetwork

FORMAT_VERSION = 1
MAX_LAYERS, MAX_WIDTH = 64, 512

_PACKAGE = Path(__file__).parents[1]
# A wheel holds checkpoints/ inside the package, and a checkout beside it.
_ROOT = _PACKAGE if (_PACKAGE / "checkpoints").is_dir() else _PACKAGE.parent
SHIPPED = _ROOT / "checkpoints" / "warmstart.safetensors"

# Tensors under this prefix are the optimiser's, kept only to resume training.
TRAINING_PREFIX = "training."
_FIX = "copy it again or reinstall torchstar, or use start spectral"


def _checksum(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def save_checkpoint(
    path: PathLike,
    network: WarmStartNetwork,
    about: Mapping[str, Any],
    training: Mapping[str, Tensor] | None = None,
) -> None:
    """Write the weights atomically. `about` is JSON that says how they were made."""
    extra = {TRAINING_PREFIX + name: value for name, value in (training or {}).items()}
    tensors = {k: v.detach().cpu().contiguous() for k, v in (network.state_dict() | extra).items()}
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "layers": str(len(network.layers)),
        "width": str(network.width),
        "sha256": _checksum(tensors),
        "about": json.dumps(about),
    }
    with atomic_write(path) as file:
        file.write(save(tensors, metadata))


def read_checkpoint(path: PathLike) -> tuple[WarmStartNetwork, dict[str, Any], dict[str, Tensor]]:
    """The network on the CPU, how it was made, and any training state."""
    with blaming(path):
        if not os.path.isfile(path):
            raise InputError("no such checkpoint; check the path, or use start spectral")
        try:
            with safe_open(os.fspath(path), "pt") as file:
                metadata = file.metadata() or {}
                if (version := metadata.get("format_version")) != str(FORMAT_VERSION):
                    raise InputError(
                        f"format_version: this release reads checkpoints of version "
                        f"{FORMAT_VERSION}, not {version}; upgrade torchstar, or use a file that "
                        "torchstar train wrote"
                    )
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            layers, width = int(metadata["layers"]), int(metadata["width"])
            sane = 0 < layers <= MAX_LAYERS and 0 < width <= MAX_WIDTH
            if not sane or metadata["sha256"] != _checksum(tensors):
                raise ValueError("its checksum or sizes are wrong")
            training = {
                name.removeprefix(TRAINING_PREFIX): tensors.pop(name)
                for name in list(tensors)
                if name.startswith(TRAINING_PREFIX)
            }
            with torch.device("meta"):  # No random initialisation, so no global state is touched.
                network = WarmStartNetwork(layers, width)
            network.load_state_dict(tensors, assign=True)
            return network, json.loads(metadata["about"]), training
        except InputError:
            raise
        except (SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"the checkpoint is damaged ({reason}); {_FIX}") from None


@constant
def _cached(path: str, stamp: object, device: torch.device, dtype: torch.dtype) -> WarmStartNetwork:
    return read_checkpoint(path)[0].requires_grad_(False).to(device, dtype)


def load_network(
    path: PathLike | None, device: torch.device, dtype: torch.dtype
) -> WarmStartNetwork:
    """The frozen network at `path`, or the shipped one. It is cached until the file changes."""
    name = os.fspath(SHIPPED if path is None else path)
    try:
        status = os.stat(name)
        stamp = (status.st_ino, status.st_size, status.st_mtime_ns)
    except OSError:
        stamp = None
    return _cached(name, stamp, device, dtype)
