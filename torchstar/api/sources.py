"""`load`, `draw` and `draw_channels`."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.effective import user_channels
from torchstar.draws.fading import amplitude_of, fading_of
from torchstar.draws.snapshots import draw_links
from torchstar.draws.streams import Streams
from torchstar.errors import InputError, require_integer
from torchstar.io.arrays import ARRAY_SUFFIXES
from torchstar.io.atomic import (
    PathLike,
    require_inputs_kept,
    require_writable,
)
from torchstar.io.frequencies import carriers_of
from torchstar.io.functions import with_more_keys
from torchstar.io.links import save_links
from torchstar.io.overrides import apply_overrides
from torchstar.io.sources import load_source
from torchstar.limits import MAX_SAMPLES, MAX_SEED, require_memory
from torchstar.scenario.schema import Scenario
from torchstar.sources.drops import source_from_scenario
from torchstar.sources.from_matrices import parse_levels
from torchstar.sources.function import FunctionSource
from torchstar.sources.links import LinkSet, snapshots_of
from torchstar.sources.source import Source, conform, with_origin
from torchstar.sources.units import watts
from torchstar.tensors import (
    map_tensors,
    own_precision,
    resolve_device,
    resolve_dtype,
    tensors_in,
)

SourceLike = Source | PathLike | Callable[..., LinkSet]
"""A loaded source, or anything that `load` takes."""


def _by_name(overrides: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if not isinstance(overrides, Mapping | None) or not all(
        isinstance(k, str) for k in overrides or ()
    ):
        raise InputError(
            'overrides: they are not by name; give a dictionary such as {"surface.rows": 16}'
        )
    return overrides or {}


def load(
    source: PathLike | Callable[..., LinkSet],
    *,
    overrides: Mapping[str, Any] | None = None,
    dtype: torch.dtype = torch.float64,
    device: str | torch.device = "cpu",
) -> Any:
    """The `Statistics` of a preset, a scenario file or a statistics file; a link file's `LinkSet`.

    The presets are `paper`, `storefront`, `street`, `half_circles` and `three_users`. The last two
    have random users. Such a scenario gives a source of drops, which every function takes. So
    does a channel function `f(rng, samples, **keys)`, given itself or as `FILE.py:NAME`.

    Args:
        overrides: values by dotted key, as with `--set`: `{"surface.rows": 16}`.
        dtype: float64 or float32. The noise is normalised in float64 either way.
    """
    target, precision = resolve_device(device), resolve_dtype(dtype)
    return load_source(source, _by_name(overrides)).to(target, precision)


def scenario_of(source: Source) -> dict[str, Any] | None:
    """The keys that a source was made from, if it is an unchanged scenario."""
    return (source.origin or {}).get("scenario")


def with_keys(source: SourceLike, keys: Mapping[str, Any] | None) -> Source:
    """The source under keys as `--set` takes them. Loaded arrays can only change their power."""
    if not isinstance(source, Source):
        return load(source, overrides=keys)
    if not (keys := _by_name(keys)):
        return source
    if (scenario := scenario_of(source)) is not None:
        changed = Scenario.parse(apply_overrides(scenario, keys))
        return source_from_scenario(changed).to(source.device, source.dtype)
    if isinstance(source, FunctionSource) and source.origin is not None:
        return with_more_keys(source, keys).to(source.device, source.dtype)
    if others := set(keys) - {"power_dbm"}:
        raise InputError(
            f"{min(others)}: of arrays that are already loaded, only power_dbm can change; give "
            "the name of their file as the source"
        )
    power = watts(parse_levels(0, keys["power_dbm"]).power_dbm)
    return with_origin(replace(source, power=source.power.new_tensor(power)), source.origin)


@contextmanager
def prepared(
    given: SourceLike,
    device: str | torch.device | None,
    overrides: Mapping[str, Any] | None = None,
) -> Iterator[Source]:
    """The source on its device, cut off from the caller's graph, inference mode and autocast."""
    with torch.inference_mode(False), torch.no_grad(), own_precision():
        source = with_keys(given, overrides)
        if device is not None:
            source = source.to(resolve_device(device))
        if any(each.requires_grad or each.is_inference() for each in tensors_in(source)):
            source = with_origin(map_tensors(lambda t: t.detach().clone(), source), source.origin)
        yield source


def draw(
    source: SourceLike,
    samples: int = 1000,
    *,
    overrides: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    out: PathLike | None = None,
) -> LinkSet:
    """`samples` snapshots of a source's links; of a link set, its first ones.

    `out` is a .npz or .mat file to write them to, as a link file. `overrides` are as in `load`.
    """
    require_integer("samples", samples, 1, MAX_SAMPLES)
    require_integer("seed", seed, 0, MAX_SEED)
    if out is not None:
        require_writable(out, ARRAY_SUFFIXES)
    require_inputs_kept([out], [source])
    with prepared(source, device, overrides) as loaded:
        links = draw_links(loaded, samples, seed, next(iter(carriers_of(loaded)), None))
    if out is not None:
        save_links(links, out)
    return links


def draw_channels(
    source: SourceLike, coefficients: Tensor, samples: int = 1000, seed: int = 0
) -> Tensor:
    """The users' channels [..., S, M, K] at unit noise through `coefficients` [..., 2, N].

    They are differentiable, and include the phase noise. A link set gives its first snapshots, at
    most `samples`, with the subcarriers' axis after S if it has one. An active surface's noise is
    part of that unit noise, but its budget is not in the channels: `evaluate` keeps it.
    """
    require_integer("samples", samples, 1, MAX_SAMPLES)
    require_integer("seed", seed, 0, MAX_SEED)
    loaded = source if isinstance(source, Source) else load(source)
    surface, band = conform(loaded, coefficients), loaded.subcarriers
    if isinstance(loaded, LinkSet):
        samples = min(samples, loaded.snapshots)
        loaded = snapshots_of(loaded, slice(samples))
    with own_precision():
        fading = replace(fading_of(loaded, apart=True), amplitude=amplitude_of(loaded))
        # Autograd keeps what each draw has passed through.
        each = fading.draw_bytes if surface.requires_grad else 32 * loaded.antennas * loaded.columns
        size = samples * band * each * max(surface.shape[:-2].numel(), loaded.batch_shape.numel())
        require_memory(size, "samples: these channels", "draw fewer", loaded.device)
        pieces = fading.pieces(samples * band, Streams.of(loaded.device, seed, "module"))
        channels = torch.cat(
            [user_channels(draws.channels(surface), loaded.columns) for draws in pieces], -3
        )
    return channels.unflatten(-3, (samples, band)) if band > 1 else channels
