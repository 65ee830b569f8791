"""A user's own utility: on every source and set, at any scale, and with parameters."""

import copy
import random

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import (
    assert_feasible,
    band_arrays,
    channels_by_hand,
    link_arrays,
    random_surface,
    small,
    small_street,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
SHORT = {"starts": 2, "max_iterations": 24}
ARRAYS = link_arrays()


def links(**changes):
    return torchstar.links_from_arrays(**ARRAYS | changes)


def gain(channels, system):
    return channels[..., 0].abs().square().sum(-1)


class Worst(torchstar.Utility):
    """The least mean of share × gain."""

    def __init__(self, users=3):
        super().__init__()
        self.shares = torch.nn.Parameter(torch.zeros(users))

    def forward(self, channels, system):
        return self.shares.softmax(-1) * channels.abs().square().sum(-2)

    def overall(self, means):
        return means.amin(-1)


class Beams(torchstar.Utility):
    def __init__(self, norm=1.0):
        super().__init__()
        beams = torch.randn(4, 3, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
        self.beams = torch.nn.Parameter(beams * norm / beams.norm())

    def forward(self, channels, system):
        beams = self.beams * system.power.sqrt() / torch.linalg.vector_norm(self.beams)
        return (1 + system.sinrs(channels, beams)).log2()

    def overall(self, means):
        return means.amin(-1)


def worst_by_hand(channels, shares):
    gains = (np.abs(np.asarray(channels)) ** 2).sum(-2).reshape(-1, len(shares))
    return (shares.softmax(-1).numpy() * gains.mean(0)).min()


@pytest.mark.parametrize(
    "options",
    [
        {"protocol": "ms"},
        {"protocol": "conventional", "phase_bits": 2},
        {"protocol": "ms_rounded"},
        {"coupled": True, "holdout": 0.5},
        {"phase_bits": 1},
    ],
    ids=str,
)
def test_every_set_on_held_out_snapshots(options):
    solution = torchstar.solve(links(), utility=Worst(), **SHORT, **options)
    assert_feasible(solution.coefficients, **options)
    held = slice(-int(40 * options.get("holdout", 0.25)), None)

    def value(surface, shares):
        return worst_by_hand(channels_by_hand(ARRAYS, surface)[held], shares)

    assert solution.value.item() == pytest.approx(
        value(solution.coefficients, solution.parameters["shares"])
    )
    assert solution.value > np.mean([value(each, torch.zeros(3)) for each in random_surface(9, 6)])


def test_the_design_never_sees_the_held_out_snapshots():
    other = ARRAYS["user_link"] * np.where(np.arange(40) < 30, 1, 2)[:, None, None]
    first, second = (
        torchstar.solve(each, utility=Worst(), **SHORT)
        for each in (links(), links(user_link=other))
    )
    assert torch.equal(first.coefficients, second.coefficients)
    assert torch.equal(first.utility.shares, second.utility.shares)
    assert second.value > 2 * first.value


def test_subcarriers_are_averaged_and_the_error_counts_snapshots():
    arrays, whole = band_arrays(16, 3)
    solution = torchstar.solve(torchstar.links_from_arrays(**arrays), utility=gain, **SHORT)
    channels = channels_by_hand(whole, solution.coefficients)[12:]
    values = (np.abs(channels[..., 0]) ** 2).sum(-1).mean(-1)
    assert solution.value.item() == pytest.approx(values.mean())
    assert solution.value_error.item() == pytest.approx(values.std(ddof=1) / 2)


def test_each_scenario_of_a_batch_has_its_own_parameters():
    one = small(rows=2, columns=3)
    weaker = one.replace(path_gain=one.path_gain * torch.tensor([0.1, 1, 1, 1, 1, 1]))
    solution = torchstar.solve(torchstar.Statistics.stack([one, weaker]), utility=Worst(6), **SHORT)
    shares = solution.parameters["shares"].softmax(-1)
    assert shares[1, 0] > 1.5 * shares[0, 0]
    for index, source in enumerate((one, weaker)):
        assert torch.equal(solution.utility[index].shares, solution.parameters["shares"][index])
        gains = source.path_gain * source.gains(solution.coefficients[index]) * source.antennas
        assert solution.value[index].item() == pytest.approx(
            (shares[index] * gains).min().item(), rel=0.1
        )
    again = torchstar.evaluate(torchstar.Statistics.stack([one, weaker]), solution)
    assert torch.equal(again.value, solution.value)


def test_a_minimum_is_balanced():
    """With gains g, the best shares give 1/Σ(1/g)."""
    solution = torchstar.solve(links(), utility=Worst(), starts=1, tolerance=1)
    channels = channels_by_hand(ARRAYS, solution.coefficients)[:30]
    best = 1 / (1 / (np.abs(channels) ** 2).sum(-2).mean(0)).sum()
    assert worst_by_hand(channels, solution.parameters["shares"]) > 0.99 * best


def test_the_error_of_overall_is_the_spread_over_seeds():
    class Ratio(torchstar.Utility):
        def forward(self, channels, system):
            return channels[..., :2].abs().square().sum(-2)

        def overall(self, means):
            return means[..., 0] / means[..., 1]

    source, surface = small_street(), random_surface(12)
    results = [
        torchstar.evaluate(source, surface, utility=Ratio(), samples=100, seed=seed)
        for seed in range(40)
    ]
    errors = np.mean([each.value_error for each in results])
    assert np.std([each.value for each in results]) == pytest.approx(errors, rel=0.3)


@pytest.mark.parametrize(("scale", "offset"), [(1e-10, 0), (1e12, 0), (1, 1e8), (1e-3, -5)])
def test_scale_and_sign_change_nothing(scale, offset):
    class Scaled(Worst):
        def forward(self, channels, system):
            return scale * super().forward(channels, system) + offset

    plain, scaled = (torchstar.solve(links(), utility=each(), **SHORT) for each in (Worst, Scaled))
    assert (scaled.value.item() - offset) / scale == pytest.approx(plain.value.item(), rel=0.01)


@pytest.mark.parametrize(("first", "best"), [(1e-3, 5e-3), (1e-3, 1e-5), (3e4, 1e5)])
def test_a_parameter_of_any_size_finds_its_optimum(first, best):
    class Priced(torchstar.Utility):
        def __init__(self):
            super().__init__()
            self.watts = torch.nn.Parameter(torch.tensor(first))

        def forward(self, channels, system):
            return (self.watts * gain(channels, system)).log() - self.watts / best

    solution = torchstar.solve(links(), utility=Priced(), starts=1, tolerance=1)
    assert solution.utility.watts.item() == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize(("norm", "options"), [(1, {}), (30, {"phase_bits": 1, "protocol": "ms"})])
def test_beams_for_each_snapshot_are_the_optimal_precoders(norm, options):
    arrays = link_arrays(snapshots=2)
    source, options = torchstar.links_from_arrays(**arrays), options | {"instantaneous": True}
    solution = torchstar.solve(source, utility=Beams(norm), tolerance=2e-3, **options)
    assert solution.parameters["beams"].shape == (2, 4, 3)
    channels = torch.from_numpy(channels_by_hand(arrays, solution.coefficients))
    optimal = torchstar.optimal_precoder(channels, 1.0).rate
    assert (solution.snapshot_values <= optimal + 1e-9).all()
    assert (solution.snapshot_values > 0.99 * optimal).all()
    if "protocol" not in options:
        assert solution.value > 0.98 * torchstar.solve(source, **options).rate


def test_beams_that_still_gain_are_not_called_converged():
    class SumRate(Beams):
        overall = torchstar.Utility.overall

        def forward(self, channels, system):
            return super().forward(channels, system).sum(-1)

    source = torchstar.links_from_arrays(**link_arrays(snapshots=1) | {"power_dbm": 70})
    options = {"utility": SumRate(), "instantaneous": True, "starts": 1}
    short = torchstar.solve(source, max_iterations=400, **options)
    longer = torchstar.solve(source, max_iterations=700, tolerance=1e-12, **options)
    assert longer.value > short.value + 0.1
    assert short.status == "max_iterations"


def test_a_snapshots_means_are_over_its_subcarriers():
    arrays, whole = band_arrays(2, 3)
    source = torchstar.links_from_arrays(**arrays)
    solution = torchstar.solve(source, utility=Worst(), instantaneous=True, **SHORT)
    channels = channels_by_hand(whole, solution.coefficients[:, None])
    expected = list(map(worst_by_hand, channels, solution.parameters["shares"]))
    np.testing.assert_allclose(solution.snapshot_values, expected)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_parameters_are_stored_and_used(suffix, tmp_path):
    path, source = tmp_path / f"result{suffix}", links()
    solution = torchstar.solve(source, utility=Beams(), out=path, **SHORT)
    loaded = torchstar.load_result(path)
    assert torch.equal(loaded.parameters["beams"], solution.utility.beams)
    assert (loaded.value, loaded.value_error) == (solution.value, solution.value_error)
    assert torchstar.evaluate(source, loaded, utility=Beams(), holdout=0.25).value == solution.value
    assert torchstar.evaluate(source, solution, holdout=0.25).value == solution.value


def test_another_utility_for_a_result_with_parameters():
    class Other(Worst):
        pass

    source = links()
    solution = torchstar.solve(source, utility=Worst(), **SHORT)

    def scored(utility):
        given = (solution, solution.coefficients)
        return [torchstar.evaluate(source, each, holdout=0, utility=utility) for each in given]

    for utility in (gain, Other(), Beams()):
        whole, alone = scored(utility)
        assert whole.value == alone.value
    whole, alone = scored("sum_rate")
    assert whole.rate == alone.rate
    with pytest.raises(torchstar.InputError, match="the sizes that the result was designed for"):
        scored(Worst(4))
    solution.settings["utility"] = "mine.py:mine"
    with pytest.warns(UserWarning, match="scored with its own values"):
        scored(Beams())


def test_precision_default_device_inference_mode_and_the_passed_module():
    seen = set()

    class Watched(Worst):
        def forward(self, channels, system):
            seen.add((channels.dtype, self.shares.dtype))
            system.power *= 2
            return super().forward(channels, system) * torch.ones(3)

    source, utility = links().to(torch.float32), Watched().double()
    before = copy.deepcopy(utility.state_dict())
    with torch.device("meta"), torch.inference_mode():
        solution = torchstar.solve(source, utility=utility, **SHORT)
    assert seen == {(torch.complex64, torch.float32)}
    assert solution.value.dtype == torch.float32
    assert solution.value == torchstar.solve(source, utility=utility, **SHORT).value
    torch.testing.assert_close(utility.state_dict(), before, rtol=0, atol=0)
    assert (utility.shares.grad, source.power) == (None, 1)


def test_a_module_that_vmap_cannot_run_gives_the_same():
    class Branching(Worst):
        def forward(self, channels, system):
            return super().forward(channels, system) if self.shares.max() < 1e9 else None

    first, second = (torchstar.solve(links(), utility=u(), **SHORT) for u in (Worst, Branching))
    assert first.value.item() == pytest.approx(second.value.item(), rel=1e-3)


def test_seeds_repeat_with_random_numbers_and_global_state_is_left_alone():
    def noisy(channels, system):
        jitter = torch.rand(channels.shape[:-2]) + np.random.rand() + random.random()
        return gain(channels, system) * jitter

    def solved(seed):
        torch.rand(1), np.random.rand(), random.random()

        def state():
            return torch.get_rng_state().tolist(), str(np.random.get_state()[2:]), random.getstate()

        before, solution = state(), torchstar.solve(links(), utility=noisy, seed=seed, **SHORT)
        assert state() == before
        return solution.value

    assert solved(1) == solved(1) != solved(2)


def test_estimates_come_from_the_pilots():
    """For the paper's channel the error is Σ λ/(1 + τpλ) over a user's eigenvalues."""

    def missed(channels, system):
        return gain(system.estimate(channels) - channels, system)

    plain, surface = small(), random_surface(12)
    assert torchstar.evaluate(plain, surface, utility=missed).value == 0
    source = small(pilot_dbm=10)
    values = plain.bs_eigenvalues * (plain.path_gain * plain.gains(surface))[0]
    result = torchstar.evaluate(source.replace(kappa_bs=0, kappa_ue=0), surface, utility=missed)
    expected = (values / (1 + 6 * 0.01 * values)).sum().item()
    assert result.value.item() == pytest.approx(expected, abs=4 * result.value_error.item())


def test_parameters_are_trained_on_estimates():
    class Shrunk(torchstar.Utility):
        """An LMMSE estimate is best left as it is."""

        def __init__(self):
            super().__init__()
            self.factor = torch.nn.Parameter(torch.tensor(0.3))

        def forward(self, channels, system):
            missed = self.factor * system.estimate(channels) - channels
            return torch.stack([gain(missed, system), gain(channels, system)], -1)

        def overall(self, means):
            return -means[..., 0] / means[..., 1]

    source = small_street(pilot_dbm=20)
    solution = torchstar.solve(source, utility=Shrunk(), starts=2, max_iterations=60)
    assert solution.utility.factor.item() == pytest.approx(1, abs=0.15)


def test_draw_channels_of_a_link_set():
    surface = random_surface(6)
    np.testing.assert_allclose(
        torchstar.draw_channels(links(), surface, 7), channels_by_hand(ARRAYS, surface)[:7]
    )
    arrays, whole = band_arrays(4, 3)
    channels = torchstar.draw_channels(torchstar.links_from_arrays(**arrays), surface)
    np.testing.assert_allclose(channels, channels_by_hand(whole, surface))


def test_draw_channels_has_the_right_power_and_gradient():
    source, surface = small(rows=2, columns=2), random_surface(4)
    power = torchstar.draw_channels(source, surface, 2000).abs().square().mean((0, 1))
    torch.testing.assert_close(power, source.path_gain * source.gains(surface), rtol=0.1, atol=0)
    street = small_street(surface__rows=2, surface__columns=3)
    assert torch.autograd.gradcheck(
        lambda each: torchstar.draw_channels(street, each, 2, seed=3),
        random_surface(6).requires_grad_(),
        fast_mode=True,
    )


def test_a_baseline_gets_the_best_parameters_for_its_random_surfaces():
    source = small_street(pilot_dbm=20)
    surfaces = random_surface(200, 12)
    gains = torchstar.draw_channels(source, surfaces, 30).abs().square().sum(-2).mean((0, 1))
    shares = (
        torchstar.solve(source, method="random", utility=Worst(4), samples=2)
        .parameters["shares"]
        .softmax(-1)
    )
    assert (shares * gains).min() > 0.85 / (1 / gains).sum() > 2 * gains.min() / 4


def test_overall_sees_the_trained_parameters_however_it_reaches_them():
    class Penalised(Worst):
        def overall(self, means):
            return means.amin(-1) - sum((each - 1).square().sum() for each in self.parameters())

    solution = torchstar.solve(links(), utility=Penalised(), starts=2, max_iterations=80)
    shares, channels = (
        solution.parameters["shares"],
        channels_by_hand(ARRAYS, solution.coefficients),
    )
    expected = worst_by_hand(channels[30:], shares) - (shares - 1).square().sum().item()
    assert solution.value.item() == pytest.approx(expected)
    assert shares.mean() > 0.5


def test_no_iterations_leave_the_parameters_and_give_the_starts_value():
    source = torchstar.links_from_arrays(**link_arrays(snapshots=2))
    solution = torchstar.solve(source, utility=Worst(), instantaneous=True, max_iterations=0)
    assert not solution.parameters["shares"].any()
    assert solution.history.tolist() == [pytest.approx(solution.value.item())]
