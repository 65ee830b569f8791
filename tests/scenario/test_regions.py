import json

import numpy as np
import pytest
import torch
from scipy import stats

import torchstar
from tests.helpers import load, street_keys
from torchstar.draws.fading import fading_of
from torchstar.sources.subsets import users_on
from torchstar.tensors import CPU, device_generator, power_of, tensors_in

BOX = {"x": [-9, 9], "y": [4, 15], "z": 1.5}
SMALL = {"surface__rows": 3, "surface__columns": 4, "base_station__antennas": 3}


def street(*users, **keys):
    return load("street", users=list(users), **SMALL | keys)


def moving_street():
    first, second, third, _ = street_keys()["users"]
    behind = {"position": {"around": [0, 0, 1.5], "radius_m": [5, 12]}, "side": "t"}
    return street(first | behind, second, third | {"position": BOX})


def assert_uniform(values, low, high):
    assert stats.kstest(np.asarray(values), "uniform", (low, high - low)).pvalue > 1e-3


def test_a_box_is_uniform_and_its_users_are_independent():
    positions = load("three_users").positions(3000, seed=0)
    assert positions.shape == (3000, 3, 3)
    assert_uniform(positions[..., 0].flatten(), 5, 35)
    assert_uniform(positions[..., 1].flatten(), -35, 35)
    assert (positions[..., 2] == -20).all()
    assert (positions[..., :2].flatten(1).T.corrcoef() - torch.eye(6)).abs().max() < 0.07


@pytest.mark.parametrize(("radius", "inner"), [([2, 6], 2), (6, 0)])
def test_a_ring_is_uniform_by_area_and_side_cuts_it(radius, inner):
    user = {"position": {"around": [0, 0, 1], "radius_m": radius}, "side": "r"}
    x, y, _ = street(user).positions(3000, seed=1)[:, 0].T
    assert_uniform(x**2 + y**2, inner**2, 36)
    assert_uniform(torch.atan2(y, x), 0, np.pi)


def test_ranges_are_uniform():
    ranges = {"path_gain_db": [-70, -60], "rician_db": [0, 10]}
    user = {"position": [3, 9, 1], "scattering": {"spread_deg": [5, 25]}, **ranges}
    batch, _ = street(user | {"direct": {"path_gain_db": [-130, -120]}}).drops(400, seed=0)
    assert_uniform(10 * batch.path_gain[:, 0].log10() + 74 - 125, -70, -60)
    assert_uniform(10 * (batch.los.user_scatter[:, 0] ** -2 - 1).log10(), 0, 10)
    assert_uniform(batch.correlation.scattering[:, 1, 3].rad2deg(), 5, 25)
    assert_uniform(10 * batch.los.direct_power()[:, 0].log10() - 125, -130, -120)


def test_more_drops_extend_fewer_whatever_the_surface():
    source = load("half_circles")
    positions = source.positions(20, seed=3)
    assert torch.equal(source.drops(5, seed=3, first=11)[1], positions[11:16])
    assert torch.equal(load("half_circles", surface__rows=9).positions(7, seed=3), positions[:7])
    assert torch.equal(users_on(source, 1).positions(20, seed=3), positions[:, 1:])
    for others in (source.positions(20, seed=4), source.drops(20, seed=3, training=True)[1]):
        assert not torch.isin(others[..., 0], positions[..., 0]).any()


def paper_with_regions():
    users = [
        {"side": "t", "position": {"x": [40, 60], "y": 20}},
        {"side": "r", "position": {"around": [50, 10], "radius_m": [5, 9]}, "priority": 2},
    ]
    return load("paper", users=users, **SMALL)


@pytest.mark.parametrize("make", [moving_street, paper_with_regions])
def test_a_drop_is_the_scenario_with_those_positions(make, tmp_path):
    source = make()
    batch, positions = source.drops(3, seed=0)
    keys = source.origin["scenario"]
    (tmp_path / "again.json").write_text(json.dumps(keys))
    assert torch.equal(torchstar.load(tmp_path / "again.json").positions(3, seed=0), positions)
    places = positions[2, :, : 2 if source.is_classic else 3].tolist()
    users = [user | {"position": place} for user, place in zip(keys["users"], places, strict=True)]
    fixed = torchstar.load(tmp_path / "again.json", overrides={"users": users})
    assert fixed.is_classic == source.is_classic == (make is paper_with_regions)
    for side in (0, 1):
        pairs = tensors_in(users_on(batch, side)[2]), tensors_in(users_on(fixed, side))
        for ours, theirs in zip(*pairs, strict=True):
            torch.testing.assert_close(ours, theirs, atol=1e-6, rtol=1e-6)


def test_count_repeats_a_fixed_user():
    user = street_keys()["users"][2]
    pairs = tensors_in(street(user | {"count": 2})), tensors_in(street(user, user))
    for ours, theirs in zip(*pairs, strict=True):
        torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("make", [moving_street, lambda: load("half_circles")])
def test_each_draw_is_a_new_drop_with_that_drop_s_mean_power(make, coarse):
    source = make()
    surface = torch.full((2, source.elements), 0.5**0.5, dtype=torch.complex128)
    pieces = fading_of(source, coarse).pieces(1500, device_generator(CPU, 0, "test"))
    powers = torch.cat([power_of(each.channels(surface)).mean(-2) for each in pieces])
    batch, _ = source.drops(600, seed=1)
    exact = batch.path_gain * batch.gains(surface) + batch.los.direct_power()
    variance = powers.var(0) / len(powers) + exact.var(0) / len(exact)
    assert ((powers.mean(0) - exact.mean(0)).abs() < 4 * variance.sqrt()).all()


def test_drawn_links_have_the_same_drops_whatever_the_surface():
    user = {"position": BOX, "rician_db": "inf"}
    gains = [
        torchstar.draw(street(user, surface__rows=rows), 600).user_link.abs()[..., 0].flatten()
        for rows in (1, 60)
    ]
    assert gains[0].std() > 0.2 * gains[0].mean()
    torch.testing.assert_close(*gains)


def test_drops_follow_the_source_s_precision():
    batch, positions = moving_street().to(torch.float32).drops(2, seed=0)
    assert {each.dtype for each in (*tensors_in(batch), positions)} == {
        torch.float32,
        torch.complex64,
        torch.int64,
        torch.bool,
    }


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"position": BOX | {"x": [9, -9]}}, r"position.x: the range \[9, -9\] is empty"),
        ({"position": BOX | {"y": [-4, 15]}}, "position: the region crosses.*add users.0.side"),
        ({"position": BOX, "side": "t"}, "side: it says transmission.*empty"),
        ({"position": BOX | {"y": [-0.01, 15]}, "side": "t"}, "position: less than 1%"),
        ({"position": BOX | {"y": 0}}, "position: the region lies in the surface's plane"),
        ({"position": {"around": [0, 0, 4], "radius_m": 5}, "side": "r"}, "position: .*surface"),
        ({"position": {"x": [-30, 0], "y": [5, 50], "z": 12}}, "position: .*of the base station"),
        ({"position": {"around": [0, 9], "radius_m": -1}}, "position.radius_m: got -1"),
        ({"position": {"around": [0, 9]}}, "position.radius_m: this key is missing"),
        ({"position": {"x": 1, "radius_m": 2}}, "position: give a point"),
        ({"position": BOX | {"x": [1, 2, 5]}}, "position.x: .*decimal comma"),
        ({"position": BOX | {"x": "nan"}}, "position.x: .*finite"),
        ({"position": BOX, "count": 0}, "count: got 0"),
        ({"position": BOX, "path_gain_db": [60, 70]}, "path_gain_db: 60 dB looks like a loss"),
        ({"position": BOX, "rician_db": [0, "inf"]}, "rician_db: .*finite ends"),
        ({"position": BOX, "scattering": {"spread_deg": [5, 200]}}, "scattering.spread_deg: got"),
    ],
)
def test_a_bad_region_or_range_is_refused_by_its_key(keys, message):
    with pytest.raises(torchstar.InputError, match=f"users.0.{message}"):
        street(keys)


def test_too_many_users_and_a_random_base_station_are_refused():
    with pytest.raises(torchstar.InputError, match="users: their counts add up to 400"):
        street(*[{"position": BOX, "count": 200}] * 2)
    with pytest.raises(torchstar.InputError, match="base_station: rician_db: only a user's"):
        load("street", base_station__rician_db=[0, 5])


def test_drops_that_share_the_base_station_draw_as_a_stack_of_them_does():
    batch, _ = moving_street().drops(4, seed=0)
    surface = torch.full((2, batch.elements), 0.5**0.5, dtype=torch.complex128)
    picked, stacked = batch[torch.tensor([3, 0])], torchstar.Statistics.stack([batch[3], batch[0]])
    channels = [
        torchstar.draw_channels(each.to(torch.float32), surface, 5) for each in (picked, stacked)
    ]
    torch.testing.assert_close(*channels, atol=1e-3, rtol=1e-3)
