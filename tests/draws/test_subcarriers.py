import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import band_arrays, channels_by_hand, random_surface
from torchstar.draws.fading import fading_of
from torchstar.sources.links import snapshots_of
from torchstar.tensors import CPU, device_generator

LAYOUTS = [("SFMN", "SFKN", "SFKM"), ("FMN", "SKN", "KM"), ("MN", "FKN", "SKM")]


def rng():
    return device_generator(CPU, 0, "test")


@pytest.mark.parametrize("letters", LAYOUTS)
def test_all_pairs_come_in_order_whatever_the_pieces(letters):
    arrays, whole = band_arrays(5, 3, letters)
    links, surface = torchstar.links_from_arrays(**arrays), random_surface(6)
    expected, fading = channels_by_hand(whole, surface), fading_of(links)
    assert links.user_link.shape == (5, 3, 3, 6)
    assert links.second_hop.numel() == arrays["user_link"].size
    for size in (2, 7, 100):
        pieces = list(fading.pieces(40, rng(), fading.piece_size // size))
        assert max(each.count for each in pieces) <= size
        channels = torch.cat([each.channels(surface) for each in pieces])
        np.testing.assert_allclose(channels.view(expected.shape), expected)
    np.testing.assert_allclose(fading.known(slice(3, 9)).channels(surface), expected[3:])
    last = fading_of(snapshots_of(links, slice(-2, None))).draw(6, rng()).channels(surface)
    np.testing.assert_allclose(last.view(expected[-2:].shape), expected[-2:])


def test_a_snapshots_subcarriers_share_their_phase_noise():
    arrays, whole = band_arrays(5, 3)
    fading = fading_of(torchstar.links_from_arrays(**arrays, phase_concentration=2))
    user_links = torch.cat(
        [each.user_links for each in fading.pieces(35, rng(), fading.piece_size // 2)]
    )
    errors = user_links.view(2, 5, 3, 3, 6) / torch.from_numpy(whole["user_link"])
    torch.testing.assert_close(errors, errors[:, :, :1].expand_as(errors))
    assert len(errors[:, :, 0, 0, 0].angle().round(decimals=6).unique()) == 10


def test_a_few_random_pairs_cost_nothing_in_a_huge_band():
    size = 100_000  # Shuffling all pairs would take 80 GB.
    steps = np.exp(1j * np.linspace(0, 1, size))[:, None]
    links = torchstar.links_from_arrays(
        steps, steps, side="r", noise_dbm=0, power_dbm=0, bs_link_axes="FN", user_link_axes="SN"
    )
    draws = fading_of(links).draw(2000, rng())
    places = torch.stack([draws.first_hop.angle().flatten(), draws.user_links.angle().flatten()])
    np.testing.assert_allclose(places.mean(1), 0.5, atol=0.03)
    np.testing.assert_allclose(places.cov(), np.eye(2) / 12, atol=0.01)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("letters", LAYOUTS)
def test_draw_writes_the_subcarriers(letters, suffix, tmp_path):
    arrays, whole = band_arrays(5, 3, letters)
    torchstar.draw(torchstar.links_from_arrays(**arrays), 2, out=tmp_path / f"band.{suffix}")
    links = torchstar.load(tmp_path / f"band.{suffix}")
    for name in ("bs_link", "user_link", "direct_link"):
        assert np.array_equal(getattr(links, name), whole[name][:2])
