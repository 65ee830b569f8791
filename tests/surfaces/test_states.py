"""The discrete search, against exhaustive search and a closed form."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchstar
from tests.helpers import FIXTURES, channels_by_hand, link_arrays, problem_of, small, small_street
from torchstar.io.states import load_states
from torchstar.methods import default
from torchstar.search.annealing import annealed
from torchstar.surfaces.choices import Choices, towards

DIODE = FIXTURES / "states/diode.csv"
THREE = np.array([[0.9, 0.2j], [-0.3 + 0.4j, 0.7], [-0.1j, -0.6 - 0.6j]])
UNIT = {"noise_dbm": 30, "power_dbm": 30}


def normal(rng, *shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def every_surface(table, elements):
    states = torch.tensor(list(itertools.product(range(len(table)), repeat=elements)))
    return torch.as_tensor(table)[states].mT


def assert_on_table(solution, table):
    table, state = load_states(table).coefficients, solution.state
    for side in (0, 1):
        rows = state[..., side, :] if solution.settings["protocol"] == "ts" else state
        torch.testing.assert_close(solution.coefficients[..., side, :], table[rows, side])


def test_a_mixture_is_the_softmax_of_gradient_less_distance():
    rng = np.random.default_rng(0)
    values, slope, centre = (torch.tensor(normal(rng, *s)) for s in ((5, 2), (2, 7), (2, 7)))
    logits = (slope.T[:, None].conj() * values).real - (values - centre.T[:, None]).abs() ** 2 / 2
    allowed = torch.tensor(rng.random((7, 5)) < 0.7)
    logits = logits.sum(-1).masked_fill(~allowed, -torch.inf)
    choices, logit_weights = Choices(values, allowed), towards(slope + centre, 1)
    expected = (logits.softmax(-1).to(values.dtype) @ values).T
    torch.testing.assert_close(choices.mixture(logit_weights), expected, atol=1e-5, rtol=0)
    assert torch.equal(choices.likeliest(logit_weights), values[logits.argmax(-1)].T)


def test_annealing_reads_nothing_back():
    """Fake tensors have no values to read. So many states are mixed from a subset."""
    with FakeTensorMode():
        start = torch.ones(3, 2, 1024, dtype=torch.complex64)
        choices = Choices(torch.ones(65, 2, dtype=torch.complex128))
        *_, hardened = annealed(choices, start, lambda mixture, step_scale: mixture, 2)
    assert (hardened.shape, hardened.dtype) == (start.shape, start.dtype)


@pytest.mark.parametrize(("count", "instantaneous"), [(2, True), (40, True), (5, False)])
def test_one_antenna_and_one_user_reach_the_closed_form(count, instantaneous):
    """A direction turns once round, and each element takes the state that reaches furthest."""
    rng = np.random.default_rng(count)
    states = rng.uniform(0.3, 1, count) * np.exp(4.5j * rng.random(count))
    first, second, direct = normal(rng, 1, 48), normal(rng, 1, 48), 3 * normal(rng, 1, 1)
    parts = (first * second).T * states
    turns = np.exp(2j * np.pi * np.arange(2000) / 2000)[:, None, None]
    best = abs(direct.item() + parts[np.arange(48), (parts / turns).real.argmax(-1)].sum(-1)).max()
    links = torchstar.links_from_arrays(first, second, direct_link=direct, side="r", **UNIT)
    table = np.outer(states, [0, 1])
    solution = torchstar.solve(links, states=table, instantaneous=instantaneous, starts=2)
    assert solution.rate.item() == pytest.approx(np.log2(1 + best**2), abs=2e-4)


@pytest.mark.parametrize("way", [{"phase_bits": 1}, {"states": [[0, 1], [0, -1]]}], ids=str)
def test_known_channels_mostly_reach_the_exhaustive_optimum(way):
    rng = np.random.default_rng(1)
    first, second = normal(rng, 40, 4, 16), normal(rng, 40, 1, 16)
    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=15)], float)
    grams = ((each.conj().T @ each).real for each in first * second)
    best = np.log2([1 + (signs @ gram * signs).sum(-1).max() for gram in grams])
    links = torchstar.links_from_arrays(first, second, side="r", **UNIT)
    found = torchstar.solve(links, instantaneous=True, **way).snapshot_rates[:, 0].numpy()
    assert (abs(found - best) < 1e-4).sum() >= 38


@pytest.mark.parametrize("optimizer", ["pgam", "lbfgs"])
def test_the_prediction_reaches_the_exhaustive_optimum(optimizer):
    statistics = small(rows=2, columns=3)
    best = torchstar.DeterministicEquivalent(statistics)(every_surface(THREE, 6)).max()
    solution = torchstar.solve(statistics, states=THREE, optimizer=optimizer)
    assert_on_table(solution, THREE)
    assert solution.sinr.item() == pytest.approx(best.item(), rel=1e-6)
    assert (solution.history.diff() >= 0).all()


def test_the_genetic_algorithm_ends_where_no_single_change_helps():
    statistics, surfaces = small(rows=2, columns=3), every_surface(THREE, 6)
    solution = torchstar.solve(statistics, states=THREE, optimizer="ga")
    assert_on_table(solution, THREE)
    near = surfaces[(surfaces != solution.coefficients).any(-2).sum(-1) <= 1]
    best = torchstar.DeterministicEquivalent(statistics)(near).max()
    assert (len(near), solution.sinr.item()) == (13, pytest.approx(best.item()))


@pytest.mark.parametrize("scale", [1, -1e-10])
def test_an_own_utility_of_any_scale_reaches_the_exhaustive_optimum(scale):
    arrays = link_arrays(1)
    surfaces = every_surface(THREE, 6).numpy()[:, None]
    gains = (abs(channels_by_hand(arrays, surfaces)) ** 2).sum((-3, -2))

    def utility(channels, system):
        return abs(scale) * channels.abs().square().sum(-2).log().sum(-1) + 1000 * scale

    links = torchstar.links_from_arrays(**arrays)
    solution = torchstar.solve(links, utility=utility, states=THREE, instantaneous=True, starts=8)
    reached = (solution.value.item() - 1000 * scale) / abs(scale)
    assert reached == pytest.approx(np.log(gains).sum(-1).max(), abs=1e-6)


def test_street_gains_from_designing_on_the_table():
    """The ideal surface's nearest states give about 2.45 and 2.73."""
    assert torchstar.solve("street", states=DIODE, starts=2, samples=2000).rate > 2.68
    ideal = torchstar.solve("street", protocol="ms", phase_bits=1, starts=2, samples=2000)
    assert ideal.rate > 2.91


def test_a_warm_search_stays_on_the_table_and_loses_nothing():
    source = small_street()
    solution = torchstar.solve(source, states=THREE, starts=2, samples=2)
    problem = problem_of(source, states=THREE, seed=1)
    start = solution.coefficients[None, None]
    run = default.optimise(replace(problem, warm=start[0])).run
    assert torch.equal(problem.feasible().project(run.surface), run.surface)
    before, after = torchstar.SampledObjective(source, 500)(torch.cat([start[0], run.surface]))
    assert after > 0.995 * before


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
@pytest.mark.parametrize(
    ("overrides", "options"),
    [
        ({}, {"protocol": "ts"}),
        ({"users.*.side": "r"}, {"protocol": "ts", "objective": "cascaded"}),
        ({}, {"objective": "sampled", "max_iterations": 1}),
        ({}, {"objective": "delivered", "utility": "sum_rate", "precoder": "rzf"}),
        ({"pilot_dbm": 10}, {}),
        ({}, {"target_rate": 2}),
    ],
    ids=str,
)
def test_a_table_works_with_the_other_parts(overrides, options):
    source = small(rows=2, columns=3, **overrides)
    usual = {"starts": 1, "max_iterations": 12, "samples": 20}
    solution = torchstar.solve(source, states=THREE, **usual | options)
    assert_on_table(solution, THREE)
    assert solution.iterations <= 12
    again = torchstar.evaluate(
        source, solution, objective=solution.settings["objective"], samples=20
    )
    torch.testing.assert_close(again.rate, solution.rate)


def test_fine_phases_take_few_evaluations_beyond_free_ones():
    def work(**options):
        counts = []
        torchstar.solve(
            small(),
            protocol="ms",
            starts=1,
            callback=lambda _, done, __: counts.append(done),
            **options,
        )
        return max(counts)

    assert work(phase_bits=16) < 3 * work()


def test_a_batch_equals_its_entries():
    parts = [small(rows=2), small(rows=2, **{"users.*.side": "r"})]
    together = torchstar.solve(torchstar.Statistics.stack(parts), states=THREE, starts=2)
    alone = [torchstar.solve(part, states=THREE, starts=2).sinr for part in parts]
    torch.testing.assert_close(together.sinr, torch.stack(alone))


def test_a_random_start_takes_every_state_equally_often():
    table = [
        [0.9, 0.1],
        [0.8, 0.1],
        [0.05, 0.05],
        [0.7, 0.1],
    ]  # Rounding would miss the inner ones.
    state = torchstar.solve(
        small(rows=30, columns=30), states=table, start="random", max_iterations=0
    ).state
    assert (state.bincount() - 225).abs().max() < 50


def test_a_table_with_transposed_channels_keeps_its_phases():
    """The manual's two ways to bring y = h_rᴴ·Θ·G·x, where Θ holds the table's values."""
    rng, theta = np.random.default_rng(2), np.array([0.9, 0.6j, -0.3 - 0.2j])
    g, h, d = normal(rng, 5, 2), normal(rng, 1, 5), normal(rng, 1, 2)
    rates = [
        np.log2(1 + (abs(d.conj() + h.conj() * theta[list(each)] @ g) ** 2).sum())
        for each in itertools.product(range(3), repeat=5)
    ]
    for links, table in (((g.T, h.conj(), d.conj()), theta), ((g.conj().T, h, d), theta.conj())):
        source = torchstar.links_from_arrays(*links[:2], direct_link=links[2], side="r", **UNIT)
        solution = torchstar.solve(source, states=np.outer(table, [0, 1]), instantaneous=True)
        assert np.ravel_multi_index(solution.state[0].tolist(), [3] * 5) == np.argmax(rates)
        assert solution.rate.item() == pytest.approx(max(rates))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protocol": "ms"}, "use protocol es, ts or reflect"),
        ({"phase_bits": 1}, "phase_bits"),
        ({"coupled": True}, "coupled"),
        ({"certify": True}, "certify"),
        ({"states": FIXTURES / "states/narrow.csv"}, r"narrow.csv: .* transmission side.*; add"),
        ({"states": [[1, 0]], "protocol": "ts"}, "users on the reflection side"),
    ],
)
def test_what_a_table_cannot_do_is_refused(options, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.solve(small(), **{"states": DIODE} | options)
