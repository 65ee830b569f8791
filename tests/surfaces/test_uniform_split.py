"""The baseline with one energy split for all elements."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchstar
from examples.uplink import capacity
from tests.helpers import (
    assert_feasible,
    isotropic_optimum,
    link_arrays,
    low_rank,
    small,
    small_street,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")


@pytest.mark.parametrize(
    ("optimizer", "tolerance"),
    [("pgam", 1e-5), ("lbfgs", 1e-5), ("pgam_paper", 1e-2), ("ga", 0.02)],
)
def test_isotropic_scattering_has_its_closed_form(optimizer, tolerance):
    statistics = small("paper", 2, 3)
    best = isotropic_optimum(statistics)
    options = {"optimizer": optimizer, "start": "random", "starts": 2, "max_iterations": 200}
    solution = torchstar.solve(statistics, method="uniform_split", **options)
    assert_feasible(solution.coefficients, "uniform_split")
    assert solution.sinr.item() == pytest.approx(
        torchstar.DeterministicEquivalent(statistics)(best).item(), rel=tolerance
    )
    torch.testing.assert_close(solution.coefficients.abs(), best.abs(), atol=tolerance**0.5, rtol=0)


@low_rank
def test_one_antenna_and_a_user_on_each_side_have_their_closed_form():
    arrays = link_arrays(3, antennas=1, users=2)
    del arrays["direct_link"]
    # All paths add in phase, and the split that needs the least power follows the amplitudes.
    amplitudes = np.abs(arrays["bs_link"] * arrays["user_link"]).sum(-1) / 1e-6
    noise = (1 / amplitudes).sum(-1) ** 2
    # With the SINR δ for both, the power is δ·noise/(1 − δ).
    sinr = 2**0.5 - 1
    solution = torchstar.solve(
        torchstar.links_from_arrays(**arrays),
        method="uniform_split",
        instantaneous=True,
        target_rate=0.5,
    )
    expected = 30 + 10 * np.log10(sinr * noise / (1 - sinr))
    assert solution.snapshot_power_dbm.numpy() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (small(), {}),
        (small(), {"phase_bits": 2, "optimizer": "lbfgs", "tolerance": 1e-3}),
        (small_street(), {"precoder": "rzf", "max_iterations": 80, "starts": 4}),
        (
            small_street(),
            {"utility": capacity, "instantaneous": True, "samples": 3, "max_iterations": 40},
        ),
    ],
)
def test_it_lies_between_a_random_surface_and_free_splits(source, options):
    def value(method):
        solution = torchstar.solve(source, method=method, **{"starts": 1, "samples": 100} | options)
        assert_feasible(solution.coefficients, solution.settings["protocol"], **options)
        return solution.value if "utility" in options else solution.rate

    assert value("random") < value("uniform_split") < value("es")


def test_the_projection_is_the_nearest_point():
    values = torch.tensor([[2, 0.1j, 0], [-0.5, 1 + 1j, 0.3]], dtype=torch.complex128)
    found = []

    def method(problem):
        found.append(problem.project(values))
        return found[0]

    def distance(angles):
        split = np.array([[np.cos(angles[0])], [np.sin(angles[0])]])
        return np.linalg.norm(split * np.exp(1j * angles[1:].reshape(2, 3)) - values.numpy())

    torchstar.solve(
        small("paper", 1, 3, users=[{"side": "t", "position": [50, 20]}]),
        method=method,
        protocol="uniform_split",
    )
    least = scipy.optimize.minimize(distance, np.full(7, 0.5)).fun
    assert (found[0] - values).norm().item() == pytest.approx(least)


@pytest.mark.parametrize("options", [{"coupled": True}, {"states": [[0.6, 0.8], [0.8, 0.6]]}])
def test_what_it_cannot_share_is_refused(options):
    with pytest.raises(torchstar.InputError, match="does not work with protocol uniform_split"):
        torchstar.solve(small(), method="uniform_split", **options)


def test_active_elements_share_the_split_and_keep_their_own_gains():
    source, options = small_street(amplifier_dbm=10), {"precoder": "rzf", "samples": 200}
    solution = torchstar.solve(
        source, method="uniform_split", starts=1, max_iterations=30, **options
    )
    amplitudes = solution.coefficients.norm(dim=-2)
    assert_feasible(solution.coefficients / amplitudes, "uniform_split")
    assert amplitudes.max() > 1.1 * amplitudes.min()
    assert solution.rate > torchstar.solve(source, method="random", **options).rate + 0.5
