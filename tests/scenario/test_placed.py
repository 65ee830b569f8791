"""Placed scenarios. The reference values for `street` are from an independent NumPy program."""

import json
import math

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import load, random_surface, small_street, street_keys, street_probe
from torchstar.sources.source import coherent_share


def test_street_has_the_reference_means_and_powers():
    street, surface = load("street"), street_probe()
    los = street.los
    through = los.bs_mean @ (surface[street.side] * los.user_mean).T
    through = through * (coherent_share(street) * street.path_gain).sqrt()
    mean = through + los.direct_mean.T
    first = [
        1.099971 - 1.538811j,
        0.5760957 + 0.420316j,
        -0.08482757 + 0.112132j,
        -1.380018 + 0.7775689j,
    ]
    last = [
        0.1404706 - 1.892247j,
        0.7181816 + 0.05292226j,
        -0.01962195 + 0.1391404j,
        1.035435 + 1.189803j,
    ]
    assert street.side.tolist() == [0, 0, 1, 1]
    assert mean[[0, 15]].numpy() == pytest.approx(np.array([first, last]), abs=1e-5)
    power = 16 * (street.path_gain * street.gains(surface) + los.direct_power())
    power = power + 2 * (through.conj() * los.direct_mean.T).real.sum(0)
    assert power.tolist() == pytest.approx([76.12903, 16.46245, 33.96296, 81.74058], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "mean", "error"),
    [
        ({}, 1.678, 0.004),
        ({"precoder": "rzf"}, 1.594, 0.004),
        ({"precoder": "zf"}, 1.358, 0.004),
        ({"precoder": "mrt"}, 0.826, 0.002),
        ({"utility": "sum_rate"}, 10.092, 0.015),
    ],
)
def test_street_delivers_the_reference_rates(options, mean, error):
    result = torchstar.evaluate("street", street_probe(), samples=2000, **options)
    assert abs(result.rate - mean) < 3 * math.hypot(error, result.simulated_rate_error)


def test_turning_and_shifting_a_scene_changes_nothing():
    keys, turn = street_keys(), 137
    cos, sin = math.cos(math.radians(turn)), math.sin(math.radians(turn))
    for node in (keys["surface"], keys["base_station"], *keys["users"]):
        x, y, z = map(float, node["position"])
        node["position"] = [cos * x - sin * y + 300, sin * x + cos * y - 70, z + 11]
        if "facing_deg" in node:
            node["facing_deg"] = float(node["facing_deg"]) + turn
    moved = torchstar.load("street", overrides=keys)
    results = [
        torchstar.evaluate(each, street_probe(), samples=50).rate for each in ("street", moved)
    ]
    torch.testing.assert_close(*results, rtol=1e-5, atol=0)


def test_the_near_field_focuses_where_a_plane_wave_cannot():
    los = {"rician_db": "inf", "path_gain_db": -70}
    place = np.array([1.0, -4, 3])
    statistics = load(
        "street", surface__rows=40, surface__columns=40, impairments={},
        base_station={"antennas": 1, "position": [0, 9, 4], **los},
        users=[{"position": place.tolist(), **los}],
    )  # fmt: skip
    row, column = np.divmod(np.arange(1600), 40)
    elements = np.stack([19.5 - column, 0 * row, row - 19.5], -1) * 0.0857 / 2 + [0, 0, 4]
    ends = np.array([place, [0, 9, 4]])
    exact = np.linalg.norm(ends[:, None] - elements, axis=-1).sum(0)
    directions = (ends - [0, 0, 4]) / np.linalg.norm(ends - [0, 0, 4], axis=-1, keepdims=True)
    focused, steered = (
        statistics.gains(np.outer([1, 0], np.exp(2j * np.pi * path / 0.0857))).item()
        for path in (exact, -elements @ directions.sum(0))
    )
    assert focused == pytest.approx(1600**2)
    assert steered < 0.2 * focused


def test_gains_and_noise_follow_their_keys():
    street = load("street")
    noise = 10 ** (-12.5)
    assert street.path_gain[0].item() == pytest.approx(10 ** (-13.8) / noise)
    user = {"position": [0, 10, 4], "gain_at_1m_db": -30, "path_loss_exponent": 2, "direct": {}}
    by_distance = load("street", users=[user])
    assert by_distance.path_gain.item() == pytest.approx(10 ** (-7.4 - 5) / noise)
    direct = (0.0857 / (4 * math.pi)) ** 2 * math.dist([0, 10, 4], [-25, 40, 12]) ** -3.5
    assert by_distance.los.direct_power().item() == pytest.approx(direct / noise)
    ratio = load("paper").path_gain / load("paper", noise_figure_db=7).path_gain
    assert ratio.tolist() == pytest.approx([10**0.7] * 4)


def test_a_results_scenario_loads_again(tmp_path):
    statistics = small_street(users__0__rician_db=math.inf, users__2__path_gain_db=-math.inf)
    (tmp_path / "again.json").write_text(json.dumps(statistics.origin["scenario"], allow_nan=False))
    results = [
        torchstar.evaluate(each, random_surface(12), samples=20).rate
        for each in (statistics, tmp_path / "again.json")
    ]
    assert results[0] == results[1] > 0


@pytest.mark.parametrize(
    ("source", "overrides", "message"),
    [
        ("street", {"users.0.path_gain_db": "-.inf"}, r"user 1 \(index 0\) has no path at all"),
        ("street", {"users.1.position": [7, 0, 1]}, "users.1.position: .*in the surface's plane"),
        (
            "street",
            {"surface.facing_deg": -90},
            "base_station.position: .*behind.*facing_deg to 90",
        ),
        ("street", {"users.0.side": "r"}, "users.0.side: .*on the transmission side"),
        ("street", {"users.0.path_gain_db": 64}, "looks like a loss"),
        ("street", {"users.0.rician_db": "nan"}, "users.0.rician_db"),
        ("street", {"noise_figure_db": 7}, "keep one"),
        ("street", {"users.2.position": [-25, 40, 12]}, "on top of the base station"),
        ("paper", {"users.0.rician_db": 3}, "users.0.rician_db: .*surface.facing_deg"),
        ("paper", {"users.0.direct": {}}, "users.0.direct: .*surface.facing_deg"),
        ("paper", {"users.0.scattering": {"spread_deg": 5}}, "azimuth_deg: this key is missing"),
        ("paper", {"users": [{"position": [1, 2]}]}, "users.0.side: this key is missing"),
    ],
)
def test_impossible_scenes_are_refused(source, overrides, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.load(source, overrides=overrides)


@pytest.mark.parametrize(
    ("source", "key"),
    [
        ("street", "users.0.path_loss_exponent"),
        ("street", "bandwidth_hz"),
        ("paper", "base_station.spacing"),
    ],
)
def test_a_key_without_effect_is_named(source, key):
    with pytest.warns(UserWarning, match=f"{key} has no effect"):
        torchstar.load(source, overrides={key: 2})
