"""On known channels, a restricted design must not beat a freer one."""

import itertools
from functools import cache

import numpy as np
import pytest

import torchstar
from tests.helpers import link_arrays

DESIGNS = {
    "es": {},
    "ms": {"protocol": "ms"},
    "conventional": {"protocol": "conventional"},
    "ts": {"protocol": "ts"},
    "coupled": {"coupled": True},
    "2 bits": {"phase_bits": 2},
    "1 bit": {"phase_bits": 1},
    "rzf": {"precoder": "rzf"},
    "zf": {"precoder": "zf"},
    "mrt": {"precoder": "mrt"},
}
# Each design of a chain is a special case of those before it.
CHAINS = [
    ("sum_rate", ("es", "ms", "conventional")),
    ("sum_rate", ("es", "ts")),  # All the time goes to one side, which `es` can serve alone too.
    ("sum_rate", ("es", "coupled")),
    ("sum_rate", ("es", "2 bits", "1 bit")),
    ("sum_rate", ("es", "rzf")),
    ("sum_rate", ("es", "zf")),
    ("sum_rate", ("es", "mrt")),
    ("max_min", ("es", "conventional")),
    ("max_min", ("es", "coupled")),
    ("max_min", ("es", "zf")),
]
MARGIN = 0.05  # bit/s/Hz, for local optima and the stopping test


def nearly_rank_one(users, antennas, power_dbm):
    """The base station's link is mostly one path, so a random surface can serve only one user."""
    arrays = link_arrays(2, antennas=antennas, elements=8, users=users)
    arrays["bs_link"] = 0.1 * arrays["bs_link"] + 1e-3
    del arrays["direct_link"]
    return arrays | {"power_dbm": power_dbm, "bs_link_axes": "SMN", "user_link_axes": "SKN"}


@cache
def rate(utility, design):
    links = torchstar.links_from_arrays(**nearly_rank_one(users=3, antennas=3, power_dbm=45))
    return torchstar.solve(links, instantaneous=True, utility=utility, **DESIGNS[design]).rate


@pytest.mark.parametrize(("utility", "chain"), CHAINS, ids=str)
def test_a_restricted_design_does_not_beat_a_freer_one(utility, chain):
    for freer, restricted in itertools.combinations(chain, 2):
        assert rate(utility, freer) > rate(utility, restricted) - MARGIN


def test_enough_starts_find_the_best_pair_of_users_for_two_antennas():
    arrays = nearly_rank_one(users=3, antennas=2, power_dbm=50)

    def rates(users, **options):
        chosen = {"user_link": arrays["user_link"][:, users], "side": arrays["side"][users]}
        links = torchstar.links_from_arrays(**arrays | chosen)
        options |= {"instantaneous": True, "utility": "sum_rate", "optimizer": "lbfgs"}
        return torchstar.solve(links, **options).snapshot_rates.sum(-1).numpy()

    pairs = [rates(list(pair), precoder="zf") for pair in itertools.combinations(range(3), 2)]
    assert rates([0, 1, 2], starts=24) == pytest.approx(np.max(pairs, 0), abs=MARGIN)
