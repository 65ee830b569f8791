import math

import numpy as np
import pytest

import torchstar
from tests.helpers import link_arrays, small, small_arrays
from torchstar.sources.subsets import users_on


def from_file(arrays, keys, folder):
    np.savez(folder / "source.npz", **arrays)
    return torchstar.load(folder / "source.npz", overrides=keys)


def from_samples(keys, _):
    arrays = link_arrays()
    hops = (arrays[name] - arrays[name].mean(0) for name in ("bs_link", "user_link"))
    return torchstar.statistics_from_samples(*hops, side="trt", noise_dbm=-90, power_dbm=30, **keys)


USERS = [{"side": side, "position": [40, 20]} for side in "trt"]
MAKERS = {
    "scenario": lambda keys, _: small("paper", users=USERS, **keys),
    "link file": lambda keys, folder: from_file(link_arrays() | keys, {}, folder),
    "set on a statistics file": lambda keys, folder: from_file(small_arrays(), keys, folder),
    "samples": from_samples,
}


def values(source):
    return [each.item() for each in vars(source.pilots).values()]


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_every_source_takes_the_keys_and_draw_keeps_them(make, tmp_path):
    assert make({}, tmp_path).pilots is None
    for keys, expected in (
        ({"pilot_dbm": 0}, [1e-3, 3, math.inf]),
        ({"pilot_dbm": 20, "pilot_symbols": 8.0, "coherence_symbols": 200}, [0.1, 8, 200]),
    ):
        source = make(keys, tmp_path)
        torchstar.draw(source, 2, out=tmp_path / "drawn.mat")
        for each in (source, users_on(source, 0), torchstar.load(tmp_path / "drawn.mat")):
            assert values(each) == pytest.approx(expected)
            assert not each.is_classic


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pilot_symbols": 2}, "pilot_symbols: 2 .* 3 users; give at least 3"),
        ({"pilot_dbm": 0, "coherence_symbols": 2}, "coherence_symbols: .* at least 3"),
        ({"pilot_dbm": 0, "pilot_symbols": 9, "coherence_symbols": 8}, "at least 9"),
        ({"pilot_dbm": 0, "pilot_symbols": 3.5}, "pilot_symbols: got 3.5"),
    ],
)
def test_pilots_that_do_not_fit_are_refused(make, keys, message, tmp_path):
    with pytest.raises(torchstar.InputError, match=message):
        make(keys, tmp_path)


def test_lengths_without_a_power_are_warned_of_and_change_nothing():
    with pytest.warns(UserWarning, match="coherence_symbols has no effect"):
        source = small("paper", coherence_symbols=100)
    assert source.is_classic
    assert not any("pilot" in key for key in source.origin["scenario"])


def test_a_batch_has_pilots_in_all_scenarios_or_in_none():
    batch = torchstar.Statistics.stack([small(pilot_dbm=level) for level in (0, 30)])
    assert batch[1].pilots.power.item() == 1
    with pytest.raises(torchstar.InputError, match="only some scenarios have pilot_dbm"):
        torchstar.Statistics.stack([small(pilot_dbm=0), small()])
