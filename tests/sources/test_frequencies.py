"""The frequencies of a link set's subcarriers."""

import numpy as np
import pytest

import torchstar
from torchstar.io.links import save_links


def band(frequencies):
    rng = np.random.default_rng(0)
    first, second = (1e-3 * (rng.normal(size=(3, n, 4, 2)) @ [1, 1j]) for n in (2, 1))
    keys = {"bs_link_axes": "FMN", "user_link_axes": "FKN", "frequencies_ghz": frequencies}
    return torchstar.links_from_arrays(first, second, side="r", noise_dbm=-90, power_dbm=30, **keys)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_link_file_keeps_its_frequencies(tmp_path, suffix):
    save_links(band([3.4, 3.5, 3.6]), path := tmp_path / f"band{suffix}")
    assert torchstar.load(path).frequencies_ghz == (3.4, 3.5, 3.6)


@pytest.mark.parametrize("wrong", [[3.4, 3.5], [-0.1, 0, 0.1], [3.4e9, 3.5e9, 3.6e9]])
def test_frequencies_must_be_one_in_ghz_for_each_subcarrier(wrong):
    with pytest.raises(torchstar.InputError, match="frequencies_ghz"):
        band(wrong)
