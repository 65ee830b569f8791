import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchstar
from tests.helpers import (
    PAPER_VALUES,
    UNEQUAL,
    gain_matrices,
    isotropic_optimum,
    load,
    probe,
    random_surface,
    small,
)
from torchstar.objectives.gaussian import GaussianObjective
from torchstar.objectives.implicit import fixed_point


@pytest.mark.parametrize(("overrides", "expected"), [values[:2] for values in PAPER_VALUES])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-5)])
def test_paper_reference(overrides, expected, dtype, tolerance):
    statistics = torchstar.load("paper", overrides=overrides, dtype=dtype)
    sinr = torchstar.DeterministicEquivalent(statistics)(isotropic_optimum(statistics))
    assert sinr.dtype == dtype
    assert sinr.item() == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(
    ("changes", "expected"), [({}, 24.088855252060313), (UNEQUAL, 25.318783822505676)]
)
def test_storefront_reference(changes, expected):
    objective = torchstar.DeterministicEquivalent(load("storefront").replace(**changes))
    assert objective(probe()).item() == pytest.approx(expected, rel=1e-6)


def test_autograd_is_proposition_1():
    statistics, surface = small(impairments={"phase_concentration": 3}), random_surface(12)
    beta, theta = surface.abs().requires_grad_(), surface.sgn().requires_grad_()
    sinr = torchstar.DeterministicEquivalent(statistics)(beta * theta)
    sinr.backward()

    products = torch.einsum("klm,km->kl", gain_matrices(statistics), surface[statistics.side])
    gains = (surface[statistics.side].conj() * products).sum(-1).real
    losses, eigenvalues = (
        1 / (statistics.power * statistics.path_gain * gains),
        statistics.bs_eigenvalues,
    )
    below = 6 * eigenvalues / (1 + sinr.item()) + losses.sum()
    by_sinr = (6 * eigenvalues**2 / (1 + sinr.item()) ** 2 / below**2).sum()
    by_gain = (eigenvalues / below**2).sum() / (1 - by_sinr) * losses / gains
    y = torch.stack([(by_gain[:, None] * products)[statistics.side == w].sum(0) for w in (0, 1)])
    torch.testing.assert_close(theta.grad / 2, surface.abs() * y)
    torch.testing.assert_close(beta.grad, 2 * (surface.sgn().conj() * y).real)


@pytest.mark.parametrize("changes", [{}, UNEQUAL])
def test_the_one_pass_gradient_is_autograds(changes):
    statistics, surface = small().replace(**changes), random_surface(3, 12).requires_grad_()
    objective, function = (
        torchstar.DeterministicEquivalent(statistics),
        GaussianObjective.of(statistics),
    )
    level = objective.level(surface)
    level.sum().backward()
    with torch.no_grad():
        score, gradient = function.ascent(surface)
        torch.testing.assert_close(score, level)
        torch.testing.assert_close(gradient, surface.grad)
        torch.testing.assert_close(function.sinr(score), objective(surface))


@pytest.mark.parametrize("antennas", [1, 6, 8, 10])
@pytest.mark.parametrize("power_dbm", [-80, 20, 110])
@pytest.mark.filterwarnings("ignore:every user's SNR")
def test_it_solves_the_papers_equation_near_and_beyond_full_load(antennas, power_dbm):
    statistics, surface = (
        small("paper", base_station__antennas=antennas, power_dbm=power_dbm),
        random_surface(12),
    )
    eta = (1 / (statistics.power * statistics.path_gain * statistics.gains(surface))).sum().item()
    values = statistics.bs_eigenvalues.numpy()
    root = brentq(
        lambda z: np.log((values / (4 * values / (1 + np.exp(z)) + eta)).sum()) - z, -60, 60
    )
    sinr = torchstar.DeterministicEquivalent(statistics)(surface)
    assert sinr.item() == pytest.approx(np.exp(root), rel=1e-7)


def test_the_implicit_layer_differentiates_a_known_root():
    a = torch.tensor([[0.5], [40.0]], dtype=torch.float64, requires_grad=True)
    root = fixed_point(lambda z: (z**3 - a, (3 * z**2).unsqueeze(-1)), torch.ones(2, 1).double())
    root.sum().backward()
    torch.testing.assert_close(root, a ** (1 / 3))
    torch.testing.assert_close(a.grad, a.detach() ** (-2 / 3) / 3)


def test_a_missing_root_is_nan_and_a_warning():
    a = torch.tensor([[2.0], [-1.0]], dtype=torch.float64)
    with pytest.warns(torchstar.ConvergenceWarning):
        root = fixed_point(
            lambda z: (z**2 - a, (2 * z).unsqueeze(-1)), torch.full((2, 1), 3.0).double()
        )
    assert root[0].item() == pytest.approx(2**0.5)
    assert root[1].isnan()
