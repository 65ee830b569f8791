"""A link that a change of the scenario leaves alone keeps its draws."""

import pytest
import torch

import torchstar
from tests.helpers import load, random_surface, small_street

RANDOM_USERS = {"surface__rows": 2, "surface__columns": 2}


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=1e-5, atol=0)


@pytest.fixture
def small_pieces(monkeypatch):
    """Pieces and groups of a few draws, whose size follows the scenario's, as on large surfaces."""
    monkeypatch.setattr("torchstar.draws.fading._PIECE_BYTES", 2**17)
    monkeypatch.setattr("torchstar.limits.CHUNK_BYTES", 2**16)


@pytest.mark.parametrize(
    ("source", "keys", "options"),
    [
        ("street", {}, {}),
        ("street", {}, {"instantaneous": True}),
        ("street", {"amplifier_dbm": 0}, {}),
        ("street", {"pilot_dbm": 10}, {}),
        ("street", {"pilot_dbm": 10}, {"instantaneous": True}),
        ("three_users", {}, {"drops": 2}),
        ("three_users", {}, {"instantaneous": True}),
        ("three_users", {"pilot_dbm": 30}, {"drops": 2, "precoder": "rzf"}),
    ],
    ids=str,
)
def test_no_surface_does_not_change_with_the_elements(source, keys, options, request):
    if options.get("instantaneous") or not keys:
        request.getfixturevalue("small_pieces")
    rows = torchstar.sweep(
        source,
        {"elements": [4, 36]},
        overrides=keys | {"base_station.antennas": 4},
        method="no_surface",
        utility="sum_rate",
        samples=20,
        **options,
    )
    assert rows[0]["rate"] > 0
    assert rows[0]["user_rates"] == pytest.approx(rows[1]["user_rates"], rel=1e-4)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize(
    ("change", "kept"),
    [
        ({"surface__rows": 5}, ["direct_link"]),
        ({"base_station__antennas": 3}, ["user_link"]),
        ({"base_station__scattering__spread_deg": 60}, ["user_link", "direct_link"]),
        ({"users__0__scattering__spread_deg": 70}, ["bs_link", "user_link", "direct_link"]),
        ({"users__0__direct__path_gain_db": -120}, ["bs_link", "user_link", "direct_link"]),
    ],
    ids=str,
)
def test_drawn_links_stay_the_same_unless_they_are_changed(change, kept):
    before, after = (torchstar.draw(small_street(**keys), 30) for keys in ({}, change))
    for name in kept:  # The first user's links may have changed.
        assert_same(*(getattr(links, name)[:, 1:] for links in (before, after)))


@pytest.mark.usefixtures("small_pieces")
def test_random_users_keep_their_direct_links_and_a_longer_run_begins_with_a_shorter_one():
    before = torchstar.draw(load("three_users", **RANDOM_USERS), 30)
    after = torchstar.draw(load("three_users", **RANDOM_USERS | {"surface__rows": 9}), 50)
    assert_same(before.direct_link, after.direct_link[:30])


def test_phase_noise_leaves_the_links_as_they_are():
    surface = random_surface(12)
    channels = [
        torchstar.draw_channels(small_street(impairments__phase_concentration=each), surface, 600)
        for each in (float("inf"), 1e9)
    ]
    assert (channels[0] - channels[1]).norm() < 1e-3 * channels[0].norm()


@pytest.mark.usefixtures("small_pieces")
def test_the_pilots_noise_does_not_change_with_the_elements():
    def pilots(rows):
        heard = []

        def listening(problem):
            off = torch.zeros_like(problem.random()[:1])
            heard.append(torch.cat([problem.received_pilots(off) for _ in range(2)], 1))
            return problem.random()

        source = small_street(rows=rows, pilot_dbm=0)
        torchstar.solve(source, method=listening, instantaneous=True, samples=12)
        return heard

    few, many = pilots(1), pilots(6)
    assert len(few) < len(many)
    assert_same(torch.cat(few), torch.cat(many))
    assert (few[0][:, 0] != few[0][:, 1]).all()
