"""A surface from a few pilots: the shipped network, and training one."""

import warnings

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import band_arrays, link_arrays
from torchstar.errors import InputError
from torchstar.networks.checkpoint import open_checkpoint

SHIPPED = "three_users --set pilot_dbm=30 --utility sum_rate"
TINY = {"observes": "pilots", "patterns": 2, "layers": 1, "width": 16, "batch_size": 16}
QUICK = {"validation_batches": 1, "max_iterations": 1, "samples": 4}


def three_users(**keys):
    return torchstar.load("three_users", overrides={"pilot_dbm": 30} | keys)


def one_pass(source, samples=8, **options):
    options = {"checkpoint": "three_users", "utility": "sum_rate"} | options
    return torchstar.solve(source, instantaneous=True, samples=samples, **options)


def test_the_shipped_network_beats_the_published_one(cli):
    common = "--set coherence_symbols=100 --instantaneous --checkpoint three_users --samples 1000"
    result = cli("solve", SHIPPED, common, "--json --out result.npz").json
    assert result["pilots"] == (4 + 1) * 3
    assert result["net_rate"] == pytest.approx(0.85 * result["rate"])
    assert 5.0 < result["rate"] < 5.65  # published: 4.86; on known channels: 5.65
    assert "network" in result["algorithm"]
    assert "pilot_network" in cli("solve", SHIPPED, common, "--samples 2").out


def test_it_is_a_method_beside_the_others():
    source, methods = three_users(), ["pilot_network", "icsi"]
    common = {"checkpoint": "three_users", "samples": 2, "utility": "sum_rate", "max_iterations": 1}
    alone = one_pass(source, 2).rate.item()
    compared = torchstar.compare(source, methods, instantaneous=True, **common).values()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # icsi is cut short.
        swept = torchstar.sweep(source, {"method": methods}, **common)
    for network, icsi in (compared, swept):
        assert (network["pilots"], icsi["pilots"]) == (15, 303)
        assert network["simulated_rate"] == pytest.approx(alone)


def test_a_new_precoder_for_a_stored_result_costs_one_round_after_the_patterns():
    source = three_users()
    network, icsi = one_pass(source, 2), one_pass(source, 2, checkpoint=None)
    for result, stored_beams, new_beams in ((network, 15, 15), (icsi, 303, 306)):
        assert torchstar.evaluate(source, result).pilots == stored_beams
        assert torchstar.evaluate(source, result, precoder="optimal").pilots == new_beams


def test_a_prior_from_the_scored_snapshots_gets_a_warning():
    source = torchstar.links_from_arrays(**link_arrays(4), pilot_dbm=0)
    with pytest.warns(UserWarning, match="prior is from the scored snapshots"):
        torchstar.solve(source, instantaneous=True, holdout=0, samples=4)


def test_the_number_of_users_and_the_feasible_set_may_change():
    result = one_pass(three_users(**{"users.0.count": 5}), phase_bits=1)
    assert (result.pilots, result.user_rates.shape) == (5 * 5, (5,))
    assert torch.allclose(result.coefficients[:, 1].square().real, torch.ones(()).double())


def test_neither_the_users_order_nor_their_carrier_phases_matter():
    drawn = torchstar.draw("three_users", samples=8)
    turns = torch.exp(1j * torch.tensor([[1.0], [2.5], [-2.0]]))
    order, keys = [2, 0, 1], {"side": "rrr", "noise_dbm": -85, "power_dbm": 20, "pilot_dbm": 130}
    surfaces = [
        one_pass(torchstar.links_from_arrays(drawn.bs_link, q, direct_link=d, **keys)).coefficients
        for q, d in (
            (drawn.user_link, drawn.direct_link),
            ((turns * drawn.user_link)[:, order], (turns * drawn.direct_link)[:, order]),
        )
    ]
    assert torch.allclose(*surfaces, atol=1e-3)


def test_a_source_that_does_not_suit_it_is_noticed(cli):
    cli("solve street --set pilot_dbm=23 --checkpoint three_users").refused("M = 8 and N = 100")
    cli("solve three_users --instantaneous --checkpoint three_users").refused("pilot_dbm")
    with pytest.warns(UserWarning, match="trained for other channels"):
        one_pass(three_users(**{"base_station.position": [20, 10, -100]}))
    with pytest.raises(InputError, match="give it as the method"):
        torchstar.solve(three_users(), start=open_checkpoint("three_users").network)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"observes": "pilots"}, "pilot_dbm"),
        ({"observes": "pilots", "pilot_dbm": 30, "patterns": 0}, "patterns"),
        ({"observes": "pilots", "pilot_dbm": 30, "protocol": "ts"}, "protocol"),
        ({"patterns": 3}, "observes: pilots"),
    ],
)
def test_a_bad_recipe_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        torchstar.train("half_circles", **keys)


def test_it_learns_both_sides_from_the_training_snapshots_alone(tmp_path):
    arrays = link_arrays(40) | {"pilot_dbm": 30}
    source = torchstar.links_from_arrays(**arrays)
    network = torchstar.train(source, out=tmp_path, steps=40, **TINY | QUICK)
    trained = one_pass(source, checkpoint=tmp_path / "warmstart.safetensors", utility="max_min")
    assert trained.pilots == (2 + 1) * 3
    assert trained.rate == torchstar.solve(source, method=network, instantaneous=True).rate
    at_random = torchstar.solve(source, method="random", instantaneous=True)
    assert trained.rate > at_random.rate + 0.5

    arrays["user_link"][30:] = np.conj(arrays["user_link"][30:])
    other = torchstar.train(torchstar.links_from_arrays(**arrays), steps=1, **TINY | QUICK)
    assert torch.equal(other.modes, network.modes)
    assert (other.patterns - network.patterns).abs().amax((0, 2, 3)).min() > 0.3


def test_it_trains_on_subcarriers_and_a_discrete_set():
    source = torchstar.links_from_arrays(**band_arrays(8, 2)[0] | {"pilot_dbm": 30})
    options = {"protocol": "ms", "utility": "sum_rate"}
    network = torchstar.train(source, steps=2, **TINY | QUICK | options)
    result = torchstar.solve(source, method=network, instantaneous=True, **options)
    assert result.rate > 0
    assert (result.coefficients.prod(-2) == 0).all()
