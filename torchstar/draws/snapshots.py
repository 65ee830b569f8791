"""Link sets drawn from any source."""

import math

import torch

from torchstar.draws.fading import RandomFading, fading_of, seed_from
from torchstar.draws.streams import Streams
from torchstar.errors import InputError
from torchstar.limits import require_memory
from torchstar.sources.drops import example_of
from torchstar.sources.function import FunctionSource
from torchstar.sources.links import LinkSet, snapshots_of
from torchstar.sources.source import Source, common_fields
from torchstar.sources.statistics import Statistics
from torchstar.sources.units import watts


def draw_links(source: Source, samples: int, seed: int, carrier_ghz: float | None) -> LinkSet:
    """`samples` snapshots of one scenario, each a new drop of random users; a link set's first."""
    if isinstance(source, LinkSet):
        if samples > source.snapshots:
            raise InputError(f"samples: these links have {source.snapshots} snapshots; ask no more")
        return snapshots_of(source, slice(samples))
    if source.batch_shape:
        raise InputError("source: a link set holds one scenario; pick one from the batch")
    values = source.elements * (source.antennas + source.columns) + source.antennas * source.columns
    size = 48 * samples * source.subcarriers * values
    require_memory(size, "samples: these snapshots", "draw fewer", source.device)
    rng = Streams.of(source.device, seed, "links")
    if isinstance(source, FunctionSource):
        return source.link_set(samples, seed_from(rng))
    fading, example = fading_of(source, apart=True), example_of(source)
    assert isinstance(example, Statistics)
    assert isinstance(fading, RandomFading)
    parts = fading.parts(samples, fading.piece_size, rng)
    pieces = [part.user_links(count, rng) for part, count in parts]
    first_db, noise_dbm = example.levels_db.tolist()
    first, noise = 10 ** (first_db / 20), math.sqrt(watts(noise_dbm))
    direct = None
    if source.has_direct_links:
        direct = noise * torch.cat([each.mT for _, each in pieces if each is not None]).unsqueeze(1)
    steady = example.los is not None and not example.los.bs_scatter
    second = torch.cat([user_links for user_links, _ in pieces]).mul_(
        noise / first * fading.amplitude[:, None]
    )
    return LinkSet(
        first_hop=fading.first_hops(1 if steady else samples, rng).mul_(first).unsqueeze(1),
        second_hop=second.unsqueeze(1),
        direct_hop=direct,
        extent=(samples, 1),
        noise_dbm=noise_dbm,
        carrier_ghz=carrier_ghz,
        **common_fields(source),
    )
