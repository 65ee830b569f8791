"""After a change to what a surface does, the search and the scorer follow it or refuse."""

import inspect
import sys
import types

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import channels_by_hand, link_arrays, random_surface, small, small_street
from torchstar.draws import draws, fading
from torchstar.draws.draws import Draws
from torchstar.draws.moment_matched import GaussianChannel

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
RESPONSE, CHANNELS = Draws.response, Draws.channels


def leaking(self, surface):
    """Each element also radiates a share of its neighbour's wave."""
    rows = RESPONSE(self, surface)
    return rows + 0.8j * rows.roll(1, -1)


def backwards(self, surface):
    """The elements are wired in the reverse order, which changes no optimum's rate."""
    return CHANNELS(self, surface.flip(-1))


@pytest.fixture(params=["response", "channels", "subclass"])
def rewired(request, monkeypatch):
    changes = {
        "response": (Draws, "response", lambda self, surface: RESPONSE(self, surface.flip(-1))),
        "channels": (Draws, "channels", backwards),
        "subclass": (fading, "Draws", type("Backwards", (Draws,), {"channels": backwards})),
    }
    return lambda: monkeypatch.setattr(*changes[request.param])


def with_leak(arrays):
    """The links on which a diagonal surface gives the same channels."""
    return arrays | {"bs_link": arrays["bs_link"] + 0.8j * np.roll(arrays["bs_link"], -1, -1)}


@pytest.mark.parametrize(
    "options",
    [
        {"starts": 2},
        {"objective": "sampled", "optimizer": "lbfgs", "start": "random"},
        {"instantaneous": True, "holdout": 0.05, "start": "random"},
        {"method": "random"},
    ],
)
def test_coupled_neighbours_are_designed_for_and_scored(monkeypatch, options):
    arrays = link_arrays()
    links = torchstar.links_from_arrays(**arrays)
    expected = torchstar.solve(torchstar.links_from_arrays(**with_leak(arrays)), **options)
    unaware = torchstar.solve(links, **options)
    monkeypatch.setattr(Draws, "response", leaking)
    aware = torchstar.solve(links, **options)
    assert aware.rate.item() == pytest.approx(expected.rate.item(), abs=0.02)
    if "method" not in options:
        assert (
            aware.rate
            > torchstar.evaluate(links, unaware, holdout=options.get("holdout", 0.25)).rate + 0.1
        )


def test_any_way_of_changing_the_channels_is_followed(rewired):
    options = {"samples": 200, "starts": 1, "start": "random", "max_iterations": 60}
    source = small("paper", surface__spacing=[0.25, 0.25])
    plain = torchstar.solve(small_street(), **options)
    rewired()
    changed = torchstar.solve(small_street(), **options)
    flipped = torchstar.evaluate(small_street(), plain.coefficients.flip(-1), samples=200)
    error = 4 * plain.simulated_rate_error.item()
    assert flipped.rate.item() == pytest.approx(plain.rate.item(), abs=error)
    assert changed.rate.item() == pytest.approx(plain.rate.item(), abs=error)
    assert torchstar.evaluate(small_street(), plain, samples=200).rate < plain.rate - error
    assert torchstar.evaluate(source, plain.coefficients).simulated_rate is not None


def test_pilots_pass_through_the_changed_surface(monkeypatch):
    arrays, patterns, heard = link_arrays(1), random_surface(11, 6), []

    def listening(problem):
        heard.append(problem.received_pilots(patterns)[0])
        return problem.random()

    monkeypatch.setattr(Draws, "response", leaking)
    links = torchstar.links_from_arrays(**arrays, pilot_dbm=120.0)
    with pytest.warns(UserWarning, match="lone snapshot"):
        torchstar.solve(links, method=listening, instantaneous=True, samples=2)
    np.testing.assert_allclose(heard[0], channels_by_hand(with_leak(arrays), patterns), atol=0.02)


def test_the_estimator_takes_the_changed_channels_moments(monkeypatch):
    """Twice the amplitude through the surface is 6 dB more for both the data and the pilots."""
    surface, gain = random_surface(12), 20 * np.log10(2)
    louder = small("paper", power_dbm=gain, pilot_dbm=gain - 10)
    expected = torchstar.evaluate(louder, surface, samples=200).estimation_error_db
    monkeypatch.setattr(Draws, "response", lambda self, surface: 2 * RESPONSE(self, surface))
    found = torchstar.evaluate(small("paper", power_dbm=0, pilot_dbm=-10), surface, samples=200)
    torch.testing.assert_close(found.estimation_error_db, expected, atol=0.1, rtol=0)


def test_models_of_the_diagonal_product_give_way_or_are_refused(rewired):
    assert GaussianChannel.of(small()) is not None
    rewired()
    assert GaussianChannel.of(small()) is None
    for refused in (
        lambda: torchstar.solve(small("paper"), objective="gaussian"),
        lambda: torchstar.evaluate(small("paper"), random_surface(12), objective="cascaded"),
        lambda: torchstar.DeterministicEquivalent(small("paper")),
        lambda: torchstar.solve(small_street(pilot_dbm=30), method="icsi", samples=2),
        lambda: torchstar.solve(small_street(amplifier_dbm=10)),
    ):
        with pytest.raises(torchstar.InputError, match="only for a diagonal response"):
            refused()


def test_a_surface_that_cannot_be_switched_off_has_no_baseline_without_it(monkeypatch):
    monkeypatch.setattr(Draws, "response", lambda self, surface: RESPONSE(self, surface + 0.1))
    with pytest.raises(torchstar.InputError, match="still pass a signal"):
        torchstar.solve(small_street(), method="no_surface", samples=2)


@pytest.mark.parametrize(
    ("old", "new", "passive", "active"),
    [
        ("", "", True, True),
        ("return self.user_links * (", "return self.user_links.roll(1, -1) * (", False, False),
        ("self.response(surface)", "self.response(surface) @ torch.eye(64)", False, False),
        ("parts[0]) * self.amplitude", "parts[0]) * 2 * self.amplitude", False, False),
        ("energy = power_of(", "energy = 2 * power_of(", True, False),
    ],
)
def test_an_edit_of_the_file_switches_off_the_closed_form(monkeypatch, old, new, passive, active):
    text, edited = inspect.getsource(draws), types.ModuleType("edited")
    assert old in text
    monkeypatch.setitem(sys.modules, "edited", edited)
    exec(text.replace(old, new), vars(edited))
    assert (edited.Draws.is_diagonal(), edited.Draws.is_diagonal(active=True)) == (passive, active)
