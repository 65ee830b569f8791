"""What a problem tells a method of its own beams, and of a utility's constraints."""

import pytest
import torch

import torchstar
from tests.helpers import link_arrays

LINKS = torchstar.links_from_arrays(**link_arrays())


def rates_by_hand(problem, surfaces, beams):
    links = problem.links()
    paths = surfaces[..., problem.system.side, :] * links.user_link[:, 0]
    channels = links.bs_link[:, 0] @ paths.mT + links.direct_link[:, 0].mT
    received = (channels.mH @ beams).abs().square()
    signal = received.diagonal(dim1=-2, dim2=-1)
    return (1 + signal / (1 + received.sum(-1) - signal)).log2()


def some_beams(problem, *lead):
    source = problem.source
    beams = torch.randn(*lead, len(problem.random()), source.antennas, source.users) + 0.5j
    return (beams / beams.norm(dim=(-2, -1), keepdim=True)).cdouble() * problem.system.power.sqrt()


class Floor(torchstar.Utility):
    def forward(self, channels, system):
        return (1 + system.sinrs(channels, system.beams)).log2()

    def overall(self, means):
        return means.sum(-1)

    def constraints(self, means):
        return means - 0.25


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
@pytest.mark.parametrize("utility", ["max_min", "sum_rate", Floor()])
def test_the_objective_and_the_constraints_of_own_beams_follow_from_the_sinrs(utility):
    def method(problem):
        surfaces = torch.stack([problem.random(), problem.random()]).requires_grad_()
        beams = (0.9 * some_beams(problem, 2)).requires_grad_()
        rates = rates_by_hand(problem, surfaces, beams)
        expected = rates.amin(-1) if utility == "max_min" else rates.sum(-1)
        values = problem.objective(surfaces, beams=beams)
        torch.testing.assert_close(values, expected)
        slopes = (torch.autograd.grad(x.sum(), (surfaces, beams)) for x in (values, expected))
        torch.testing.assert_close(*slopes)
        margins = rates[..., :0] if isinstance(utility, str) else rates - 0.25
        torch.testing.assert_close(problem.constraints(surfaces, beams=beams), margins)
        return surfaces[0], beams[0]

    torchstar.solve(LINKS, method=method, utility=utility, instantaneous=True)


@pytest.mark.parametrize(
    ("instantaneous", "message"), [(False, "use instantaneous"), (True, "got beams of shape")]
)
def test_beams_that_do_not_fit_are_refused(instantaneous, message):
    def method(problem):
        problem.objective(problem.random(), beams=some_beams(problem)[..., :1])

    with pytest.raises(torchstar.InputError, match=message):
        torchstar.solve(LINKS, method=method, instantaneous=instantaneous)
