"""What a user's own method is given, and what becomes of what it gives."""

import gc
import math
import types
from pathlib import Path

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import (
    FIXTURES,
    assert_feasible,
    band_arrays,
    channels_by_hand,
    link_arrays,
    small,
    small_street,
    user_rates_by_hand,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")


def adam(problem):
    raw = problem.random().requires_grad_()
    optimizer = torch.optim.Adam([raw], lr=0.2)
    for _ in range(25):
        optimizer.zero_grad()
        (-problem.objective(problem.project(raw), samples=8).sum()).backward()
        optimizer.step()
        yield problem.project(raw)


def gain(channels, system):
    return channels.abs().square().sum(-2).log().mean(-1)


def links(snapshots=40, **keys):
    return torchstar.links_from_arrays(**link_arrays(snapshots) | keys)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (small(), {}),
        (small(), {"objective": "cascaded", "protocol": "ms"}),
        (small(), {"protocol": "ts", "phase_bits": 2}),
        (torchstar.Statistics.stack([small(), small(power_dbm=0)]), {"coupled": True}),
        (small_street(), {"protocol": "conventional", "precoder": "rzf"}),
        (small_street(), {"states": FIXTURES / "states/diode.csv"}),
        (small_street(pilot_dbm=40), {}),
        (small_street(pilot_dbm=40), {"utility": gain}),
        (links(), {"utility": "sum_rate", "precoder": "zf"}),
        (links(4), {"instantaneous": True, "protocol": "ts"}),
        (links(4), {"instantaneous": True, "utility": gain}),
    ],
)
def test_ascent_on_the_objective_beats_a_random_surface(source, options):
    result, random = (
        torchstar.solve(source, method=each, samples=200, **options) for each in (adam, "random")
    )
    if "states" not in options:
        assert_feasible(result.coefficients, **options)
    key = "value" if options.get("utility") is gain else "simulated_rate"
    assert (getattr(result, key) > 1.05 * getattr(random, key)).all()
    assert (result.iterations == 25).all()
    assert result.history.shape[-1] == 26
    assert (result.history[..., -1] > result.history[..., 0]).all()
    assert "adam" in result.algorithm


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (small(), {}),
        (small_street(), {"utility": "sum_rate"}),
        (small_street(), {"utility": gain}),
        (links(4), {"instantaneous": True}),
    ],
)
def test_the_objective_is_what_the_scorer_reports(source, options):
    seen = []

    def once(problem):
        surfaces = problem.random()
        seen.append(problem.objective(surfaces, samples=2000).mean().item())
        return surfaces

    result = torchstar.solve(source, method=once, samples=2000, **options)
    value, error = result.rate, result.simulated_rate_error
    if value is None:
        value, error = result.value, result.value_error
    exact = result.settings["objective"] != "delivered"
    assert seen == [pytest.approx(value.item(), abs=1e-6 if exact else 5 * error.item())]


def test_the_links_have_the_sources_levels():
    source, seen = small_street(), []
    torchstar.solve(source, method=lambda p: seen.append(p.links(500)) or p.random(), samples=2)
    drawn = torchstar.draw(source, 500)
    for name, noise in (("bs_link", 1), *((k, drawn.noise_watts) for k in seen[0]._fields[1:])):
        ours, theirs = getattr(seen[0], name), getattr(drawn, name)
        assert ours.shape == (1, *theirs.shape)
        power = theirs.abs().square().mean().item() / noise
        assert ours.abs().square().mean().item() == pytest.approx(power, rel=0.1)


def matched(problem):
    """Maximum ratio at equal powers, with half the budget, in NumPy."""
    surfaces, side = problem.random().numpy(), problem.system.side.numpy()
    first, second, direct = (each.numpy() for each in problem.links())
    channels = (direct + (surfaces[:, None, side] * second) @ first.swapaxes(-1, -2)).swapaxes(
        -1, -2
    )
    beams = channels / np.linalg.norm(channels, axis=-2, keepdims=True)
    beams = beams * math.sqrt(float(problem.system.power) / (2 * len(side)))
    return surfaces, beams if beams.shape[1] > 1 else beams[:, 0]


def test_own_beams_are_scored_as_they_are():
    arrays = link_arrays(5) | {"power_dbm": 33.0}
    source = torchstar.links_from_arrays(**arrays)
    result = torchstar.solve(source, method=matched, instantaneous=True)
    channels = channels_by_hand(arrays, result.coefficients)
    beams = channels / np.linalg.norm(channels, axis=-2, keepdims=True)
    rates = user_rates_by_hand(channels, beams, np.full(3, 10**0.3 / 6))
    assert result.rate.item() == pytest.approx(rates.min(-1).mean())
    assert torchstar.evaluate(source, result).rate.item() == pytest.approx(result.rate.item())
    assert torchstar.evaluate(source, result, precoder="optimal").rate > result.rate + 0.5


def test_own_beams_under_a_target_rate_time_switching_and_subcarriers():
    source = torchstar.links_from_arrays(**band_arrays(3, 2)[0])
    options = {"method": matched, "instantaneous": True, "protocol": "ts"}
    result = torchstar.solve(source, target_rate=0.1, **options)
    assert result.rate.item() == pytest.approx(0.1, rel=1e-3)
    watts = 10 ** (result.snapshot_power_dbm / 10 - 3)
    torch.testing.assert_close(result.powers.sum(-1), watts[:, None].expand(3, 2))  # two halves


def reachable(root):
    """The memory of every tensor that attributes, containers, closures and views lead to."""
    found, visited, waiting = [], set(), [root]
    while waiting:
        if id(each := waiting.pop()) in visited or isinstance(each, type | types.ModuleType):
            continue
        visited.add(id(each))
        if isinstance(each, torch.Tensor) and each.is_complex():
            found.append(each.new_empty(0).set_(each.untyped_storage()).numpy())
        elif isinstance(each, types.FunctionType):
            waiting += each.__closure__ or ()
        else:
            waiting += gc.get_referents(each)
    return np.concatenate(found)


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({}, {}),
        ({}, {"protocol": "ts", "target_rate": 1}),
        ({"pilot_dbm": 20}, {"instantaneous": True}),
    ],
)
@pytest.mark.filterwarnings("ignore:the delivered rate is further", "ignore:.*asked for no pilots")
def test_a_method_that_looks_finds_no_held_out_snapshot(keys, options):
    arrays, seen = link_arrays(40), []

    def looking(problem):
        surfaces = problem.random()
        problem.links(50)
        seen.append(reachable(problem))
        return surfaces

    source = torchstar.links_from_arrays(**arrays, **keys)
    torchstar.solve(source, method=looking, callback=lambda *_, kept=source: False, **options)
    for memory in seen:
        assert np.isin(arrays["bs_link"][:20], memory).all()
        assert not np.isin(arrays["bs_link"][30:], memory).any()


def test_a_method_cannot_change_what_scores_it():
    def greedy(problem):
        problem.source.power.mul_(100)
        problem.source.bs_link.mul_(100)
        problem.links().direct_link.mul_(100)
        return problem.random()

    rates = [
        torchstar.solve(links(4), method=each, instantaneous=True).rate
        for each in (greedy, "random")
    ]
    assert rates[0] == rates[1]


def test_pilots_are_the_channel_in_noise_and_every_symbol_counts():
    arrays, seen = link_arrays(400), {}

    def probing(problem):
        patterns = problem.random()[:2]
        seen.update(patterns=patterns, received=problem.received_pilots(patterns))
        problem.received_pilots(problem.random()[:, None])
        for withheld in (lambda: problem.source, lambda: problem.objective(patterns)):
            with pytest.raises(torchstar.InputError, match="withheld"):
                withheld()
        with pytest.raises(torchstar.InputError, match="4 times the energy"):
            problem.received_pilots(2 * patterns)
        return problem.random()

    source = torchstar.links_from_arrays(**arrays, pilot_dbm=20, coherence_symbols=100)
    result = torchstar.solve(source, method=probing, instantaneous=True)
    channels = np.stack([channels_by_hand(arrays, each)[300:] for each in seen["patterns"]], 1)
    noise = np.abs(seen["received"].numpy() - channels) ** 2
    assert noise.mean() == pytest.approx(1 / (3 * 0.1), rel=0.1)
    assert result.pilots == (3 + 1) * 3
    assert result.net_rate.item() == pytest.approx(0.88 * result.rate.item())


FAULTS = {
    "1 / 0": ("ZeroDivisionError", "line 3"),
    "problem.random()[0]": ("shape (2, 6); give (4, 2, 6)", "line 3"),
    "problem.random() * float('nan')": ("NaN or infinity in 48", "line 3"),
    "problem.random() * 1.25": ("infeasible", "is 0.25 from", "line 3"),
    "None": ("gave NoneType",),
    "problem.random(), problem.links().direct_link[:, 0].mT.sgn()": ("12 times the budget",),
}


@pytest.mark.parametrize("given", FAULTS)
def test_a_fault_is_named_with_its_line_and_size(given, cli):
    np.savez("links.npz", **link_arrays(4))
    Path("mine.py").write_text(
        f"def mine(problem):\n    yield problem.random()\n    yield {given}\n"
    )
    cli("solve links.npz --instantaneous --method mine.py:mine").refused("mine", *FAULTS[given])


def test_a_limit_and_ctrl_c_keep_the_last_iterate():
    given = []

    def endless(problem):
        while len(given) < 1000:
            given.append(problem.random())
            yield given[-1]
        raise KeyboardInterrupt

    for options, status, count in (
        ({"max_iterations": 3}, "max_iterations", 3),
        ({"callback": lambda *_: len(given) == 5}, "interrupted", 5),
        ({}, "interrupted", 1000),
    ):
        given.clear()
        result = torchstar.solve(small(), method=endless, **options)
        assert (result.status, result.iterations, len(given)) == (status, count, count)
        assert torch.equal(result.coefficients, given[-1][0])


def test_a_module_runs_as_a_copy_in_evaluation_mode():
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = torch.nn.Sequential(torch.nn.Linear(6, 6), torch.nn.Dropout(1.0))

        def forward(self, problem):
            phases = self.layers(problem.links().bs_link[:, 0, :2].angle())
            return problem.project(torch.exp(1j * phases))

    network, source = Network(), links(4)
    result = torchstar.solve(source, method=network, instantaneous=True)
    assert network.training
    expected = network.layers[0](source.bs_link[:, :2].angle().float())
    torch.testing.assert_close(
        result.coefficients.to(torch.complex64), torch.exp(1j * expected) / 2**0.5
    )


@pytest.mark.parametrize("instantaneous", [False, True])
def test_a_utilitys_parameters_are_fitted_to_the_methods_surface(instantaneous):
    class Tracking(torchstar.Utility):
        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(torch.zeros(()))

        def forward(self, channels, system):
            return -(gain(channels, system) - self.level).square()

    source = links(20)
    options = {"instantaneous": True} if instantaneous else {"holdout": 0.4}
    result = torchstar.solve(source, method=lambda p: p.random(), utility=Tracking(), **options)
    gains = gain(torch.tensor(channels_by_hand(link_arrays(20), result.coefficients)), None)
    best = gains if instantaneous else gains[:12].mean()
    torch.testing.assert_close(result.parameters["level"], best, atol=0.02, rtol=0)
