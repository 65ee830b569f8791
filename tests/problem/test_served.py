"""A node that is not served has its channel, and under the built-in utilities nothing else."""

import numpy as np
import pytest
import torch

import torchstar
from examples.secrecy import secrecy
from examples.sensing import Sensing
from tests.helpers import channels_by_hand, link_arrays, load, random_surface, user_rates_by_hand

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # The runs are short.
ARRAYS = link_arrays(snapshots=8, users=4)
KNOWN = {"instantaneous": True}


def with_nodes(served, **keys):
    return torchstar.links_from_arrays(**ARRAYS | keys, served=served)


def only(users, **keys):
    picked = {name: ARRAYS[name][:, users] for name in ("user_link", "direct_link")}
    return torchstar.links_from_arrays(**ARRAYS | picked | keys | {"side": ARRAYS["side"][users]})


@pytest.mark.parametrize("users", [[1, 2, 3], [1, 3]], ids=["both sides", "one side"])
@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({}, {"utility": "sum_rate", "precoder": "rzf"}),
        ({}, {"protocol": "ts"}),
        ({}, {"precoder": "mmse"}),
        ({}, {"method": "random"}),
        ({}, KNOWN | {"protocol": "ms", "precoder": "zf"}),
        ({"amplifier_dbm": 0}, KNOWN),
    ],
    ids=str,
)
def test_the_result_is_that_without_the_node(users, keys, options):
    options = options | {"max_iterations": 3, "starts": 1}
    result = torchstar.solve(with_nodes(np.isin(range(4), users), **keys), **options)
    without = torchstar.solve(only(users, **keys), **options)
    torch.testing.assert_close(result.rate, without.rate)
    torch.testing.assert_close(result.user_rates[users], without.user_rates)
    assert result.user_rates[0] == result.power_shares[0] == 0


def test_the_predictions_leave_the_node_out():
    sizes = {"surface__rows": 3, "surface__columns": 3}
    source = load("storefront", users__0__served=False, **sizes)
    without = load("storefront", users=source.origin["scenario"]["users"][1:], **sizes)
    result, expected = (torchstar.solve(each, certify=True) for each in (source, without))
    torch.testing.assert_close(result.sinr, expected.sinr)
    torch.testing.assert_close(result.sinr_upper_bound, expected.sinr_upper_bound)
    predicted = torchstar.DeterministicEquivalent(source)(result.coefficients)
    torch.testing.assert_close(predicted, expected.sinr)


def test_a_method_sees_the_node_and_its_beam_for_it_only_interferes():
    beams = torch.full((8, 4, 4), 0.25, dtype=torch.complex128) * torch.eye(4).roll(1, 0) * 2

    def method(problem):
        assert problem.system.served.tolist() == [False, True, True, True]
        return random_surface(8, 6), beams

    result = torchstar.solve(with_nodes([0, 1, 1, 1]), method=method, utility="sum_rate", **KNOWN)
    rates = user_rates_by_hand(channels_by_hand(ARRAYS, random_surface(8, 6)), beams, np.ones(4))
    assert float(result.rate) == pytest.approx(rates[:, 1:].sum(-1).mean())
    assert result.user_rates[0] == 0


@pytest.mark.parametrize(("utility", "order"), [(secrecy, [0, 2, 1, 3]), (Sensing(), [2, 0, 1, 3])])
def test_the_examples_find_the_node_wherever_it_is(utility, order):
    marked, moved = (
        torchstar.evaluate(each, random_surface(6), utility=utility).terms
        for each in (with_nodes([1, 1, 0, 1]), only(order))
    )
    torch.testing.assert_close(marked, moved)


@pytest.mark.parametrize(
    ("served", "message"),
    [(False, "no user is served"), ([1, 0], "2 values"), (2, "true or false")],
)
def test_bad_values_are_refused(served, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.solve(with_nodes(served))
