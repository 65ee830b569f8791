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
from torchstar.networks.network import WarmStartNetwork
from torchstar.networks.site import Site
from torchstar.networks.site_network import SiteNetwork
from torchstar.tensors import constant

Network = WarmStartNetwork | SiteNetwork
# Format 2 is for a site's network, which release 0.1 cannot read. The other kind stays format 1.
_FORMATS = (("1", None), ("2", "site"))
MAX_LAYERS, MAX_WIDTH = 64, 512

_PACKAGE = Path(__file__).parents[1]
# A wheel holds checkpoints/ inside the package, and a checkout beside it.
_ROOT = _PACKAGE if (_PACKAGE / "checkpoints").is_dir() else _PACKAGE.parent
SHIPPED = _ROOT / "checkpoints" / "warmstart.safetensors"
NAMED = {"shipped": SHIPPED, "street": SHIPPED.with_name("street.safetensors")}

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
    network: Network,
    about: Mapping[str, Any],
    training: Mapping[str, Tensor] | None = None,
) -> None:
    """Write the weights atomically. `about` is JSON that says how they were made."""
    extra = {TRAINING_PREFIX + name: value for name, value in (training or {}).items()}
    tensors = {k: v.detach().cpu().contiguous() for k, v in (network.state_dict() | extra).items()}
    version, kind = _FORMATS[isinstance(network, SiteNetwork)]
    metadata = {
        "format_version": version,
        **({"kind": kind} if kind else {}),
        "layers": str(len(network.layers)),
        "width": str(network.width),
        "sha256": _checksum(tensors),
        "about": json.dumps(about),
    }
    with atomic_write(path) as file:
        file.write(save(tensors, metadata))


def read_checkpoint(path: PathLike) -> tuple[Network, dict[str, Any], dict[str, Tensor]]:
    """The network on the CPU, how it was made, and any training state."""
    with blaming(path):
        if not os.path.isfile(path):
            raise InputError(
                f"no such checkpoint; check the path, or name a shipped one: {', '.join(NAMED)}"
            )
        try:
            with safe_open(os.fspath(path), "pt") as file:
                metadata = file.metadata() or {}
                version, kind = metadata.get("format_version"), metadata.get("kind")
                if (version, kind) not in _FORMATS:
                    raise InputError(
                        f"format_version: this release cannot read this checkpoint of version "
                        f"{version}; upgrade torchstar, or use a file that torchstar train wrote"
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
                network = (
                    SiteNetwork(layers, width, len(tensors["modes"]), len(tensors["station"]))
                    if kind
                    else WarmStartNetwork(layers, width)
                )
            network.load_state_dict(tensors, assign=True)
            return network, json.loads(metadata["about"]), training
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
def _cached(
    path: Path, stamp: object, device: torch.device, dtype: torch.dtype
) -> tuple[Network, Site | None]:
    network, about, _ = read_checkpoint(path)
    network.requires_grad_(False)
    if isinstance(network, SiteNetwork):
        return network.to(device, torch.float32), Site(about)
    return network.to(device, dtype), None


def load_network(
    name: PathLike | None, device: torch.device, dtype: torch.dtype
) -> tuple[Network, Site | None]:
    """A frozen network, and its site if it has one. It is cached until the file changes."""
    path = checkpoint_path(name)
    try:
        status = path.stat()
        stamp = (status.st_ino, status.st_size, status.st_mtime_ns)
    except OSError:
        stamp = None
    return _cached(path, stamp, device, dtype)
