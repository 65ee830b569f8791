"""The Gymnasium environment, and an agent as a method."""

import sys

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import band_arrays, channels_by_hand, link_arrays

gymnasium = pytest.importorskip("gymnasium")
check_env = pytest.importorskip("gymnasium.utils.env_checker").check_env
ARRAYS = link_arrays()
LINKS = torchstar.links_from_arrays(**ARRAYS)
# All its snapshots are the same, so an episode has the channel that is scored.
SAME = {name: x[:1].repeat(20, 0) if name.endswith("link") else x for name, x in ARRAYS.items()}
SCORED = {"instantaneous": True, "holdout": 0.25}


class Lossy(torch.nn.Module):
    def __init__(self, elements):
        super().__init__()
        self.phase = torch.nn.Parameter(2 * torch.pi * torch.rand(elements))

    def forward(self):
        return None, (0.8 + 0.2 * self.phase.sin()) * torch.exp(1j * self.phase)


def echo(observation):
    """Its action depends on the channel and on the last action."""
    return np.sin(3 * observation[: echo.size] + observation[-echo.size :])


@pytest.mark.parametrize("beams", [False, True])
@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({}, {"utility": "sum_rate"}),
        ({}, {"group_size": 3, "reciprocal": True}),
        ({}, {"surface_model": Lossy}),
        ({"amplifier_dbm": 10}, {}),
        ({"owner": [0, 1, 1], "side": "tr"}, {"protocol": "ms"}),
        ({"served": [True, False, True]}, {}),
    ],
    ids=["plain", "connected", "own surface", "active", "two antennas", "unserved"],
)
def test_an_agent_is_scored_with_the_reward_of_its_last_step(keys, options, beams):
    links = torchstar.links_from_arrays(**SAME | keys)
    env = torchstar.environment(links, episode_steps=2, beams=beams, **options)
    check_env(env, skip_render_check=True)
    (echo.size,), observation, ends = env.action_space.shape, env.reset()[0], []
    for _ in range(2):
        observation, reward, terminated, truncated, _ = env.step(echo(observation))
        ends.append((terminated, truncated))
    assert ends == [(False, False), (False, True)]
    result = torchstar.solve(links, method=env.as_method(echo), **options, **SCORED)
    assert result.rate.item() == pytest.approx(reward, rel=2e-3)
    env.reset()
    assert env.step(np.zeros(echo.size))[1] >= 0


def test_the_reward_is_the_rate_of_the_actions_surface_and_beams():
    env = torchstar.environment(torchstar.links_from_arrays(**SAME), beams=True, utility="sum_rate")
    rng = np.random.default_rng(0)
    surface = np.exp(2j * np.pi * rng.random((2, 6))) * [[0.6], [0.8]]
    beams = 0.2 * np.exp(2j * np.pi * rng.random((4, 3)))
    action = np.concatenate([surface.ravel(), beams.ravel()]).view(float)
    observation = env.reset()[0]
    after, reward, terminated, _, _ = env.step(action)
    received = abs(channels_by_hand(SAME, surface)[0].conj().T @ beams) ** 2
    signal = received.diagonal()
    assert reward == pytest.approx(np.log2(1 + signal / (1 + received.sum(1) - signal)).sum(), 5e-3)
    assert terminated
    np.testing.assert_allclose(after[-action.size :], action, atol=1e-6)

    seen = observation[: -action.size].view(np.complex64).reshape(3, 4, 7)
    parts = SAME["bs_link"][0] * SAME["user_link"][0][:, None], SAME["direct_link"][0][..., None]
    scaled = [x / np.sqrt(np.mean(abs(x) ** 2 / 2, (1, 2), keepdims=True)) for x in parts]
    np.testing.assert_allclose(seen, np.concatenate(scaled, -1), atol=1e-4)


def test_an_observation_has_the_path_through_each_entry_of_a_connected_surface():
    """G·diag(q) alone would not tell the channel of a matrix."""
    env = torchstar.environment(torchstar.links_from_arrays(**SAME), group_size=2)
    seen = env.reset()[0][: -env.action_space.shape[0]].view(np.complex64).reshape(3, 4, 13)
    first, second = SAME["bs_link"][0].reshape(4, 3, 2), SAME["user_link"][0].reshape(3, 3, 2)
    paths = np.einsum("mgi,kgj->kmgij", first, second).reshape(3, 4, 12)
    scales = np.sqrt(np.mean(abs(paths) ** 2 / 2, (1, 2), keepdims=True))
    np.testing.assert_allclose(seen[..., :12], paths / scales, atol=1e-4)


@pytest.mark.parametrize("beams", [False, True])
def test_time_slots_and_subcarriers_make_episodes(beams):
    links = torchstar.links_from_arrays(**band_arrays(20, 2)[0])
    env = torchstar.environment(links, protocol="ts", beams=beams)
    check_env(env, skip_render_check=True)
    channels = [env.reset()[0][: 2 * 2 * 3 * 4 * 7].reshape(2, 3, -1) for _ in range(20)]
    assert {tuple(each.any((0, 2))) for each in channels} == {(1, 0, 1), (0, 1, 0)}
    method = env.as_method(lambda _: np.ones(env.action_space.shape))
    assert torchstar.solve(links, method=method, protocol="ts", **SCORED).rate > 0


def episodes(source, count, reset_seed=None, **options):
    env = torchstar.environment(source, **options)
    return np.stack([env.reset(seed=reset_seed)[0], *(env.reset()[0] for _ in range(count - 1))])


def test_episodes_follow_the_seed_and_never_show_a_scored_channel():
    shown, scored = episodes("half_circles", 300), []
    np.testing.assert_array_equal(shown, episodes("half_circles", 300, reset_seed=0))
    other = episodes("half_circles", 3, seed=1)
    np.testing.assert_array_equal(other, episodes("half_circles", 3, reset_seed=1))
    method = torchstar.environment("half_circles").as_method(
        lambda observation: scored.append(observation) or np.ones(80)
    )
    torchstar.solve("half_circles", method=method, instantaneous=True, samples=50)
    every = np.concatenate([shown, other, scored])[:, 0]
    assert len(np.unique(every.round(6))) == 353
    assert np.std(shown[:, :160]) == pytest.approx(np.std(np.stack(scored)[:, :160]), rel=0.1)


def test_a_link_files_held_out_snapshots_are_never_shown():
    factors = np.repeat([1, 3j], [30, 10])[:, None, None]
    changed = torchstar.links_from_arrays(**ARRAYS | {"user_link": ARRAYS["user_link"] * factors})
    np.testing.assert_array_equal(episodes(LINKS, 100), episodes(changed, 100))
    method = torchstar.environment(LINKS).as_method(lambda _: np.ones(24))
    with pytest.warns(UserWarning, match="trained on 27 of the 40 scored snapshots"):
        torchstar.solve(LINKS, method=method, instantaneous=True)


def test_an_agent_runs_in_compare_and_in_a_sweep_that_resumes(tmp_path):
    def steady(observation):
        return np.ones(24)

    method = torchstar.environment(LINKS).as_method(steady)
    compared = torchstar.compare(LINKS, methods=[method, "random"], **SCORED)
    vary, out = {"power_dbm": [20, 30], "method": [method]}, tmp_path / "power.csv"
    first, again = (torchstar.sweep(LINKS, vary, out=out, **SCORED) for _ in range(2))
    assert first[0]["rate"] < first[1]["rate"] == pytest.approx(compared["steady"]["rate"])
    assert [row["seconds"] for row in again] == [row["seconds"] for row in first]


def test_a_utilitys_constraints_are_beside_the_reward():
    class Floor(torchstar.Utility):
        def forward(self, channels, system):
            return channels.abs().square().sum((-2, -1))

        def constraints(self, means):
            return means - 2

    env = torchstar.environment(LINKS, utility=Floor())
    env.reset()
    _, reward, _, _, info = env.step(np.ones(24))
    assert info["constraints"] == pytest.approx([reward - 2])


def test_what_an_agent_cannot_do_is_refused(monkeypatch):
    env = torchstar.environment(LINKS)
    method = env.as_method(lambda _: np.ones(24))
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.ones(24))
    env.reset()
    refused = {
        "24 real numbers": lambda: env.step((np.ones(24), None)),
        "NaN": lambda: env.step(np.full(24, np.nan)),
        "give a function": lambda: env.as_method(object()),
        "needs known channels": lambda: torchstar.solve(LINKS, method=method),
        "for each size": lambda: torchstar.solve("half_circles", method=method, instantaneous=True),
        "pilot_dbm": lambda: torchstar.environment("half_circles", overrides={"pilot_dbm": 20}),
        "target_rate": lambda: torchstar.environment(LINKS, target_rate=1),
        "episode_steps": lambda: torchstar.environment(LINKS, episode_steps=0),
    }
    for message, call in refused.items():
        with pytest.raises(torchstar.InputError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(torchstar.InputError, match=r"torchstar\[gym\]"):
        torchstar.environment(LINKS)
