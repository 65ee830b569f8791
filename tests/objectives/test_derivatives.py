"""Every derivative is right or refused, by whichever of PyTorch's ways it is taken."""

import pytest
import torch
from torch.autograd import functional

import torchstar
from tests.helpers import UNEQUAL, random_surface, small, small_street
from torchstar.objectives.frozen import frozen_draws

# PyTorch's forward mode loads scripted functions of its own.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")
SIZE = {"rows": 2, "columns": 2}


def of_channels(**options):
    return lambda surface: torchstar.optimal_precoder(surface.mT, 10.0, **options).rate


FUNCTIONS = {
    "delivered": lambda surface: torchstar.DeliveredRate(small_street(**SIZE), 3)(surface),
    "sampled": lambda surface: torchstar.SampledObjective(small(**SIZE), 3)(surface),
    "gaussian": lambda surface: torchstar.DeterministicEquivalent(small(**SIZE))(surface),
    "level": lambda s: torchstar.DeterministicEquivalent(small(**SIZE).replace(**UNEQUAL)).level(s),
    "cascaded": lambda surface: torchstar.CascadedEquivalent(small(**SIZE))(surface),
    "optimal": of_channels(),
    "zf": of_channels(precoder="zf"),
    "sum rate": of_channels(utility="sum_rate"),
}
every_function = pytest.mark.parametrize("name", FUNCTIONS)
POINT, DIRECTION = (torch.view_as_real(random_surface(4, seed=seed)) for seed in (0, 1))


def real(function):
    return lambda point: function(torch.view_as_complex(point))


@every_function
def test_first_derivatives_match_finite_differences(name):
    function = real(FUNCTIONS[name])
    slope = (function(POINT + 1e-5 * DIRECTION) - function(POINT - 1e-5 * DIRECTION)) / 2e-5
    found = [
        (way(function)(POINT) * DIRECTION).sum() for way in (torch.func.grad, torch.func.jacrev)
    ]
    found.append(functional.jvp(function, POINT, DIRECTION)[1])
    assert [each.item() for each in found] == pytest.approx([slope.item()] * 3, rel=1e-4)


@every_function
def test_second_derivatives_are_refused(name):
    function = real(FUNCTIONS[name])
    gradient = torch.func.grad(function)
    for way in (
        lambda: functional.hvp(function, POINT, DIRECTION),
        lambda: torch.func.grad(lambda point: gradient(point).square().sum())(POINT),
        lambda: torch.func.jvp(gradient, (POINT,), (DIRECTION,)),
    ):
        with pytest.raises(RuntimeError, match="second derivatives"):
            way()


def test_the_channels_have_second_derivatives():
    draws = frozen_draws(small_street(**SIZE), 2, 0)
    function = real(lambda surface: draws.channels(surface).abs().log1p().sum())
    gradient = torch.func.grad(function)
    wanted = (gradient(POINT + 1e-6 * DIRECTION) - gradient(POINT - 1e-6 * DIRECTION)) / 2e-6
    by_hessian = (torch.func.hessian(function)(POINT) * DIRECTION).sum((-3, -2, -1))
    for found in (functional.hvp(function, POINT, DIRECTION)[1], by_hessian):
        torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # PyTorch's own, on loading its rules
def test_the_precoder_keeps_its_forward_mode_derivative():
    rng = torch.Generator().manual_seed(0)
    channels, along = torch.randn(2, 4, 2, dtype=torch.complex128, generator=rng)

    def rate(values):
        return torchstar.optimal_precoder(values, 10.0).rate

    def slope(values):
        return torch.func.jvp(rate, (values,), (along,))[1]

    expected = (rate(channels + 1e-6 * along) - rate(channels - 1e-6 * along)) / 2e-6
    assert slope(channels).item() == pytest.approx(expected.item(), rel=1e-5)
    with pytest.raises(RuntimeError, match="second derivatives"):
        torch.func.grad(slope)(channels)
