"""A design's own beams, under the rates and under a user's utility."""

import pytest
import torch

import torchstar


def matched(problem):
    surfaces, links = problem.random(), problem.links()
    through = surfaces[:, problem.system.side].unsqueeze(1) * links.user_link
    channels = (links.direct_link.mT + links.bs_link @ through.mT)[:, 0]
    beams = channels / torch.linalg.matrix_norm(channels, keepdim=True)
    return surfaces, beams * problem.system.power.sqrt()


def total(channels, system):
    return torch.log2(1 + system.sinrs(channels, system.beams)).sum(-1)


class Total(torchstar.Utility):
    def forward(self, channels, system):
        return total(channels, system)


OPTIONS = {"instantaneous": True, "samples": 4}


@pytest.mark.parametrize("utility", [total, Total()])
def test_a_utility_scores_a_methods_beams_as_the_sum_rate_does(utility):
    own = torchstar.solve("street", method=matched, utility=utility, **OPTIONS)
    built_in = torchstar.solve("street", method=matched, utility="sum_rate", **OPTIONS)
    assert float(own.value) == pytest.approx(float(built_in.rate), rel=1e-5)
    torch.testing.assert_close(own.powers, built_in.powers)


@pytest.mark.parametrize("utility", [total, "sum_rate", "max_min"])
def test_the_gradient_in_the_beams_matches_finite_differences(utility):
    def method(problem):
        surfaces, beams = matched(problem)
        channels = problem.instances.known.channels(surfaces)
        parameters = problem.metric.packed(None, problem.count)
        at = (0.9 * beams.unsqueeze(1) / problem.system.power.sqrt()).requires_grad_()
        assert torch.autograd.gradcheck(
            lambda v: problem.metric.under(v).terms(channels, parameters, None), at, fast_mode=True
        )
        return surfaces, beams

    source = torchstar.load("street", dtype=torch.float64)
    torchstar.solve(source, method=method, utility=utility, **OPTIONS)


def test_a_utility_that_needs_beams_says_so_when_the_design_has_none():
    with pytest.raises(torchstar.InputError, match="a method or a network that gives beams"):
        torchstar.solve("street", utility=total, **OPTIONS)
