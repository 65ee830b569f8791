"""Users with several antennas, from the source to the result."""

import numpy as np
import pytest
import torch

import torchstar
from benchmarks.antennas import alternation, published_link, rates_by_definition
from tests.helpers import ROOT, channels_by_hand, link_arrays, small_street

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
OWNER = [0, 0, 1, 1]
ARRAYS = link_arrays(snapshots=3, users=4) | {"side": np.array([0, 0, 1, 1]), "power_dbm": 50.0}
SEVERAL = {"users__0__antennas": 2, "users__2__antennas": 3}
KNOWN = {"instantaneous": True, "samples": 2}


def links(**keys):
    return torchstar.links_from_arrays(**ARRAYS | {"side": "tr", "owner": OWNER} | keys)


@pytest.mark.parametrize("facing", [None, 30])
def test_each_antenna_has_the_line_of_sight_of_a_user_at_its_place(facing):
    def drawn(users):
        sight = {"rician_db": np.inf, "path_gain_db": -70}
        users = [each | sight | {"direct": sight} for each in users]
        return torchstar.draw(small_street(users=users), 1)

    centre = np.array([12, 6, 1.5])
    angle = np.arctan2(-6, -12) if facing is None else np.radians(facing)
    step = 0.0857 / 2 * np.array([-np.sin(angle), np.cos(angle), 0])
    keys = {} if facing is None else {"facing_deg": facing}
    whole = drawn([{"position": centre.tolist(), "antennas": 3} | keys])
    apart = drawn([{"position": (centre + each * step).tolist()} for each in (-1, 0, 1)])
    assert (whole.users, whole.owner.tolist()) == (1, [0, 0, 0])
    for name in ("user_link", "direct_link"):
        torch.testing.assert_close(getattr(whole, name), getattr(apart, name), rtol=1e-6, atol=0)


def test_a_random_users_antennas_stay_together_and_fade_independently():
    region = {"x": [2, 20], "y": [5, 30]}
    user = {"position": region, "antennas": 2, "count": 2, "scattering": "uncorrelated"}
    source = small_street(users=[user])
    drops, positions = source.drops(5, 0)
    assert torch.equal(drops.path_gain[:, ::2], drops.path_gain[:, 1::2])
    assert torch.equal(source.positions(5, 0), positions[:, ::2])
    fading = torchstar.draw(drops[0], 200).user_link.sgn()
    assert (fading[:, 0] * fading[:, 1].conj()).mean(0).abs().max() < 0.25


@pytest.mark.parametrize("letters", ["SKR?", "KR?S", "R?KS"])
def test_the_axis_r_may_lie_anywhere(letters):
    keys = {"owner": None}
    for name, last in (("user_link", "N"), ("direct_link", "M")):
        keys[name] = ARRAYS[name].reshape(3, 2, 2, -1).transpose([*map("SKR?".index, letters)])
        keys[f"{name}_axes"] = letters.replace("?", last)
    read = links(**keys)
    assert (read.users, read.owner.tolist()) == (2, OWNER)
    assert np.array_equal(read.user_link, ARRAYS["user_link"])
    assert np.array_equal(read.direct_link, ARRAYS["direct_link"])


@pytest.mark.parametrize("keys", [{"owner": [0]}, {"owner": [0, 1]}, {"user_link_axes": "SRN"}])
def test_an_owner_that_does_not_fit_the_links_is_refused(keys):
    with pytest.raises(torchstar.InputError, match=r"^owner: "):
        links(side="r", **keys)


def test_a_drawn_link_file_keeps_its_users(tmp_path):
    source = small_street(**SEVERAL, users__1__served=False, users__2__priority=2)
    torchstar.draw(source, 2, out=tmp_path / "links.mat")
    read = torchstar.load(tmp_path / "links.mat")
    for name in ("owner", "served", "side", "priority"):
        assert torch.equal(getattr(read, name), getattr(source, name))


@pytest.mark.parametrize("utility", ["sum_rate", "max_min"])
def test_a_results_beams_give_its_rates_by_the_definition(utility, tmp_path):
    source, path = links(kappa_bs=0.05, kappa_ue=0.05), tmp_path / "result.mat"
    torchstar.solve(source, utility=utility, instantaneous=True, max_iterations=5, out=path)
    result = torchstar.load_result(path)
    channels = torch.from_numpy(channels_by_hand(ARRAYS, result.coefficients))
    beams = result.precoders * result.powers.sqrt().unsqueeze(-2)
    rates = rates_by_definition(channels, beams, result.owner.tolist(), 0.05)
    torch.testing.assert_close(result.snapshot_rates, rates)
    torch.testing.assert_close(torchstar.evaluate(source, result).rate, result.rate)
    assert ("one stream for each user" in result.algorithm) == (utility == "max_min")


def test_an_own_utility_gets_the_rates_of_whole_users():
    def total(channels, system):
        assert (system.owner.tolist(), system.side.tolist()) == (OWNER, [0, 1])
        return system.rates(channels, 3 * channels.sgn()).sum(-1)

    surface = torch.full((2, 6), 0.5**0.5, dtype=torch.complex128)
    result = torchstar.evaluate(links(kappa_bs=0.1, kappa_ue=0.1), surface, utility=total)
    channels = torch.from_numpy(channels_by_hand(ARRAYS, surface))
    expected = rates_by_definition(channels, 3 * channels.sgn(), OWNER, 0.1).sum(-1).mean()
    torch.testing.assert_close(result.value, expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_published_link_beats_the_usual_alternation():
    source, options = published_link(2), {"protocol": "reflect", "instantaneous": True}
    usual = torchstar.solve(source, method=alternation, **options).rate
    assert torchstar.solve(source, **options).rate > usual > 15


@pytest.mark.parametrize(
    "options",
    [{}, {"utility": "sum_rate"}, KNOWN | {"protocol": "ts"}],
    ids=str,
)
def test_a_design_beats_a_random_surface_and_single_antennas(options):
    options = {"samples": 12, "starts": 1, "max_iterations": 12} | options
    result = torchstar.solve(source := small_street(**SEVERAL), **options)
    assert result.user_rates.shape == (4,)
    assert result.rate > torchstar.solve(source, **options, method="random").rate
    if not options.get("instantaneous"):  # Those two channels would be other ones.
        assert result.rate > torchstar.solve(small_street(), **options).rate


def test_the_least_power_gives_the_target():
    result = torchstar.solve(links(), target_rate=3, instantaneous=True, max_iterations=3, starts=1)
    assert float(result.rate) == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "options"),
    [({"amplifier_dbm": 0}, {}), ({"pilot_dbm": 20}, {}), ({}, {"precoder": "zf"})],
)
def test_parts_for_single_antennas_are_refused(keys, options):
    with pytest.raises(torchstar.InputError, match="several antennas: it does not work with"):
        torchstar.solve(small_street(**SEVERAL, **keys), **options)


def test_antennas_need_a_placed_scenario():
    with pytest.raises(torchstar.InputError, match=r"users\.0\.antennas: they need the geometry"):
        torchstar.load("paper", overrides={"users.0.antennas": 2})


def test_the_example_and_precode_say_that_max_min_sends_one_stream_each(cli):
    example = ROOT / "examples/several_antennas.yaml"
    solved = cli("solve", example, "--max-iterations 0 --samples 4 --json")
    assert (solved.json["users"], solved.json["owner"]) == (2, [0, 0, 0, 1, 1])
    channels = 1e-4 * channels_by_hand(ARRAYS, np.ones((2, 6)))[0]
    np.savez("channels.npz", channels=channels, owner=OWNER, noise_dbm=-80, power_dbm=30)
    for outcome in (solved, cli("precode channels.npz")):
        assert "one stream" in outcome.err
