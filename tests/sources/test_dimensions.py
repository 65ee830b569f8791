import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import as_matrices, link_arrays, random_surface, small, small_street
from torchstar.sources.rank import dimensions, warn_of_low_rank

RAY = {"azimuth_deg": 10, "spread_deg": 0}
NO_DIRECT = {"users__*__direct": None}
FAR = {"base_station__position": [-3e6, 4e6, 12], "base_station__rician_db": "inf"}
TWINS = [{"position": [5, 9, 1], "rician_db": "inf", "path_gain_db": -60}] * 2
SOURCES = {
    "": small("paper", base_station__antennas=8),
    "base_station.departure": small("paper", base_station__antennas=6),
    "base_station.antennas": small_street(base_station__antennas=2),
    "surface.rows × surface.columns": small("paper", 1, 3),
    "base_station.scattering": small("paper", base_station__scattering=RAY),
    "base_station.rician_db": small_street(**FAR, **NO_DIRECT),
    "users.*.position": small_street(users=TWINS),
    "bs_correlation": torchstar.statistics_from_matrices(
        **as_matrices(small("paper", base_station__antennas=4))
    ),
}


def drawn_rank(source):
    links = torchstar.draw(source, 1)
    own = random_surface(source.elements)[links.side] * links.user_link[0]
    direct = 0 if links.direct_link is None else links.direct_link[0].mT
    return np.linalg.matrix_rank(links.bs_link[0] @ own.mT + direct, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("key", SOURCES)
def test_the_rank_is_that_of_drawn_channels_and_its_key_is_named(key, dtype):
    source = SOURCES[key]
    assert dimensions(source.to(dtype))[:2] == (drawn_rank(source), key)
    assert dimensions(torchstar.draw(source, 3).to(dtype)).rank == drawn_rank(source)


def test_direct_links_add_dimensions():
    source = small_street(**FAR)
    assert dimensions(source).rank == drawn_rank(source) > 1


def test_a_batch_has_its_least_rank():
    batch = torchstar.Statistics.stack([small("paper"), SOURCES["base_station.scattering"]])
    with pytest.warns(UserWarning, match="base_station.scattering limits the channel's rank to 1"):
        warn_of_low_rank(batch)


def test_a_few_degenerate_snapshots_do_not_lower_the_rank():
    arrays = link_arrays()
    for name in ("bs_link", "direct_link"):
        arrays[name][:5] = 0
    assert dimensions(torchstar.links_from_arrays(**arrays)).rank == 3
