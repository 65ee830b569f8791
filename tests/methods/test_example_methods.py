"""The examples of own methods, each against a result that was found in another way."""

from functools import partial

import pytest

import torchstar
from examples.adam import proposed
from tests.helpers import isotropic_optimum, small, small_street


def test_adam_reaches_the_closed_form_under_isotropic_scattering():
    statistics = small("paper", 2, 3)
    best = torchstar.DeterministicEquivalent(statistics)(isotropic_optimum(statistics))
    solution = torchstar.solve(statistics, method=partial(proposed, steps=60))
    assert solution.sinr.item() == pytest.approx(best.item(), rel=1e-3)


def test_adam_on_fresh_draws_ends_near_the_default_method():
    source, options = small_street(), {"precoder": "rzf", "samples": 200}
    ours = torchstar.solve(source, starts=1, **options).rate.item()
    theirs = torchstar.solve(source, method=partial(proposed, steps=60), **options).rate.item()
    assert theirs == pytest.approx(ours, abs=0.05)
    assert theirs > torchstar.solve(source, method="random", **options).rate + 0.2
